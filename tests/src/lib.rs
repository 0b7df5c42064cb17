//! What the tests share. It sees Lockward only through its public API and its bytes.

pub mod daemon;
pub mod fixtures;
pub mod peer;

pub use lockward_testkit::internal::{nfs, nlm, responder, rpc as wire, story};

#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
struct TheGuideCompiles;

#[cfg(doctest)]
#[doc = include_str!("../../docs/drivers.md")]
#[doc = include_str!("../../docs/mirroring.md")]
#[doc = include_str!("../../docs/testing.md")]
struct TheOtherGuidesCompile;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct TheReadmeCompiles;
