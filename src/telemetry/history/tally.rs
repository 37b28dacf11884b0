//! Sums the probes and snapshots of one record, by destination and for the site.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::batch::Details;
use super::figures::{Bill, Delays, DestinationFigures, LinkKey, PathFigures, Savings, SiteFigures};
use super::gather::Probed;
use crate::telemetry::Snapshot;
use crate::telemetry::reading::Reading;

/// Of one path in one record. At this many, every second one is dropped, and half as many are taken from then on.
const MOST_RTTS: usize = 128;

#[derive(Default)]
struct PathTally {
    figures: PathFigures,
    rtts: Vec<f32>,
    replies: u32,
    halvings: u32,
    bits: f64,
    /// For the savings and for those forgone: the weight that left this path, less the weight that came.
    relieved: [f64; 2],
}

#[derive(Default)]
struct DestinationTally {
    observed_ms: u32,
    weight: f64,
    paths: Vec<PathTally>,
    /// Made and forgone. Their loss is added at the end, when the probes are counted.
    savings: [Savings; 2],
}

#[derive(Default)]
pub struct Tally {
    links: Vec<String>,
    site: SiteFigures,
    destinations: BTreeMap<IpNet, DestinationTally>,
}

impl PathTally {
    fn on_reply(&mut self, rtt: f64) {
        if self.replies.trailing_zeros() >= self.halvings {
            self.rtts.push(rtt as f32);
        }
        self.replies += 1;
        if self.rtts.len() == MOST_RTTS {
            self.rtts = self.rtts.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
    }

    fn close(&self) -> PathFigures {
        let mut points: Vec<_> = self.rtts.iter().map(|rtt| (f64::from(*rtt), 1.0)).collect();
        PathFigures { delays: Delays::of(&mut points), kilobits: (self.bits / 1e3).round() as u64, ..self.figures }
    }
}

impl DestinationTally {
    fn path(&mut self, link: LinkKey) -> &mut PathTally {
        let place = self.paths.iter().position(|path| path.figures.link == link).unwrap_or_else(|| {
            self.paths.reserve_exact(1);
            self.paths
                .push(PathTally { figures: PathFigures { link, ..PathFigures::default() }, ..Default::default() });
            self.paths.len() - 1
        });
        &mut self.paths[place]
    }

    /// Books what `weight` is spared by taking the second link in place of the first.
    fn compare(&mut self, kind: usize, reading: &Reading, links: [Option<usize>; 2], keys: &[LinkKey], weight: f64) {
        let [Some(old), Some(new)] = links.map(|column| reading.path(column?)) else { return };
        if old.column == new.column {
            return;
        }
        let savings = &mut self.savings[kind];
        savings.outage += (weight * (f64::from(old.is_down) - f64::from(new.is_down))) as f32;
        if let Some((old_rtt, new_rtt)) = old.rtt.zip(new.rtt) {
            savings.delay += (weight * (old_rtt - new_rtt)) as f32;
        }
        if !old.is_down && !new.is_down {
            self.path(keys[old.column]).relieved[kind] += weight;
            self.path(keys[new.column]).relieved[kind] -= weight;
        }
    }

    /// By this record's probes, since the engine's own figure remembers loss from before a move.
    /// Nothing is claimed if a path was down in it, as its losses count as the outage.
    fn loss_saved(&self, kind: usize) -> Option<f64> {
        let compared = self.paths.iter().filter(|path| path.relieved[kind] != 0.0);
        let part =
            |path: &PathTally| Some(path.relieved[kind] * path.figures.loss().filter(|_| path.figures.down_ms == 0)?);
        compared.map(part).sum()
    }

    fn close(self, prefix: IpNet) -> DestinationFigures {
        let [saved, forgone] = [0, 1].map(|kind| {
            let loss = self.loss_saved(kind).unwrap_or(0.0) as f32;
            Savings { loss, ..self.savings[kind] }.if_any()
        });
        let paths = self.paths.iter().map(PathTally::close).collect();
        DestinationFigures { prefix, observed_ms: self.observed_ms, weight: self.weight as f32, paths, saved, forgone }
    }
}

impl Tally {
    fn key(&mut self, link: &str) -> LinkKey {
        let place = self.links.iter().position(|known| known == link).unwrap_or_else(|| {
            self.links.push(link.to_owned());
            self.links.len() - 1
        });
        LinkKey(place as u32)
    }

