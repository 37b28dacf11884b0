//! Paths across ASes, from what each offers between its borders.
//!
//! The model and both heuristic searches are from Jacquet, *Cooperation in networks and end-to-end QoS
//! guarantees*, chapters 5 and 6.

pub mod alliances;
pub mod amounts;
pub mod experiment;
pub mod files;
mod graph;
pub mod internals;
pub mod market;
mod obstacle;
pub mod plot;
pub mod report;
pub mod request;
pub mod search;
#[cfg(test)]
mod tests;
