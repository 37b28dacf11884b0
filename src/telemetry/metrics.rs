//! Prometheus metrics. Labels name links, routers, peers, classes and fixed words, never destinations.
//!
//! The library writes label values as they are, which is safe as all those names are plain.

use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Troubles;
use super::recent::Recent;
use super::snapshot::{Link, Snapshot};
use crate::api::peers::{Peer, clock_word};
use crate::base::input::values::Keyword;
use crate::engine::control::Clocks;
use crate::engine::passive::Outcome;
use crate::net::flows::Trouble;

type Label = [(&'static str, String); 1];
type Gauges = Family<Label, Gauge<f64, std::sync::atomic::AtomicU64>>;
type Reading = fn(&Link) -> Option<f64>;

const BY_LINK: &[(&str, &str, Reading)] = &[
    ("link_up", "Whether the link has a carrier and not all its paths are down", |l| Some(l.is_up.into())),
    ("link_outage", "Whether the provider has failed as a whole, in either family", |l| Some(l.has_outage.into())),
    ("link_drained", "Whether the operator has drained the link", |l| Some(l.drained.into())),
    ("link_utilization_ratio", "Outbound load over the capacity", |l| Some(l.load?.0 / l.capacity?.0)),
    ("link_inbound_utilization_ratio", "Inbound load over the capacity", |l| Some(l.inbound_load?.0 / l.capacity?.0)),
    ("link_prefixes_withheld", "Own prefixes that are withheld from the link", |l| Some(l.withheld as f64)),
    ("link_prefixes_discouraged", "Own prefixes with prepends or communities", |l| Some(l.discouraged as f64)),
    ("link_paths_up", "Destinations that answer by the link", |l| Some(l.paths_up.into())),
    ("link_paths_down", "Destinations that are down by the link", |l| Some(l.paths_down.into())),
    ("link_destinations", "Destinations that the link carries", |l| Some(l.carried.into())),
    ("link_rtt_seconds", "Mean of the paths' median RTTs", |l| Some(l.figures.rtt.value()? / 1e3)),
    ("link_loss_ratio", "Mean of the paths' loss", |l| l.figures.loss.value()),
    ("link_within_bounds_ratio", "Share of the paths that meet their policy", |l| l.figures.within_bounds.value()),
    ("link_gain_seconds", "Mean RTT saved over plain BGP", |l| Some(l.figures.gain.value()? / 1e3)),
    ("link_traffic_rtt_seconds", "Mean of the paths' RTTs in TCP traffic", |l| Some(l.traffic.rtt.value()? / 1e3)),
    ("link_traffic_resent_ratio", "Mean of the paths' shares of data sent again", |l| l.traffic.resent.value()),
    ("link_traffic_unanswered_ratio", "Mean of the paths' shares of unanswered SYNs", |l| l.traffic.unanswered.value()),
    ("link_paths_shunned", "Destinations whose traffic left the link after a trial", |l| Some(l.paths_shunned.into())),
    ("link_load_bytes_per_second", "Outbound load", |l| l.meter.load_bps.map(bytes)),
    ("link_inbound_bytes_per_second", "Inbound load", |l| l.meter.inbound_bps.map(bytes)),
    ("link_capacity_bytes_per_second", "The configured capacity", |l| l.meter.capacity_bps.map(bytes)),
    ("link_commit_bytes_per_second", "The configured commit", |l| l.meter.commit_bps.map(bytes)),
    ("link_billed_bytes_per_second", "The rate that the month is billed at so far", |l| l.meter.billed_bps.map(bytes)),
    ("link_free_intervals", "Intervals that may still pass the commit", |l| l.meter.free_intervals.map(f64::from)),
    ("link_price_session_up", "Whether the provider's COOP server is connected", |l| {
        l.has_price_session.map(f64::from)
    }),
    ("link_price_ratio", "Mean of the provider's quotes, from 0 to 1", |l| l.quote.value()),
    ("link_exchange_members", "Members that stand for some destination", |l| Some(l.members.as_ref()?.len() as f64)),
];

/// Prometheus counts in bytes.
fn bytes(bits: u64) -> f64 {
    bits as f64 / 8.0
}

fn gauges<'a>(label: &'static str, values: impl Iterator<Item = (&'a String, Option<f64>)>) -> Gauges {
    let family = Gauges::default();
    for (name, value) in values.filter_map(|(name, value)| Some((name, value?))) {
        family.get_or_create(&[(label, name.clone())]).set(value);
    }
    family
}

fn register_links(registry: &mut Registry, now: &Snapshot) {
    let by_link = |read: &dyn Fn(&Link) -> Option<f64>| gauges("link", now.links.iter().map(|l| (&l.name, read(l))));
    for (name, help, read) in BY_LINK {
        registry.register(*name, *help, by_link(read));
    }
    let best = by_link(&|link| now.share(link.best_weight));
    registry.register("link_best_ratio", "Share of the traffic for which the link has the best path", best);
    let carried = by_link(&|link| now.share(link.carried_weight));
    registry.register("link_carried_ratio", "Share of the destinations' traffic that the link carries", carried);
    let classes = Family::<[(&str, String); 2], Gauge>::default();
    for link in &now.links {
        for (class, count) in &link.classes {
            classes.get_or_create(&[("link", link.name.clone()), ("class", class.clone())]).set((*count).into());
        }
    }
    registry.register("class_destinations", "Destinations whose traffic of the class the link carries", classes);
}

fn register_peers(registry: &mut Registry, peers: &[Peer]) {
    let by_peer = |read: fn(&Peer) -> Option<f64>| gauges("peer", peers.iter().map(|peer| (&peer.name, read(peer))));
    let sessions = by_peer(|peer| Some(peer.session.as_ref()?.is_established().into()));
    registry.register("peer_session_up", "Whether the session with the cooperating site is established", sessions);
    let clocks = by_peer(|peer| Some((peer.clocks == clock_word(Some(Clocks::Synchronised))).into()));
    registry.register("peer_clocks_synchronised", "Whether one-way delays toward it can be trusted", clocks);
}

pub(super) fn render(now: &Snapshot, recent: &Recent, troubles: &Troubles) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("routepilot");
    for (name, help, value) in [
        ("enforcing", "1 in enforce mode, 0 in observe mode", f64::from(now.enforcing)),
        ("destinations", "Destinations being measured", now.prefixes.len() as f64),
        ("destinations_unsteerable", "Destinations that have an obstacle", now.unsteerable.into()),
        ("destinations_probed_less", "Destinations whose traffic is busy and healthy", now.probed_less.into()),
        ("classes_steered", "Classes of destinations that are marked for a link", now.classes_steered.into()),
        ("trials_running", "Trials that are under way", now.trials_running as f64),
        ("paths_held_down", "Paths that are held down after a move was undone", now.held_down as f64),
        ("inbound_steps_held", "Inbound steps that are called for but not taken", now.inbound_held as f64),
        ("inbound_unsteerable", "Own prefixes for which no signal can be sent", now.inbound_unsteerable as f64),
        ("overrides", "Overrides in force", now.overrides as f64),
        ("longest_turn_seconds", "The longest that any work has held up the loop", now.daemon.longest_turn.ms / 1e3),
        ("snapshot_age_seconds", "Age of these figures", now.taken.elapsed().as_secs_f64()),
        ("history_failing", "Whether the history cannot be written", troubles.history_failing.load(Relaxed).into()),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    register_links(&mut registry, now);
    register_peers(&mut registry, &now.daemon.peers);
    let sessions = Gauges::default();
    for (router, up) in &now.routers {
        sessions.get_or_create(&[("router", router.to_string())]).set(f64::from(*up));
    }
    registry.register("session_up", "Whether the BGP session is established", sessions);

    let alarms = ConstCounter::new(now.passive.alarms);
    registry.register("traffic_alarms", "Times that troubled flows started the failure detector", alarms);

    let mut count = |name: &str, help: &str, label: &'static str, values: &[(&str, u64)]| {
        let family = Family::<Label, Counter>::default();
        for (word, value) in values {
            family.get_or_create(&[(label, (*word).to_owned())]).inc_by(*value);
        }
        registry.register(name, help, family);
    };
    let probes = now.probes;
    let moves = Vec::from_iter(recent.moves.clone());
    let fates = [("answered", probes.answered), ("lost", probes.lost), ("void", probes.void)];
    let commands =
        [("failed", troubles.commands_failed.load(Relaxed)), ("dropped", troubles.commands_dropped.load(Relaxed))];
    count("moves", "Decisions to change link", "reason", &moves);
    count("moves_undone", "Moves that failed their check", "cause", &now.undone);
    count("inbound_changes", "Changes of what a provider is told", "reason", &now.inbound_changes);
    count("probes", "Probes that have ended", "outcome", &fates);
    let trials = Vec::from_iter(Outcome::ALL.map(Keyword::word).into_iter().zip(now.passive.trials));
    count("trials", "Trials that have ended", "outcome", &trials);
    count("event_command_errors", "Events that the command did not handle", "cause", &commands);
    if let Some(flows) = now.daemon.flows {
        let troubles = Trouble::ALL.map(|trouble| (trouble.name(), flows.count(trouble)));
        let records = [("counted", flows.records), ("discarded", flows.discarded)];
        count("flow_records", "Flow records that were read", "outcome", &records);
        count("flow_errors", "What exporters sent that could not be used", "cause", &troubles);
    }
    if let Some(capture) = now.daemon.capture {
        let packets = [("read", capture.packets), ("dropped", capture.dropped)];
        let refusals = [("flows", capture.over_flow_limit), ("observations", capture.observations_dropped)];
        count("capture_packets", "Packets that passed the capture's filter", "outcome", &packets);
        count("capture_over_limit", "Segments and observations that a limit kept out", "limit", &refusals);
        registry.register("capture_share_ratio", "Share of the flows that is watched", ConstGauge::new(capture.share));
        registry.register("capture_flows", "Connections being followed", ConstGauge::new(capture.flows as f64));
    }
    let mut text = String::new();
    encode(&mut text, &registry)?;
    Ok(classic(&text))
}

/// OpenMetrics names a counter's family without `_total`. The classic text format, which every
/// scraper and `promtool` read, wants it there.
fn classic(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(text.to_owned(), |text, name| text.replace(&format!(" {name} "), &format!(" {name}_total ")))
}
