//! Load: keeps links under their capacity, now and after any one of them fails, and under their commit.

mod balancer;
mod billing;
mod headroom;
mod history;
mod joint;
mod lag;
mod link_meter;
mod meter;
mod network;
pub mod objective;
mod outlook;
mod search;
mod strain;
#[cfg(test)]
mod tests;

pub use balancer::Balancer;
pub use billing::{Contract, ceilings};
pub use headroom::LinkHeadroom;
pub use history::LoadHistory;
pub use lag::ForecastLag;
pub use link_meter::{LinkMeter, Terms};
pub use meter::{Meter, ONE_FREE_IN};
pub use network::{Demand, LinkLoad, Utilization};
