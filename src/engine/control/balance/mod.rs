//! Load: keeps links under their capacity, now and after any one of them fails, and under their commit.

mod balancer;
mod billing;
mod headroom;
mod link_meter;
mod meter;
pub mod objective;
mod search;
#[cfg(test)]
mod tests;

pub use balancer::{Balancer, Demand, LinkLoad, Utilization};
pub use billing::{Contract, ceilings};
pub use headroom::LinkHeadroom;
pub use link_meter::{LinkMeter, Terms};
pub use meter::Meter;
