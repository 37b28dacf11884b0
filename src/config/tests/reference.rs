//! Holds `docs/reference/configuration.md` against the readers: its keys, its defaults, and what it calls required.

use std::collections::{BTreeMap, BTreeSet};

use toml::{Table, Value};

use super::{Document, FULL, MINIMAL, parse};
use crate::config::provider::Provider;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/configuration.md");
const SERVER_HEADING: &str = "\n## The price server's file\n";
const SERVER_EXAMPLE: &str = include_str!("../../../examples/coop/coop-server.toml");

/// No table takes this key, and none has one like it, so the refusal lists all that the table does take.
const UNKNOWN: &str = "zzzzzzzz";
/// A refusal lists no more keys than this.
const LONGEST_LIST: usize = 50;

/// The tables that have required keys, and what other keys depend on. A default is not tested where it is set.
const BGP_SITE: &str = r#"
[[class]]
name = "voice"
dscp = "EF"
[[passive.mirror]]
link = "a"
interface = "eth3"
gateway-mac = "02:00:5e:10:00:01"
[[discovery.rule]]
action = "include"
[inbound]
prefixes = "203.0.113.0/24"
provider = { link = "a" }
[site]
name = "here"
listen = "203.0.113.1:8620"
[[peer]]
name = "there"
address = "198.18.1.1:8620"
key-file = "/key"
[on-event]
command = "/bin/true"
"#;
const LINK_TERMS: &str = r#"
capacity = "1Gbit/s"
commit = "400Mbit/s"
coop = { server = "100.64.1.1:8621", name = "acme", key-file = "/key" }
"#;
const KERNEL_SITE: &str = r#"
kernel = { steer = true }
link = { name = "a", interface = "wan-a", gateway = "auto", capacity = "1Gbit/s", commit = "400Mbit/s" }
"#;
const FLOWS: &str = r#"flows = { listen = "127.0.0.1:2055", exporters = "127.0.0.1" }"#;
const SERVER: &str = r#"
listen = "[::]:8621"
asn = 65001
load-file = "/load.csv"
exit = { name = "north", capacity = "10Gbit/s" }
customer = { name = "acme", key-file = "/key" }
"#;

struct Row {
    key: &'static str,
    default: &'static str,
    meaning: &'static str,
}

/// One kind of file: what the page says of it, and how the code reads it.
struct Format {
    /// By the table's path, which is empty for the top level.
    tables: BTreeMap<Vec<&'static str>, Vec<Row>>,
    /// Top-level tables for which the page refers to the daemon's, as they have the same reader.
    borrowed: &'static [&'static str],
    /// Sound files. Some keys exclude each other, so one file cannot serve for all.
    samples: Vec<Table>,
    example: &'static str,
    /// The settings that a text gives, as text.
    read: fn(&str) -> anyhow::Result<String>,
}

fn formats() -> [Format; 2] {
    let page: &str = std::fs::read_to_string(PAGE).unwrap().leak();
    let (daemon_part, server_part) = page.split_once(SERVER_HEADING).unwrap();
    let bgp_site = MINIMAL.replace("name = \"a\"", &format!("name = \"a\"{LINK_TERMS}")) + BGP_SITE;
    let daemon = Format {
        tables: tables_of(daemon_part),
        borrowed: &[],
        samples: vec![toml(&bgp_site), toml(KERNEL_SITE), toml(&format!("{KERNEL_SITE}{FLOWS}"))],
        example: FULL,
        // A policy notes that its rate was set, even if it was set to the default.
        read: |text| Ok(format!("{:?}", parse(text)?).replace("sets_rate: true", "sets_rate: false")),
    };
    let server = Format {
        tables: tables_of(server_part),
        borrowed: &["flows"],
        samples: vec![toml(SERVER)],
        example: SERVER_EXAMPLE,
        read: |text| Ok(format!("{:?}", Document::from_bytes("server.toml", text.as_bytes())?.read(Provider::read)?)),
    };
    [daemon, server]
}

fn toml(text: &str) -> Table {
    text.parse().unwrap_or_else(|error| panic!("`{text}` is not TOML: {error}"))
}

/// A heading such as `[[bgp.router]]` begins a table, and each row after it is one key.
fn tables_of(page: &'static str) -> BTreeMap<Vec<&'static str>, Vec<Row>> {
    let mut tables: BTreeMap<_, Vec<Row>> = BTreeMap::new();
    let mut path = Vec::new();
    for line in page.lines() {
        if line.starts_with('#') && line.ends_with("]`") {
            path = line.trim_matches(['#', ' ', '`', '[', ']']).split('.').collect();
            tables.entry(path.clone()).or_default();
        } else if line.starts_with("| `") {
            let cells: Vec<_> = line.trim_matches('|').split(" | ").map(str::trim).collect();
            let [key, default, meaning] = cells[..] else { panic!("not a key, a default and a meaning: {line}") };
            tables.entry(path.clone()).or_default().push(Row { key: key.trim_matches('`'), default, meaning });
        }
    }
    tables
}

/// The table at `path`, or the first of a list of them. It is made if it is missing.
fn table_at<'a>(file: &'a mut Table, path: &[&str]) -> &'a mut Table {
    path.iter().fold(file, |table, name| match table.entry(*name).or_insert_with(|| Table::new().into()) {
        Value::Array(list) => list[0].as_table_mut().unwrap(),
        single => single.as_table_mut().unwrap(),
    })
}

