//! `routepilot pin`, `unpin`, `drain`, `undrain`, `reload` and `log-level`: each sends one order and prints the outcome.

use std::time::Duration;

use ipnet::IpNet;

use super::{ConfigFile, Format, routes};
use crate::api::{Done, LogLevel, Request};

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
        term: Term,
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
    #[arg(long = "for", value_name = "DURATION", value_parser = |text: &str| humantime::parse_duration(&text.to_lowercase()))]
    span: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, order: Order) -> anyhow::Result<()> {
    let (request, format) = match order {
        Order::Reload(format) => (Request::Reload, format),
        Order::LogLevel { level, prefix, format } => (Request::LogLevel { level, prefix }, format),
        Order::Pin { prefix, link, term } => (Request::Pin { prefix, link, span: term.span }, term.format),
        Order::Unpin { prefix, format } => (Request::Unpin { prefix }, format),
        Order::Drain { link, term } => (Request::Drain { link, span: term.span }, term.format),
        Order::Undrain { link, format } => (Request::Undrain { link }, format),
    };
    format.print(&file.ask::<Done>(&request)?)
}
