//! One daemon at a time: a second would take the first one's rules for a crash's leftovers.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, bail};

use crate::config::Config;

/// Both claims end with the process, however it ends.
pub struct Instance {
    _state_dir: File,
    _protocol: UnixDatagram,
}

pub fn claim(config: &Config) -> anyhow::Result<Instance> {
    let directory = config.state_dir.display();
    let created = DirBuilder::new().recursive(true).mode(0o750).create(&config.state_dir);
    let state_dir = created
        .and_then(|()| File::open(&config.state_dir))
        .with_context(|| format!("cannot use state-dir {directory}"))?;
    lock(&state_dir, config)?;
    Ok(Instance { _state_dir: state_dir, _protocol: claim_protocol(config.kernel.protocol)? })
}

/// Fails if a daemon runs with this state directory or protocol number. Creates nothing.
pub fn ensure_stopped(config: &Config) -> anyhow::Result<()> {
    if config.state_dir.is_dir()
        && let Ok(state_dir) = File::open(&config.state_dir)
    {
        lock(&state_dir, config)?;
    }
    claim_protocol(config.kernel.protocol).map(drop)
}

fn lock(state_dir: &File, config: &Config) -> anyhow::Result<()> {
    let directory = config.state_dir.display();
    match state_dir.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another routepilot is already running with state-dir {directory}"),
        locked => locked.with_context(|| format!("cannot lock state-dir {directory}")),
    }
}

/// The right to install and remove the rules and routes that have this `kernel.protocol`.
pub fn claim_protocol(protocol: u8) -> anyhow::Result<UnixDatagram> {
    // Abstract socket names belong to a network namespace, just as rules and tables do.
    let name = SocketAddr::from_abstract_name(format!("routepilot/protocol/{protocol}"))?;
    UnixDatagram::bind_addr(&name).with_context(|| {
        format!("another routepilot is already running with kernel.protocol = {protocol}; a second one needs its own [kernel] numbers")
    })
}
