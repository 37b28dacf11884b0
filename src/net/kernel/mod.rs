//! The kernel, over netlink: the probes' rules and tables, steering without BGP, the marks of classes and trials,
//! translated connections, and what it does with ordinary traffic.
//!
//! Everything we install carries our protocol number, and nothing else is ever removed.

pub mod cleanup;
mod default_route_watch;
mod default_routes;
mod deletion_watch;
pub mod detours;
pub mod inspect;
pub mod instance;
mod interface;
mod leftovers;
pub mod marking;
pub mod nat;
mod netlink;
mod next_hop_objects;
mod nftables;
mod notices;
pub mod on_link;
mod probe_routing;
mod route;
mod routes;
mod rules;
pub mod steering;
pub mod survey;
#[cfg(test)]
mod tests;
pub mod trials;
mod underlay;

pub use deletion_watch::DeletionWatch;
pub use probe_routing::{Exit, LinkProblem, LinkStatus, ProbeRouting};
