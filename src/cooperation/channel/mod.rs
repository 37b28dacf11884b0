//! Authenticated sessions over TCP: what the protocol between sites and COOP have in common.
//!
//! `docs/development/protocols.md` specifies the wire format. `frame` and `session` do no I/O.

mod connection;
mod endpoint;
pub mod frame;
pub mod session;
#[cfg(test)]
mod tests;

pub use endpoint::{Endpoint, SessionEvent, bind};
pub use frame::{Identity, Kind, Message, Protocol};
pub use session::Keyring;
