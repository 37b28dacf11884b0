//! Do no harm: what worked without the daemon still works while it steers (safety rules 11 to 13).
//!
//! A test drafts a [`site`] from [`ingredients`], starts the daemon there, and judges by what the
//! kernel and real traffic did.

mod ingredients;
mod network;
mod router_file;
mod site;

mod left_alone;
mod marked;
mod router_set_up;
mod seeded;
mod two_edges;
mod undone;
