//! From probes to figures: when to send, how long to wait, and what the outcomes say of a path.

pub mod far_clock;
pub mod lpema;
pub mod one_way;
pub mod schedule;
pub mod sent_probes;
pub mod spells;
pub mod targets;
pub mod timeout;
pub mod window;
