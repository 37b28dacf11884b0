//! Drives a controller in virtual time.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;

use crate::base::units::{DestinationId, LinkId, Time};
use crate::config::{Policy, TargetMethod};
use crate::engine::control::{Controller, Move, Offer, Probe, Random, Reply, ReplyKind, Spec};

pub struct Rig {
    pub controller: Controller,
    pub now: Time,
    pub moves: Vec<Move>,
    last_target: Ipv4Addr,
    /// By time of arrival, and then in the order of sending.
    replies: BTreeMap<(Time, u64), Reply>,
}

impl Rig {
    pub fn new(max_rate: u32, seed: u64) -> Self {
        let controller = Controller::new(max_rate, Random::seed_from_u64(seed));
        let last_target = Ipv4Addr::new(198, 18, 0, 0);
        Self { controller, now: Time::ZERO, moves: Vec::new(), last_target, replies: BTreeMap::new() }
    }

    /// A destination with one target of its own, which all `links` offer and BGP reaches by `bgp_best`.
    pub fn add(&mut self, policy: &Arc<Policy>, links: usize, bgp_best: LinkId) -> DestinationId {
        let links = LinkId::all(links).collect();
        self.last_target = Ipv4Addr::from_bits(self.last_target.to_bits() + 1);
        let targets = vec![self.last_target.into()];
        let spec = Spec { targets, methods: &[TargetMethod::Echo], links, policy: Arc::clone(policy), is_class: false };
        let id = self.controller.add_destination(self.now, spec);
        self.controller.set_offer(self.now, id, Offer { links, bgp_best: Some(bgp_best) });
        id
    }

    /// `network` gives each probe's RTT, or `None` to lose it.
    pub fn run(&mut self, span: Duration, mut network: impl FnMut(Time, &Probe) -> Option<Duration>) {
        self.run_with_replies(span, |now, probe| Some((network(now, probe)?, answer(probe))));
    }

    /// `network` gives each probe's reply as well.
    pub fn run_with_replies(
        &mut self,
        span: Duration,
        mut network: impl FnMut(Time, &Probe) -> Option<(Duration, Reply)>,
    ) {
        let end = self.now + span;
        loop {
            let arrival = self.replies.keys().next().map(|(at, _)| *at);
            let next = [arrival, self.controller.deadline()].into_iter().flatten().min().filter(|next| *next <= end);
            self.now = self.now.max(next.unwrap_or(end));
            while let Some(entry) = self.replies.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let ((arrived, _), reply) = entry.remove_entry();
                self.controller.on_reply(self.now, arrived, reply);
            }
            self.controller.advance(self.now);
            while let Some(probe) = self.controller.next_probe(self.now) {
                if let Some((rtt, reply)) = network(self.now, &probe) {
                    self.replies.insert((self.now + rtt, self.controller.counters().sent), reply);
                }
            }
            self.moves.extend(std::iter::from_fn(|| self.controller.next_move()));
            if next.is_none() {
                return;
            }
        }
    }
}

pub fn answer(probe: &Probe) -> Reply {
    let kind = ReplyKind::Answer { far_time: None };
    Reply { id: probe.id, target: probe.target, method: probe.method, kind, returned_by: None }
}

/// A draw from the standard normal distribution (Box and Muller).
pub fn normal(random: &mut Random) -> f64 {
    use rand::RngExt;
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * random.random::<f64>()).cos()
}
