//! `routepilot admit`: on-demand routing (Fonte, section 3.6.1). It answers, and reserves nothing.

use std::fmt;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::base::table::{Table, or_dash};
use crate::base::units::{BitRate, LinkId};
use crate::engine::{DestinationView, View};

#[derive(Debug, Serialize, Deserialize)]
pub struct Admission {
    prefix: IpNet,
    rate_bps: u64,
    admitted: bool,
    /// The link in use if it will do, or else the best that would.
    link: Option<String>,
    paths: Vec<Path>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Path {
    link: String,
    /// Offered, up, within the policy's bounds, and not drained.
    feasible: bool,
    /// Under the threshold, once the destination's present traffic is on it. Null without a capacity.
    room_bps: Option<u64>,
    /// Of the path's bottleneck, if `routepilot capacity` has measured it lately.
    path_capacity_bps: Option<u64>,
    path_capacity_age_seconds: Option<u64>,
}

/// A recent result of `routepilot capacity`.
#[derive(Clone, Copy)]
pub struct Measured {
    pub capacity: BitRate,
    pub age: Duration,
}

pub fn of(
    view: View<'_>,
    prefix: IpNet,
    rate: BitRate,
    measured: impl Fn(DestinationView<'_>, LinkId) -> Option<Measured>,
) -> anyhow::Result<Admission> {
    let destination = view
        .covering(prefix)
        .with_context(|| format!("{prefix} is in no destination, so its paths are not measured"))?;
    let is_feasible = |link: LinkId| {
        let is_available = destination.is_offered_by(link) || destination.bgp_best() == Some(link);
        is_available && destination.is_within_bounds(link) == Some(true) && !view.drained().contains(link)
    };
    let in_use = destination.measured().wanted().or(destination.bgp_best());
    let room = |link| {
        // A prefix moves whole, so another link must take its present traffic too.
        let arriving = if in_use == Some(link) { 0.0 } else { destination.measured().rate().0 };
        view.headroom().spare(link).map(|spare| BitRate(spare.0 - arriving))
    };
    // What others send through the bottleneck is not known, so it can only rule a path out.
    let passes_bottleneck = |link| {
        measured(destination, link).is_none_or(|path| path.capacity.0 >= destination.measured().rate().0 + rate.0)
    };
    let has_room = |link| room(link).is_none_or(|room| room >= rate) && passes_bottleneck(link);
    let able = destination.links().iter().filter(|link| is_feasible(*link) && has_room(*link));
    let cost = |link: &LinkId| if in_use == Some(*link) { 0.0 } else { destination.cost(*link) };
    let chosen = able.min_by(|a, b| cost(a).total_cmp(&cost(b)));
    let name = |link| view.config().link_name(link).to_owned();
    let path = |link| Path {
        link: name(link),
        feasible: is_feasible(link),
        room_bps: room(link).map(BitRate::whole),
        path_capacity_bps: measured(destination, link).map(|path| path.capacity.whole()),
        path_capacity_age_seconds: measured(destination, link).map(|path| path.age.as_secs()),
    };
    Ok(Admission {
        prefix: destination.prefix(),
        rate_bps: rate.whole(),
        admitted: chosen.is_some(),
        link: chosen.map(name),
        paths: destination.links().iter().map(path).collect(),
    })
}

impl fmt::Display for Admission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = self.prefix;
        let rate = BitRate(self.rate_bps as f64);
        match &self.link {
            Some(link) => writeln!(f, "Yes: {link} is feasible and has room for {rate} more to {prefix}.\n")?,
            None => writeln!(f, "No: no feasible path has room for {rate} more to {prefix}.\n")?,
        }
        let mut table = Table::new(&["LINK", "FEASIBLE", "ROOM"]);
        for path in &self.paths {
            table.row(&[
                &path.link,
                &if path.feasible { "yes" } else { "no" },
                &or_dash(path.room_bps.map(|bits| BitRate(bits as f64))),
            ]);
        }
        table.fmt(f)?;
        for path in &self.paths {
            if let Some((bits, seconds)) = path.path_capacity_bps.zip(path.path_capacity_age_seconds) {
                let capacity = BitRate(bits as f64);
                let age = humantime::format_duration(Duration::from_secs(seconds));
                writeln!(f, "\nThe path by {} carries {capacity} in all, as measured {age} ago.", path.link)?;
            }
        }
        Ok(())
    }
}
