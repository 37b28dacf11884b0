//! Runs the capture, and keeps it pointed at the links' interfaces as they come and go.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tracing::{info, warn};

use super::traffic::TrafficService;
use crate::api::status::{self, Unwatched};
use crate::base::clock::Clock;
use crate::base::units::Time;
use crate::config::{Config, Passive};
use crate::engine::{Engine, Event};
use crate::net::capture::{Batch, Capture, Counters, Settings, Tap, find_taps, needs_neighbours};
use crate::net::kernel::LinkStatus;
use crate::net::kernel::inspect::Inspector;

/// How often mirror ports and the gateways' MAC addresses are looked up. The links' own interfaces tell of changes.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// What the taps follow from.
#[derive(Clone)]
struct Site {
    config: Arc<Config>,
    /// By link.
    gateways: Vec<Vec<IpAddr>>,
}

/// The capture and its task end when this is dropped.
pub struct CaptureService {
    capture: Capture,
    site: watch::Sender<Site>,
    unwatched: watch::Receiver<Vec<Unwatched>>,
}

impl CaptureService {
    /// `None` without `[passive]`.
    pub fn start(config: &Arc<Config>, clock: Clock) -> anyhow::Result<Option<Self>> {
        let Some(passive) = &config.passive else { return Ok(None) };
        let capture = Capture::start(settings(passive, Vec::new()), clock).map_err(explain)?;
        let (site, sites) = watch::channel(Site { config: Arc::clone(config), gateways: Vec::new() });
        let (report, unwatched) = watch::channel(Vec::new());
        tokio::spawn(follow(Inspector::open()?, sites, capture.settings(), report));
        Ok(Some(Self { capture, site, unwatched }))
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        self.site.send_modify(|site| site.config = config);
    }

    pub fn on_link_status(&self, statuses: &[LinkStatus]) {
        self.site.send_modify(|site| site.gateways = statuses.iter().map(|status| status.gateways.clone()).collect());
    }

    pub async fn next_batch(&mut self) -> Option<Batch> {
        self.capture.batches.recv().await
    }

    pub fn counters(&self) -> Counters {
        self.capture.counters()
    }

    /// `traffic` is left out if its volumes come from exporters.
    pub fn summary(&self, traffic: Option<&TrafficService>) -> status::Capture {
        status::Capture {
            counters: self.capture.counters(),
            unwatched: self.unwatched.borrow().clone(),
            volumes: traffic.map(TrafficService::summary),
        }
    }
}

pub fn hand_over(now: Time, batch: Batch, engine: &mut Engine, traffic: Option<&mut TrafficService>) {
    if let Some(service) = traffic {
        for sent in batch.volumes {
            service.traffic.count(now, sent, engine.view());
        }
    }
    if !batch.observations.is_empty() {
        engine.handle(now, Event::Observed(batch.observations));
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    anyhow::anyhow!(
        "cannot capture for [passive]: {error}; that takes CAP_NET_RAW, and AF_PACKET in the unit's RestrictAddressFamilies"
    )
}

fn settings(passive: &Passive, taps: Vec<Tap>) -> Settings {
    Settings { taps, max_cpu: passive.max_cpu, max_flows: passive.max_flows, counts_volumes: passive.volumes.is_some() }
}

async fn follow(
    kernel: Inspector,
    mut sites: watch::Receiver<Site>,
    capture: watch::Sender<Settings>,
    report: watch::Sender<Vec<Unwatched>>,
) {
    loop {
        let Site { config, gateways } = sites.borrow_and_update().clone();
        let Some(passive) = &config.passive else { return };
        // Without them, the links that need them are reported as unwatched.
        let neighbours = if needs_neighbours(&config) { kernel.neighbours().await.ok() } else { None };
        let (taps, missing) = find_taps(&config, &gateways, &neighbours.unwrap_or_default());
        let wanted = settings(passive, taps);
        if *capture.borrow() != wanted {
            capture.send_replace(wanted);
        }
        let unwatched = missing
            .into_iter()
            .map(|(link, cause)| Unwatched { link: config.link_name(link).to_owned(), problem: cause.to_string() });
        let before = report.send_replace(unwatched.collect());
        log_changes(&config, &before, &report.borrow());
        if let Ok(Err(_)) = tokio::time::timeout(LOOK_INTERVAL, sites.changed()).await {
            return;
        }
    }
}

fn log_changes(config: &Config, before: &[Unwatched], now: &[Unwatched]) {
    for Unwatched { link, problem } in now.iter().filter(|unwatched| !before.contains(unwatched)) {
        warn!(link, "the traffic of link {link} is not watched: {problem}");
    }
    for Unwatched { link, .. } in before {
        if now.iter().all(|unwatched| unwatched.link != *link) && config.find_link(link).is_ok() {
            info!(link, "the traffic of link {link} is being watched");
        }
    }
}
