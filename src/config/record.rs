//! `[record]`: the trace that the daemon writes for `routepilot replay`.

use std::path::PathBuf;

use crate::base::input::document::{Parsed, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// Relative to the state directory.
    pub file: PathBuf,
    /// Bytes, of the file and its predecessor together.
    pub max_size: u64,
}

impl Record {
    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["file", "max-size"])?;
        Ok(Self {
            file: table.optional("file", Value::path)?.unwrap_or_else(|| "trace.csv".into()),
            max_size: table.optional("max-size", |v| v.size(2_000..=1_000_000_000_000))?.unwrap_or(100_000_000),
        })
    }
}
