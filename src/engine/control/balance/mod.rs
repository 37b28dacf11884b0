//! Load: keeps links under their capacity, now and after any one of them fails, and under their commit.

mod balancer;
mod billing;
mod headroom;
mod joint;
mod link_meter;
mod meter;
mod network;
pub mod objective;
mod search;
mod strain;
#[cfg(test)]
mod tests;

pub use balancer::Balancer;
pub use billing::{Contract, ceilings};
pub use headroom::LinkHeadroom;
pub use link_meter::{LinkMeter, Terms};
pub use meter::{Meter, ONE_FREE_IN};
pub use network::{Demand, LinkLoad, Utilization};
