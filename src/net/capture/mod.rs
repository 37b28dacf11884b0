//! Watches the site's own traffic: packet headers in; observations of TCP flows, and volumes, out.
//!
//! ```text
//!  kernel: filter ─▶ ring ─▶ thread ─▶ watcher ─┬▶ analyser ─▶ observations
//!             ▲                │                └▶ volumes
//!             └─── sample ── budget
//! ```
//!
//! Only `placing`, `socket` and `thread` do I/O or read a clock. The kernel cuts each packet after its headers,
//! so no payload ever reaches this process.

mod analyser;
mod budget;
mod connection;
mod duplicates;
mod filter;
mod placing;
mod sample;
mod segment;
mod sent_data;
mod socket;
mod stamps;
mod taps;
#[cfg(test)]
mod tests;
mod thread;
mod volumes;
mod watcher;

pub use placing::{find_taps, needs_neighbours};
pub use sample::Sample;
pub use socket::try_opening;
pub use taps::{Tap, Way};
pub use thread::{Capture, Counters};
pub use watcher::{Batch, Frame, Settings, Watcher};
