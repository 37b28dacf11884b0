//! What the daemon says of destinations: one sentence an event, with the same facts as fields.

use std::time::Duration;

use ipnet::IpNet;
use tracing::{info, warn};

use crate::base::units::{DestinationId, LinkId};
use crate::config::{Config, Mode};
use crate::engine::control::{Move, Reason};
use crate::engine::steer::verify::Failure;
use crate::engine::steer::{Engine, Obstacle};

pub fn started(config: &Config) {
    let (mode, links, destinations) = (config.mode, config.links.len(), config.destinations.len());
    let caveat = if mode == Mode::Observe { "; nothing is announced until mode = \"enforce\"" } else { "" };
    let version = env!("CARGO_PKG_VERSION");
    info!(%mode, links, destinations, "routepilot {version} started in {mode} mode with {links} links and {destinations} destinations{caveat}");
}

pub fn moved(engine: &Engine, moved: &Move, capped: Option<Obstacle>) {
    let name = |link: Option<LinkId>| link.map_or("BGP's choice", |link| engine.config.link_name(link));
    let (prefix, from, to) = (engine.entry(moved.destination).prefix, name(moved.from), name(moved.to));
    let class = engine.entry(moved.destination).class_name();
    let traffic = traffic(prefix, class);
    let (reason, why) = (moved.reason.code(), moved.explain(from, to));
    let [from_rtt_ms, to_rtt_ms] = [moved.from_quality, moved.to_quality].map(|quality| quality?.rtt.finite());
    let [from_loss, to_loss] = [moved.from_quality, moved.to_quality].map(|quality| Some(quality?.loss.observed().0));
    if let Some(cap) = capped {
        warn!(%prefix, class, from, to, reason, obstacle = cap.code(), "cannot move {traffic} from {from} to {to} yet, as {cap}: {why}");
        return;
    }
    let verb = match (engine.config.mode, moved.reason) {
        (Mode::Enforce, _) => "moved",
        (Mode::Observe, Reason::Stale) => "would release",
        (Mode::Observe, _) => "would move",
    };
    info!(%prefix, class, from, to, reason, from_rtt_ms, to_rtt_ms, from_loss, to_loss, "{verb} {traffic} from {from} to {to}: {why}");
}

pub fn undone(engine: &Engine, id: DestinationId, link: LinkId, failure: Failure, hold: Duration) {
    let (prefix, class) = (engine.entry(id).prefix, engine.entry(id).class_name());
    let (traffic, link) = (traffic(prefix, class), engine.config.link_name(link));
    let (cause, hold_seconds, hold) = (failure.code(), hold.as_secs(), humantime::format_duration(hold));
    warn!(%prefix, class, link, cause, hold_seconds, "undid the move of {traffic} to {link}: {failure}; it is not tried again for {hold}");
}

fn traffic(prefix: IpNet, class: Option<&str>) -> String {
    class.map_or_else(|| prefix.to_string(), |class| format!("class {class} of {prefix}"))
}

pub fn obstructed(prefix: IpNet, obstacle: Option<Obstacle>) {
    match obstacle {
        Some(obstacle) => warn!(%prefix, obstacle = obstacle.code(), "cannot steer {prefix}: {obstacle}"),
        None => info!(%prefix, "{prefix} can be steered again"),
    }
}
