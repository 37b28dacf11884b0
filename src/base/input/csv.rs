//! CSV as people save it, read as a stream, with errors that name their line.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, anyhow, bail, ensure};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::text::{self, excerpt};

/// Far above any real row, so that a file without line endings cannot fill the memory.
const MAX_LINE_BYTES: usize = 65_536;
/// Titles and notes may stand above the header.
const MAX_PREAMBLE_LINES: usize = 50;

/// Reads `N` named columns, in whatever order and letter case the file has them.
pub struct CsvReader<const N: usize> {
    name: String,
    source: Box<dyn BufRead>,
    splitter: csv_core::Reader,
    delimiter: u8,
    headings: [&'static str; N],
    columns: [usize; N],
    /// All that the file has, simplified.
    header: Vec<String>,
    /// The lines above the header.
    pub preamble: Vec<String>,
    number: u64,
    line: Vec<u8>,
    /// The last line ended in CR, so an LF that follows belongs to it.
    after_return: bool,
    /// The current line's fields, end to end, and where each ends.
    fields: Vec<u8>,
    ends: Vec<usize>,
    /// The file's decimal mark, and the line that first showed it.
    decimal_mark: Option<(char, u64)>,
    /// A number has shown that the mark does not part thousands.
    mark_is_certain: bool,
    /// The first number whose mark, beside this delimiter, more likely does.
    doubt: Option<anyhow::Error>,
    is_failed_formula: fn(&str) -> bool,
}

/// Headings match whatever their case, spacing and punctuation: "RTT (ms)" is `rtt_ms`.
fn simplified(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl<const N: usize> CsvReader<N> {
    pub fn new(name: &str, source: impl Read + 'static, headings: [&'static str; N]) -> anyhow::Result<Self> {
        Self::open(name, source, headings, simplified)
    }

    /// For a table that people keep in a spreadsheet. A heading may name a unit of their choice, as
    /// "Delay (ms)" does, and a row that starts with a failed formula's "#N/A" is no comment.
    pub fn from_spreadsheet(
        name: &str,
        source: impl Read + 'static,
        headings: [&'static str; N],
    ) -> anyhow::Result<Self> {
        let without_unit = |heading: &str| simplified(heading.split(['(', '[']).next().unwrap_or_default());
        let is_failure = |cell: &str| cell == "#N/A" || cell.ends_with(['!', '?']) && !cell.contains(' ');
        Ok(Self { is_failed_formula: is_failure, ..Self::open(name, source, headings, without_unit)? })
    }

    fn open(
        name: &str,
        source: impl Read + 'static,
        headings: [&'static str; N],
        simplify: fn(&str) -> String,
    ) -> anyhow::Result<Self> {
        let mut reader = Self {
            name: name.to_owned(),
            source: Box::new(BufReader::new(text::decode(source).with_context(|| format!("cannot read {name}"))?)),
            splitter: csv_core::Reader::new(),
            delimiter: b',',
            headings,
            columns: [0; N],
            header: Vec::new(),
            preamble: Vec::new(),
            number: 0,
            line: Vec::new(),
            after_return: false,
            fields: vec![0; MAX_LINE_BYTES + 1],
            ends: Vec::new(),
            decimal_mark: None,
            mark_is_certain: false,
            doubt: None,
            is_failed_formula: |_| false,
        };
        reader.find_header(simplify)?;
        Ok(reader)
    }

    fn find_header(&mut self, simplify: fn(&str) -> String) -> anyhow::Result<()> {
        let mut nearest: Option<(usize, anyhow::Error)> = None;
        while self.preamble.len() < MAX_PREAMBLE_LINES && self.read_line()? {
            for delimiter in *b",;\t|" {
                self.delimiter = delimiter;
                self.splitter = ReaderBuilder::new().delimiter(delimiter).build();
                self.split();
                let found: Vec<String> = (0..self.ends.len()).map(|column| simplify(self.field(column))).collect();
                let places =
                    self.headings.map(|wanted| found.iter().position(|heading| *heading == simplified(wanted)));
                let Some(missing) = places.iter().position(Option::is_none) else {
                    self.columns = places.map(Option::unwrap_or_default);
                    self.header.clone_from(&found);
                    let twice =
                        self.headings.iter().find(|h| found.iter().filter(|f| **f == simplified(h)).count() > 1);
                    return twice
                        .map_or(Ok(()), |heading| Err(self.error(format!("the header has `{heading}` twice"))));
                };
                let count = places.iter().flatten().count();
                if count > nearest.as_ref().map_or(0, |(best, _)| *best) {
                    nearest =
                        Some((count, self.error(format!("the header lacks the column `{}`", self.headings[missing]))));
                }
            }
            self.preamble.push(String::from_utf8_lossy(&self.line).into_owned());
        }
        let problem = nearest.map_or_else(|| anyhow!("{}: there is no header line", self.name), |(_, error)| error);
        bail!("{problem}; it needs {}", self.headings.join(","))
    }

    /// The next line that is not blank, without its ending, which may be LF, CRLF or CR.
    fn read_line(&mut self) -> anyhow::Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let mut rest = self.source.fill_buf().with_context(|| format!("cannot read {}", self.name))?;
            if rest.is_empty() {
                return Ok(!self.line.trim_ascii().is_empty());
            }
            let skipped = usize::from(self.after_return && rest[0] == b'\n');
            rest = &rest[skipped..];
            let end = rest.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            self.line.extend(&rest[..end.unwrap_or(rest.len())]);
            self.after_return = end.is_some_and(|end| rest[end] == b'\r');
            let used = skipped + end.map_or(rest.len(), |end| end + 1);
            self.source.consume(used);
            ensure!(
                self.line.len() <= MAX_LINE_BYTES,
                self.error(format!("the line is over the limit of {MAX_LINE_BYTES} bytes"))
            );
            if end.is_some() {
                if !self.line.trim_ascii().is_empty() {
                    return Ok(true);
                }
                self.line.clear();
                self.number += 1;
            }
        }
    }

    fn split(&mut self) {
        self.splitter.reset();
        self.ends.clear();
        let mut rest = &self.line[..];
        let mut filled = 0;
        loop {
            let (result, read, written) = self.splitter.read_field(rest, &mut self.fields[filled..]);
            rest = &rest[read..];
            filled += written;
            match result {
                ReadFieldResult::Field { .. } => self.ends.push(filled),
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::End | ReadFieldResult::OutputFull => return,
            }
        }
    }

    fn field(&self, column: usize) -> &str {
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        // The stream is UTF-8, and fields part at ASCII bytes.
        str::from_utf8(&self.fields[start..self.ends[column]]).unwrap_or_default().trim()
    }

    /// Moves to the next row. Comments, rows of empty cells and a repeated header are passed over.
    pub fn next_row(&mut self) -> anyhow::Result<bool> {
        while self.read_line()? {
            self.split();
            let count = self.ends.len();
            let used = (0..count).rfind(|column| !self.field(*column).is_empty()).map_or(0, |last| last + 1);
            if used == 0 || self.field(0).starts_with('#') && !(self.is_failed_formula)(self.field(0)) {
                continue;
            }
            if used > self.header.len() || self.columns.iter().any(|column| *column >= count) {
                let line = excerpt(&String::from_utf8_lossy(&self.line));
                return Err(
                    self.error(format!("the row has {count} fields, but the header has {}: {line}", self.header.len()))
                );
            }
            if !self.get(0).starts_with(char::is_alphabetic) || simplified(self.get(0)) != simplified(self.headings[0])
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The current row's cell under the heading at this position, trimmed.
    pub fn get(&self, heading: usize) -> &str {
        self.field(self.columns[heading])
    }

    /// The same, under a heading of one lower-case word that the file may lack. It is then empty.
    pub fn optional(&self, heading: &str) -> &str {
        let column = self.header.iter().position(|found| found == heading);
        column.filter(|column| *column < self.ends.len()).map_or("", |column| self.field(column))
    }

    pub fn error(&self, problem: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}, line {}: {problem}", self.name, self.number)
    }

    /// "`heading` "cell" `complaint`".
    pub fn invalid(&self, heading: usize, complaint: impl std::fmt::Display) -> anyhow::Error {
        self.error(format!("{} \"{}\" {complaint}", self.headings[heading], excerpt(self.get(heading))))
    }

    /// The cell as a finite number with a decimal point or comma; `None` if it is no number. A
    /// mark that could as well part thousands is an error.
    pub fn number(&mut self, heading: usize) -> anyhow::Result<Option<f64>> {
        let cell = self.get(heading);
        let mark = cell.chars().find(|c| matches!(c, '.' | ','));
        let parsed = if mark == Some(',') { cell.replacen(',', ".", 1).parse::<f64>() } else { cell.parse() };
        let Some(number) = parsed.ok().filter(|number| number.is_finite()) else { return Ok(None) };
        let Some(mark) = mark else { return Ok(Some(number)) };
        let like_thousands =
            cell.split_once(mark).is_some_and(|(whole, part)| part.len() == 3 && whole.len() <= 3 && whole != "0");
        match self.decimal_mark {
            Some((known, line)) if known != mark => Err(self.invalid(
                heading,
                format!(
                    "has the decimal mark `{mark}`, but line {line} has `{known}`; use one, and no thousands separators"
                ),
            )),
            None if mark == ',' && self.delimiter == b',' && like_thousands => Err(self.invalid(
                heading,
                "could have a decimal comma or a thousands separator; write it with a decimal point",
            )),
            _ => {
                self.decimal_mark.get_or_insert((mark, self.number));
                self.mark_is_certain |= !like_thousands;
                if like_thousands && self.doubt.is_none() && (mark == ',') != (self.delimiter == b';') {
                    let complaint = "could have a thousands separator; write it without, or with one more decimal";
                    self.doubt = Some(self.invalid(heading, complaint));
                }
                Ok(Some(number))
            }
        }
    }

    /// After the last row, for files whose numbers run into thousands: fails if "1.000" among
    /// semicolons, or "1,000" among tabs, was taken for 1 and no other number bore that out.
    pub fn rule_out_thousands(self) -> anyhow::Result<()> {
        self.doubt.filter(|_| !self.mark_is_certain).map_or(Ok(()), Err)
    }
}

/// `text` as one cell, which a spreadsheet will not take for a formula.
pub fn cell(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', '"', ';']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}
