//! `[paths]`: one site whose paths have given delay, jitter and loss, and may suffer a fault.

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::rig::{Rig, normal};
use super::{Experiment, Observation};
use crate::base::input::document::{Parsed, Value};
use crate::base::input::text::excerpt;
use crate::base::units::{DestinationId, LinkId, Millis, Share, Time};
use crate::config::{Policy, Probing};
use crate::engine::control::Random;

/// BGP's choice, and where the fault strikes.
const FIRST: LinkId = LinkId(0);

#[derive(Clone, Copy)]
struct Conditions {
    rtt: Duration,
    /// The standard deviation of the RTT, which is normal.
    jitter: Duration,
    loss: Share,
}

struct Case {
    name: String,
    links: Vec<Conditions>,
    /// What the first link becomes, halfway through.
    fault: Option<Conditions>,
    /// One controller has all the destinations, so the fault is a whole provider's.
    together: bool,
}

pub struct Paths {
    destinations: usize,
    duration: Duration,
    cases: Vec<Case>,
    policies: Vec<Arc<Policy>>,
}

impl Conditions {
    fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["rtt", "jitter", "loss"])?;
        let delay = |key| {
            Ok(table.optional(key, |v| v.duration(Duration::ZERO..=Duration::from_secs(10)))?.unwrap_or_default())
        };
        Ok(Self {
            rtt: delay("rtt")?,
            jitter: delay("jitter")?,
            loss: table.optional("loss", Value::share)?.unwrap_or_default(),
        })
    }

    fn draw(self, random: &mut Random) -> Option<Duration> {
        let rtt = Millis(Millis::from(self.rtt).0 + Millis::from(self.jitter).0 * normal(random));
        (!random.random_bool(self.loss.0)).then(|| rtt.duration())
    }
}

impl Paths {
    pub fn read(value: Value<'_>, policies: Vec<Arc<Policy>>) -> Parsed<Self> {
        let table = value.section(&["destinations", "duration", "case"])?;
        let mut names = Vec::new();
        let cases = table.require("case", "a [[paths.case]] table with `name` and `links`")?.list(32, |value| {
            let case = value.section(&["name", "links", "fault", "together"])?;
            let name = excerpt(case.require("name", "name = \"equal paths\"")?.text()?);
            if names.contains(&name) {
                return Err(case.at("name").invalid("is a duplicate", "give each case a name of its own"));
            }
            names.push(name.clone());
            Ok(Case {
                name,
                links: case
                    .require("links", "links = [{ rtt = \"30ms\" }, { rtt = \"35ms\" }]")?
                    .list(LinkId::LIMIT, Conditions::read)?,
                fault: case.optional("fault", Conditions::read)?,
                together: case.optional("together", Value::flag)?.unwrap_or(false),
            })
        })?;
        let span = Duration::from_secs(1)..=Duration::from_secs(86_400);
        Ok(Self {
            destinations: table.optional("destinations", |v| v.integer(1..=10_000))?.unwrap_or(10),
            duration: table.optional("duration", |v| v.duration(span))?.unwrap_or(Duration::from_secs(600)),
            cases,
            policies,
        })
    }

    fn observe(&self, case: &Case, policy: &Arc<Policy>, seed: u64) -> Observation {
        let (mut random, fault_at) = (Random::seed_from_u64(seed), Time::ZERO + self.duration / 2);
        let (rigs, each) = if case.together { (1, self.destinations) } else { (self.destinations, 1) };
        let (mut moves, mut reactions, mut probes) = (Vec::new(), Vec::new(), 0);
        for _ in 0..rigs {
            let mut rig = Rig::new(Probing::default().max_rate, random.random());
            for _ in 0..each {
                rig.add(policy, case.links.len(), FIRST);
            }
            rig.run(self.duration, |now, probe| {
                let fault = case.fault.filter(|_| probe.link == FIRST && now >= fault_at);
                fault.unwrap_or(case.links[probe.link.index()]).draw(&mut random)
            });
            probes += rig.controller.counters().sent;
            for id in DestinationId::all(each) {
                let own = rig.moves.iter().filter(|moved| moved.destination == id);
                moves.push(own.clone().count() as f64);
                let exposed =
                    own.clone().rfind(|moved| moved.at < fault_at).is_none_or(|moved| moved.to == Some(FIRST));
                if exposed && case.fault.is_some() {
                    reactions.push(
                        own.map(|moved| moved.at).find(|at| *at >= fault_at).map(|at| (at - fault_at).as_secs_f64()),
                    );
                }
            }
        }
        let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
        let highest = |values: &[f64]| values.iter().copied().fold(f64::NAN, f64::max);
        let mut figures = vec![("moves_each", mean(&moves)), ("moves_most", highest(&moves))];
        if case.fault.is_some() {
            let times: Vec<f64> = reactions.iter().flatten().copied().collect();
            let left = 100.0 * times.len() as f64 / reactions.len() as f64;
            figures.extend([("left_pct", left), ("reaction_s", mean(&times)), ("slowest_s", highest(&times))]);
        }
        let path_seconds = (self.destinations * case.links.len()) as f64 * self.duration.as_secs_f64();
        figures.push(("probes_per_path_hz", probes as f64 / path_seconds));
        Observation { case: case.name.clone(), variant: policy.name.clone(), figures }
    }
}

impl Experiment for Paths {
    fn run(&self, seed: u64) -> Vec<Observation> {
        self.cases
            .iter()
            .flat_map(|case| self.policies.iter().map(move |policy| self.observe(case, policy, seed)))
            .collect()
    }
}
