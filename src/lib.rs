//! routepilot, a route controller for a multihomed stub AS.
//!
//! The product is the `routepilot` command, and the library's whole interface is [`main`].
//! `docs/development/architecture.md` describes the modules.

mod api;
mod base;
mod cli;
mod config;
mod cooperation;
mod daemon;
mod engine;
mod net;
mod telemetry;
mod tools;

#[cfg(fuzzing)]
pub use tools::fuzzing;
// Shared with this package's own tests and benchmarks. Not an interface: it changes with them.
#[doc(hidden)]
pub use tools::lab;

/// What this package's own tests and benchmarks reach directly. Not an interface either.
#[doc(hidden)]
pub mod internals {
    pub use crate::base::units::{BitRate, LinkId, Share, Time};
    pub use crate::config::{Algorithm, Load, Objective};
    pub use crate::engine::control::Random;
    pub use crate::engine::control::balance::{Balancer, Demand, LinkLoad, Utilization};
    pub use crate::net::capture::{Frame, Sample, Settings, Tap, Watcher, Way};
    pub use crate::net::flows::{Collector, Counters, Flow};
    pub use crate::tools::plan::offers::internals as offers;
}

/// Runs the command line, with the process's own arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
