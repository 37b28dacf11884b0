//! Tells whether a provider has failed as a whole, and in which direction, though its link and its BGP
//! session are up.
//!
//! The destinations' probes cannot tell that. When they come from the site's address, their replies may
//! all return by the failed provider, and then every link looks dead.
//!
//! | Module | Holds |
//! |---|---|
//! | `witnesses` | The hosts that are probed |
//! | `watch` | When they are: now and then, and in an *inquiry* once a link falls silent |
//! | `verdict` | What an inquiry's replies mean |
//! | `provider` | An outage, and its end |
//! | `probes` | The probes under way |

mod probes;
mod provider;
mod verdict;
mod watch;
mod witnesses;

use std::net::IpAddr;
use std::time::Duration;

use probes::Probes;
pub use probes::{HealthProbe, Source};
use provider::Provider;
pub use provider::{Outage, OutageNews};
pub use verdict::Direction;
pub use watch::is_probed_from_site;
use watch::{Context, Watch};
pub use witnesses::{Candidate, Witness};

use super::control::{Controller, ProbeId, Random, Reply};
use crate::base::units::{Family, LinkId, LinkSet, PerFamily, Time};
use crate::config::Config;

/// A reply proves a link for this long: two routine probes at their slowest.
const PROOF_LASTS: Duration = Duration::from_secs(16);

#[derive(Debug)]
pub struct Health {
    watches: PerFamily<Watch>,
    probes: Probes,
    random: Random,
    /// As of the last `advance`: the links that have lately carried probes out, and those that have
    /// also brought replies back.
    carrying: PerFamily<LinkSet>,
    working: PerFamily<LinkSet>,
}

impl Health {
    pub fn new(random: Random) -> Self {
        Self {
            watches: PerFamily::default(),
            probes: Probes::default(),
            random,
            carrying: PerFamily::default(),
            working: PerFamily::default(),
        }
    }

    /// It lasts until the provider has been sound again for the recovery time.
    pub fn outage(&self, link: LinkId, family: Family) -> Option<Outage> {
        self.watches[family].providers.get(&link)?.outage
    }

    /// One of the hosts by which the provider is judged.
    pub fn witness(&self, link: LinkId, family: Family) -> Option<Witness> {
        self.watches[family].providers.get(&link)?.witnesses.first().copied()
    }

    /// Whether probes have lately gone out by the link and come back by it.
    pub fn works(&self, link: LinkId, family: Family) -> bool {
        self.working[family].contains(link)
    }

    /// The transit links by which probes have lately gone out.
    pub fn carrying(&self, family: Family) -> LinkSet {
        self.carrying[family]
    }

    pub fn loses_sites_replies(&self, family: Family) -> bool {
        self.watches[family].loses_sites_replies
    }

    /// Whether the link's paths can be measured only from its own address for now.
    pub fn needs_own_address(&self, link: LinkId, family: Family) -> bool {
        let watch = &self.watches[family];
        let is_usable = |provider: &Provider| provider.outage.is_none() && provider.own_reply.is_some();
        watch.loses_sites_replies && watch.providers.get(&link).is_some_and(is_usable)
    }

    pub fn set_witnesses(&mut self, family: Family, config: &Config, candidates: &[Candidate]) {
        self.watches[family].set_witnesses(family, config, candidates);
    }

    /// The link now leads somewhere else.
    pub fn forget(&mut self, link: LinkId) {
        for family in Family::BOTH {
            self.watches[family].providers.remove(&link);
        }
    }

    /// `site_addresses` stand for the site's traffic, unless `probe.source` does.
    pub fn advance(&mut self, now: Time, config: &Config, site_addresses: &[IpAddr], controller: &mut Controller) {
        while let Some(lost) = self.probes.next_timed_out(now) {
            self.watches[Family::of(lost.witness.address)].on_routine_loss(lost.link, lost.place);
        }
        for family in Family::BOTH {
            let site_address = family.pick(&config.probe.source).or(family.pick(site_addresses));
            let Self { watches, probes, random, .. } = self;
            watches[family].advance(&mut Context { now, family, config, site_address, controller, probes, random });
            self.review_proofs(now, family, controller);
        }
    }

    fn review_proofs(&mut self, now: Time, family: Family, controller: &Controller) {
        let is_fresh = |time: Option<Time>| time.is_some_and(|at| now - at < PROOF_LASTS);
        self.carrying[family] = LinkSet::default();
        self.working[family] = LinkSet::default();
        for (link, provider) in &self.watches[family].providers {
            let activity = controller.activity(*link, family);
            let is_in_doubt = provider.is_in_doubt && activity.is_silent() || !controller.carrier().contains(*link);
            let has_reply = [activity.last_reply, provider.own_reply, provider.site_reply].into_iter().any(is_fresh);
            let fails_outbound = provider.outage.is_some_and(Outage::fails_outbound);
            let carries = has_reply && !is_in_doubt && !fails_outbound;
            let brings_back = is_fresh(activity.last_arrival) || is_fresh(provider.arrival);
            self.carrying[family].set(*link, carries);
            self.working[family].set(*link, carries && brings_back && provider.outage.is_none());
        }
    }

    pub fn next_probe(&mut self) -> Option<HealthProbe> {
        self.probes.next_to_send()
    }

    /// The driver may read a reply long after it has `arrived`.
    pub fn on_reply(&mut self, arrived: Time, reply: &Reply) {
        if let Some(probe) = self.probes.take_answered(reply) {
            self.watches[Family::of(reply.target)].on_reply(arrived, &probe, reply.returned_by);
        }
    }

    pub fn on_send_error(&mut self, id: ProbeId) {
        if let Some(probe) = self.probes.take(id) {
            let watch = &mut self.watches[Family::of(probe.witness.address)];
            watch.on_send_error(probe.link, probe.place, probe.source, probe.errand);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.watches.0.iter().filter_map(Watch::deadline).chain(self.probes.deadline()).min()
    }
}
