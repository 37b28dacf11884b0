//! Measures capacity when an operator asks, and remembers the results for `admit`.
//!
//! There is one measurement at a time, of one link after another, as trains would disturb each other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use ipnet::IpNet;

use super::traceroutes::{describe, is_passing};
use crate::api::admit::Measured;
use crate::api::capacity::{Capacity, LinkCapacity, Plan, VERSION};
use crate::api::socket::Answer;
use crate::base::clock::wall;
use crate::base::units::{BitRate, Family, LinkId, Millis, Time};
use crate::config::{Peer, TargetMethod};
use crate::engine::diagnosis::capacity::{Allowance, Estimator, Filler};
use crate::engine::diagnosis::{Aim, Way};
use crate::engine::{DestinationView, Engine, View};
use crate::net::probe::Prober;
use crate::net::probe::diagnosis::{Flow, FlowReply};
use crate::net::probe::trains::TrainReply;

/// Capacities seldom change, but routes do.
const RECENT: Duration = Duration::from_secs(3_600);
/// More than can be measured in that time.
const MAX_RESULTS: usize = 4_096;
/// Between two links, so that the target gets no more in any second than by one.
const LINK_PAUSE: Duration = Duration::from_secs(1);
/// Shorter than the shortest pause between trains.
const STEP: Duration = Duration::from_millis(25);

#[derive(Default)]
pub struct Capacities {
    job: Option<Job>,
    /// The oldest first.
    results: VecDeque<Known>,
}

struct Known {
    prefix: IpNet,
    path: Path,
    rate: BitRate,
    at: Time,
}

/// The name tells if a reload has given the link's place to another.
#[derive(Clone, PartialEq)]
struct Path {
    way: Way,
    name: String,
}

/// What a request comes to.
struct Task {
    aim: Aim,
    peer: Option<Arc<Peer>>,
    allowance: Allowance,
    /// Those that are left to measure.
    paths: VecDeque<Path>,
    max_bytes: u64,
}

struct Job {
    task: Task,
    /// With the links that are done.
    report: Capacity,
    run: Option<Run>,
    client: Answer,
}

/// The measurement of one path.
struct Run {
    flow: Flow,
    estimator: Estimator,
    bytes_sent: u64,
}

impl Task {
    fn new(prefix: IpNet, link: Option<&str>, view: View<'_>, prober: &Prober) -> anyhow::Result<Self> {
        let aim = Aim { method: TargetMethod::Echo, ..Aim::at_prefix(view, prefix)? };
        let peer = view.find(aim.prefix).and_then(DestinationView::peer).filter(|_| aim.reflects).cloned();
        let allowance = Allowance::new(peer.is_some(), view.spare_probe_rate());
        let mut ways = aim.ways(view);
        ways.dedup_by_key(|way| way.link);
        let path = |way: Way| Path { way, name: view.config().link_name(way.link).to_owned() };
        let paths: VecDeque<Path> =
            ways.into_iter().map(path).filter(|path| link.is_none_or(|name| name == path.name)).collect();
        let Some(size) = paths.iter().map(|path| prober.train_packet_size(&aim, path.way)).max() else {
            let named = link.map(|name| format!(" named {name:?}")).unwrap_or_default();
            bail!("there is no link{named} that carries {}", aim.family());
        };
        Ok(Self { aim, peer, allowance, paths, max_bytes: allowance.packets() as u64 * u64::from(size) })
    }
}

impl Capacities {
    pub fn plan(&self, prefix: IpNet, link: Option<&str>, view: View<'_>, prober: &Prober) -> anyhow::Result<Plan> {
        let Task { aim, paths, max_bytes, .. } = self.admit(prefix, link, view, prober)?;
        Ok(Plan { target: aim.target, links: paths.into_iter().map(|path| path.name).collect(), max_bytes })
    }

    fn admit(&self, prefix: IpNet, link: Option<&str>, view: View<'_>, prober: &Prober) -> anyhow::Result<Task> {
        if let Some(job) = &self.job {
            bail!("the capacity toward {} is being measured; try again when that has ended", job.task.aim.prefix);
        }
        Task::new(prefix, link, view, prober)
    }

    /// `max_bytes` is what the operator has been told.
    pub fn ask(
        &mut self,
        prefix: IpNet,
        link: Option<&str>,
        max_bytes: u64,
        client: Answer,
        view: View<'_>,
        prober: &Prober,
    ) {
        let admitted = self.admit(prefix, link, view, prober).and_then(|task| {
            ensure!(task.max_bytes <= max_bytes, "the measurement would now send more than was stated; try again");
            Ok(task)
        });
        let task = match admitted {
            Ok(task) => task,
            Err(error) => return client.send::<Capacity>(Err(error)),
        };
        let report = Capacity {
            version: VERSION,
            prefix: task.aim.prefix,
            target: task.aim.target,
            time_ms: wall().as_millis() as i64,
            method: if task.peer.is_some() { TargetMethod::Stamp } else { TargetMethod::Echo }.to_string(),
            max_bytes: task.max_bytes,
            links: Vec::new(),
        };
        self.job = Some(Job { task, report, run: None, client });
    }

