//! `[paths]`: one site whose paths have given delay, jitter and loss, and may suffer a fault.

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::conditions::{Conditions, Limiter, SpellState};
use super::rig::Rig;
use super::{Experiment, Observation};
use crate::base::input::document::{Parsed, Value};
use crate::base::input::text::excerpt;
use crate::base::units::{DestinationId, LinkId, Time};
use crate::config::{Policy, Probing};
use crate::engine::control::{Move, Random};

/// BGP's choice, and where the fault strikes.
const FIRST: LinkId = LinkId(0);

struct Case {
    name: String,
    links: Vec<Conditions>,
    /// What the first link becomes, halfway through.
    fault: Option<Conditions>,
    /// One controller has all the destinations, so the fault is a whole provider's.
    together: bool,
    /// Of each destination's target.
    limit: Option<Limiter>,
}

pub struct Paths {
    destinations: usize,
    duration: Duration,
    cases: Vec<Case>,
    policies: Vec<Arc<Policy>>,
}

impl Paths {
    pub fn read(value: Value<'_>, policies: Vec<Arc<Policy>>) -> Parsed<Self> {
        let table = value.section(&["destinations", "duration", "case"])?;
        let mut names = Vec::new();
        let cases = table.require("case", "a [[paths.case]] table with `name` and `links`")?.list(32, |value| {
            let case = value.section(&["name", "links", "fault", "together", "limit"])?;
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
                limit: case.optional("limit", Limiter::read)?,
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

    /// Runs one controller. Returns each destination's moves, and the number of probes.
    fn run_site(
        &self,
        case: &Case,
        policy: &Arc<Policy>,
        destinations: usize,
        random: &mut Random,
    ) -> (Vec<Vec<Move>>, u64) {
        let mut rig = Rig::new(Probing::default().max_rate, random.random());
        for _ in 0..destinations {
            rig.add(policy, case.links.len(), FIRST);
        }
        let mut spells = vec![vec![SpellState::default(); case.links.len()]; destinations];
        let mut limiters = vec![case.limit; destinations];
        let halfway = self.halfway();
        rig.run(self.duration, |now, probe| {
            let fault = case.fault.filter(|_| probe.link == FIRST && now >= halfway);
            let conditions = fault.unwrap_or(case.links[probe.link.index()]);
            let rtt = conditions.draw(now, &mut spells[probe.destination.index()][probe.link.index()], random)?;
            let limiter = limiters[probe.destination.index()].as_mut();
            limiter.is_none_or(|limiter| limiter.answers(now)).then_some(rtt)
        });
        let moves_of = |id| rig.moves.iter().filter(|moved| moved.destination == id).copied().collect();
        (DestinationId::all(destinations).map(moves_of).collect(), rig.controller.counters().sent)
    }

    fn halfway(&self) -> Time {
        Time::ZERO + self.duration / 2
    }

    /// The percentage of the time that one destination with these moves spent off the first link.
    fn time_away(&self, moves: &[Move]) -> f64 {
        let mut away = Duration::ZERO;
        let mut until = Time::ZERO + self.duration;
        for moved in moves.iter().rev() {
            if moved.to != Some(FIRST) {
                away += until - moved.at;
            }
            until = moved.at;
        }
        100.0 * away.div_duration_f64(self.duration)
    }

    /// The figures of the destinations that were on the first link when the fault struck.
    fn reactions(&self, histories: &[Vec<Move>]) -> [(&'static str, f64); 4] {
        let fault_at = self.halfway();
        let mut times = Vec::new();
        for moves in histories {
            let (before, after) = moves.split_at(moves.partition_point(|moved| moved.at < fault_at));
            if before.last().is_none_or(|moved| moved.to == Some(FIRST)) {
                times.push(after.first().map_or(f64::INFINITY, |moved| (moved.at - fault_at).as_secs_f64()));
            }
        }
        times.sort_by(f64::total_cmp);
        let left = &times[..times.partition_point(|time| time.is_finite())];
        // Those that never left count too, so there is none unless most did.
        let middle = [times.len().saturating_sub(1) / 2, times.len() / 2];
        let median = mean(times.get(middle[0]..=middle[1]).unwrap_or_default());
        [
            ("left_pct", 100.0 * left.len() as f64 / times.len() as f64),
            ("reaction_s", mean(left)),
            ("median_s", median),
            ("slowest_s", highest(left)),
        ]
    }

    fn observe(&self, case: &Case, policy: &Arc<Policy>, seed: u64) -> Observation {
        let mut random = Random::seed_from_u64(seed);
        let (sites, each) = if case.together { (1, self.destinations) } else { (self.destinations, 1) };
        let mut histories = Vec::new();
        let mut probes = 0;
        for _ in 0..sites {
            let (moves, sent) = self.run_site(case, policy, each, &mut random);
            histories.extend(moves);
            probes += sent;
        }
        let moves: Vec<f64> = histories.iter().map(|moves| moves.len() as f64).collect();
        let mut figures = vec![("moves_each", mean(&moves)), ("moves_most", highest(&moves))];
        if case.fault.is_some() {
            figures.extend(self.reactions(&histories));
        } else {
            let late = histories.iter().flatten().filter(|moved| moved.at >= self.halfway()).count();
            let away: Vec<f64> = histories.iter().map(|moves| self.time_away(moves)).collect();
            figures.push(("second_half_moves_each", late as f64 / histories.len() as f64));
            figures.push(("away_pct", mean(&away)));
        }
        let path_seconds = (self.destinations * case.links.len()) as f64 * self.duration.as_secs_f64();
        figures.push(("probes_per_path_hz", probes as f64 / path_seconds));
        Observation { case: case.name.clone(), variant: policy.name.clone(), figures }
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NAN, f64::max)
}

impl Experiment for Paths {
    fn run(&self, seed: u64) -> Vec<Observation> {
        self.cases
            .iter()
            .flat_map(|case| self.policies.iter().map(move |policy| self.observe(case, policy, seed)))
            .collect()
    }
}
