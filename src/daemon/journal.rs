//! What the daemon says of destinations: one sentence an event, with the same facts as fields.

use std::time::Duration;

use ipnet::IpNet;
use tracing::{debug, info, warn};

use crate::api::capacity::Capacity;
use crate::api::status;
use crate::api::traceroute::Traceroute;
use crate::base::units::{LinkId, RouterId};
use crate::config::{Config, Mode};
use crate::engine::control::{Move, Reason, TrialResult};
use crate::engine::exchange::MemberChange;
use crate::engine::health::OutageNews;
use crate::engine::inbound::{self, InboundNotice, Step};
use crate::engine::incidents::{Incident, LISTED_MOVES};
use crate::engine::passive::{Conclusion, Outcome, Question};
use crate::engine::routes::Preference;
use crate::engine::steering::{Obstacle, RouteChange};
use crate::engine::verify::Failure;
use crate::engine::{DestinationView, Notice, View};

pub fn started(config: &Config) {
    let mode = config.mode;
    let links = config.links.len();
    let destinations = config.destinations.len();
    let caveat = if mode == Mode::Observe { "; nothing is announced until mode = \"enforce\"" } else { "" };
    let version = env!("CARGO_PKG_VERSION");
    info!(%mode, links, destinations, "routepilot {version} started in {mode} mode with {links} links and {destinations} destinations{caveat}");
}

pub fn report(view: View<'_>, notice: &Notice) {
    match *notice {
        Notice::Moved(ref decision, cap) => moved(view, decision, cap),
        Notice::MemberChanged(ref change) => member_changed(view, change),
        Notice::Incident(found) => incident(view.config(), found),
        Notice::Outage(news) => outage(view, news),
        Notice::Inbound(ref news) => inbound(view.config(), news),
        Notice::Obstructed(id, obstacle) => obstructed(view.destination(id).prefix(), obstacle),
        Notice::OwnLoad(id) => own_load(view.destination(id)),
        Notice::TrialStarted { destination, question, home, link } => {
            trial_started(view.destination(destination), question, home, link)
        }
        Notice::TrialEnded(id, ref conclusion) => trial_ended(view.destination(id), conclusion),
        Notice::Undone { destination, link, failure, hold } => {
            undone(view.destination(destination), view.config().link_name(link), failure, hold)
        }
    }
}

fn moved(view: View<'_>, moved: &Move, cap: Option<Obstacle>) {
    let traffic = view.destination(moved.destination);
    let prefix = traffic.prefix();
    let class = traffic.class_name();
    let name = |link: Option<LinkId>| link.map_or("BGP's choice", |link| view.config().link_name(link));
    let [from, to] = [moved.from, moved.to].map(name);
    let reason = moved.reason.code();
    let why = moved.explain(from, to);
    let [old, new] =
        [moved.from, moved.to].map(|link| link.map_or(name(None).to_owned(), |link| traffic.describe_path(link)));
    if let Some(cap) = cap {
        warn!(%prefix, class, from, to, reason, obstacle = cap.code(), "cannot move {traffic} from {old} to {new} yet, as {cap}: {why}");
        return;
    }
    let [from_rtt_ms, to_rtt_ms] = [moved.from_quality, moved.to_quality].map(|quality| quality?.rtt.finite());
    let [from_loss, to_loss] = [moved.from_quality, moved.to_quality].map(|quality| Some(quality?.loss.observed().0));
    let verb = match (view.config().mode, moved.reason) {
        (Mode::Enforce, _) => "moved",
        (Mode::Observe, Reason::Stale) => "would release",
        (Mode::Observe, _) => "would move",
    };
    if view.is_told_by_incident(moved) {
        debug!(%prefix, class, from, to, reason, "{verb} {traffic} from {old} to {new}: {why}");
        return;
    }
    info!(%prefix, class, from, to, reason, from_rtt_ms, to_rtt_ms, from_loss, to_loss, "{verb} {traffic} from {old} to {new}: {why}");
}

fn incident(config: &Config, Incident { link, asn, left, crossing, is_summary }: Incident) {
    let link = config.link_name(link);
    let verb = if config.mode == Mode::Enforce { "have left" } else { "would leave" };
    let unlisted = if left > LISTED_MOVES { format!("; only {LISTED_MOVES} moves are listed") } else { String::new() };
    let facts = format!("{left} of the {crossing} destinations that cross it {verb} the link{unlisted}");
    if is_summary {
        info!(link, asn, left, crossing, "in all, for the incident in AS{asn} by {link}: {facts}");
    } else {
        warn!(link, asn, left, crossing, "incident in AS{asn} by {link}: {facts}");
    }
}

fn outage(view: View<'_>, OutageNews { link: id, family, .. }: OutageNews) {
    let link = view.config().link_name(id);
    match status::Outage::of(view, id, family, None) {
        Some(outage) => warn!(link, %family, direction = outage.direction, "link {link}: {outage}"),
        None => info!(link, %family, "link {link}: the provider's {family} outage is over"),
    }
}

