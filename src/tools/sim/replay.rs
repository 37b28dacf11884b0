//! Runs a recorded trace through the controller, and scores what the traffic would have met.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use anyhow::ensure;
use ipnet::IpNet;
use rand::SeedableRng;
use serde::Serialize;

use crate::api::rounded;
use crate::base::table::{Table, or_dash};
use crate::base::units::{DestinationId, LinkId, LinkSet, Millis, Share, Time};
use crate::config::Policy;
use crate::engine::control::{Controller, Offer, Random, Reason, Spec, TrafficAdvice, TrafficFigures, TrialResult};
use crate::engine::passive::{Conclusion, Finding, Inquiry, Outcome, Question};
use crate::telemetry::trace::{Entry, Kind, Row};

const MAX_PREFIXES: usize = 100_000;
const FIRST: LinkId = LinkId(0);

pub struct Switch<'a> {
    pub time: Time,
    pub prefix: IpNet,
    pub from: &'a str,
    pub to: &'a str,
    pub reason: Reason,
}

/// What one way of choosing links met, summed over rounds.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    rounds: u64,
    lost: u64,
    delay: f64,
    excess: f64,
    switches: u64,
}

/// One prefix. A round is all its samples of one instant.
struct Series {
    id: DestinationId,
    prefix: IpNet,
    /// In the order in which they first appear.
    links: Vec<String>,
    latest: Vec<Millis>,
    time: Time,
    round: LinkSet,
    active: LinkId,
    best: LinkId,
    /// The link in use and its figures, from the row before a trial's own.
    beside_trial: Option<(String, TrafficFigures)>,
    inquiry: Inquiry,
}

impl Series {
    fn link_named(&self, name: &str) -> Option<LinkId> {
        self.links.iter().position(|link| link == name).map(|place| LinkId(place as u8))
    }
}

pub struct Replay<P> {
    controller: Controller,
    policy_of: P,
    series: Vec<Series>,
    by_prefix: HashMap<IpNet, usize>,
    samples: u64,
    traffic: TrafficCounts,
    /// Never moving, the controller, and the best in hindsight.
    tallies: [Tally; 3],
}

impl<P: Fn(IpNet) -> Arc<Policy>> Replay<P> {
    pub fn new(policy_of: P, seed: u64) -> Self {
        let controller = Controller::new(1, Random::seed_from_u64(seed));
        Self {
            controller,
            policy_of,
            series: Vec::new(),
            by_prefix: HashMap::new(),
            samples: 0,
            traffic: TrafficCounts::default(),
            tallies: Default::default(),
        }
    }

