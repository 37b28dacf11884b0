//! The shape that both REPETITA files have: sections of a count, a line of headings, and rows of words.

use std::fmt::Display;
use std::io::Read;
use std::ops::{Range, RangeInclusive};

use anyhow::{Context, Error, anyhow, bail, ensure};

use crate::base::input::text::{decode, excerpt};

const MAX_FILE_BYTES: u64 = 32 << 20;

/// A file's name and decoded text.
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn read(name: &str, bytes: impl Read) -> anyhow::Result<Self> {
        let mut decoded = Vec::new();
        let read = decode(bytes).and_then(|text| text.take(MAX_FILE_BYTES + 1).read_to_end(&mut decoded));
        read.with_context(|| format!("cannot read {name}"))?;
        ensure!(decoded.len() as u64 <= MAX_FILE_BYTES, "{name} is over the limit of {} MiB", MAX_FILE_BYTES >> 20);
        let text = String::from_utf8_lossy(&decoded).replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { name: name.to_owned(), text })
    }

    /// Without the empty lines and the comments.
    pub fn rows(&self) -> Rows<'_> {
        let lines = self.text.lines().zip(1..).map(|(text, number)| Row { source: self, number, text: text.trim() });
        let rows: Box<dyn Iterator<Item = _>> =
            Box::new(lines.filter(|row| !row.text.is_empty() && !row.text.starts_with('#')));
        Rows { name: &self.name, rest: rows.peekable() }
    }
}

pub struct Rows<'a> {
    name: &'a str,
    rest: std::iter::Peekable<Box<dyn Iterator<Item = Row<'a>> + 'a>>,
}

impl<'a> Rows<'a> {
    /// The rows under `TITLE count`, which end at the next title or with the file.
    pub fn section<const N: usize>(
        &mut self,
        title: &str,
        headings: [&'static str; N],
        limit: usize,
    ) -> anyhow::Result<Vec<[Field<'a>; N]>> {
        let Some(head) = self.rest.next() else { bail!("{} ends before its `{title} <count>` line", self.name) };
        let count = head.title().filter(|(word, _)| word.eq_ignore_ascii_case(title)).map(|(_, count)| count);
        let count =
            count.ok_or_else(|| head.error(format!("expected `{title} <count>`, found `{}`", excerpt(head.text))))?;
        let count = count.parse().ok().filter(|count| *count <= limit).ok_or_else(|| {
            head.error(format!("the count `{}` is not a whole number from 0 to {limit}", excerpt(count)))
        })?;
        // The format leaves the wording of this line free, and every row ends in a number.
        let is_heading = |row: &Row<'_>| row.words().last().is_some_and(|word| word.parse::<f64>().is_err());
        if let Some(row) = self.rest.next_if(|row| row.title().is_none() && is_heading(row)) {
            // Other words for the same columns are harmless, but the same words in another order are not.
            let moved = |(place, word): (usize, &str)| {
                headings.iter().position(|known| known.eq_ignore_ascii_case(word)).is_some_and(|known| known != place)
            };
            if row.words().enumerate().any(moved) {
                return Err(row.error(format!("the columns must be `{}`, in that order", headings.join(" "))));
            }
        }
        let mut rows = Vec::new();
        while let Some(row) = self.rest.next_if(|row| row.title().is_none()) {
            let fields = row.fields(headings)?;
            if rows.len() == count {
                return Err(row.error(format!("one row more than the `{title} {count}` of line {}", head.number)));
            }
            rows.push(fields);
        }
        if rows.len() < count {
            return Err(head.error(format!("`{title} {count}` is followed by only {} rows", rows.len())));
        }
        Ok(rows)
    }

    pub fn end(mut self) -> anyhow::Result<()> {
        self.rest
            .next()
            .map_or(Ok(()), |row| Err(row.error(format!("`{}` does not belong in this file", excerpt(row.text)))))
    }
}

#[derive(Clone, Copy)]
struct Row<'a> {
    source: &'a Source,
    number: usize,
    text: &'a str,
}

impl<'a> Row<'a> {
    fn words(self) -> impl Iterator<Item = &'a str> {
        self.text.split_whitespace()
    }

    fn title(self) -> Option<(&'a str, &'a str)> {
        let mut words = self.words();
        let (title, count) = (words.next()?, words.next()?);
        let is_known = ["NODES", "EDGES", "DEMANDS"].iter().any(|known| known.eq_ignore_ascii_case(title));
        (is_known && words.next().is_none()).then_some((title, count))
    }

    fn fields<const N: usize>(self, headings: [&'static str; N]) -> anyhow::Result<[Field<'a>; N]> {
        let found = self.words().count();
        if found != N {
            let (wanted, text) = (headings.join(" "), excerpt(self.text));
            return Err(self.error(format!("expected the {N} words `{wanted}`, found {found} in `{text}`")));
        }
        let mut words = self.words();
        Ok(headings.map(|heading| Field { row: self, heading, text: words.next().unwrap_or_default() }))
    }

    fn error(self, message: impl Display) -> Error {
        anyhow!("{}:{}: {message}", self.source.name, self.number)
    }
}

#[derive(Clone, Copy)]
pub struct Field<'a> {
    row: Row<'a>,
    heading: &'static str,
    pub text: &'a str,
}

impl Field<'_> {
    pub fn line(self) -> usize {
        self.row.number
    }

    /// Where it stands in the file's text.
    pub fn span(self) -> Range<usize> {
        let start = self.text.as_ptr().addr() - self.row.source.text.as_ptr().addr();
        start..start + self.text.len()
    }

    pub fn invalid(self, complaint: impl Display) -> Error {
        self.row.error(format!("{} `{}` {complaint}", self.heading, excerpt(self.text)))
    }

    pub fn label(self) -> anyhow::Result<String> {
        const LONGEST: usize = 200;
        if self.text.contains(char::REPLACEMENT_CHARACTER) {
            Err(self.invalid("holds a byte that is not UTF-8: save the file as UTF-8"))
        } else if self.text.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
            Err(self.invalid("holds a control character"))
        } else if self.text.chars().count() > LONGEST {
            Err(self.invalid(format!("is longer than {LONGEST} characters")))
        } else {
            Ok(self.text.to_owned())
        }
    }

    pub fn number(self, range: RangeInclusive<f64>) -> anyhow::Result<f64> {
        match self.text.parse() {
            Ok(number) if range.contains(&number) => Ok(number),
            Ok(_) => Err(self.invalid(format!("is out of range: use {:e} to {:e}", range.start(), range.end()))),
            Err(_) => Err(self.invalid("is not a number: write it as in 1250 or 2.5, without a unit")),
        }
    }
}
