//! Reading the files that people write: text in any common encoding, and CSV and TOML with errors that
//! point at the offending line. Also the fields of what arrives from the network.

pub mod binary;
pub mod csv;
pub mod document;
pub mod text;
pub mod values;
