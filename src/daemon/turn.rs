//! One turn of the loop: replies in, the engine's work, and its actions out.

use std::time::Duration;

use super::journal;
use super::parts::Daemon;
use crate::base::units::Time;
use crate::engine::inbound::InboundNotice;
use crate::engine::{Action, Event, Notice, ProbeEvent};

/// The loop rests this long between turns, or less when that would gather over `CLUMP` probes.
/// Waking is most of what a quiet daemon costs, so no reply wakes it: each carries the kernel's time,
/// and is read by its probe's timeout at the latest.
const REST: Duration = Duration::from_millis(25);
const CLUMP: u32 = 96;
/// So that a rest that is computed from a very short gap can grow again.
const SHORTEST_REST: Duration = Duration::from_micros(500);
/// While a failover may be under way, or the kernel's stamps fail, it turns this often.
const HURRIED_REST: Duration = Duration::from_millis(1);
/// Probes sent before everything else gets a look in.
const PROBE_BATCH: u32 = 256;
/// How often the billing meters are saved.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// When the loop must turn again.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    AtOnce,
    By(Time),
}

/// Does a bounded amount of what is due.
pub fn run(daemon: &mut Daemon) -> Pace {
    // The time is read first, so that no reply that beat its timeout is still unread.
    let now = daemon.clock.now();
    receive(daemon);
    daemon.prober.advance(now, daemon.engine.view().target_count());
    let services_due = step_services(daemon, now);
    daemon.engine.advance(now);
    daemon.log.write_engine_lines(daemon.engine.view());
    let probes_sent = carry_out_actions(daemon);
    // After the ordinary probes, which have the first call on the cap.
    let diagnosis_due = step_diagnosis(daemon, now);
    if daemon.has_unsaved_changes {
        daemon.save(now, None);
    }

    let view = daemon.engine.view();
    let nat_due = daemon.nat.step(now, view, daemon.prober.flows());
    let writers_due = [daemon.classes.flush(now), daemon.trials.flush(now), daemon.detours.flush(now)];
    daemon.recorder.flush(now);
    if daemon.monitor.is_snapshot_due(now) {
        let counts = daemon.counts();
        daemon.monitor.begin_snapshot(now, view, counts);
    }
    let monitor_has_work = daemon.monitor.watch(now, view);
    if let Some(unfinished) = daemon.status_jobs.pop_front().and_then(|job| job.proceed(view, now)) {
        daemon.status_jobs.push_front(unfinished);
    }
    let is_hurried = view.is_hurried(now) || daemon.prober.needs_polling(now);

    let due = daemon
        .engine
        .deadline()
        .into_iter()
        .chain(writers_due.into_iter().flatten())
        .chain(nat_due)
        .chain(diagnosis_due)
        .fold(services_due, Time::min);
    if due <= now || monitor_has_work || !daemon.status_jobs.is_empty() {
        return Pace::AtOnce;
    }
    let gap = now - daemon.turned_at;
    daemon.turned_at = now;
    if is_hurried {
        return Pace::By(now + HURRIED_REST);
    }
    let rest = REST.min(gap * CLUMP / probes_sent.max(1) + SHORTEST_REST);
    Pace::By(due.max(now + rest))
}

fn receive(daemon: &mut Daemon) {
    daemon.prober.receive(|time, event| {
        if matches!(event, Event::Probe(ProbeEvent::RepliesDropped | ProbeEvent::LocalChange)) {
            daemon.traceroutes.void_pending();
            daemon.capacities.void_pending(time);
        }
        daemon.engine.handle(time, event);
    });
}

/// Gives traces and packet trains their turn, and tells when the next is due. Every finished trace passes here.
fn step_diagnosis(daemon: &mut Daemon, now: Time) -> Option<Time> {
    let replies = daemon.prober.take_flow_replies();
    for trace in daemon.traceroutes.step(now, &replies, &mut daemon.engine, &mut daemon.prober) {
        journal::traced(&trace);
        daemon.monitor.on_traceroute(trace);
    }
    if let Some(capacity) = daemon.capacities.step(now, &replies, &mut daemon.engine, &mut daemon.prober) {
        journal::measured(&capacity);
    }
    daemon.traceroutes.deadline(now).into_iter().chain(daemon.capacities.deadline(now)).min()
}

