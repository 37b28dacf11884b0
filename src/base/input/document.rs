//! A TOML file read value by value, so that every complaint carries its line, also those that
//! only show once the whole file is known.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::text;

/// Room for the most destinations that a site may have, while a wrong file cannot fill the memory.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Something wrong at one place of a document.
#[derive(Debug)]
pub struct Problem {
    span: Range<usize>,
    message: String,
    help: String,
}

pub type Parsed<T> = Result<T, Problem>;

/// A file's name and decoded text.
pub struct Document {
    name: String,
    text: String,
}

impl Document {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        Self::from_bytes(&name, file)
    }

    pub fn from_bytes(name: &str, bytes: impl Read) -> anyhow::Result<Self> {
        let mut decoded = Vec::new();
        text::decode(bytes)
            .and_then(|text| text.take(MAX_FILE_BYTES + 1).read_to_end(&mut decoded))
            .with_context(|| format!("cannot read {name}"))?;
        let limit = MAX_FILE_BYTES >> 20;
        ensure!(decoded.len() as u64 <= MAX_FILE_BYTES, "{name} is over the limit of {limit} MiB");
        let text = String::from_utf8_lossy(&decoded).replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { name: name.to_owned(), text })
    }

    /// Parses the text and hands its top level to `interpret`.
    pub fn read<T>(&self, interpret: impl FnOnce(Value<'_>) -> Parsed<T>) -> anyhow::Result<T> {
        let outcome = match DeTable::parse(&self.text) {
            Ok(table) => {
                let root = Spanned::new(0..0, DeValue::Table(table.into_inner()));
                interpret(Value { key: "the file", node: &root })
            }
            Err(error) => Err(Problem {
                span: error.span().unwrap_or(0..0),
                message: format!("not valid TOML: {}", error.message()),
                help: "write `key = value` once for each key, with text, addresses and durations \
                       in straight quotes, as in slot = \"8s\""
                    .to_owned(),
            }),
        };
        outcome.map_err(|problem| anyhow!(self.render(&problem)))
    }

    fn render(&self, problem: &Problem) -> String {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(problem.span.start));
        let number = before.matches('\n').count() + 1;
        let left = before.rsplit('\n').next().unwrap_or_default();
        let right = after.split('\n').next().unwrap_or_default();
        let column = left.chars().count();
        let line = format!("{left}{right}");
        // Errors end up in the journal, where a password must not.
        let line = match line.split_once('=') {
            Some((key, _)) if line.to_lowercase().contains("password") || resembles(key, "password") => {
                format!("{key}= (hidden)")
            }
            _ => line,
        };
        let line = text::excerpt(&line);
        let indent = column.min(line.chars().count());
        let width = problem.span.len().min(line.chars().count() - indent).max(1);
        let gutter = " ".repeat(number.to_string().len());
        format!(
            "{}:{number}:{}: {}\n  {number} | {line}\n  {gutter} | {}{}\n  help: {}",
            self.name,
            column + 1,
            problem.message,
            " ".repeat(indent),
            "^".repeat(width),
            problem.help,
        )
    }
}

