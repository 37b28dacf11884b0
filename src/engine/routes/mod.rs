//! The routes that the engine knows of: the routers' paths, and this host's own routing.

pub mod attributes;
pub mod decision;
mod rib;
mod routers;
pub mod site;

pub use attributes::{Attributes, KernelPreference, Preference, marker};
pub use rib::{Nlri, Rib, Route};
pub use routers::{Capabilities, Effect, Readiness, Router, RouterEvent, Routers, SessionState, Update};

/// The path identifier under which BMP shows our own overrides.
pub const OWN_BMP_PATH: u32 = 0;
