//! Finds the BIRD or FRR that runs in this network namespace, and asks it how it is set up.
//! Nothing is changed: every command is a `show`.

mod bird;
mod frr;

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ipnet::IpNet;

use super::external;
use crate::base::units::PerFamily;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Software {
    Bird,
    Frr,
}

impl Software {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bird => "BIRD",
            Self::Frr => "FRR",
        }
    }
}

/// A BGP speaker's default routing instance.
#[derive(Debug)]
pub struct Speaker {
    pub software: Software,
    pub asn: Option<u32>,
    pub router_id: Option<Ipv4Addr>,
    pub neighbours: Vec<Neighbour>,
    pub control: Control,
}

/// Where a speaker is asked. Without either, its client uses the default.
#[derive(Debug, Default)]
pub struct Control {
    /// BIRD's socket, or the directory of FRR's.
    socket: Option<PathBuf>,
    pathspace: Option<String>,
}

/// What a route has passed on its way to a neighbour.
#[derive(Debug)]
pub enum Export {
    /// The key that a printed export function has left on it.
    Bird { link_key: Option<u32> },
    /// The neighbour's outbound route map, and those that it calls.
    Frr { route_maps: Vec<String> },
}

impl Speaker {
    /// `None` if the prefix is not announced to that neighbour.
    pub fn export(&self, peer: &Neighbour, prefix: IpNet) -> Option<Export> {
        match self.software {
            Software::Bird => bird::export(&self.control, peer, prefix),
            Software::Frr => frr::export(&self.control, peer, prefix),
        }
    }
}

#[derive(Debug, Default)]
pub struct Neighbour {
    /// As the router's configuration calls it: BIRD's protocol, or FRR's address or interface.
    pub name: String,
    pub description: String,
    pub address: Option<IpAddr>,
    /// Set for a link-local or unnumbered neighbour.
    pub interface: Option<String>,
    pub asn: Option<u32>,
    pub is_internal: bool,
    pub is_established: bool,
    /// Its IPv4 routes may have an IPv6 next hop (RFC 8950).
    pub has_extended_next_hop: bool,
    /// `None` for a family that the session does not carry.
    pub channels: PerFamily<Option<Channel>>,
    /// FRR's outbound route map, and those that it calls.
    pub export_maps: PerFamily<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channel {
    /// FRR's weight or BIRD's preference: the higher wins, before LOCAL_PREF is looked at.
    pub precedence: u32,
    /// `None` if the router does not tell, as BIRD does not while the session is down.
    pub is_reflector_client: Option<bool>,
    /// FRR's `next-hop-self` without `force`, which leaves reflected routes as they are.
    pub has_unforced_next_hop_self: bool,
}

/// Each speaker that runs here, or why it could not be asked.
pub fn ask_all() -> Vec<anyhow::Result<Speaker>> {
    let own = namespace(Path::new("/proc/thread-self"));
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    processes.filter(|process| own.is_some() && namespace(process) == own).filter_map(|process| ask(&process)).collect()
}

fn namespace(process: &Path) -> Option<u64> {
    Some(fs::metadata(process.join("ns/net")).ok()?.ino())
}

/// `None` if the process is no speaker that we know.
fn ask(process: &Path) -> Option<anyhow::Result<Speaker>> {
    let name = fs::read_to_string(process.join("comm")).ok()?;
    let command_line = fs::read_to_string(process.join("cmdline")).ok()?;
    let arguments: Vec<_> = command_line.split('\0').collect();
    let path = |option| -> Option<PathBuf> { Some(process.join("cwd").join(external::option(&arguments, option)?)) };
    // OpenBGPD has a `bgpd` too.
    let is_frr = || fs::read_to_string(process.join("maps")).is_ok_and(|libraries| libraries.contains("libfrr"));
    match name.trim() {
        "bird" => {
            let local = arguments.contains(&"-l").then(|| process.join("cwd/bird.ctl"));
            Some(bird::ask(Control { socket: path("-s").or(local), pathspace: None }))
        }
        "bgpd" if is_frr() => {
            let pathspace = external::option(&arguments, "-N").or_else(|| external::option(&arguments, "--pathspace"));
            Some(frr::ask(Control { socket: path("--vty_socket"), pathspace: pathspace.map(str::to_owned) }))
        }
        _ => None,
    }
}