    pub fn on_probe(&mut self, link: &str, probed: &Probed) {
        let link = self.key(link);
        let path = self.destinations.entry(probed.prefix).or_default().path(link);
        // The loss that a late reply takes back may be in the last record, which is closed.
        if probed.amends && path.figures.lost > 0 {
            path.figures.lost -= 1;
        } else {
            path.figures.sent += 1;
        }
        match probed.rtt.finite() {
            Some(rtt) => path.on_reply(rtt),
            None => path.figures.lost += 1,
        }
    }

    pub fn on_snapshot(&mut self, snapshot: &Snapshot, readings: &[Reading]) {
        let seconds = snapshot.covers.as_secs_f64();
        let keys: Vec<LinkKey> = snapshot.links.iter().map(|link| self.key(&link.name)).collect();
        self.site.observed_s += seconds;
        self.site.enforcing_s += seconds * f64::from(snapshot.enforcing);
        self.site.with_traffic_s += seconds * f64::from(readings.iter().any(|reading| reading.rate.0 > 0.0));
        for (link, key) in snapshot.links.iter().zip(&keys) {
            let figures = self.site.link(*key);
            if let Some(load) = link.meter.load_bps {
                figures.load.add_weighted(load as f64, seconds);
            }
            let terms = link.meter.billed_bps.zip(link.meter.commit_bps);
            figures.bill = terms.map(|(billed_bps, commit_bps)| Bill { billed_bps, commit_bps, price: link.price });
        }
        for reading in readings {
            self.add_reading(reading, &keys, seconds);
        }
    }

    fn add_reading(&mut self, reading: &Reading, keys: &[LinkKey], seconds: f64) {
        let milliseconds = (seconds * 1e3).round() as u32;
        let weight = reading.weight() * seconds;
        let destination = self.destinations.entry(reading.prefix).or_default();
        destination.observed_ms += milliseconds;
        destination.weight += weight;
        destination.compare(0, reading, [reading.bgp, reading.carrying], keys, weight);
        destination.compare(1, reading, [reading.carrying, reading.wanted], keys, weight);
        self.site.weight += weight;
        if let Some(column) = reading.carrying {
            destination.path(keys[column]).bits += reading.rate.0 * seconds;
            self.site.link(keys[column]).carried += weight;
        }
        if let Some(column) = reading.best {
            self.site.link(keys[column]).best += weight;
        }
        let fastest = reading.paths.iter().filter_map(|path| path.rtt).fold(f64::INFINITY, f64::min);
        // A destination that is dead by every link says nothing about any of them.
        let is_alive = reading.paths.iter().any(|path| !path.is_down);
        for path in &reading.paths {
            let link = self.site.link(keys[path.column]);
            if is_alive {
                link.down.add_weighted(path.is_down.into(), weight);
            }
            if let Some(rtt) = path.rtt {
                link.lag.add_weighted(rtt - fastest, weight);
            }
            if path.is_down {
                destination.path(keys[path.column]).figures.down_ms += milliseconds;
            }
        }
    }

    pub fn close(mut self) -> Details {
        let destinations: Vec<_> = self.destinations.into_iter().map(|(prefix, tally)| tally.close(prefix)).collect();
        for figures in &destinations {
            self.site.saved = self.site.saved.plus(figures.saved.unwrap_or_default());
            self.site.forgone = self.site.forgone.plus(figures.forgone.unwrap_or_default());
            for path in figures.paths.iter().filter(|path| path.down_ms == 0) {
                if let Some(loss) = path.loss() {
                    self.site.link(path.link).loss.add_weighted(loss, figures.weight.into());
                }
            }
        }
        Details { links: self.links, site: self.site, destinations }
    }
}
