//! Runs the traces that an operator asks for, and those that the daemon takes by itself.

use std::io;
use std::time::Duration;

use anyhow::ensure;
use ipnet::IpNet;

use crate::api::socket::Answer;
use crate::api::traceroute::{LinkTrace, Traceroute};
use crate::base::clock::wall;
use crate::base::units::Time;
use crate::engine::diagnosis::trace::Tracer;
use crate::engine::diagnosis::{Aim, Occasions, Way};
use crate::engine::{Engine, Notice, View};
use crate::net::probe::Prober;
use crate::net::probe::diagnosis::{Flow, FlowReply};

/// Operators who wait for a trace. The control socket has places for 16 clients, and `status` needs one.
const MAX_CLIENTS: usize = 4;
/// Enough for two links to fail in both families. More would only share the same probes.
const MAX_AUTOMATIC: usize = 4;
/// A tenth of the gap between a hop's probes.
const STEP: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Traceroutes {
    jobs: Vec<Job>,
    occasions: Occasions,
}

struct Job {
    aim: Aim,
    /// Without its links.
    heading: Traceroute,
    tracer: Tracer,
    /// In the order of the tracer's ways.
    columns: Vec<Column>,
    clients: Vec<Answer>,
}

struct Column {
    way: Way,
    name: String,
    flow: Option<Flow>,
    /// Why it was given up.
    problem: Option<String>,
}

impl Traceroutes {
    /// Joins a trace of the same host, as two would compete for its routers' replies.
    pub fn ask(&mut self, now: Time, prefix: IpNet, client: Answer, view: View<'_>, prober: &mut Prober) {
        let aim = match self.admit(prefix, view) {
            Ok(aim) => aim,
            Err(error) => return client.send::<Traceroute>(Err(error)),
        };
        match self.jobs.iter_mut().find(|job| job.aim == aim) {
            Some(job) => job.clients.push(client),
            None => self.jobs.push(Job::start(now, aim, aim.ways(view), Some(client), view, prober)),
        }
    }

    fn admit(&self, prefix: IpNet, view: View<'_>) -> anyhow::Result<Aim> {
        let aim = Aim::at_prefix(view, prefix)?;
        ensure!(!aim.ways(view).is_empty(), "no link carries {}", aim.family());
        let clients: usize = self.jobs.iter().map(|job| job.clients.len()).sum();
        ensure!(
            clients < MAX_CLIENTS,
            "{MAX_CLIENTS} traces have been asked for already; try again when one has ended"
        );
        Ok(aim)
    }

    pub fn on_notice(&mut self, now: Time, notice: &Notice, view: View<'_>, prober: &mut Prober) {
        let running = self.jobs.iter().filter(|job| job.heading.automatic).count();
        if !view.config().probe.traces_faults || running >= MAX_AUTOMATIC {
            return;
        }
        let Some((aim, failed)) = self.occasions.on_notice(now, view, notice) else { return };
        let mut ways = aim.ways(view);
        // The operator may keep a destination's probes off a link, such as a metered one.
        if let Some(destination) = view.find(aim.prefix) {
            ways.retain(|way| way.link == failed || destination.links().contains(way.link));
        }
        self.jobs.push(Job::start(now, aim, ways, None, view, prober));
    }

    /// This host may have dropped replies.
    pub fn void_pending(&mut self) {
        for job in &mut self.jobs {
            job.tracer.void_pending();
        }
    }

    /// Gives the traces that have ended. Their clients have been answered.
    pub fn step(
        &mut self,
        now: Time,
        replies: &[FlowReply],
        engine: &mut Engine,
        prober: &mut Prober,
    ) -> Vec<Traceroute> {
        for job in &mut self.jobs {
            job.read(replies);
            job.drop_blocked_ways(engine.view());
            job.tracer.advance(now);
            job.send(now, engine, prober);
        }
        self.jobs.extract_if(.., |job| job.tracer.is_done()).map(|job| job.finish(engine.view())).collect()
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        (!self.jobs.is_empty()).then_some(now + STEP)
    }
}

impl Job {
    fn start(now: Time, aim: Aim, ways: Vec<Way>, client: Option<Answer>, view: View<'_>, prober: &mut Prober) -> Self {
        let mut job = Self {
            aim,
            heading: Traceroute::begun(&aim, wall(), client.is_none()),
            tracer: Tracer::new(now, ways.len()),
            columns: Vec::new(),
            clients: client.into_iter().collect(),
        };
        for way in ways {
            let name = view.config().link_name(way.link).to_owned();
            job.columns.push(Column { way, name, flow: None, problem: None });
        }
        job.drop_blocked_ways(view);
        for place in 0..job.columns.len() {
            let way = job.columns[place].way;
            match prober.open_flow(&aim, way, view.needs_own_address(way.link, aim.family())) {
                Ok(flow) => job.columns[place].flow = Some(flow),
                Err(error) => job.give_up(place, describe(&error)),
            }
        }
        job
    }

    fn give_up(&mut self, place: usize, problem: String) {
        if !self.tracer.is_finished(place) {
            self.tracer.abandon(place);
            self.columns[place].problem = Some(problem);
        }
    }

    fn read(&mut self, replies: &[FlowReply]) {
        for (place, column) in self.columns.iter().enumerate() {
            let Some(flow) = &column.flow else { continue };
            for reply in replies {
                if let Some((number, answer)) = flow.read(&self.aim, reply) {
                    self.tracer.on_reply(place, number, answer, reply.timing.arrived);
                }
            }
        }
    }

    fn drop_blocked_ways(&mut self, view: View<'_>) {
        for place in 0..self.columns.len() {
            let Column { way, name, .. } = &self.columns[place];
            if let Err(blocked) = self.aim.check(view, *way, name) {
                self.give_up(place, blocked.to_string());
            }
        }
    }

    fn send(&mut self, now: Time, engine: &mut Engine, prober: &mut Prober) {
        for probe in self.tracer.due(now) {
            let Some(flow) = &mut self.columns[probe.way].flow else { continue };
            let sent = prober.clock().now();
            let host = probe.may_reach_target.then_some(self.aim.target);
            if self.tracer.is_finished(probe.way) || !engine.reserve_spare_probes(sent, 1, host) {
                continue;
            }
            match prober.send_hop_probe(&self.aim, flow, &probe) {
                Ok(()) => self.tracer.on_sent(sent, probe),
                Err(error) if is_passing(&error) => self.tracer.on_send_error(sent, probe),
                Err(error) => self.give_up(probe.way, describe(&error)),
            }
        }
    }

    fn finish(self, view: View<'_>) -> Traceroute {
        let mut trace = self.heading;
        for (place, Column { way, name, problem, .. }) in self.columns.into_iter().enumerate() {
            let member = way.next_hop.filter(|_| view.config().exchanges().contains(way.link));
            let found = LinkTrace::of(view, name, trace.target, self.tracer.finding(place));
            trace.links.push(LinkTrace { member, problem: problem.or(found.problem), ..found });
        }
        for client in self.clients {
            client.send(Ok(&trace));
        }
        trace
    }
}

/// The prober pauses while the kernel's rules are being checked, and a full queue soon has room again.
pub fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock)
        || error.raw_os_error() == Some(libc::ENOBUFS)
}

pub fn describe(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotConnected => "the link cannot be probed now; `routepilot status` says why".to_owned(),
        _ => format!("cannot send by the link: {error}"),
    }
}
