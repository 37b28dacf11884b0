//! A file of format 1, with what the release that wrote it reports of it.

use super::*;

const WRITTEN: &[u8] = include_bytes!("../../../../tests/fixtures/released-history/history.sqlite");
const BY_MINUTE: &str = include_str!("../../../../tests/fixtures/released-history/report.json");

fn reported() -> Vec<Value> {
    serde_json::from_str::<Value>(BY_MINUTE).unwrap()["rows"].as_array().unwrap().clone()
}

fn released(settings: History) -> (tempfile::TempDir, Store) {
    let (directory, store) = store(settings);
    fs::write(&store.path, WRITTEN).unwrap();
    (directory, store)
}

#[test]
fn it_is_read_as_it_is_and_left_unchanged() {
    let (_directory, store) = released(History::default());
    assert_eq!(rows(&store, Some(60)), reported());
    assert_eq!(report(&store, None)["worth"], Value::Null);
    assert_eq!(read(&store, |reader| reader.incidents(&ALWAYS, None, 9)).incidents.len(), 0);
    assert_eq!(fs::read(&store.path).unwrap(), WRITTEN);
}

#[test]
fn it_migrates_in_place_with_every_row_and_goes_on_from_its_uptime() {
    let (directory, store) = released(History::default());
    let links = [("a".into(), Record { observed: HOUR, ..Record::default() })].into();
    store.append(&[Batch { time_ms: 4_000_000_000_000, covers: HOUR, links, ..Batch::default() }], true).unwrap();
    assert_eq!(rows(&store, Some(60)).split_last().unwrap().1, reported());
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    let db = rusqlite::Connection::open(&store.path).unwrap();
    assert_eq!(format::version(&db).unwrap(), 2);
    let last_step = "SELECT max(uptime) - (SELECT max(uptime) FROM record WHERE time < 4000000000) FROM record";
    assert_eq!(db.query_row(last_step, [], |row| row.get::<_, f64>(0)).unwrap().round(), 3_600.0);
}

#[test]
fn one_that_is_full_keeps_its_sums() {
    let (_directory, store) = released(History::default());
    let db = rusqlite::Connection::open(&store.path).unwrap();
    let again =
        "INSERT INTO record SELECT time + ?1, uptime + ?1, link, observed, down, outages, moves_in, moves_out, rtt,
        rtt_weight, loss, loss_weight, within, within_weight, gain, gain_weight, offer, offer_weight FROM record";
    for doubling in 0..4 {
        db.execute(again, [3_600 << doubling]).unwrap();
    }
    let before = rows(&store, Some(3_600));
    let max_size = fs::metadata(&store.path).unwrap().len();
    let store = Store { settings: History { max_size, ..History::default() }, ..store };
    store.append(&[], true).unwrap();
    assert!(fs::metadata(&store.path).unwrap().len() <= max_size);
    assert_eq!(rows(&store, Some(3_600)), before);
}
