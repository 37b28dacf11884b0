//! Evidence from the site's own TCP traffic.

pub mod observation;