    /// A prefix's rows must be in order of time; different prefixes may be interleaved in any way.
    pub fn feed(&mut self, row: Row, switches: &mut impl FnMut(Switch<'_>)) -> anyhow::Result<()> {
        let index = self.series_of(&row)?;
        let series = &self.series[index];
        ensure!(row.time >= series.time, "time goes backwards for {}; sort the rows by time", row.prefix);
        match row.entry {
            Entry::Probe(rtt) => return self.add_sample(index, row, rtt, switches),
            Entry::Traffic(Kind::Ordinary, _) => self.traffic.reports += 1,
            Entry::Traffic(Kind::BesideTrial, figures) => self.series[index].beside_trial = Some((row.link, figures)),
            Entry::Traffic(Kind::Trial(outcome), figures) => self.add_trial(index, &row, outcome, figures, switches),
        }
        Ok(())
    }

    fn add_sample(
        &mut self,
        index: usize,
        row: Row,
        rtt: Millis,
        switches: &mut impl FnMut(Switch<'_>),
    ) -> anyhow::Result<()> {
        let series = &self.series[index];
        let link = series.link_named(&row.link).unwrap_or(LinkId(series.links.len() as u8));
        ensure!(link.index() < LinkId::LIMIT, "{} is over the limit of {} links", row.prefix, LinkId::LIMIT);
        if row.time > series.time || series.round.contains(link) {
            self.close_round(index, switches);
        }
        let series = &mut self.series[index];
        if link.index() == series.links.len() {
            series.links.push(row.link);
            series.latest.push(rtt);
        }
        (series.time, series.latest[link.index()]) = (row.time, rtt);
        series.round.set(link, true);
        self.samples += 1;
        Ok(())
    }

    /// A trial cannot be made again, so its verdict is taken as it was recorded.
    fn add_trial(
        &mut self,
        index: usize,
        row: &Row,
        outcome: Outcome,
        tried: TrafficFigures,
        switches: &mut impl FnMut(Switch<'_>),
    ) {
        self.close_round(index, switches);
        let series = &mut self.series[index];
        // Its first row may have gone with an older file.
        let Some((home_name, home)) = series.beside_trial.take() else { return };
        let result = TrialResult { home, tried };
        let is_better = outcome == Outcome::Better;
        self.traffic.trials += 1;
        series.time = row.time;
        let Some((home, link)) = series.link_named(&home_name).zip(series.link_named(&row.link)) else {
            // No probe was answered, so the controller has nothing to add.
            if is_better {
                self.traffic.switches += 1;
                switches(Switch {
                    time: row.time,
                    prefix: row.prefix,
                    from: &home_name,
                    to: &row.link,
                    reason: Reason::Trial(result),
                });
            }
            return;
        };
        let finding = Finding { outcome, loses_less: is_better, result };
        let conclusion = Conclusion { at: row.time, question: Question::Trouble, home, link, finding };
        series.inquiry.conclude(conclusion, Millis::default(), self.controller.destination(series.id).policy());
        if is_better && series.active == home {
            self.traffic.switches += 1;
            self.controller.move_for_trial(row.time, series.id, link, result);
            self.report_moves(index, switches);
        }
    }

    fn series_of(&mut self, row: &Row) -> anyhow::Result<usize> {
        if let Some(index) = self.by_prefix.get(&row.prefix) {
            return Ok(*index);
        }
        ensure!(self.series.len() < MAX_PREFIXES, "the trace is over the limit of {MAX_PREFIXES} prefixes");
        let spec = Spec {
            targets: Vec::new(),
            methods: &[],
            links: LinkSet::default(),
            policy: (self.policy_of)(row.prefix),
            is_class: false,
        };
        let id = self.controller.add_destination(row.time, spec);
        let (prefix, time) = (row.prefix, row.time);
        self.series.push(Series {
            id,
            prefix,
            time,
            links: Vec::new(),
            latest: Vec::new(),
            round: LinkSet::default(),
            active: FIRST,
            best: FIRST,
            beside_trial: None,
            inquiry: Inquiry::default(),
        });
        self.by_prefix.insert(prefix, id.index());
        Ok(id.index())
    }

    /// Charges the round to the links chosen before it, and only then lets the controller see it.
    fn close_round(&mut self, index: usize, switches: &mut impl FnMut(Switch<'_>)) {
        let series = &mut self.series[index];
        if series.round.is_empty() {
            return;
        }
        let (id, time, links) = (series.id, series.time, LinkId::all(series.links.len()));
        let destination = self.controller.destination(id);
        let (worst, known) = (Millis::from(destination.policy().max_rtt).0, destination.links());
        let cost = |link: LinkId| series.latest[link.index()].0.min(worst);
        let best = links.clone().fold(series.best, |best, link| if cost(link) < cost(best) { link } else { best });
        for (tally, link) in self.tallies.iter_mut().zip([FIRST, series.active, best]) {
            let rtt = series.latest[link.index()].finite();
            tally.rounds += 1;
            tally.lost += u64::from(rtt.is_none());
            tally.delay += rtt.unwrap_or(0.0);
            tally.excess += cost(link) - cost(best);
        }
        self.tallies[2].switches += u64::from(std::mem::replace(&mut series.best, best) != best);

        for link in std::mem::take(&mut series.round).iter() {
            self.controller.observe(time, id, link, series.latest[link.index()]);
        }
        if known != links.clone().collect() {
            self.controller.set_offer(time, id, Offer { links: links.collect(), bgp_best: Some(FIRST) });
        }
        self.controller.advise(
            time,
            id,
            TrafficAdvice { shunned: series.inquiry.shunned(time), ..TrafficAdvice::default() },
        );
        self.controller.advance(time);
        self.report_moves(index, switches);
    }

    fn report_moves(&mut self, index: usize, switches: &mut impl FnMut(Switch<'_>)) {
        let series = &mut self.series[index];
        while let Some(moved) = self.controller.next_move() {
            let (from, to) = (series.active, moved.to.unwrap_or(FIRST));
            series.active = to;
            series.inquiry.clear(to);
            self.tallies[1].switches += 1;
            switches(Switch {
                time: series.time,
                prefix: series.prefix,
                from: &series.links[from.index()],
                to: &series.links[to.index()],
                reason: moved.reason,
            });
        }
    }

    pub fn finish(mut self, switches: &mut impl FnMut(Switch<'_>)) -> anyhow::Result<Summary> {
        ensure!(!self.series.is_empty(), "the trace has no rows");
        for index in 0..self.series.len() {
            self.close_round(index, switches);
        }
        let [never_move, controller, best_in_hindsight] = self.tallies.map(|tally| Score {
            mean_rtt_ms: (tally.lost < tally.rounds).then(|| rounded(tally.delay / (tally.rounds - tally.lost) as f64)),
            loss: (tally.lost as f64 / tally.rounds.max(1) as f64 * 1e6).round() / 1e6,
            excess_ms: rounded(tally.excess / tally.rounds.max(1) as f64),
            switches: tally.switches,
        });
        Ok(Summary {
            version: 1,
            prefixes: self.series.len(),
            samples: self.samples,
            never_move,
            controller,
            best_in_hindsight,
            traffic: (self.traffic.reports + self.traffic.trials > 0).then_some(self.traffic),
        })
    }
}

#[derive(Debug, Serialize)]
struct Score {
    mean_rtt_ms: Option<f64>,
    loss: f64,
    /// Mean delay above the best link's, where a loss, or anything slower, counts as `max-rtt`.
    excess_ms: f64,
    switches: u64,
}

/// What the trace holds of the site's own traffic.
#[derive(Clone, Copy, Debug, Default, Serialize)]
struct TrafficCounts {
    reports: u64,
    trials: u64,
    /// That trials called for.
    switches: u64,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    version: u32,
    prefixes: usize,
    samples: u64,
    never_move: Score,
    controller: Score,
    best_in_hindsight: Score,
    #[serde(skip_serializing_if = "Option::is_none")]
    traffic: Option<TrafficCounts>,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["", "MEAN RTT", "LOSS", "EXCESS DELAY", "SWITCHES"]);
        for (name, score) in [
            ("never moving", &self.never_move),
            ("controller", &self.controller),
            ("best in hindsight", &self.best_in_hindsight),
        ] {
            let rtt = or_dash(score.mean_rtt_ms.map(|ms| format!("{ms:.2} ms")));
            table.row(&[&name, &rtt, &Share(score.loss), &format!("{:.2} ms", score.excess_ms), &score.switches]);
        }
        write!(f, "{} samples of {} prefixes\n\n{table}", self.samples, self.prefixes)?;
        if let Some(TrafficCounts { reports, trials, switches }) = self.traffic {
            writeln!(f, "\nTraffic: {reports} reports and {trials} trials, which made {switches} switches")?;
        }
        Ok(())
    }
}
