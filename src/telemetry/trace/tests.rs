use std::io::Cursor;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::base::units::{Millis, Share, Time};

const CLEAN: &str =
    "time,prefix,link,rtt_ms\n0,198.18.1.0/24,a,30.5\n0,198.18.1.0/24,b,\n61.25,2001:db8::/48,zürich,1200\n";

fn rows(bytes: impl Into<Vec<u8>>) -> anyhow::Result<Vec<Row>> {
    let mut reader = Reader::new("t.csv", Cursor::new(bytes.into()))?;
    std::iter::from_fn(|| reader.next_row().transpose()).collect()
}

fn row(millis: u64, rtt: f64) -> Row {
    Row {
        time: Time::ZERO + Duration::from_millis(millis),
        prefix: "198.18.1.0/24".parse().unwrap(),
        link: "a".to_owned(),
        entry: Entry::Probe(Millis(rtt)),
    }
}

#[test]
fn reads_csv_as_people_save_it() {
    let clean = rows(CLEAN).unwrap();
    assert_eq!(
        (&clean[0], clean[1].entry, clean[2].time.elapsed().as_millis()),
        (&row(0, 30.5), Entry::Probe(Millis::LOST), 61_250)
    );
    let reordered = "Link;RTT (ms);note;Prefix;TIME\na;30,5;x;198.18.1.0/24;0\nb;;;198.18.1.0/24;0\nzürich;1200;;2001:db8::/48;61,25";
    let dated = CLEAN.replace("\n0,", "\n1970-01-01T01:00:00+01:00,").replace("61.25", "1970-01-01 00:01:01.25");
    let variants = [
        format!("\u{feff}{CLEAN}").into_bytes(),
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLEAN.replace('\n', "\r\n\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace(',', "\t").into(),
        CLEAN.replace(',', " , ").into(),
        CLEAN.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect::<String>().into(),
        format!("Probes, week 3\n\n{CLEAN},,,\n# the end\n").into(),
        reordered.into(),
        dated.into(),
    ];
    for variant in variants {
        assert_eq!(rows(variant.clone()).unwrap(), clean, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    let cases = [
        ("70,198.18.1.0/24,a,fast", "line 6: rtt_ms \"fast\" is not a number"),
        ("70,198.18.1.0/24,a,-1", "leave it empty for a lost probe"),
        ("70,198.18.1.0/24,a,NaN", "line 6: rtt_ms \"NaN\""),
        ("70,198.18.1.0/24,a,30,5", "line 6: the row has 5 fields"),
        ("70,198.18.1.0/24,a", "line 6: the row has 3 fields"),
        ("70,198.18.1.0/24,a,\"1,200\"", "but line 2 has `.`"),
        ("01/02/2026,198.18.1.0/24,a,1", "line 6: time \"01/02/2026\" is neither"),
        ("1e300,198.18.1.0/24,a,1", "is out of range"),
        ("70,nowhere,a,1", "line 6: prefix \"nowhere\""),
        (&"x".repeat(70_000), "line 6: the line is over the limit of 65536 bytes"),
    ];
    for (line, expected) in cases {
        let error = rows(format!("{CLEAN}\n{line}\n").replace('\n', "\r\n")).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert!(
        rows("time,prefix,rtt_ms\n").unwrap_err().to_string().contains("line 1: the header lacks the column `link`")
    );
    assert!(rows(format!("{VERSION_LINE}3\n{CLEAN}")).unwrap_err().to_string().contains("needs a newer routepilot"));
}

#[test]
fn a_recording_stays_within_its_size_and_keeps_the_newest_rows_whole() {
    let directory = tempfile::tempdir().unwrap();
    let (path, previous) = (directory.path().join("trace.csv"), directory.path().join("trace.csv.1"));
    let written: Vec<Row> =
        (0..500).map(|n| row(1_800_000_000_000 + n, if n % 9 == 0 { f64::INFINITY } else { 30.25 })).collect();
    for batch in written.chunks(70) {
        // Each batch by a new daemon, whose predecessor died within a line.
        Writer::new(path.clone(), 4_000, Version::Probes).write(batch).unwrap();
        std::fs::write(&path, [std::fs::read(&path).unwrap(), b"18000".into()].concat()).unwrap();
    }
    Writer::new(path.clone(), 4_000, Version::Probes).write(&[]).unwrap();
    let files = [previous, path].map(|file| std::fs::read(file).unwrap());
    assert!(files.concat().len() <= 4_000 && files[1].starts_with(b"# routepilot trace, version 1\n"));
    let kept = rows(files.concat()).unwrap();
    assert!(kept.len() > 45 && written.ends_with(&kept));
}

#[test]
fn a_recording_never_touches_a_file_that_is_not_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "precious").unwrap();
    assert!(Writer::new(file.path().to_owned(), 4_000, Version::Probes).write(&[row(0, 1.0)]).is_err());
    assert_eq!(std::fs::read(&file).unwrap(), b"precious");
}

#[test]
fn a_recording_that_gains_traffic_sets_the_older_version_aside_and_both_are_read() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("trace.csv");
    let figures = TrafficFigures { hosts: 7, rtt: Some(Millis(20.5)), resent: Share(0.0312), unanswered: Share(0.25) };
    let traffic = Kind::all().map(|kind| Row { entry: Entry::Traffic(kind, figures), ..row(2_000, 0.0) });
    let written: Vec<Row> = std::iter::once(row(1_000, 30.5)).chain(traffic).collect();
    for version in [Version::Probes, Version::WithTraffic] {
        Writer::new(path.clone(), 4_000, version).write(&written).unwrap();
    }
    assert_eq!(rows(std::fs::read(directory.path().join("trace.csv.1")).unwrap()).unwrap(), written[..1]);
    let text = std::fs::read_to_string(path).unwrap();
    assert_eq!(rows(text.clone()).unwrap(), written);
    assert!(rows(text.replace("0.2500", "25")).unwrap_err().to_string().contains("line 4: unanswered \"25\""));
}

#[test]
fn a_further_column_of_a_version_1_trace_means_nothing() {
    assert_eq!(rows("time,prefix,link,rtt_ms,kind\n0,198.18.1.0/24,a,30.5,icmp\n").unwrap(), [row(0, 30.5)]);
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(300))]

    #[test]
    fn a_damaged_trace_is_read_or_refused_by_name(edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6)) {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for (place, byte) in edits {
            *place.get_mut(&mut bytes) = byte;
        }
        match rows(bytes) {
            Ok(rows) => prop_assert!(rows.len() <= 3 && rows.iter().all(|row| matches!(row.entry, Entry::Probe(rtt) if rtt >= Millis(0.0)))),
            Err(error) => prop_assert!(error.to_string().starts_with("t.csv"), "{error}"),
        }
    }
}
