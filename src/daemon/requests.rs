//! Answers the control socket's requests.

use super::orders;
use super::parts::Daemon;
use super::reload;
use super::status_job::StatusJob;
use crate::api::socket::{Answer, Call};
use crate::api::status::{DaemonFacts, Inbound, Status};
use crate::api::{self, Done, Request};
use crate::engine::DestinationView;

pub fn answer(daemon: &mut Daemon, (request, answer): Call) {
    let now = daemon.clock.now();
    let view = daemon.engine.view();
    let ordered = match request {
        Request::Status => return daemon.status_jobs.push_back(StatusJob::new(status(daemon), answer)),
        Request::Brief => return answer.send(Ok(status(daemon))),
        Request::Routes { prefix } => return answer.send(Ok(api::routes::of(view, prefix))),
        Request::Explain { prefix } => {
            return answer.send(api::explain::of(view, prefix, now, daemon.classes.problem().as_deref()));
        }
        Request::Admit { prefix, rate } => {
            let recent = |destination: DestinationView<'_>, link| daemon.capacities.recent(now, destination, link);
            return answer.send(api::admit::of(view, prefix, rate, recent));
        }
        Request::PlanCapacity { prefix, link } => {
            return answer.send(daemon.capacities.plan(prefix, link.as_deref(), view, &daemon.prober));
        }
        Request::Capacity { prefix, link, max_bytes } => {
            return daemon.capacities.ask(prefix, link.as_deref(), max_bytes, answer, view, &daemon.prober);
        }
        Request::Traceroute { prefix } => return daemon.traceroutes.ask(now, prefix, answer, view, &mut daemon.prober),
        Request::LogLevel { level, prefix } => {
            return answer.send(daemon.log.set_level(level, prefix).map(|message| Done { message }));
        }
        Request::Reload => return reload::begin(daemon, Some(answer)),
        Request::Pin { prefix, link, span } => daemon.orders.pin(prefix, &link, span, now, view),
        Request::Unpin { prefix } => daemon.orders.unpin(prefix),
        Request::Drain { link, span } => daemon.orders.drain(&link, span, now, view.config()),
        Request::DrainAll { link, delay, span } => daemon.orders.drain_all(&link, delay, span, now, view.config()),
        Request::Approve { link, prefix } => {
            return answer
                .send(orders::approve(&link, prefix, now, &mut daemon.engine).map(|message| Done { message }));
        }
        Request::Undrain { link } => daemon.orders.undrain(&link),
    };
    match ordered {
        Ok(message) => commit_order(daemon, message, answer),
        Err(error) => answer.send::<Done>(Err(error)),
    }
}

/// Puts the orders into effect and saves them. The answer waits for the disk.
fn commit_order(daemon: &mut Daemon, message: String, answer: Answer) {
    let now = daemon.clock.now();
    daemon.orders.apply(now, &mut daemon.engine);
    let on_saved = move |is_saved| {
        let caveat = if is_saved { "" } else { "; it could not be saved yet, and a restart would lose it" };
        answer.send(Ok(Done { message: message + caveat }));
    };
    daemon.save(now, Some(Box::new(on_saved)));
}

/// Without the destinations.
fn status(daemon: &Daemon) -> Status {
    let view = daemon.engine.view();
    let traffic = daemon.traffic.as_ref();
    let now = daemon.clock.now();
    let facts = DaemonFacts {
        link_problems: daemon.links.problems(),
        link_loads: daemon.load_sampler.report(view.config()),
        drains: daemon.orders.report_drains(now, view),
        inbound: Inbound::of(view, now),
        price_sessions: daemon.prices.report(view.config()),
        flows: daemon.flows.as_ref().zip(traffic).map(|(flows, traffic)| flows.summary(traffic)),
        exporters: daemon.flows.iter().flat_map(|flows| flows.exporters()).collect(),
        capture: daemon.capture.as_ref().map(|capture| capture.summary(traffic.filter(|_| daemon.flows.is_none()))),
        peers: daemon.peers.report(view),
        marking_problem: daemon.classes.problem(),
        detour_problem: daemon.detours.problem(),
        trial_problem: daemon.trials.problem(),
        longest_turn: daemon.longest_turn,
    };
    Status::of(view, facts)
}
