//! The iBGP speaker: the wire format, a session state machine without I/O, its TCP connection,
//! and the routers' side of the session in their own languages.

pub mod bmp;
pub mod connection;
pub mod dialect;
pub mod session;
pub mod wire;
