//! `routepilot report`: the links' records, and what steering was worth.

pub mod html;
pub mod rows;
mod worth;

use std::fmt;
use std::time::Duration;

use rows::Rows;
use serde::Serialize;
use worth::Worth;

use super::reader::{Reader, Span};
use crate::base::table::Table;

#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    rows: Rows,
    /// `None` for a time of which the history holds no destinations.
    worth: Option<Worth>,
}

/// A part of the report, alike for the terminal and for HTML.
struct Section {
    title: &'static str,
    sentences: Vec<String>,
    table: Option<Table>,
}

fn length(seconds: f64) -> String {
    let sign = if seconds <= -0.5 { "-" } else { "" };
    format!("{sign}{}", humantime::format_duration(Duration::from_secs(seconds.abs().round() as u64)))
}

impl Report {
    /// `period` is in seconds.
    pub fn read(reader: &Reader, span: &Span, period: Option<u32>) -> anyhow::Result<Self> {
        let rows = rows::read(reader, span, period)?;
        let worth = Worth::read(reader, span, &rows)?;
        Ok(Self { version: 1, rows, worth })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return writeln!(f, "Nothing was recorded in that time.");
        }
        write!(f, "{}", self.rows.table())?;
        for Section { title, sentences, table } in self.worth.iter().flat_map(Worth::sections) {
            writeln!(f, "\n{title}")?;
            sentences.iter().try_for_each(|sentence| writeln!(f, "{sentence}"))?;
            table.iter().try_for_each(|table| write!(f, "{table}"))?;
        }
        Ok(())
    }
}
