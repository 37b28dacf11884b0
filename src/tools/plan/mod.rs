//! Offline planners. They read files and change nothing in the network.

pub mod network;
pub mod offers;
