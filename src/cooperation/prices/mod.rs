//! COOP (Fonte, "Intelligent Route Control for Inter-domain Routing", 5.4): a provider tells its
//! customers' controllers what each flow costs it.
//!
//! `wire` is for both sides, and the rest is the provider's. `load_file` reads a file and `server` has
//! the sockets; the simulator shares the others with them.

pub mod egress;
pub mod load_file;
pub mod meter;
mod mix;
pub mod pricing;
pub mod server;
#[cfg(test)]
mod tests;
pub mod wire;

use ipnet::IpNet;

use crate::base::units::{BitRate, LinkId};

/// That a provider keeps apart, and that one customer may ask about.
pub const MAX_FLOWS: usize = 20_000;

/// Traffic to one prefix, from a customer's link by its position, or from anywhere else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowId {
    pub prefix: IpNet,
    pub customer: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    pub id: FlowId,
    /// By which the provider routes it now, also when it has no traffic.
    pub exit: LinkId,
    pub rate: BitRate,
}
