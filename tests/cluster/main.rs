//! Tests of the cluster lock manager: scenarios on a virtual clock, and lock guards on real
//! sockets.

mod fixture;
mod guards;
mod locks;
mod membership;
