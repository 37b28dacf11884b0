//! A configuration in the making, kept within what the file allows.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::base::input::text::excerpt;
use crate::base::input::values::is_plain_name;
use crate::base::units::{Family, LinkId, PerFamily};
use crate::tools::speaker::Software;

/// About a screenful. A router may have thousands of neighbours that are no links.
const MAX_NOTES: usize = 40;

#[derive(Debug, Default)]
pub struct Draft {
    /// `None` where kernel routes steer.
    pub(super) session: Option<Session>,
    pub(super) links: Vec<Link>,
    /// What was guessed or left out.
    notes: Vec<String>,
}

#[derive(Debug)]
pub struct Session {
    pub software: Software,
    pub asn: u32,
    /// routepilot's own.
    pub router_id: Ipv4Addr,
    pub router_address: IpAddr,
    pub local_address: IpAddr,
}

#[derive(Debug, Default)]
pub struct Link {
    pub name: String,
    /// What the link was made from, in words.
    pub origin: String,
    pub interface: String,
    pub has_auto_gateway: bool,
    pub gateways: Vec<IpAddr>,
    /// Empty where they are just the gateways.
    pub next_hops: Vec<IpAddr>,
    pub exchange: Vec<IpNet>,
    pub families: PerFamily<bool>,
    pub sources: Vec<IpAddr>,
}

impl Link {
    /// Whether an address that it is given with is of this family.
    pub fn names(&self, family: Family) -> bool {
        let has_lan = self.exchange.iter().any(|lan| Family::of_prefix(*lan) == family);
        has_lan || family.pick(&self.gateways).or(family.pick(&self.next_hops)).is_some()
    }

    pub fn sends_ipv4_by_ipv6(&self) -> bool {
        self.families[Family::V4] && !self.names(Family::V4) && self.names(Family::V6)
    }

    /// The addresses by which its BGP paths are known.
    fn known_by(&self) -> impl Iterator<Item = &IpAddr> {
        let implied = self.gateways.iter().filter(|gateway| Family::of(**gateway).pick(&self.next_hops).is_none());
        self.next_hops.iter().chain(implied)
    }

    /// Whether nothing would tell the two links' paths, or their probes, apart.
    fn is_confused_with(&self, other: &Self) -> bool {
        let shares_next_hop = self.known_by().any(|hop| other.known_by().any(|theirs| theirs == hop));
        let shares_lan = self
            .exchange
            .iter()
            .any(|lan| other.exchange.iter().any(|theirs| theirs.contains(lan) || lan.contains(theirs)));
        let shares_way = |family: Family| {
            let is_shared = self.families[family] && other.families[family];
            is_shared && family.pick(&self.gateways) == family.pick(&other.gateways)
        };
        let is_alike = self.interface == other.interface && self.exchange.is_empty() && other.exchange.is_empty();
        shares_next_hop || shares_lan || is_alike && Family::BOTH.into_iter().any(shares_way)
    }
}

impl Draft {
    pub(super) fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if self.notes.len() < MAX_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        } else if self.notes.len() == MAX_NOTES {
            self.notes.push("Further notes are left out.".to_owned());
        }
    }

    pub(super) fn notes(&self) -> impl Iterator<Item = &str> {
        self.notes.iter().map(String::as_str)
    }

    /// Names the link after its interface and adds it, or notes why the file could not hold it.
    pub(super) fn add(&mut self, mut link: Link) {
        let is_unwritable = |c: char| c.is_control() || c.is_whitespace() || c == char::REPLACEMENT_CHARACTER;
        let refusal = if self.links.len() == LinkId::LIMIT {
            Some(format!("the limit is {} links", LinkId::LIMIT))
        } else if link.interface.contains(is_unwritable) {
            Some("the interface's name cannot be written in the file".to_owned())
        } else {
            let twin = self.links.iter().find(|other| link.is_confused_with(other));
            twin.map(|twin| format!("it has the same gateway or next hop as link {}", twin.name))
        };
        if let Some(refusal) = refusal {
            return self.note(format!("Left out on {}, as {refusal}: {}", excerpt(&link.interface), link.origin));
        }
        let stem = if is_plain_name(&link.interface) { link.interface.clone() } else { "link".to_owned() };
        link.name = stem.clone();
        let mut number = 1;
        while self.links.iter().any(|other| other.name == link.name) {
            number += 1;
            link.name = format!("{stem}-{number}");
        }
        self.links.push(link);
    }
}
