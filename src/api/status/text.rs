//! The status as tables.

use std::fmt;

use super::{Destination, Link, LinkLoad, Status};
use crate::base::table::{Table, or_dash};
use crate::base::units::{BitRate, Millis, Price, Share};

impl Destination {
    fn other_way_back(&self) -> Option<&String> {
        self.returns_by.as_ref().filter(|link| self.active.as_ref() != Some(link))
    }

    fn is_trying(&self, link: &str) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.outcome.is_none() && trial.link == link)
    }

    fn note(&self) -> String {
        match (&self.problem, &self.wanted) {
            (Some(problem), _) => format!("cannot steer: {problem}"),
            _ if self.target.is_none() => "no target has answered".to_owned(),
            (_, Some(wanted)) if self.wanted != self.active => format!("would move to {wanted}"),
            _ => {
                let traffic = self.rate_bps.map(|bits| BitRate(bits as f64).to_string());
                traffic
                    .into_iter()
                    .chain(self.other_way_back().map(|link| format!("returns by {link}")))
                    .chain(self.pinned.as_ref().map(|link| format!("pinned to {link}")))
                    .collect::<Vec<_>>()
                    .join(", ")
            }
        }
    }
}

impl Link {
    fn note(&self) -> String {
        let LinkLoad { commit_bps, percentile_bps, billed_bps, free_intervals, .. } = self.load;
        let percentile_bps = billed_bps.or(percentile_bps);
        let rate = |bits: u64| BitRate(bits as f64);
        let bill = commit_bps.zip(percentile_bps).zip(free_intervals).map(|((commit, percentile), free)| {
            format!("95th percentile {} of a {} commit, {free} free intervals left", rate(percentile), rate(commit))
        });
        let coop = self.coop.as_ref().map(|session| format!("COOP {session}"));
        let is_black_holed = self.carrier && !self.up && self.outages.is_empty();
        let flags = [
            is_black_holed.then(|| "no destination answers by it".to_owned()),
            (self.drained && self.drain.is_none()).then(|| "drained".to_owned()),
            self.drain.as_ref().map(ToString::to_string),
            self.backup_only.then(|| "backup only".to_owned()),
        ];
        let outages = self.outages.iter().map(|outage| Some(outage.to_string()));
        outages.chain(flags).chain([bill, coop, self.problem.clone()]).flatten().collect::<Vec<_>>().join("; ")
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Mode {}: {} of {} destinations steered", self.mode, self.steered, self.total)?;
        if self.probes.rate_share < 1.0 {
            writeln!(
                f,
                "probe.max-rate allows only {} of the configured probe rate, shared by importance",
                Share(self.probes.rate_share)
            )?;
        }
        if let Some(flows) = &self.flows {
            write!(f, "{flows}")?;
        }
        if let Some(capture) = &self.capture {
            write!(f, "{capture}")?;
        }
        if let Some(problem) = &self.trial_problem {
            writeln!(f, "Trials get no connections: {problem}")?;
        }
        let mut routers = Table::new(&["ROUTER", "STATE", "PREFIXES", "PATHS"]);
        for router in &self.routers {
            routers.row(&[
                &router.address,
                &router.state,
                &router.prefixes,
                &router.paths,
                &router.problem.as_deref().unwrap_or(""),
            ]);
        }
        let mut links = Table::new(&["LINK", "INTERFACE", "STATE", "LOAD", "CAPACITY", "INBOUND"]);
        for link in &self.links {
            let rates = [link.load.load_bps, link.load.capacity_bps, link.load.inbound_bps];
            let [load, capacity, inbound] = rates.map(|bits| or_dash(bits.map(|bits| BitRate(bits as f64))));
            links.row(&[&link.name, &link.interface, &link.state, &load, &capacity, &inbound, &link.note()]);
        }
        let mut paths = Table::new(&["DESTINATION", "LINK", "USE", "STATE", "RTT", "LOSS", "JITTER"]);
        for destination in self.destinations.iter().flat_map(|whole| std::iter::once(whole).chain(&whole.classes)) {
            let title = destination
                .name
                .as_ref()
                .map_or_else(|| destination.prefix.to_string(), |name| format!("  class {name}"));
            let mut heading = Some((title, destination.note()));
            for path in &destination.paths {
                let (prefix, note) = heading.take().unwrap_or_default();
                // While the traffic is steered to another link, no `problem` tells of a hold.
                let hold = path.held_down.as_ref().filter(|_| destination.problem.is_none());
                let extras = [
                    hold.map(|hold| format!("the move here was {}: {}", hold.outcome(), hold.detail)),
                    path.member.map(|member| format!("member {member}")),
                    path.one_way_delay_ms.map(|ms| format!("one way {}", Millis(ms))),
                    path.price.map(|price| format!("price {}", Price(price))),
                    path.traffic.map(|traffic| format!("traffic {traffic}")),
                ];
                let note =
                    Vec::from_iter(extras.into_iter().flatten().chain(Some(note).filter(|note| !note.is_empty())))
                        .join(", ");
                let usage = match (destination.active.as_ref() == Some(&path.link), destination.steered) {
                    (true, true) => "steered",
                    (true, false) if destination.name.is_some() => "follows",
                    (true, false) => "bgp",
                    (false, _) if destination.backup.as_ref() == Some(&path.link) => "backup",
                    (false, _) if path.held_down.is_some() => "held down",
                    (false, _) if destination.is_trying(&path.link) => "on trial",
                    (false, _) if path.shunned => "shunned",
                    (false, _) if path.unusable.is_some() => "unusable",
                    (false, _) if !path.offered && destination.problem.is_none() => "no route",
                    (false, _) => "",
                };
                let loss = or_dash(Some(Share(path.loss)).filter(|loss| path.samples > 0 || loss.0 > 0.0));
                paths.row(&[
                    &prefix,
                    &path.link,
                    &usage,
                    &path.state,
                    &or_dash(path.rtt_ms.map(Millis)),
                    &loss,
                    &or_dash(path.jitter_ms.map(Millis)),
                    &note,
                ]);
            }
        }
        match self.kernel().map(|kernel| &kernel.problem) {
            None => write!(f, "\n{routers}")?,
            Some(None) => writeln!(f, "Steering by routes in the kernel's main table")?,
            Some(Some(problem)) => writeln!(f, "Not steering by routes in the kernel's main table: {problem}")?,
        }
        write!(f, "\n{links}")?;
        if let Some(inbound) = &self.inbound {
            write!(f, "\n{inbound}")?;
        }
        if !self.peers.is_empty() {
            let mut peers = Table::new(&["PEER", "SESSION"]);
            for peer in &self.peers {
                peers.row(&[&peer.name, &or_dash(peer.session.as_ref()), &peer.note]);
            }
            write!(f, "\n{peers}")?;
        }
        if self.destinations.is_empty() { Ok(()) } else { write!(f, "\n{paths}") }
    }
}
