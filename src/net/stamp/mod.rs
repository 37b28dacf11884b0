//! STAMP (RFC 8762): probes that measure one-way delay toward a far site, and their reflector.
//!
//! Only `listener` does I/O.

pub mod listener;
pub mod packet;
pub mod reflector;
pub mod sender;
#[cfg(test)]
mod tests;
pub mod train;
