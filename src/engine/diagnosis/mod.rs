//! A closer look at the paths to one host, which feeds no decision.
//!
//! | Module | Job |
//! |---|---|
//! | `aim` | Which host stands for a prefix, and the ways that lead there |
//! | `trace` | The hops on each way, and where packets are lost |
//! | `capacity` | What each way's bottleneck can carry |
//! | `occasions` | When the daemon takes a trace by itself |

mod aim;
pub mod capacity;
mod occasions;
pub mod trace;

pub use aim::{Aim, Way};
pub use occasions::Occasions;
