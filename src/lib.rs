//! routepilot, a route controller for a multihomed stub AS.
//!
//! The product is the `routepilot` command, and the library's whole interface is [`main`].
//! `docs/architecture.md` describes the modules.

mod aside;
mod bgp;
mod channel;
mod cli;
mod clock;
mod config;
mod control;
mod coop;
mod daemon;
mod doctor;
#[cfg(fuzzing)]
pub mod fuzzing;
mod input;
mod kernel;
// Shared with this package's own tests and benchmarks. Not an interface: it changes with them.
#[doc(hidden)]
pub mod lab;
mod monitor;
mod peer;
mod plan;
mod probe;
mod report;
mod rib;
mod sim;
mod steer;
mod svg;
mod sys;
#[cfg(test)]
mod testing;
mod trace;
mod traffic;
mod units;

/// What this package's own tests and benchmarks reach directly. Not an interface either.
#[doc(hidden)]
pub mod internals {
    pub use crate::config::{Load, Objective};
    pub use crate::control::Random;
    pub use crate::control::balance::{Balancer, Demand, LinkLoad, Utilization};
    pub use crate::plan::offers::internals as offers;
    pub use crate::traffic::flows::{Collector, Counters, Flow};
    pub use crate::units::{BitRate, LinkId, Share, Time};
}

/// Runs the command line, with the process's own arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
