//! `routepilot check`.

use std::{fmt, io};

use serde::Serialize;

use super::{ConfigFile, Format};
use crate::api::rounded;
use crate::config::Config;

#[derive(Serialize)]
struct Summary {
    valid: bool,
    file: String,
    mode: String,
    routers: usize,
    links: usize,
    destinations: usize,
    /// Probes a second that the policies ask for.
    probe_rate: f64,
    warnings: Vec<String>,
}

pub fn run(file: &ConfigFile, format: Format) -> anyhow::Result<()> {
    let config = file.load()?;
    let rate = |d: &crate::config::Destination| {
        let policies = d.classes.iter().map(|class| &class.policy).chain([&d.policy]);
        let on_each_link: f64 = policies.map(|policy| policy.mean_gap().as_secs_f64().recip()).sum();
        config.links_for(d.prefix).iter().count() as f64 * on_each_link
    };
    let probe_rate = rounded(config.destinations.iter().map(rate).sum());
    format.print(&Summary {
        valid: true,
        file: file.path().display().to_string(),
        mode: config.mode.to_string(),
        routers: config.bgp.routers.len(),
        links: config.links.len(),
        destinations: config.destinations.len(),
        probe_rate,
        warnings: warnings(&config, probe_rate),
    })
}

fn warnings(config: &Config, probe_rate: f64) -> Vec<String> {
    let mut all = Vec::new();
    if config.destinations.is_empty() && config.discovery.is_none() {
        all.push(
            "there is nothing to steer: add a [[destination]], or [discovery] with [passive] or [flows]".to_owned(),
        );
    }
    if probe_rate > f64::from(config.probe.max_rate) {
        all.push(format!(
            "the policies ask for more than probe.max-rate = {}, so slots will be longer",
            config.probe.max_rate
        ));
    }
    if let Some(single) = config.destinations.iter().find(|d| config.links_for(d.prefix).iter().count() < 2) {
        all.push(format!("only one link has a gateway for {}, so it is measured but cannot move", single.prefix));
    }
    let listed = config.destinations.iter().map(|d| &d.classes).chain(config.discovery.iter().map(|d| &d.classes));
    for class in config.classes.iter().filter(|class| !listed.clone().any(|classes| classes.contains(class))) {
        all.push(format!("no destination lists class {} in its `classes`, so it is not steered", class.name));
    }
    for peer in config.peers.iter().filter(|peer| config.destinations.iter().all(|d| d.peer.as_ref() != Some(peer))) {
        all.push(format!("no destination has peer = \"{}\", so nothing is measured toward it", peer.name));
    }
    if config.passive.as_ref().is_some_and(|passive| passive.trials && !passive.mirrors.is_empty()) {
        all.push(
            "there will be no trials: with a mirror port the router is another box, and only it could mark connections"
                .to_owned(),
        );
    }
    let is_priced = config.links.iter().any(|link| link.coop.is_some());
    for policy in
        config.policies.iter().filter(|policy| is_priced && policy.price_weight > 0.0 && !policy.heeds_prices())
    {
        all.push(format!("policy {} ignores prices, for its `rank` or its `switch`", policy.name));
    }
    // A key may well be for the daemon's eyes alone.
    let is_denied = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    };
    let faults = config.key_files().filter_map(|file| file.load().err()).filter(|error| !is_denied(error));
    all.extend(faults.map(|error| format!("the daemon will not start: {error:#}")));
    all
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, mode, routers, links, destinations, probe_rate, .. } = self;
        writeln!(
            f,
            "{file} is valid: mode {mode}, routers {routers}, links {links}, destinations {destinations}, probes a second {probe_rate}"
        )?;
        for warning in &self.warnings {
            writeln!(f, "warning: {warning}")?;
        }
        Ok(())
    }
}
