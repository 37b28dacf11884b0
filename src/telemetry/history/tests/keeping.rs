//! What the file keeps, as it ages and fills.

use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::telemetry::history::batch::{Details, LoggedEvent};
use crate::telemetry::history::figures::{Delays, DestinationFigures, LinkKey, PathFigures, SiteFigures};

const MINUTE_MS: i64 = 60_000;
/// Midnight on 1 April 2026, in minutes.
const APRIL: i64 = 1_775_001_600 / 60;

fn hour(time: i64) -> Batch {
    let links = [("a".into(), Record { observed: HOUR, ..Record::default() })].into();
    Batch { time_ms: time * 1_000, covers: HOUR, links, ..Batch::default() }
}

/// It begins at `start`, and like `length` that is in minutes. A lower number has more traffic.
fn measured(start: i64, length: u32, destinations: usize) -> Batch {
    let covers = Duration::from_secs(60) * length;
    let figures = |number: usize| {
        let delays = Delays::of(&mut [(20.0 + number as f64, 1.0)]);
        DestinationFigures {
            prefix: prefix(number),
            observed_ms: covers.as_millis() as u32,
            weight: 1e6 / (number + 1) as f32,
            paths: vec![PathFigures { link: LinkKey(0), sent: 10, lost: 1, delays, ..PathFigures::default() }],
            saved: None,
            forgone: None,
        }
    };
    let site = SiteFigures { observed_s: covers.as_secs_f64(), ..SiteFigures::default() };
    let details = Details { links: vec!["a".into()], site, destinations: (0..destinations).map(figures).collect() };
    Batch { time_ms: (start + i64::from(length)) * MINUTE_MS, covers, details: Some(details), ..Batch::default() }
}

