//! Every move is checked, and a bad one is undone (safety rule 11).
//!
//! `forwarding` asks the kernel where the traffic goes, `reachability` asks the destination whether
//! it still answers, `full_size` asks whether large packets get there too, and `hold_down` keeps
//! traffic off a path that failed any of these checks.

mod failure;
mod forwarding;
mod full_size;
mod hold_down;
mod reachability;
mod verifier;

pub use failure::Failure;
pub use forwarding::{Expected, Finding, Forwarding, INSTALL_GRACE};
pub use full_size::{SizePlan, SizeVerdict};
pub use hold_down::Hold;
#[cfg(test)]
pub use reachability::Source;
pub use reachability::{CheckProbe, Subject, Verdict, Via};
pub use verifier::Verifier;
