//! All that routepilot decides, without I/O and without a clock.

pub mod control;
pub mod peers;
pub mod routes;
pub mod steer;
pub mod traffic;
