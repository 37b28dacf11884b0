//! The router's side of the session, in its own configuration language.

mod bird;
mod frr;
mod gobgp;
mod openbgpd;

use std::net::IpAddr;

use crate::base::input::values::is_plain_name;
use crate::base::units::is_link_local;
use crate::config::{Bgp, Link, Router};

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
    pub fn write(self, peering: &Peering<'_>) -> String {
        match self {
            Self::Bird => bird::write(peering),
            Self::Frr => frr::write(peering),
            Self::Openbgpd => openbgpd::write(peering),
            Self::Gobgp => gobgp::write(peering),
        }
    }
}

fn when(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}
