//! Reading the files that people write: text in any common encoding, and CSV and TOML with errors that
//! point at the offending line.

pub mod csv;
pub mod document;
pub mod text;
pub mod values;
