//! `routepilot pin`, `unpin`, `drain`, `undrain`, `approve`, `reload` and `log-level`: each sends one order and prints the outcome.

use std::time::Duration;

use anyhow::{Context, bail};
use ipnet::IpNet;
use jiff::Timestamp;

use super::{ConfigFile, Format, routes};
use crate::api::status::Status;
use crate::api::{Done, LogLevel, Request};

/// How often `--wait` asks the daemon.
const POLL: Duration = Duration::from_secs(1);

#[derive(clap::Subcommand)]
pub enum Order {
    /// Apply the daemon's configuration file again; a bad file is refused and the old one stays
    Reload(Format),
    /// Show or change what the running daemon logs, until it is restarted
    LogLevel {
        #[arg(ignore_case = true)]
        level: Option<LogLevel>,
        /// Write debug lines only for the destinations that overlap this prefix
        #[arg(long, value_parser = routes::prefix)]
        prefix: Option<IpNet>,
        #[command(flatten)]
        format: Format,
    },
    /// Keep a destination on a link, for as long as that path is offered and alive
    Pin {
        #[arg(value_parser = routes::prefix)]
        prefix: IpNet,
        link: String,
        #[command(flatten)]
        term: Term,
    },
    /// Let a destination's policy decide again
    Unpin {
        #[arg(value_parser = routes::prefix)]
        prefix: IpNet,
        #[command(flatten)]
        format: Format,
    },
    /// Move the destinations off a link, as for maintenance
    Drain {
        link: String,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        term: Term,
    },
    /// Let the inbound steps go ahead that wait for approval on a link
    Approve {
        link: String,
        /// Only the step for this one of the site's prefixes
        #[arg(value_parser = routes::prefix)]
        prefix: Option<IpNet>,
        #[command(flatten)]
        format: Format,
    },
    /// Let destinations use a link again
    Undrain {
        link: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Term {
    /// End it by itself after this long, as in 30min or 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    span: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct Scope {
    /// Move all traffic off it, in both directions
    #[arg(long)]
    all: bool,
    /// Begin at this time, as in 2027-03-01T02:00Z or 2027-03-01T03:00+01:00
    #[arg(long, value_name = "TIME", requires = "all", conflicts_with = "delay")]
    at: Option<Timestamp>,
    /// Begin after this long
    #[arg(long = "in", value_name = "DURATION", value_parser = duration, requires = "all")]
    delay: Option<Duration>,
    /// Return once its traffic has gone; fail, and say what remains, if it has not after this long
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "all")]
    wait: Option<Duration>,
}

fn duration(text: &str) -> Result<Duration, humantime::DurationError> {
    humantime::parse_duration(&text.to_lowercase())
}

fn drain_all(file: &ConfigFile, link: String, scope: &Scope, term: &Term) -> anyhow::Result<()> {
    let delay = match scope.at {
        Some(time) => Duration::try_from(time.duration_since(Timestamp::now()))
            .ok()
            .with_context(|| format!("{time} has passed"))?,
        None => scope.delay.unwrap_or_default(),
    };
    let done: Done = file.ask(&Request::DrainAll { link: link.clone(), delay, span: term.span })?;
    let Some(patience) = scope.wait else { return term.format.print(&done) };
    eprint!("{done}");
    let began = std::time::Instant::now();
    loop {
        let status: Status = file.ask(&Request::Brief)?;
        let drain = status.links.into_iter().find(|other| other.name == link).and_then(|link| link.drain);
        match drain {
            None => bail!("the drain of {link} ended before its traffic had gone"),
            Some(drain) if drain.empty => {
                return term.format.print(&Done { message: format!("the traffic has left {link}") });
            }
            Some(drain) if began.elapsed() > delay.saturating_add(patience) => bail!("{link} is {drain}"),
            Some(_) => std::thread::sleep(POLL),
        }
    }
}

pub fn run(file: &ConfigFile, order: Order) -> anyhow::Result<()> {
    let (request, format) = match order {
        Order::Reload(format) => (Request::Reload, format),
        Order::LogLevel { level, prefix, format } => (Request::LogLevel { level, prefix }, format),
        Order::Pin { prefix, link, term } => (Request::Pin { prefix, link, span: term.span }, term.format),
        Order::Unpin { prefix, format } => (Request::Unpin { prefix }, format),
        Order::Approve { link, prefix, format } => (Request::Approve { link, prefix }, format),
        Order::Drain { link, scope, term } if scope.all => return drain_all(file, link, &scope, &term),
        Order::Drain { link, term, .. } => (Request::Drain { link, span: term.span }, term.format),
        Order::Undrain { link, format } => (Request::Undrain { link }, format),
    };
    format.print(&file.ask::<Done>(&request)?)
}
