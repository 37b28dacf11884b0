//! Paths across ASes, from what each offers between its borders.

/// What the benchmark reaches directly.
pub mod internals {}
