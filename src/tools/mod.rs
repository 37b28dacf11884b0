//! What runs instead of the daemon, or around it: a first configuration, checks of the box,
//! the lab, the simulator and the planners.

pub mod doctor;
mod external;
#[cfg(fuzzing)]
pub mod fuzzing;
pub mod init;
#[doc(hidden)]
pub mod lab;
pub mod plan;
pub mod sim;
mod speaker;
