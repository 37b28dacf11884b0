use std::fs;

use serde_json::Value;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

fn store(settings: History) -> (tempfile::TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(FILE);
    (directory, Store { path, settings })
}

fn hour(time: i64) -> Batch {
    Batch { time, covers: HOUR, links: [("a".into(), Record { observed: HOUR, ..Record::default() })].into() }
}

fn rows(store: &Store, period: Option<u32>) -> Vec<Value> {
    let summary = summary::read(&store.path, i64::MIN..i64::MAX, period).unwrap();
    serde_json::to_value(summary).unwrap()["rows"].as_array().unwrap().clone()
}

#[test]
fn a_stepped_clock_neither_erases_records_nor_changes_their_length() {
    let (_directory, store) = store(History::default());
    store.append(&[hour(1_800_000_000), hour(4_000_000_000), hour(0), hour(1_800_000_000)], true).unwrap();
    let observed: Vec<_> = rows(&store, Some(3600)).iter().map(|row| row["observed_s"].clone()).collect();
    assert_eq!(observed, [3600.0, 7200.0, 3600.0]);
}

#[test]
fn drops_what_is_older_than_the_retention() {
    let (_directory, store) = store(History { retention: 2 * HOUR, ..History::default() });
    store.append(&[0, 3600, 7200, 10_800].map(hour), true).unwrap();
    assert_eq!(rows(&store, None)[0]["start"], "1970-01-01T02:00:00Z");
}

#[test]
fn stays_within_its_size_and_keeps_the_newest() {
    let (_directory, store) = store(History { max_size: 100_000, ..History::default() });
    store.append(&(0..=6000).map(|n| hour(n * 86_400)).collect::<Vec<_>>(), true).unwrap();
    assert!(fs::metadata(&store.path).unwrap().len() <= 100_000);
    assert_eq!(rows(&store, Some(60)).last().unwrap()["start"], "1986-06-06T00:00:00Z");
}

#[test]
fn sets_newer_files_aside_without_overwriting_any() {
    let (_directory, store) = store(History::default());
    let files = [2, 3].map(|version| {
        rusqlite::Connection::open(&store.path).unwrap().pragma_update(None, "user_version", version).unwrap();
        let before = fs::read(&store.path).unwrap();
        store.append(&[hour(0)], true).unwrap();
        before
    });
    assert_eq!(files, [1, 2].map(|n| fs::read(store.path.with_extension(format!("sqlite.aside-{n}"))).unwrap()));
    assert_eq!(rows(&store, None).len(), 1);
}
