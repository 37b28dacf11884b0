//! The network behind the edge: link weights and backup capacity. It follows chapters 4 to 9 of
//! Balon, *Contributions to Traffic Engineering and Resilience*.
//!
//! ```text
//!  input ──▶ case ──▶ routing ──▶ failure, weights ──┐
//!              └────▶ strata, optimum, protect ──────┴──▶ report, drawing
//! ```

pub mod case;
pub mod drawing;
pub mod export;
pub mod failure;
mod figure;
pub mod graph;
pub mod input;
pub mod objective;
pub mod optimum;
pub mod parallel;
pub mod protect;
pub mod report;
mod residual;
pub mod routing;
#[cfg(test)]
mod samples;
pub mod strata;
pub mod weights;

/// Told often how far long work has come, by any thread.
pub type Progress<'a> = &'a (dyn Fn(std::fmt::Arguments<'_>) + Sync);
