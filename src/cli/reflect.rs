//! `routepilot reflect`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Mutex;

use ipnet::IpNet;
use sd_notify::NotifyState;
use tracing::info;

use super::{failure, routes, run};
use crate::base::clock::Clock;
use crate::config::Key;
use crate::daemon;
use crate::net::stamp::listener;
use crate::net::stamp::reflector::{Client, Reflector};

#[derive(clap::Args)]
pub struct Options {
    /// Where to take probes. STAMP's own port is 862; `[::]:862` serves both families
    #[arg(long, value_name = "ADDR:PORT")]
    listen: SocketAddr,
    /// Answer probes from this prefix, and from no other; give it again, or with commas, for more
    #[arg(long, value_name = "PREFIX", required = true, value_delimiter = ',', value_parser = routes::prefix)]
    allow: Vec<IpNet>,
    /// Answer only probes that are authenticated with the key in this file
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    log: run::Options,
}

pub fn run(options: Options) -> anyhow::Result<()> {
    let key = options.key_file.as_deref().map(Key::load).transpose().map_err(failure::while_loading)?;
    let socket = listener::bind(options.listen).map_err(failure::while_serving)?;
    options.log.start_log();
    let listen = socket.local_addr()?;
    let mode = if key.is_some() { "authenticated" } else { "open" };
    let allowed = Vec::from_iter(options.allow.iter().map(IpNet::to_string)).join(", ");
    info!(%listen, mode, "reflecting {mode} STAMP probes on {listen}, from {allowed}");
    let reflector = Reflector::new(vec![Client { name: None, allow: options.allow, key }]);
    daemon::notify(NotifyState::Ready);
    listener::serve(&socket, &Mutex::new(reflector), Clock::start())
}
