//! Where log lines go, and which. Under systemd they go to journald with their fields, and otherwise
//! to standard error.
//!
//! The engine's debug events name destinations and links by number, as it keeps no names at hand.
//! They are held back here, and written once the daemon can look those up.

use std::fmt::Debug;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::ensure;
use ipnet::IpNet;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber, debug, info};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, reload};

use crate::api::LogLevel;
use crate::base::units::{DestinationId, LinkId};
use crate::engine::View;

/// Changes the level of a running daemon.
pub struct Log {
    filter: reload::Handle<Targets, Registry>,
    level: LevelFilter,
    /// Debug lines about destinations are limited to those that overlap this prefix.
    prefix: Option<IpNet>,
    engine_lines: EngineLines,
}

pub fn start(level: LevelFilter) -> Log {
    let journal = stderr_is_the_journal().then(|| tracing_journald::layer().ok()).flatten();
    // The sentence already holds the facts, so a terminal does without the fields.
    let sentence =
        debug_fn(|out, field, value| if field.name() == "message" { write!(out, "{value:?}") } else { Ok(()) });
    let terminal =
        tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let terminal = journal.is_none().then(|| terminal.fmt_fields(sentence));
    let (targets, filter) = reload::Layer::new(own_lines(level));
    let engine_lines = EngineLines::default();
    tracing_subscriber::registry()
        .with(targets)
        .with(engine_lines.clone())
        .with(journal.map(|layer| layer.with_field_prefix(None)))
        .with(terminal)
        .init();
    Log { filter, level, prefix: None, engine_lines }
}

fn own_lines(level: LevelFilter) -> Targets {
    Targets::new().with_target("routepilot", level)
}

/// The variable is inherited, so it counts only if it names our own standard error.
pub fn stderr_is_the_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

impl Log {
    /// Without a level nothing changes. Gives a sentence that says how things stand.
    pub fn set_level(&mut self, level: Option<LogLevel>, prefix: Option<IpNet>) -> anyhow::Result<String> {
        ensure!(prefix.is_none() || level == Some(LogLevel::Debug), "only the level debug can be limited to a prefix");
        let Some(level) = level else { return Ok(self.describe()) };
        self.level = match level {
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Debug => LevelFilter::DEBUG,
        };
        self.prefix = prefix;
        self.filter.reload(own_lines(self.level))?;
        info!("{}", self.describe());
        Ok(self.describe())
    }

    fn describe(&self) -> String {
        let limit = self.prefix.map(|prefix| format!(" for {prefix}, and info for the rest")).unwrap_or_default();
        format!("the log level is {}{limit}", self.level)
    }

    /// Whether debug lines about this destination are wanted.
    pub fn follows(&self, destination: IpNet) -> bool {
        let overlaps = |prefix: IpNet| prefix.contains(&destination) || destination.contains(&prefix);
        self.level >= LevelFilter::DEBUG && self.prefix.is_none_or(overlaps)
    }

    /// Writes what the engine has said since the last call.
    pub fn write_engine_lines(&self, view: View<'_>) {
        if self.level < LevelFilter::DEBUG {
            return;
        }
        let lines = std::mem::take(&mut *self.engine_lines.lock());
        for EngineLine { destination, link, message } in lines {
            let Some(destination) = destination.map(|id| view.destination(id)) else { continue };
            if !self.follows(destination.prefix()) {
                continue;
            }
            let link = link.map(|link| view.config().link_name(link));
            let by_link = link.map(|link| format!(" by {link}")).unwrap_or_default();
            debug!(prefix = %destination.prefix(), class = destination.class_name(), link, "{destination}{by_link}: {message}");
        }
    }
}

#[derive(Default)]
struct EngineLine {
    destination: Option<DestinationId>,
    link: Option<LinkId>,
    message: String,
}

impl Visit for EngineLine {
    fn record_u64(&mut self, field: &Field, number: u64) {
        match field.name() {
            "destination" => self.destination = number.try_into().ok().map(DestinationId),
            "link" => self.link = number.try_into().ok().map(LinkId),
            _ => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if field.name() == "message" {
            self.message = format!("{value:?}");
        }
    }
}

/// No more than one turn of the loop makes.
#[derive(Clone, Default)]
struct EngineLines(Arc<Mutex<Vec<EngineLine>>>);

impl EngineLines {
    fn lock(&self) -> MutexGuard<'_, Vec<EngineLine>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S: Subscriber> Layer<S> for EngineLines {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let is_engines = event.metadata().target().starts_with("routepilot::engine");
        if is_engines {
            let mut line = EngineLine::default();
            event.record(&mut line);
            self.lock().push(line);
        }
        !is_engines
    }
}
