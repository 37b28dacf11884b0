//! What the overview shows beyond the status: sums over the destinations, and the open incidents.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use crate::api::rounded;
use crate::telemetry::history::incident::Incident;
use crate::telemetry::snapshot::{self, Snapshot};

#[derive(Serialize)]
pub struct Overview<'a> {
    /// Empty until the first snapshot.
    links: BTreeMap<&'a str, Link<'a>>,
    open_incidents: Vec<Incident>,
}

#[derive(Serialize)]
struct Link<'a> {
    /// Shares of the traffic.
    carried: Option<f64>,
    best: Option<f64>,
    paths_up: u32,
    paths_down: u32,
    price: Option<f64>,
    classes: &'a BTreeMap<String, u32>,
    members: Option<Vec<Member>>,
}

#[derive(Serialize)]
struct Member {
    address: IpAddr,
    asn: Option<u32>,
    destinations: u32,
}

fn link<'a>(now: &Snapshot, link: &'a snapshot::Link) -> Link<'a> {
    let member = |(address, (asn, destinations)): (&IpAddr, &(Option<u32>, u32))| Member {
        address: *address,
        asn: *asn,
        destinations: *destinations,
    };
    Link {
        carried: now.share(link.carried_weight).map(rounded),
        best: now.share(link.best_weight).map(rounded),
        paths_up: link.paths_up,
        paths_down: link.paths_down,
        price: link.quote.value().map(rounded),
        classes: &link.classes,
        members: link.members.as_ref().map(|members| members.iter().map(member).collect()),
    }
}

pub fn of(now: Option<&Snapshot>, open_incidents: Vec<Incident>) -> Overview<'_> {
    let links = now.into_iter().flat_map(|now| now.links.iter().map(move |own| (own.name.as_str(), link(now, own))));
    Overview { links: links.collect(), open_incidents }
}