impl Format {
    fn rows(&self) -> impl Iterator<Item = (&[&'static str], &Row)> {
        self.tables.iter().flat_map(|(path, rows)| rows.iter().map(move |row| (path.as_slice(), row)))
    }

    /// Reads `sample` with `lines` added to the table at `path`.
    fn read_with(&self, sample: &Table, path: &[&str], lines: &str) -> anyhow::Result<String> {
        let mut file = sample.clone();
        table_at(&mut file, path).extend(toml(lines));
        (self.read)(&file.to_string())
    }

    /// The keys that the reader lists when `lines` bring it the unknown one. `None` if no table refuses that.
    fn keys_listed(&self, path: &[&str], lines: &str) -> Option<BTreeSet<String>> {
        let refusals = self.samples.iter().filter_map(|sample| self.read_with(sample, path, lines).err());
        let refusal = refusals.map(|error| error.to_string()).find(|text| text.contains("unknown key"))?;
        let (_, list) = refusal.split_once("expected one of: ")?;
        let keys: BTreeSet<_> = list.split(", ").map(str::to_owned).collect();
        assert!(keys.len() < LONGEST_LIST, "the list of the keys of {path:?} may be cut short");
        Some(keys)
    }
}

#[test]
fn the_reference_has_exactly_the_keys_that_each_table_takes() {
    for format in formats() {
        for (path, rows) in &format.tables {
            let inner_tables = format.tables.keys().filter_map(|other| other.strip_prefix(&path[..])?.first().copied());
            let borrowed = format.borrowed.iter().copied().filter(|_| path.is_empty());
            let keys = rows.iter().map(|row| row.key).chain(inner_tables).chain(borrowed);
            let on_page: BTreeSet<_> = keys.map(str::to_owned).collect();
            let in_code = format.keys_listed(path, &format!("{UNKNOWN} = 1"));
            let in_code = in_code.unwrap_or_else(|| panic!("the code has no table {path:?}, or no sample reaches it"));
            let missing: Vec<_> = in_code.difference(&on_page).collect();
            let invented: Vec<_> = on_page.difference(&in_code).collect();
            assert!(missing.is_empty(), "the page lacks {missing:?} of {path:?}");
            assert!(invented.is_empty(), "the code does not take {invented:?} in {path:?}");
        }
    }
}

#[test]
fn no_table_passes_for_a_single_key_in_the_reference() {
    for format in formats() {
        for (path, row) in format.rows() {
            let inner_keys = format.keys_listed(path, &format!("{} = {{ {UNKNOWN} = 1 }}", row.key));
            assert_eq!(inner_keys, None, "`{}` of {path:?} needs a heading, and a row for each key", row.key);
        }
    }
}

#[test]
fn setting_a_key_to_its_default_in_the_reference_changes_nothing() {
    for format in formats() {
        for (path, row) in format.rows().filter(|(_, row)| row.default.starts_with('`')) {
            let condition = row.meaning.split_once("Only with `").and_then(|(_, rest)| rest.split('`').next());
            let condition = condition.unwrap_or_default();
            let setting = format!("{} = {}", row.key, row.default.trim_matches('`'));
            let mut compared = 0;
            for sample in &format.samples {
                let is_set = table_at(&mut sample.clone(), path).contains_key(row.key);
                let with = format.read_with(sample, path, &format!("{condition}\n{setting}"));
                if let (false, Ok(with)) = (is_set, with) {
                    let without = format.read_with(sample, path, condition).unwrap();
                    assert!(with == without, "`{setting}` is not the default in {path:?}");
                    compared += 1;
                }
            }
            assert!(compared > 0, "no sample takes `{setting}` in {path:?}");
        }
    }
}

#[test]
fn a_key_that_the_reference_calls_required_is_missed() {
    for format in formats() {
        for (path, row) in format.rows().filter(|(_, row)| row.default == "required") {
            let is_missed = |sample: &Table| {
                let mut file = sample.clone();
                let was_set = table_at(&mut file, path).remove(row.key).is_some();
                let complaint = format!("lacks `{}`", row.key);
                was_set && (format.read)(&file.to_string()).is_err_and(|error| error.to_string().contains(&complaint))
            };
            assert!(format.samples.iter().any(is_missed), "no sample needs `{}` in {path:?}", row.key);
        }
    }
}

#[test]
fn every_key_is_in_the_commented_example() {
    for format in formats() {
        for (path, row) in format.rows() {
            assert!(format.example.contains(&format!("{} = ", row.key)), "the example lacks `{}` of {path:?}", row.key);
        }
    }
}
