//! Checks of a link that is an Internet exchange.

use std::net::IpAddr;

use super::{Check, Findings};
use crate::base::units::Family;
use crate::config::Link;
use crate::net::kernel::inspect::Interface;

/// For the family of `source`, which is where its probes come from.
pub fn check(findings: &mut Findings, link: &Link, interface: &Interface, source: IpAddr) {
    let family = Family::of(source);
    let name = &link.interface;
    let topic = findings.on(Check::Gateway, &link.name);
    let mut lans = link.exchange.iter().filter(|lan| Family::of_prefix(**lan) == family);
    if !lans.any(|lan| interface.is_attached_to(lan.addr())) {
        let fix = format!("correct `exchange` or `interface`; `ip address show {name}` shows the networks");
        topic.broken(format!("{name} is not on the exchange's {family} LAN"), fix);
    } else if link.has_member(source) {
        topic.warning(
            format!("probes come from {source} on the peering LAN, to which most networks cannot reply"),
            "set the link's `source` to an address in a prefix that the site announces",
        );
    } else {
        topic.ok(format!("{name} is on the exchange's {family} LAN, and members are probed from {source}"));
    }
}
