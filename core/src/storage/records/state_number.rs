//! The record of the server's NSM state number.

use super::format::{kind, put};
use crate::api::write::Change;
use crate::base::xdr::{self, Writer};

pub(crate) fn put_state_number(state: i32) -> Change {
    put(xdr::encode(|w| w.u32(kind::STATE_NUMBER)), |w| w.i32(state))
}
