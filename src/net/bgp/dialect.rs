//! The router's side of the session, in its own configuration language.

mod bird;
mod bird_inbound;
mod frr;
mod frr_inbound;
mod gobgp;
mod hooks;
mod openbgpd;

use std::net::IpAddr;

pub use frr_inbound::STRIP_MAP;
pub use hooks::Hook;

use crate::base::input::values::is_plain_name;
use crate::base::units::is_link_local;
use crate::config::{Bgp, Inbound, Link, Router};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// BIRD 2 or 3
    Bird,
    /// FRRouting
    Frr,
    /// OpenBGPD
    Openbgpd,
    /// GoBGP
    Gobgp,
}

pub struct Peering<'a> {
    pub bgp: &'a Bgp,
    pub router: &'a Router,
    /// routepilot's address, as the router sees it.
    pub neighbour: IpAddr,
    pub links: &'a [Link],
    pub inbound: Option<&'a Inbound>,
}

/// The address that stands in for a link's link-local gateway, and which the router must route to it.
struct StandIn<'a> {
    address: IpAddr,
    gateway: IpAddr,
    interface: &'a str,
}

impl Peering<'_> {
    /// An interface whose name a router's file cannot hold is left out.
    fn stand_ins(&self) -> impl Iterator<Item = StandIn<'_>> {
        self.links.iter().filter(|link| is_plain_name(&link.interface)).filter_map(|link| {
            let gateway = link.gateways.iter().copied().find(|gateway| is_link_local(*gateway))?;
            Some(StandIn { address: link.stand_in()?, gateway, interface: &link.interface })
        })
    }
}

impl Dialect {
    /// What the configuration asks for, and this router's set-up cannot give.
    pub fn shortfall(self, peering: &Peering<'_>) -> Option<&'static str> {
        let lacks_inbound = peering.inbound.is_some() && matches!(self, Self::Openbgpd | Self::Gobgp);
        lacks_inbound.then_some("[inbound] has no effect on this router: only BIRD and FRR have a filter for it")
    }

    pub fn write(self, peering: &Peering<'_>) -> String {
        let set_up = match self {
            Self::Bird => bird::write(peering),
            Self::Frr => frr::write(peering),
            Self::Openbgpd => openbgpd::write(peering),
            Self::Gobgp => gobgp::write(peering),
        };
        self.shortfall(peering).map(|shortfall| format!("# {shortfall}.\n")).unwrap_or_default() + &set_up
    }
}

fn when(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}