/// Gives each service that feeds the engine its turn, and tells when the next is due.
fn step_services(daemon: &mut Daemon, now: Time) -> Time {
    if daemon.orders.expire(now) {
        daemon.orders.apply(now, &mut daemon.engine);
        daemon.save(now, None);
    }
    if now >= daemon.saved_at + SAVE_INTERVAL && !daemon.load_sampler.meters.is_empty() {
        daemon.save(now, None);
    }
    let Daemon { engine, traffic, prober, .. } = daemon;
    let traffic_due = traffic.as_mut().map(|traffic| traffic.step(now, engine, prober));
    let load_due = daemon.load_sampler.step(now, engine, traffic.as_ref().map(|service| &service.traffic));
    let peers_due = daemon.peers.step(now, engine);
    let prices_due = daemon.prices.step(now, engine.view());
    [traffic_due, peers_due, prices_due, daemon.orders.next_expiry()].into_iter().flatten().fold(load_due, Time::min)
}

/// Tells how many probes were sent.
fn carry_out_actions(daemon: &mut Daemon) -> u32 {
    let mut probes_sent = 0;
    while probes_sent < PROBE_BATCH
        && let Some(action) = daemon.engine.next_action(daemon.clock.now())
    {
        probes_sent += u32::from(matches!(action, Action::SendProbe(..)));
        carry_out(daemon, action);
    }
    probes_sent
}

fn carry_out(daemon: &mut Daemon, action: Action) {
    let view = daemon.engine.view();
    match action {
        Action::SendProbe(probe, options) => {
            if let Err(error) = daemon.prober.send(&probe, &options) {
                daemon.links.on_send_error(daemon.clock.now(), view.config(), &probe, &error);
                let failed = ProbeEvent::SendFailed(probe.id);
                daemon.handle(if options.is_for_contest { Event::ContestProbe(failed) } else { Event::Probe(failed) });
            }
        }
        // Ordinary traffic that cannot be sent is lost too, so an error counts as silence.
        Action::SendCheck(check, dscp, next_hop) => _ = daemon.prober.send_check(&check, dscp, next_hop),
        Action::SendHealthProbe(probe) => {
            if daemon.prober.send_health_probe(&probe).is_err() {
                daemon.handle(Event::HealthProbeFailed(probe.id));
            }
        }
        Action::PermitProbe => {
            if let Some(traffic) = &mut daemon.traffic {
                traffic.on_permit();
            }
        }
        Action::ChangeRoute(router, change) => {
            if daemon.log.follows(change.prefix) {
                journal::route_changed(view.config(), router, &change);
            }
            daemon.routers.change_route(router, change);
        }
        Action::Signal(router, signal) => daemon.routers.signal(router, signal),
        Action::DropRouter(router) => daemon.routers.drop_session(router),
        Action::MarkClasses(routes) => daemon.classes.set(view.config(), routes),
        Action::MarkTrials(routes) => daemon.trials.set(view.config(), routes),
        Action::MarkDetours(routes) => daemon.detours.set(view.config(), routes),
        Action::AskKernel(prefixes) => daemon.survey.ask(view, prefixes),
        Action::Balance(job) => {
            let events = daemon.events.clone();
            tokio::task::spawn_blocking(move || events.blocking_send(Event::Balanced(Box::new(job.solve()))).is_ok());
        }
        Action::Record(sample) => {
            daemon.recorder.add(&sample, view);
            daemon.monitor.on_sample(view, &sample);
        }
        Action::RecordTraffic(record) => daemon.recorder.add_traffic(&record, view),
        Action::Report(notice) => {
            daemon.recorder.on_notice(&notice, view);
            journal::report(view, &notice);
            daemon.monitor.on_notice(view, &notice);
            daemon.traceroutes.on_notice(daemon.clock.now(), &notice, view, &mut daemon.prober);
            daemon.nat.hurry();
            daemon.has_unsaved_changes |=
                matches!(&notice, Notice::Inbound(news) if matches!(**news, InboundNotice::Changed(_)));
        }
    }
}
