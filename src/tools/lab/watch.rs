//! The daemon's capture, run by itself on a lab host, with all that it has observed.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;

use super::host::Host;
use crate::base::clock::Clock;
use crate::base::units::{LinkId, Share};
use crate::config::Passive;
use crate::engine::passive::observation::Observation;
use crate::net::capture::{Capture, Settings, Tap, Way};

/// Stops when dropped.
pub struct Watch {
    observations: Arc<Mutex<Vec<Observation>>>,
}

/// Observations summed up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub answered: u32,
    pub sent: u32,
    pub resent: u32,
    pub min_rtt: Option<Duration>,
    pub mean_rtt: Duration,
}

impl Watch {
    /// Each of `places` is an interface, and stands for the link of its position.
    pub fn start(host: &Host, places: &[(&str, Way)]) -> anyhow::Result<Self> {
        let mut capture = host.enter(|| {
            let mut taps = Vec::new();
            for (link, (name, way)) in LinkId::all(places.len()).zip(places) {
                let interface = NonZeroU32::new(nix::net::if_::if_nametoindex(*name)?).context("no interface")?;
                taps.push(Tap { link, interface, way: way.clone() });
            }
            let max_flows = Passive::default().max_flows;
            Ok(Capture::start(
                Settings { taps, max_cpu: Share(1.0), max_flows, counts_volumes: false },
                Clock::start(),
            )?)
        })?;
        let observations = Arc::<Mutex<Vec<Observation>>>::default();
        let shared = Arc::downgrade(&observations);
        std::thread::spawn(move || {
            while let Some(observations) = shared.upgrade() {
                while let Ok(batch) = capture.batches.try_recv() {
                    observations.lock().unwrap_or_else(PoisonError::into_inner).extend(batch.observations);
                }
                drop(observations);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        Ok(Self { observations })
    }

    pub fn totals(&self, link: LinkId, host: std::net::IpAddr) -> Totals {
        let observations = self.observations.lock().unwrap_or_else(PoisonError::into_inner);
        Totals::of(observations.iter().filter(|observation| observation.link == link && observation.host == host))
    }
}

impl Totals {
    pub fn of<'a>(observations: impl Iterator<Item = &'a Observation>) -> Self {
        let mut totals = Self::default();
        let mut samples = 0;
        let mut rtt_sum = Duration::ZERO;
        for Observation { seen, .. } in observations {
            totals.answered += u32::from(seen.answered);
            totals.sent += seen.sent;
            totals.resent += seen.resent;
            if let Some(rtt) = seen.rtt {
                totals.min_rtt = Some(totals.min_rtt.map_or(rtt.min, |least| least.min(rtt.min)));
                samples += rtt.count;
                rtt_sum += rtt.mean * rtt.count;
            }
        }
        Self { mean_rtt: rtt_sum / samples.max(1), ..totals }
    }
}
