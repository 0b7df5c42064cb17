//! What every locking protocol shares.

pub(crate) mod grace;
pub(crate) mod table;
