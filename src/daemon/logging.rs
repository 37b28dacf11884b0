//! Where log lines go: to journald with their fields under systemd, else to standard error.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

pub fn start(level: LevelFilter) {
    let journal = stderr_is_the_journal().then(|| tracing_journald::layer().ok()).flatten();
    // The sentence already holds the facts, so a terminal does without the fields.
    let sentence =
        debug_fn(|out, field, value| if field.name() == "message" { write!(out, "{value:?}") } else { Ok(()) });
    let terminal =
        tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let terminal = journal.is_none().then(|| terminal.fmt_fields(sentence));
    tracing_subscriber::registry()
        .with(Targets::new().with_target("routepilot", level))
        .with(journal.map(|layer| layer.with_field_prefix(None)))
        .with(terminal)
        .init();
}

/// The variable is inherited, so it counts only if it names our own standard error.
pub fn stderr_is_the_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}
