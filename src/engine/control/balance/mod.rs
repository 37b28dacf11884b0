//! Load: keeps links under their capacity, now and after any one of them fails, and under their commit.

mod balancer;
mod billing;
mod headroom;
mod meter;
pub mod objective;
mod search;
#[cfg(test)]
mod tests;

pub use balancer::{Balancer, Demand, LinkLoad, Utilization};
pub use billing::{Contract, ceilings};
pub use headroom::LinkHeadroom;
pub use meter::Meter;
