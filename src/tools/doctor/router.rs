//! The router's own set-up: what keeps overrides from working, and who loses a route by them.
//! These are warnings, as steering works for most sites without the changes.

use std::net::{IpAddr, UdpSocket};

use anyhow::{anyhow, ensure};

use super::view::some_of;
use super::{Check, Findings, inbound};
use crate::api::status::Status;
use crate::base::units::Family;
use crate::config::{Config, Link, Router};
use crate::net::bgp::connection;
use crate::tools::speaker::{self, Channel, Neighbour, Software, Speaker};

const BY_HAND: &str = "check by hand that routepilot is a route-reflector client, as `routepilot router-config` \
    shows; that no provider has a higher weight or preference; and that no eBGP customer needs a steered prefix";

/// Our sessions should be up: only then does BIRD tell whether we are its client.
pub fn check(findings: &mut Findings, config: &Config, status: Option<&Status>) {
    if config.kernel.steering.is_some() {
        return;
    }
    let speakers = speaker::ask_all();
    for router in &config.bgp.routers {
        match find_session(&speakers, router) {
            Ok((speaker, ours)) => Review { config, status, address: router.address, speaker, ours }.run(findings),
            // Nothing is known to be wrong, and no change to this box would make a warning go.
            Err(error) => {
                findings.on(Check::RouterSetup, router.address).ok(format!("not examined, as {error:#}; {BY_HAND}"));
            }
        }
    }
}

/// The speaker that has us as a neighbour, and that neighbour.
fn find_session<'a>(
    speakers: &'a [anyhow::Result<Speaker>],
    router: &Router,
) -> anyhow::Result<(&'a Speaker, &'a Neighbour)> {
    ensure!(UdpSocket::bind((router.address, 0)).is_ok(), "it is another box");
    let own = connection::local_address(router);
    let mut cause = anyhow!("no BIRD or FRR that this user may see runs here");
    for speaker in speakers {
        match speaker {
            Ok(speaker) => match speaker.neighbours.iter().find(|peer| own.is_some() && peer.address == own) {
                Some(ours) => return Ok((speaker, ours)),
                None => cause = anyhow!("{} does not list routepilot as a neighbour", speaker.software.name()),
            },
            Err(error) => cause = anyhow!("{error:#}"),
        }
    }
    Err(cause)
}

struct Review<'a> {
    config: &'a Config,
    /// That of a running daemon.
    status: Option<&'a Status>,
    address: IpAddr,
    speaker: &'a Speaker,
    ours: &'a Neighbour,
}

