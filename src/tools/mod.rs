//! What runs instead of the daemon, or around it: checks of the box, the lab, the simulator and the planners.

pub mod doctor;
#[cfg(fuzzing)]
pub mod fuzzing;
#[doc(hidden)]
pub mod lab;
pub mod plan;
pub mod sim;
