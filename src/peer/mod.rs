//! Cooperating sites (Yannuzzi et al., "An Incremental QoS Routing Framework for Multihomed Stub
//! AS"): STAMP probes and their reflector, and what two sites tell each other.
//!
//! Only `listener` does I/O.

mod level;
pub mod listener;
pub mod reflector;
pub mod sender;
pub mod stamp;
#[cfg(test)]
mod tests;
pub mod wire;

pub use level::Level;

/// The probes of one class to one destination by one link. STAMP calls this a session identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stream(pub u16);
