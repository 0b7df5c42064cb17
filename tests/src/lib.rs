//! What the tests share. It sees Lockward only through its public API and its bytes.

pub mod nlm;
pub mod responder;
pub mod story;
pub mod wire;
