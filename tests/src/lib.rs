//! What the tests share. It sees Lockward only through its public API and its bytes.

pub mod daemon;
pub mod fixtures;
pub mod peer;
pub mod responder;
pub mod story;

pub use lockward_test_wire::{nfs, nlm, rpc as wire};

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct TheGuideCompiles;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct TheReadmeCompiles;