    /// This host may have dropped replies.
    pub fn void_pending(&mut self, now: Time) {
        if let Some(run) = self.job.as_mut().and_then(|job| job.run.as_mut()) {
            run.estimator.void_train(now);
        }
    }

    /// Gives the measurement once it has ended. Its client has been answered.
    pub fn step(
        &mut self,
        now: Time,
        replies: &[FlowReply],
        engine: &mut Engine,
        prober: &mut Prober,
    ) -> Option<Capacity> {
        // An operator who has interrupted the command wants no more bytes sent.
        self.job.take_if(|job| job.client.is_abandoned());
        let job = self.job.as_mut()?;
        let Some(path) = job.task.paths.front().cloned() else {
            let Job { report, client, .. } = self.job.take()?;
            client.send(Ok(&report));
            return Some(report);
        };
        let result = job.measure(now, &path, replies, engine, prober).transpose()?;
        job.task.paths.pop_front();
        job.report.links.push(LinkCapacity {
            link: path.name.clone(),
            member: path.way.next_hop.filter(|_| engine.view().config().exchanges().contains(path.way.link)),
            capacity_bps: result.as_ref().ok().map(|rate| rate.whole()),
            unknown: result.clone().err(),
            bytes_sent: job.run.take().map_or(0, |run| run.bytes_sent),
        });
        if let Ok(rate) = result {
            while self.results.len() >= MAX_RESULTS {
                self.results.pop_front();
            }
            self.results.push_back(Known { prefix: job.task.aim.prefix, path, rate, at: now });
        }
        None
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        self.job.is_some().then_some(now + STEP)
    }

    /// The latest result for the path that the destination has by `link` now.
    pub fn recent(&self, now: Time, destination: DestinationView<'_>, link: LinkId) -> Option<Measured> {
        let way = Way { link, next_hop: destination.member(link).map(|member| member.address) };
        let path = Path { way, name: destination.config().link_name(link).to_owned() };
        let known = self.results.iter().rfind(|known| known.prefix == destination.prefix() && known.path == path)?;
        let age = now - known.at;
        (age < RECENT).then_some(Measured { capacity: known.rate, age })
    }
}

impl Job {
    /// `None` while it goes on. An error is why the capacity is unknown.
    fn measure(
        &mut self,
        now: Time,
        path: &Path,
        replies: &[FlowReply],
        engine: &mut Engine,
        prober: &mut Prober,
    ) -> Result<Option<BitRate>, String> {
        let Task { aim, peer, allowance, .. } = &self.task;
        aim.check(engine.view(), path.way, &path.name).map_err(|blocked| blocked.to_string())?;
        let size = prober.train_packet_size(aim, path.way);
        let run = match &mut self.run {
            Some(run) => run,
            None => {
                let flow = prober.open_flow(aim, path.way, false).map_err(|error| describe(&error))?;
                let start = if self.report.links.is_empty() { now } else { now + LINK_PAUSE };
                let filler = if aim.family() == Family::V4 { Filler::TimestampRequest } else { Filler::EchoReply };
                self.run.insert(Run { flow, estimator: Estimator::new(start, *allowance, size, filler), bytes_sent: 0 })
            }
        };
        if size < run.estimator.size() {
            run.estimator.shrink_packets(size);
        }
        run.read(now, aim, replies, prober);
        run.estimator.advance(now);
        if run.estimator.is_done(now) {
            return run.estimator.result().map(Some).map_err(|doubt| doubt.to_string());
        }
        let Some(train) = run.estimator.due(now) else { return Ok(None) };
        // The estimator keeps to what one host may get. Under the cap for that, a train would hold up a failover.
        if !engine.reserve_spare_probes(prober.clock().now(), train.length as u32, None) {
            return Ok(None);
        }
        let size = run.estimator.size();
        // A train that fails halfway counts in full.
        run.bytes_sent += train.length as u64 * u64::from(size);
        match prober.send_train(aim, &run.flow, peer.as_ref(), train, size) {
            Ok(departures) => run.estimator.on_sent(train, &departures),
            Err(error) if is_passing(&error) => {
                run.estimator.on_sent(train, &vec![now; train.length]);
                run.estimator.void_train(now);
            }
            Err(error) => return Err(describe(&error)),
        }
        Ok(None)
    }
}

impl Run {
    fn read(&mut self, now: Time, aim: &Aim, replies: &[FlowReply], prober: &mut Prober) {
        for reply in replies {
            prober.note_path_mtu(aim, &self.flow, reply);
        }
        let Some((train, sent, passage)) = self.estimator.under_way() else { return };
        for (place, arrived) in prober.stamp_train_arrivals() {
            passage.note(place, arrived);
        }
        for reply in replies.iter().filter_map(|reply| self.flow.read_for_train(aim, reply)) {
            match reply {
                TrainReply::Echo(number, Some(arrived)) => {
                    passage.note(number.wrapping_sub(train.first_number).into(), Millis::from(arrived - sent));
                }
                TrainReply::Echo(_, None) => return self.estimator.void_train(now),
                TrainReply::LongReplyToFiller => return self.estimator.on_long_reply_to_filler(now),
            }
        }
    }
}
