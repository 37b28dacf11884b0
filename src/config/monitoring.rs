//! `[history]`, `[http]` and `[on-event]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::base::input::document::{Parsed, Section, Value};

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, PartialEq)]
pub struct Monitoring {
    pub history: History,
    pub http: Option<SocketAddr>,
    pub on_event: Option<OnEvent>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct History {
    pub enabled: bool,
    /// Between snapshots, which also feed the metrics and the charts.
    pub interval: Duration,
    pub retention: Duration,
    /// Bytes.
    pub max_size: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OnEvent {
    pub program: String,
    pub arguments: Vec<String>,
    pub timeout: Duration,
    pub concurrency: u32,
}

impl Default for History {
    fn default() -> Self {
        Self { enabled: true, interval: 10 * SECOND, retention: 400 * DAY, max_size: 200_000_000 }
    }
}

impl Monitoring {
    pub(super) fn read(top: &Section<'_>) -> Parsed<Self> {
        Ok(Self {
            history: top.optional("history", history)?.unwrap_or_default(),
            http: top.optional("http", http)?,
            on_event: top.optional("on-event", on_event)?,
        })
    }
}

fn history(value: Value<'_>) -> Parsed<History> {
    let table = value.section(&["enabled", "interval", "retention", "max-size"])?;
    let mut history = History::default();
    table.set("enabled", &mut history.enabled, Value::flag)?;
    table.set("interval", &mut history.interval, |v| v.duration(SECOND / 10..=60 * SECOND))?;
    table.set("retention", &mut history.retention, |v| v.duration(3600 * SECOND..=3660 * DAY))?;
    table.set("max-size", &mut history.max_size, |v| v.size(100_000..=100_000_000_000))?;
    Ok(history)
}

fn http(value: Value<'_>) -> Parsed<SocketAddr> {
    let listen = value.section(&["listen"])?.optional("listen", |v| {
        v.text()?.parse().map_err(|_| v.invalid("is not an address and a port", "write \"127.0.0.1:9179\""))
    })?;
    Ok(listen.unwrap_or((Ipv4Addr::LOCALHOST, 9179).into()))
}

fn on_event(value: Value<'_>) -> Parsed<OnEvent> {
    let table = value.section(&["command", "timeout", "concurrency"])?;
    let command = table.require("command", "command = [\"/usr/local/bin/notify\", \"an argument\"]")?;
    let mut words = command.list(64, |v| Ok(v.verbatim()?.to_owned()))?.into_iter();
    let program = words.next().filter(|program| program.starts_with('/')).ok_or_else(|| {
        command.problem("the command must begin with an absolute path", "no shell reads it: list each argument apart")
    })?;
    Ok(OnEvent {
        program,
        arguments: words.collect(),
        timeout: table.optional("timeout", |v| v.duration(SECOND / 10..=600 * SECOND))?.unwrap_or(10 * SECOND),
        concurrency: table.optional("concurrency", |v| v.integer(1..=16))?.unwrap_or(1),
    })
}