/// The length in minutes of each point of a destination's chart, and the probes that all of them hold.
fn chart(store: &Store, number: usize, minutes: Span) -> (Vec<i64>, u32) {
    let span = minutes.start * MINUTE_MS..minutes.end * MINUTE_MS;
    let points = read(store, |reader| series::of_destination(reader, prefix(number), &span));
    let lengths = points.iter().map(|point| (point.end_ms - point.start_ms) / MINUTE_MS).collect();
    (lengths, points.iter().map(|point| point.links["a"].sent).sum())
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
fn destinations_and_events_expire_too() {
    let (_directory, store) = store(History { retention: 24 * HOUR, ..History::default() });
    let mut batches = Vec::from_iter((0..96).map(|hour| measured(APRIL + 60 * hour, 60, 1)));
    batches[0].news.events.push(moved(0, APRIL));
    store.append(&batches, true).unwrap();
    assert_eq!(chart(&store, 0, APRIL..APRIL + 3 * 1_440).1, 0);
    assert_eq!(chart(&store, 0, APRIL..APRIL + 4 * 1_440).1, 240);
    assert_eq!(read(&store, |reader| reader.events(&ALWAYS, None, 9)).len(), 0);
}

#[test]
fn stays_within_its_size_and_keeps_the_newest() {
    let (_directory, store) = store(History { max_size: 100_000, ..History::default() });
    store.append(&(0..=6000).map(|n| hour(n * 86_400)).collect::<Vec<_>>(), true).unwrap();
    assert!(fs::metadata(&store.path).unwrap().len() <= 100_000);
    assert_eq!(rows(&store, Some(60)).last().unwrap()["start"], "1986-06-06T00:00:00Z");
}

#[test]
fn a_full_file_merges_old_records_into_hours_and_keeps_their_sums() {
    let (_directory, store) = store(History { max_size: 200_000, ..History::default() });
    let minute = |number: i64| {
        let record = || Record { observed: HOUR / 60, outages: 1, ..Record::default() };
        let links = ["a", "b"].map(|link| (link.to_owned(), record())).into();
        Batch { time_ms: (APRIL + number) * MINUTE_MS, covers: HOUR / 60, links, ..Batch::default() }
    };
    store.append(&Vec::from_iter((0..3_000).map(minute)), true).unwrap();
    assert!(fs::metadata(&store.path).unwrap().len() <= 200_000);
    let hours = rows(&store, Some(3_600));
    assert_eq!(hours.len(), 100);
    assert!(hours.iter().all(|row| row["observed_s"] == 3600.0 && row["outages"] == 60));
    assert_eq!(rows(&store, Some(60)).last().unwrap()["observed_s"], 60.0);
}

fn moved(number: usize, minute: i64) -> LoggedEvent {
    let fields = [("event", "move".to_owned())].into();
    LoggedEvent { time_ms: minute * MINUTE_MS, prefix: Some(prefix(number)), message: Some("why".into()), fields }
}

#[test]
fn a_full_file_keeps_most_detail_of_the_busiest_and_of_those_that_moved() {
    let max_size = 700_000;
    let (_directory, store) = store(History { max_size, ..History::default() });
    for hour in 0..6 {
        let mut batches = Vec::from_iter((0..6).map(|step| measured(APRIL + 60 * hour + 10 * step, 10, 1_000)));
        batches[0].news.events.extend((hour == 2).then(|| moved(900, APRIL + 120)));
        store.append(&batches, false).unwrap();
        assert!(fs::metadata(&store.path).unwrap().len() <= max_size);
    }
    let third_hour = APRIL + 120..APRIL + 180;
    assert_eq!(chart(&store, 3, third_hour.clone()), (vec![10; 6], 60));
    assert_eq!(chart(&store, 900, third_hour.clone()), (vec![10; 6], 60));
    assert_eq!(chart(&store, 901, third_hour), (vec![60], 60));
    let totals = read(&store, |reader| totals::of_destinations(reader, &ALWAYS));
    assert_eq!(totals.len(), 1_000);
    assert!(totals.values().all(|total| total.observed_s == 21_600.0));
}

#[test]
fn the_smallest_size_holds_at_ten_thousand_destinations() {
    let (_directory, store) = store(History { max_size: 100_000, ..History::default() });
    for minute in 0..2 {
        store.append(&[measured(APRIL + minute, 1, 10_000)], false).unwrap();
        assert!(fs::metadata(&store.path).unwrap().len() <= 100_000);
    }
    assert_eq!(chart(&store, 0, APRIL + 1..APRIL + 2), (vec![1], 10));
}

#[test]
fn a_time_in_which_nothing_was_recorded_stays_empty() {
    let (_directory, store) = store(History::default());
    let starts = [0, 1, 1_400, 1_500, 1_600, 1_700];
    store.append(&starts.map(|start| measured(APRIL + start, 1, 1)), true).unwrap();
    let gap = APRIL + 600..APRIL + 660;
    assert!(read(&store, |reader| totals::of_site(reader, &(gap.start * MINUTE_MS..gap.end * MINUTE_MS))).is_none());
    assert_eq!(chart(&store, 0, gap), (vec![], 0));
}

#[test]
fn sets_newer_files_aside_without_overwriting_any() {
    let (_directory, store) = store(History::default());
    let files = [1, 2].map(|ahead| {
        let db = rusqlite::Connection::open(&store.path).unwrap();
        db.pragma_update(None, "user_version", format::VERSION + ahead).unwrap();
        let before = fs::read(&store.path).unwrap();
        store.append(&[hour(0)], true).unwrap();
        before
    });
    assert_eq!(files, [1, 2].map(|n| fs::read(store.path.with_extension(format!("sqlite.aside-{n}"))).unwrap()));
    assert_eq!(rows(&store, None).len(), 1);
}

#[test]
fn a_long_backlog_keeps_every_record_but_only_the_newest_destinations() {
    let mut backlog = VecDeque::new();
    for minute in 0..50 {
        keep(&mut backlog, measured(minute, 1, 10_000));
    }
    let has_destinations = |batch: &Batch| !batch.details.as_ref().unwrap().destinations.is_empty();
    assert_eq!(backlog.len(), 50);
    assert_eq!(backlog.iter().position(has_destinations), Some(10));
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn every_probe_is_counted_once_whatever_the_clock_does(
        steps in prop::collection::vec(prop_oneof![4 => Just(1_i64), 1 => -3_000_i64..3_000], 1..60),
    ) {
        let (_directory, store) = store(History::default());
        let starts = steps.iter().scan(APRIL, |start, step| { *start += step; Some(*start) });
        store.append(&Vec::from_iter(starts.map(|start| measured(start, 1, 2))), true).unwrap();
        let seconds = 60.0 * steps.len() as f64;
        prop_assert_eq!(chart(&store, 1, APRIL - 200_000..APRIL + 200_000).1 as usize, 10 * steps.len());
        prop_assert_eq!(read(&store, |reader| totals::of_destinations(reader, &ALWAYS))[&prefix(1)].observed_s, seconds);
        prop_assert_eq!(&report(&store, None)["worth"]["observed_s"], seconds);
    }

    #[test]
    fn damaged_figures_give_an_error_or_figures_but_no_panic(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        let (_directory, store) = store(History::default());
        store.append(&[measured(APRIL, 1, 2)], true).unwrap();
        let db = rusqlite::Connection::open(&store.path).unwrap();
        for column in ["block SET figures", "period SET site"] {
            db.execute(&format!("UPDATE {column} = ?"), [&bytes]).unwrap();
            let _ = reader::read(&store.path, |reader| series::of_destination(reader, prefix(0), &ALWAYS));
            let _ = reader::read(&store.path, |reader| report::html::document(reader, &Report::read(reader, &ALWAYS, None)?));
        }
        store.append(&[measured(APRIL + 10, 1, 2)], false).unwrap();
        prop_assert_eq!(chart(&store, 1, APRIL + 10..APRIL + 11).1, 10);
    }
}