/// One value, with the key it stands under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) key: &'a str,
    pub(super) node: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub fn problem(self, message: impl fmt::Display, help: impl fmt::Display) -> Problem {
        Problem { span: self.node.span(), message: message.to_string(), help: help.to_string() }
    }

    pub(super) fn mismatch(self, wanted: &str, example: impl fmt::Display) -> Problem {
        let key = self.key;
        let found = self.node.get_ref().type_str();
        self.problem(format!("`{key}` must be {wanted}, not this {found}"), format!("write {example}"))
    }

    /// A table that may hold only `keys`, which match in any letter case.
    pub fn section(self, keys: &'static [&'static str]) -> Parsed<Section<'a>> {
        let mut entries: Vec<Value<'a>> = Vec::new();
        for (span, value) in self.spanned_entries()? {
            let written = text::excerpt(value.key);
            let fail = |message, help| Err(Problem { span, message, help });
            let Some(key) = keys.iter().find(|key| key.eq_ignore_ascii_case(&written)) else {
                let message = format!("unknown key `{written}` in {}", self.title());
                return fail(message, suggest(&written, keys.iter().copied()));
            };
            if entries.iter().any(|entry| entry.key == *key) {
                return fail(format!("`{key}` is given twice"), "keep one of them".to_owned());
            }
            entries.push(Value { key, ..value });
        }
        Ok(Section { whole: self, keys, entries })
    }

    /// The entries of a table whose keys are names that the user chose, in file order.
    pub fn entries(self) -> Parsed<Vec<(&'a str, Value<'a>)>> {
        Ok(self.spanned_entries()?.into_iter().map(|(_, value)| (value.key, value)).collect())
    }

    fn spanned_entries(self) -> Parsed<Vec<(Range<usize>, Value<'a>)>> {
        let table = self.node.get_ref().as_table();
        let table = table.ok_or_else(|| self.mismatch("a table", "its keys under a [header] line"))?;
        let entry =
            |(key, node): (&'a Spanned<toml::de::DeString<'a>>, _)| (key.span(), Value { key: key.get_ref(), node });
        let mut entries: Vec<_> = table.iter().map(entry).collect();
        entries.sort_by_key(|(span, _)| span.start);
        Ok(entries)
    }

    /// The items of a list; any other value is a list of one.
    pub fn items(self) -> Vec<Value<'a>> {
        match self.node.get_ref().as_array() {
            Some(array) => array.iter().map(|node| Value { node, ..self }).collect(),
            None => vec![self],
        }
    }

    /// Each item read by `read`: at least one and at most `limit`.
    pub fn list<T>(self, limit: usize, read: impl FnMut(Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let key = self.key;
        let items = self.items();
        if let Some(extra) = items.get(limit) {
            let message = format!("`{key}` has {} entries", items.len());
            return Err(extra.problem(message, format!("the limit is {limit}")));
        }
        if items.is_empty() {
            return Err(self.problem(format!("`{key}` is empty"), "give at least one entry"));
        }
        items.into_iter().map(read).collect()
    }

    fn title(self) -> String {
        if self.node.span().is_empty() && self.node.span().start == 0 {
            self.key.to_owned()
        } else {
            format!("`{}`", text::excerpt(self.key))
        }
    }
}

/// A table whose keys are all known.
pub struct Section<'a> {
    whole: Value<'a>,
    keys: &'static [&'static str],
    entries: Vec<Value<'a>>,
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        debug_assert!(self.keys.contains(&key), "`{key}` is read but not listed");
        self.entries.iter().copied().find(|entry| entry.key == key)
    }

    /// The value of `key`, or else the table itself: where a complaint about `key` should point.
    pub fn at(&self, key: &str) -> Value<'a> {
        self.get(key).unwrap_or(self.whole)
    }

    pub fn require(&self, key: &str, example: &str) -> Parsed<Value<'a>> {
        self.get(key).ok_or_else(|| {
            self.whole.problem(format!("{} lacks `{key}`", self.whole.title()), format!("add {example}"))
        })
    }

    pub fn optional<T>(&self, key: &str, read: impl FnOnce(Value<'a>) -> Parsed<T>) -> Parsed<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Overwrites `setting`, which holds its default, if the table gives `key`.
    pub fn set<T>(&self, key: &str, setting: &mut T, read: impl FnOnce(Value<'a>) -> Parsed<T>) -> Parsed<()> {
        if let Some(value) = self.optional(key, read)? {
            *setting = value;
        }
        Ok(())
    }

    /// Refuses any of `keys` unless `applies`, so that no setting is silently without effect.
    pub fn only_with(&self, keys: &[&str], applies: bool, condition: &str) -> Parsed<()> {
        match keys.iter().find_map(|key| self.get(key)) {
            Some(value) if !applies => {
                Err(value
                    .problem(format!("`{}` has no effect here", value.key), format!("remove it, or set {condition}")))
            }
            _ => Ok(()),
        }
    }
}

fn resembles(word: &str, other: &str) -> bool {
    strsim::jaro_winkler(&word.trim().to_lowercase(), other) > 0.8
}

/// A word that is none of those known. It shows as [`suggest`]'s help.
#[derive(Debug)]
pub struct UnknownWord {
    word: String,
    known: Vec<String>,
}

impl UnknownWord {
    pub fn new<'k>(word: &str, known: impl Iterator<Item = &'k str>) -> Self {
        Self { word: word.to_owned(), known: known.map(str::to_owned).collect() }
    }
}

impl fmt::Display for UnknownWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&suggest(&self.word, self.known.iter().map(String::as_str)))
    }
}

impl std::error::Error for UnknownWord {}

/// Help for a word that is none of `known`.
pub fn suggest<'k>(word: &str, known: impl Iterator<Item = &'k str> + Clone) -> String {
    let word = word.to_lowercase().replace('_', "-");
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, candidate);
    match known.clone().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if resembles(&word, nearest) => format!("did you mean `{nearest}`?"),
        _ => format!("expected one of: {}", known.take(50).collect::<Vec<_>>().join(", ")),
    }
}