impl Review<'_> {
    fn run(&self, findings: &mut Findings) {
        self.check_reflection(findings);
        self.check_next_hops(findings);
        self.check_precedence(findings);
        self.check_customers(findings);
        for peer in self.external_neighbours() {
            let link = self.config.live_links().map(|(_, link)| link).find(|link| belongs_to(peer, link));
            // A further session of a provider's, as from a loopback address, has a link that cannot be told.
            if link.is_some() || !self.is_provider(peer) {
                inbound::check_exports(findings, self.config, self.status, (self.speaker, peer), link);
            }
        }
    }

    /// The iBGP neighbours, less ourselves and the other daemon of a redundant pair.
    fn internal_routers(&self) -> impl Iterator<Item = &Neighbour> {
        let is_daemon = |peer: &Neighbour| {
            peer.name == self.ours.name || peer.name.starts_with("routepilot") || peer.description == "routepilot"
        };
        self.speaker.neighbours.iter().filter(move |peer| peer.is_internal && !is_daemon(peer))
    }

    fn external_neighbours(&self) -> impl Iterator<Item = &Neighbour> {
        self.speaker.neighbours.iter().filter(|peer| !peer.is_internal)
    }

    /// A provider's further sessions, on addresses that the file does not name, are known by their AS.
    fn is_provider(&self, peer: &Neighbour) -> bool {
        let is_on_link = |peer: &Neighbour| self.config.live_links().any(|(_, link)| belongs_to(peer, link));
        let is_same_as = |other: &Neighbour| peer.asn.is_some() && other.asn == peer.asn;
        is_on_link(peer) || self.external_neighbours().any(|other| is_same_as(other) && is_on_link(other))
    }

    fn check_reflection(&self, findings: &mut Findings) {
        let topic = findings.on(Check::RouterSetup, self.address);
        let software = self.speaker.software;
        if channels(self.ours).any(|channel| channel.is_reflector_client.is_none()) {
            return topic.ok("whether routepilot is a route-reflector client shows only while the session is up");
        }
        if channels(self.ours).all(|channel| channel.is_reflector_client == Some(true)) {
            let asn = self.speaker.asn.map(|asn| format!(" in AS {asn}")).unwrap_or_default();
            let id = self.speaker.router_id.map(|id| format!(" {id}")).unwrap_or_default();
            return topic.ok(format!("{}{id}{asn} has routepilot as a route-reflector client", software.name()));
        }
        let routers: Vec<_> = self.internal_routers().map(|peer| &peer.name).collect();
        let harm = if routers.is_empty() {
            "an iBGP router added behind this one would lose every steered prefix".to_owned()
        } else {
            format!(
                "its iBGP neighbours ({}) lose every steered prefix; mend this before enforce mode",
                some_of(&routers)
            )
        };
        let name = &self.ours.name;
        let fix = match software {
            Software::Bird => format!(
                "add `rr client;` and `allow local as;` to protocol {name}; \
                 better, replace it with all that `routepilot router-config bird` prints"
            ),
            Software::Frr => format!(
                "add `neighbor {name} route-reflector-client` and `neighbor {name} allowas-in` to each address family, \
                 as `routepilot router-config frr` shows"
            ),
        };
        topic.warning(format!("routepilot is not a route-reflector client, so {harm}"), fix);
    }

    fn check_next_hops(&self, findings: &mut Findings) {
        let is_unforced = |peer: &&Neighbour| channels(peer).any(|channel| channel.has_unforced_next_hop_self);
        let names: Vec<_> = self.internal_routers().filter(is_unforced).map(|peer| &peer.name).collect();
        if let Some(first) = names.first() {
            findings.on(Check::RouterSetup, self.address).warning(
                format!(
                    "next-hop-self toward {} lacks `force`, so a reflected override keeps the provider's next hop, \
                     which those routers may not resolve",
                    some_of(&names)
                ),
                format!("write `neighbor {first} next-hop-self force` in each address family, for each of them"),
            );
        }
    }

    fn check_precedence(&self, findings: &mut Findings) {
        let setting = match self.speaker.software {
            Software::Bird => "preference",
            Software::Frr => "weight",
        };
        for provider in self.external_neighbours().filter(|peer| self.is_provider(peer)) {
            let excess = Family::BOTH.into_iter().find_map(|family| {
                let theirs = provider.channels[family]?.precedence;
                let ours = self.ours.channels[family]?.precedence;
                (theirs > ours).then_some((theirs, ours))
            });
            let Some((theirs, ours)) = excess else { continue };
            findings.on(Check::RouterSetup, self.address).warning(
                format!(
                    "provider {} has {setting} {theirs}, above routepilot's {ours}, so no override can move traffic off it",
                    provider.name
                ),
                format!("prefer that provider by a LOCAL_PREF below bgp.local-pref, and take its {setting} away"),
            );
        }
    }

    fn check_customers(&self, findings: &mut Findings) {
        let others = self.external_neighbours().filter(|peer| !self.is_provider(peer));
        let names: Vec<_> = others.map(|peer| &peer.name).collect();
        if !names.is_empty() {
            findings.on(Check::RouterSetup, self.address).warning(
                format!(
                    "these eBGP neighbours belong to no link: {}; an override has NO_EXPORT, \
                     so a customer among them loses every steered prefix",
                    some_of(&names)
                ),
                "send each customer a default route as well; a peer or another provider needs nothing",
            );
        }
    }
}

fn channels(peer: &Neighbour) -> impl Iterator<Item = &Channel> {
    peer.channels.0.iter().flatten()
}

fn belongs_to(peer: &Neighbour, link: &Link) -> bool {
    match &peer.interface {
        Some(interface) => *interface == link.interface,
        None => peer.address.is_some_and(|address| {
            link.gateways.contains(&address) || link.next_hops.contains(&address) || link.has_member(address)
        }),
    }
}
