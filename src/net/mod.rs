//! One folder a protocol. Each keeps its wire format free of I/O, and its sockets at the rim.

pub mod bgp;
pub mod capture;
pub mod flows;
mod headers;
pub mod kernel;
pub mod probe;
pub mod stamp;
pub mod sys;

/// In the payload of probes, for whoever looks at them on the way.
const PROGRAM_NAME: &[u8] = b"routepilot";
