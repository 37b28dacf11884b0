//! The command line: one file a subcommand.

mod admit;
mod capacity;
mod check;
mod cleanup;
mod coop_server;
mod demo;
mod doctor;
mod explain;
mod failure;
mod files;
mod incidents;
mod init;
mod manuals;
mod orders;
mod plan;
mod reflect;
mod replay;
mod report;
mod router_config;
mod routes;
mod run;
mod simulate;
mod span;
mod status;
mod traceroute;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::{Request, socket};
use crate::config::{self, Config};

/// Measures every egress link of a multihomed site, and makes its BGP router use the best.
#[derive(Parser)]
#[command(name = "routepilot", version)]
struct Cli {
    #[command(flatten)]
    file: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a configuration for this box, from its interfaces, routes and router; changes nothing
    Init,
    /// Run the daemon in the foreground
    Run(run::Options),
    /// Remove the routes and rules that a crashed daemon left
    Cleanup,
    /// Validate the configuration file; needs no privileges
    Check(Format),
    /// Show the sessions, the links and each destination's paths
    Status(status::Options),
    /// Show the paths that the routers have to a prefix
    Routes(routes::Options),
    /// Show why a destination is on its link, and what would move it
    Explain(explain::Options),
    /// Ask whether a feasible path has room for more traffic to a destination
    Admit(admit::Options),
    /// Trace the hops to a prefix by every link, and say where packets are lost
    Traceroute(traceroute::Options),
    /// Measure the capacity of each path's bottleneck toward a prefix, by packet trains
    Capacity(capacity::Options),
    #[command(flatten)]
    Order(orders::Order),
    /// Sum up the history: each link by period, and what steering was worth
    Report(report::Options),
    /// List the times when a link lost packets or failed, or print one for a provider's ticket
    Incidents(incidents::Options),
    /// Print the router's side of the set-up
    RouterConfig(router_config::Options),
    /// Check this box, its links and its routers, and say how to fix each fault
    Doctor(doctor::Options),
    /// Answer STAMP probes, as the far end of one-way measurement; needs no configuration
    Reflect(reflect::Options),
    /// Quote prices to customers, as a provider; -c defaults to /etc/routepilot/coop-server.toml
    CoopServer(coop_server::Options),
    /// Write the man pages and shell completions
    Manuals(manuals::Options),
    /// Watch routepilot at work in a throwaway lab; needs root
    Demo(demo::Options),
    /// Run a recorded trace through the controller; needs no configuration
    Replay(replay::Options),
    /// Run a scenario in virtual time
    Simulate(simulate::Options),
    /// Plan offline; changes nothing in the network
    #[command(subcommand)]
    Plan(plan::Plan),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file [default: /etc/routepilot/routepilot.toml]
    #[arg(short, long = "config", value_name = "FILE", global = true)]
    config: Option<PathBuf>,
}

impl ConfigFile {
    fn path(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| config::DEFAULT_PATH.into())
    }

    fn load(&self) -> anyhow::Result<Config> {
        Config::load(&self.path())
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        socket::ask(&config::control_socket(&self.path())?, request)
    }
}

#[derive(Args, Clone, Copy)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Format {
    fn print(self, report: &(impl Display + Serialize)) -> anyhow::Result<()> {
        let text = if self.json { serde_json::to_string_pretty(report)? + "\n" } else { report.to_string() };
        print(&text)
    }
}

/// A reader that has had enough, such as `head`, is no failure.
fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn main() -> ExitCode {
    let Cli { file, command } = Cli::parse();
    let outcome = match command {
        Command::Init => init::run(),
        Command::Run(options) => run::run(&file, &options),
        Command::Cleanup => cleanup::run(&file),
        Command::Check(format) => check::run(&file, format),
        Command::Status(options) => status::run(&file, &options),
        Command::Routes(options) => routes::run(&file, &options),
        Command::Explain(options) => explain::run(&file, &options),
        Command::Admit(options) => admit::run(&file, &options),
        Command::Traceroute(options) => traceroute::run(&file, &options),
        Command::Capacity(options) => capacity::run(&file, options),
        Command::Order(order) => orders::run(&file, order),
        Command::Report(options) => report::run(&file, &options),
        Command::Incidents(options) => incidents::run(&file, &options),
        Command::RouterConfig(options) => router_config::run(&file, &options),
        Command::Doctor(options) => doctor::run(&file, &options),
        Command::Reflect(options) => reflect::run(options),
        Command::CoopServer(options) => coop_server::run(&file, &options),
        Command::Manuals(options) => manuals::run(&options),
        Command::Demo(options) => demo::run(&options),
        Command::Replay(options) => replay::run(&file, &options),
        Command::Simulate(options) => simulate::run(&options),
        Command::Plan(plan) => plan::run(&file, plan),
    };
    outcome.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}
