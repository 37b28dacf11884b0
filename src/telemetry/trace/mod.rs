//! Traces of samples, as CSV: the daemon writes them and `replay` reads them.

mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use reader::{Reader, Row};
pub use writer::Writer;

const HEADINGS: [&str; 4] = ["time", "prefix", "link", "rtt_ms"];
/// Starts the first line of a recording, and is followed by its version. A trace without that
/// line is of version 1.
const VERSION_LINE: &str = "# routepilot trace, version ";
const VERSION: u32 = 1;
