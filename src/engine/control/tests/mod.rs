//! The whole controller, in virtual time.

mod blips;
mod failover;
mod loss;
mod one_way;
mod operator;
mod own_load;
mod prices;
mod probing;
mod rebalance;
mod switching;

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::paths::PathView;
use super::*;
use crate::config::{Policy, TargetMethod};
use crate::tools::sim::rig::{Rig, normal};

const A: LinkId = LinkId(0);
const B: LinkId = LinkId(1);
const C: LinkId = LinkId(2);
const FIRST: DestinationId = DestinationId(0);
/// An RTT that stands for a black hole.
const DEAD: u64 = u64::MAX;

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// One destination, which BGP reaches by `A`.
fn rig(policy: Policy, links: usize, seed: u64) -> Rig {
    let mut rig = Rig::new(2_000, seed);
    rig.add(&Arc::new(policy), links, A);
    rig
}

/// Each link's RTT in milliseconds.
fn steady<const N: usize>(rtts: [u64; N]) -> impl Fn(Time, &Probe) -> Option<Duration> {
    move |_, probe| Some(rtts[probe.link.index()]).filter(|rtt| *rtt != DEAD).map(ms)
}

/// Each link's mean RTT, its standard deviation, and its loss.
fn noisy<const N: usize>(paths: [(f64, f64, f64); N], seed: u64) -> impl FnMut(Time, &Probe) -> Option<Duration> {
    let mut random = Random::seed_from_u64(seed);
    move |_, probe| {
        let (mean, deviation, loss) = paths[probe.link.index()];
        (!random.random_bool(loss)).then(|| Millis(mean + deviation * normal(&mut random)).duration())
    }
}

impl Rig {
    fn wanted(&self) -> Option<LinkId> {
        self.controller.destination(FIRST).wanted()
    }

    fn view(&self, link: LinkId) -> PathView {
        self.controller.destination(FIRST).view(link, self.controller.carrier())
    }

    fn reasons(&self) -> Vec<&'static str> {
        self.moves.iter().map(|moved| moved.reason.code()).collect()
    }

    fn offer(&mut self, links: &[LinkId], bgp_best: Option<LinkId>) {
        self.controller.set_offer(self.now, FIRST, Offer { links: links.iter().copied().collect(), bgp_best });
        self.run(Duration::ZERO, |_, _| None);
    }

    /// Runs until the next move, for ten minutes at most, and tells how long that took.
    fn until_move(&mut self, mut network: impl FnMut(Time, &Probe) -> Option<Duration>) -> Duration {
        let start = self.now;
        let before = self.moves.len();
        while self.moves.len() == before {
            assert!(self.now - start < secs(600), "nothing moved");
            self.run(ms(50), &mut network);
        }
        self.moves[before].at - start
    }
}