fn inbound(config: &Config, notice: &InboundNotice) {
    let sentence = notice.describe(config);
    let link = config.link_name(notice.link());
    match *notice {
        InboundNotice::Changed(change) => {
            info!(prefix = %change.prefix, link, step = Step::code(change.step), reason = change.reason.code(), "{sentence}");
        }
        InboundNotice::Held(change, obstacle @ inbound::Obstacle::Observing) => {
            info!(prefix = %change.prefix, link, step = Step::code(change.step), obstacle = obstacle.code(), "{sentence}");
        }
        InboundNotice::Held(change, obstacle) => {
            warn!(prefix = %change.prefix, link, step = Step::code(change.step), obstacle = obstacle.code(), "{sentence}");
        }
        InboundNotice::Measured { change, before, after } => {
            info!(prefix = %change.prefix, link, before_bps = before.0.whole(), after_bps = after.0.whole(), "{sentence}");
        }
        InboundNotice::Emptied(_) => info!(link, "{sentence}"),
        InboundNotice::Remains { .. } => warn!(link, "{sentence}"),
    }
}

fn member_changed(view: View<'_>, change: &MemberChange) {
    let prefix = view.destination(change.destination).prefix();
    let link = view.config().link_name(change.link);
    let MemberChange { from, to, .. } = change;
    info!(%prefix, link, member = %to.address, asn = to.asn, "the path of {prefix} by {link} is now member {to} instead of {from}: {}", change.explain());
}

fn own_load(traffic: DestinationView<'_>) {
    let Some(link) = traffic.measured().wanted() else { return };
    let link = traffic.config().link_name(link);
    warn!(
        prefix = %traffic.prefix(),
        class = traffic.class_name(),
        link,
        "{traffic} stays on {link}: the delay followed it there, so the site's own load fills the queue; shape the uplink"
    );
}

fn trial_started(traffic: DestinationView<'_>, question: Question, home: LinkId, link: LinkId) {
    let [home, link] = [home, link].map(|link| traffic.config().link_name(link));
    let why = match question {
        Question::Trouble => format!("its traffic by {home} is in trouble"),
        Question::Unprobed => "it answers no probe".to_owned(),
        Question::Recovered => format!("{link} may have recovered"),
    };
    let one_in = question.one_in();
    info!(prefix = %traffic.prefix(), link, %question, "trying {link} with one in {one_in} new connections to {traffic}, as {why}");
}

fn trial_ended(traffic: DestinationView<'_>, conclusion: &Conclusion) {
    let [home, link] = [conclusion.home, conclusion.link].map(|link| traffic.config().link_name(link));
    let outcome = conclusion.finding.outcome;
    let verdict = match outcome {
        Outcome::Better => "it did better",
        Outcome::Equal => "it did neither clearly better nor worse",
        Outcome::Slower => "it is slower",
        Outcome::Lossier => "it loses more",
        Outcome::Failing => "more connections failed by it",
        Outcome::Inconclusive => "there is no verdict",
    };
    let TrialResult { home: usual, tried } = conclusion.finding.result;
    info!(prefix = %traffic.prefix(), link, %outcome, "ended the trial of {link} for {traffic}: {verdict} ({link}: {tried}; {home}: {usual})");
}

fn undone(traffic: DestinationView<'_>, link: &str, failure: Failure, hold: Duration) {
    let verb = if failure.was_moved() { "undid" } else { "refused" };
    warn!(
        prefix = %traffic.prefix(),
        class = traffic.class_name(),
        link,
        cause = failure.code(),
        hold_seconds = hold.as_secs(),
        "{verb} the move of {traffic} to {link}: {failure}; it is not tried again for {}",
        humantime::format_duration(hold)
    );
}

fn obstructed(prefix: IpNet, obstacle: Option<Obstacle>) {
    match obstacle {
        Some(obstacle) => warn!(%prefix, obstacle = obstacle.code(), "cannot steer {prefix}: {obstacle}"),
        None => info!(%prefix, "{prefix} can be steered again"),
    }
}

pub fn traced(trace: &Traceroute) {
    let Traceroute { prefix, target, automatic, .. } = *trace;
    let findings: Vec<String> =
        trace.links.iter().map(|link| format!("by {}, {}", link.name(), link.summary())).collect();
    info!(%prefix, %target, automatic, "traced {prefix}: {}", findings.join("; "));
}

pub fn measured(capacity: &Capacity) {
    let Capacity { prefix, target, .. } = *capacity;
    let figures: Vec<String> =
        capacity.links.iter().map(|link| format!("{} by {}", link.figure(), link.link)).collect();
    let bytes_sent: u64 = capacity.links.iter().map(|link| link.bytes_sent).sum();
    info!(%prefix, %target, bytes_sent, "measured the capacity toward {prefix}: {}", figures.join(", "));
}

pub fn route_changed(config: &Config, router: RouterId, change: &RouteChange) {
    let prefix = change.prefix;
    let router = config.bgp.routers[router.index()].address;
    let by_kernel = config.kernel.steering.is_some();
    let Some(route) = &change.route else {
        if by_kernel {
            debug!(%prefix, "{prefix}: removing its kernel route");
        } else {
            debug!(%prefix, %router, "{prefix}: sending router {router} an UPDATE that withdraws the override");
        }
        return;
    };
    let link = config.link_name(route.link);
    if by_kernel {
        debug!(%prefix, link, "{prefix} by {link}: adding a kernel route");
        return;
    }
    let preference = match route.preference {
        Preference::LocalPref(value) => format!("LOCAL_PREF {value}"),
        Preference::Med(value) => format!("MED {value}"),
    };
    let next_hop = route.path.next_hop;
    debug!(%prefix, link, %router, "{prefix} by {link}: sending router {router} an UPDATE with next hop {next_hop} and {preference}");
}
