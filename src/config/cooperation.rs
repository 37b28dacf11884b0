//! Those with whom the site cooperates: `[site]`, `[[peer]]`, and a link's `coop`.

use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::KeyFile;
use crate::base::input::document::{Parsed, Section, Value, suggest};
use crate::base::input::values::keywords;

/// The reflector may try every peer's key on one packet.
const MAX_PEERS: usize = 32;

keywords! {
    pub enum StampMode {
        Open = "open",
        Authenticated = "authenticated",
    }
}

/// This site, as its peers know it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    pub name: String,
    /// For sessions over TCP, and probes over UDP.
    pub listen: SocketAddr,
}

#[derive(Debug, PartialEq)]
pub struct Peer {
    pub name: String,
    /// Of its reflector.
    pub port: u16,
    /// Where it takes sessions. Without one, it is a reflector and no more.
    pub address: Option<SocketAddr>,
    pub key: Option<KeyFile>,
    pub stamp: StampMode,
    /// Where its probes may come from. Empty: anywhere, as they are authenticated.
    pub allow: Vec<IpNet>,
    /// The operator's word for it, in place of the two clocks' own.
    pub synchronised: bool,
}

/// A provider's COOP server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coop {
    pub server: SocketAddr,
    /// By which the provider knows this link.
    pub name: String,
    pub key: KeyFile,
}

impl Site {
    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["name", "listen"])?;
        Ok(Self {
            name: table.require("name", "the name that peers know this site by: name = \"head-office\"")?.name()?,
            listen: table.require("listen", "listen = \"203.0.113.1:8620\"")?.socket_address("203.0.113.1:8620")?,
        })
    }
}

impl Peer {
    /// The key of its probes, unless they are open.
    pub fn stamp_key(&self) -> Option<&super::Key> {
        self.key.as_ref().filter(|_| self.stamp == StampMode::Authenticated).map(KeyFile::key)
    }

    fn read(table: &Section<'_>, site: Option<&Site>) -> Parsed<Self> {
        let address = table.optional("address", |v| v.socket_address("198.18.1.1:8620"))?;
        if address.is_some() && site.is_none() {
            let help = "add [site] with `name` and `listen`; or, for a reflector alone, give `port` for `address`";
            return Err(table.at("address").problem("a session with a peer needs a [site] table", help));
        }
        let key = table.optional("key-file", KeyFile::read)?;
        let usual = if key.is_some() { StampMode::Authenticated } else { StampMode::Open };
        let stamp = table.optional("stamp", Value::keyword)?.unwrap_or(usual);
        let needs_key = address.is_some() || stamp == StampMode::Authenticated;
        if needs_key {
            table.require("key-file", "the key that the peer has too: key-file = \"/etc/routepilot/branch.key\"")?;
        }
        table.only_with(&["key-file"], needs_key, "stamp = \"authenticated\"")?;
        table.only_with(&["allow"], address.is_some(), "an `address`")?;
        if address.is_some() && stamp == StampMode::Open {
            table.require("allow", "the prefixes that its open probes come from: allow = [\"198.18.1.0/24\"]")?;
        }
        Ok(Self {
            name: table.require("name", "the peer's own site.name: name = \"branch\"")?.name()?,
            port: table.optional("port", |v| v.integer(1..=u16::MAX))?.or(address.map(|at| at.port())).unwrap_or(862),
            allow: table.optional("allow", |v| v.list(64, Value::prefix))?.unwrap_or_default(),
            synchronised: table.optional("synchronised", Value::flag)?.unwrap_or(false),
            address,
            key,
            stamp,
        })
    }

    pub(super) fn named(value: Value<'_>, peers: &[Arc<Self>]) -> Parsed<Arc<Self>> {
        let name = value.text()?;
        peers.iter().find(|peer| peer.name.eq_ignore_ascii_case(name)).cloned().ok_or_else(|| {
            let help = suggest(name, peers.iter().map(|peer| peer.name.as_str()));
            value.invalid("is an unknown peer", if peers.is_empty() { "add a [[peer]] table" } else { &help })
        })
    }
}

pub(super) fn read_peers(list: Value<'_>, site: Option<&Site>) -> Parsed<Vec<Arc<Peer>>> {
    let mut names: Vec<String> = site.iter().map(|site| site.name.clone()).collect();
    list.list(MAX_PEERS, |value| {
        let table = value.section(&["name", "address", "port", "key-file", "stamp", "allow", "synchronised"])?;
        let peer = Peer::read(&table, site)?;
        if names.iter().any(|name| name.eq_ignore_ascii_case(&peer.name)) {
            return Err(table.at("name").invalid("is a duplicate", "this site and each peer need a name of their own"));
        }
        names.push(peer.name.clone());
        Ok(Arc::new(peer))
    })
}

impl Coop {
    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["server", "name", "key-file"])?;
        Ok(Self {
            server: table.require("server", "server = \"100.64.1.1:8621\"")?.socket_address("100.64.1.1:8621")?,
            name: table.require("name", "the customer name that the provider gave you: name = \"acme\"")?.name()?,
            key: KeyFile::read(table.require("key-file", "key-file = \"/etc/routepilot/transit-a.key\"")?)?,
        })
    }
}
