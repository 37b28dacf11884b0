//! What every layer shares: units, readers of text, CSV and bytes, tables, drawing, and the clock.

pub mod aside;
pub mod bytes;
pub mod clock;
pub mod input;
pub mod svg;
pub mod table;
#[cfg(test)]
pub mod testing;
pub mod units;
