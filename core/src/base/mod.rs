//! Plain values and codecs that know nothing of locking protocols.

pub(crate) mod callback;
pub(crate) mod credentials;
pub(crate) mod name;
pub(crate) mod net;
pub(crate) mod procedure;
pub(crate) mod random;
pub(crate) mod range;
pub(crate) mod range_map;
pub(crate) mod subnet;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod time;
pub(crate) mod xdr;
