//! Reading a trace.

use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::ensure;
use ipnet::IpNet;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::{Entry, HEADINGS, Kind, Row, TRAFFIC_HEADINGS, VERSION_LINE, Version};
use crate::base::input::csv::CsvReader;
use crate::base::input::text::excerpt;
use crate::base::units::{Millis, Share, Time};
use crate::engine::control::TrafficFigures;

// Positions in `HEADINGS`.
const TIME: usize = 0;
const PREFIX: usize = 1;
const LINK: usize = 2;
const RTT: usize = 3;
/// In seconds: the year 2286.
const LATEST: f64 = 1e10;
/// An hour. More is a wrong unit or a wrong column.
const LONGEST_RTT: Millis = Millis(3_600_000.0);

pub struct Reader {
    csv: CsvReader<4>,
    /// Whether times are dates rather than seconds; unknown before the first row.
    dated: Option<bool>,
    /// In version 1, any further column is the user's own.
    has_traffic: bool,
}

impl Reader {
    pub fn new(name: &str, source: impl Read + 'static) -> anyhow::Result<Self> {
        let csv = CsvReader::new(name, source, HEADINGS)?;
        let stated = csv.preamble.iter().find_map(|line| line.trim_start_matches('"').strip_prefix(VERSION_LINE));
        let version = stated
            .and_then(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok())
            .unwrap_or(Version::Probes as u32);
        ensure!(
            version <= Version::WithTraffic as u32,
            "{name} is a trace of version {version}, which needs a newer routepilot"
        );
        Ok(Self { csv, dated: None, has_traffic: version == Version::WithTraffic as u32 })
    }

    /// An error about the row last read.
    pub fn error(&self, problem: impl std::fmt::Display) -> anyhow::Error {
        self.csv.error(problem)
    }

    /// `time` in this trace's own notation.
    pub fn show(&self, time: Time) -> String {
        match Timestamp::from_nanosecond(time.elapsed().as_nanos() as i128) {
            Ok(date) if self.dated == Some(true) => date.to_string(),
            _ => (time.elapsed().as_micros() as f64 / 1e6).to_string(),
        }
    }

    pub fn next_row(&mut self) -> anyhow::Result<Option<Row>> {
        if !self.csv.next_row()? {
            return Ok(None);
        }
        Ok(Some(Row { time: self.time()?, prefix: self.prefix()?, link: self.link()?, entry: self.entry()? }))
    }

    fn entry(&mut self) -> anyhow::Result<Entry> {
        let rtt = self.rtt()?;
        let [kind, hosts, resent, unanswered] = TRAFFIC_HEADINGS;
        if !self.has_traffic || self.csv.optional(kind).is_empty() {
            return Ok(Entry::Probe(rtt));
        }
        let kind = self.cell(kind, "a kind such as traffic", |text| Kind::all().find(|kind| kind.word() == text))?;
        let share =
            |text: &str| text.replace(',', ".").parse().ok().filter(|share| (0.0..=1.0).contains(share)).map(Share);
        let figures = TrafficFigures {
            hosts: self.cell(hosts, "a whole number", |text| text.parse().ok())?,
            rtt: rtt.finite().map(Millis),
            resent: self.cell(resent, "a share from 0 to 1", share)?,
            unanswered: self.cell(unanswered, "a share from 0 to 1", share)?,
        };
        Ok(Entry::Traffic(kind, figures))
    }

    fn cell<T>(&self, heading: &str, expected: &str, read: impl Fn(&str) -> Option<T>) -> anyhow::Result<T> {
        let text = self.csv.optional(heading);
        read(text).ok_or_else(|| self.error(format!("{heading} \"{}\" is not {expected}", excerpt(text))))
    }

    fn time(&mut self) -> anyhow::Result<Time> {
        let (seconds, dated) = match self.csv.number(TIME)? {
            Some(seconds) => (seconds, false),
            None => {
                let text = self.csv.get(TIME).trim_end_matches(" UTC");
                let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
                let date = text.parse::<Timestamp>().ok().or_else(in_utc);
                let complaint = "is neither seconds nor an ISO 8601 time such as 2026-01-31T12:00:00Z";
                (date.ok_or_else(|| self.csv.invalid(TIME, complaint))?.as_microsecond() as f64 / 1e6, true)
            }
        };
        let began_dated = *self.dated.get_or_insert(dated);
        ensure!(dated == began_dated, self.csv.invalid(TIME, "mixes dates with seconds; use one of them"));
        ensure!(
            (0.0..LATEST).contains(&seconds),
            self.csv.invalid(TIME, "is out of range: times are seconds, from 0 or 1970")
        );
        Ok(Time::ZERO + Duration::from_micros((seconds * 1e6).round() as u64))
    }

    fn prefix(&self) -> anyhow::Result<IpNet> {
        let text = self.csv.get(PREFIX);
        let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        prefix.map_err(|_| self.csv.invalid(PREFIX, "is not a prefix such as 198.18.1.0/24"))
    }

    fn link(&self) -> anyhow::Result<String> {
        let name = self.csv.get(LINK);
        ensure!(
            !name.contains(char::REPLACEMENT_CHARACTER),
            self.csv.invalid(LINK, "is not UTF-8; save the file as UTF-8")
        );
        let usable = (1..=64).contains(&name.chars().count()) && !name.contains(char::is_control);
        ensure!(usable, self.csv.invalid(LINK, "is not a name of 1 to 64 characters"));
        Ok(name.to_owned())
    }

    fn rtt(&mut self) -> anyhow::Result<Millis> {
        if self.csv.get(RTT).is_empty() {
            return Ok(Millis::LOST);
        }
        let rtt = self.csv.number(RTT)?.map(Millis).filter(|rtt| (Millis(0.0)..=LONGEST_RTT).contains(rtt));
        rtt.ok_or_else(|| {
            self.csv.invalid(RTT, "is not a number of milliseconds from 0 to 3600000; leave it empty for a lost probe")
        })
    }
}
