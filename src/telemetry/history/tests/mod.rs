mod gathering;
mod keeping;
mod released;

use std::fs;

use ipnet::IpNet;
use serde_json::Value;

use super::batch::Record;
use super::reader::{Reader, Span};
use super::report::Report;
use super::*;

const HOUR: Duration = Duration::from_secs(3600);
const ALWAYS: Span = i64::MIN..i64::MAX;

fn store(settings: History) -> (tempfile::TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(FILE);
    (directory, Store { path, settings })
}

fn prefix(number: usize) -> IpNet {
    format!("198.{}.{}.0/24", 18 + number / 256, number % 256).parse().unwrap()
}

fn read<T>(store: &Store, read: impl FnOnce(&Reader) -> anyhow::Result<T>) -> T {
    reader::read(&store.path, read).unwrap()
}

fn report(store: &Store, period: Option<u32>) -> Value {
    serde_json::to_value(read(store, |reader| Report::read(reader, &ALWAYS, period))).unwrap()
}

fn rows(store: &Store, period: Option<u32>) -> Vec<Value> {
    report(store, period)["rows"].as_array().unwrap().clone()
}
