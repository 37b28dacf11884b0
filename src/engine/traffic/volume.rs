//! The traffic toward one prefix: its rate by interval, its forecast, and how well that predicts
//! (Fonte, appendix A).

use std::net::IpAddr;
use std::time::Duration;

use smallvec::SmallVec;

use super::spread::Spread;
use crate::base::units::{BitRate, LinkId, Share, Time};
use crate::config::{Forecast, Volumes};
use crate::engine::control::LpEma;

/// The busiest hosts that are remembered. Only these are ever probed, so no prefix is swept.
const HOSTS: usize = 4;
/// The prediction error and the mean rate are over about this many intervals.
const MEMORY: f64 = 8.0;

#[derive(Debug, Default)]
pub struct Volume {
    /// Bytes not yet counted in an interval. A record tells of its flow only afterwards, so its
    /// bytes are played out over as long as the flow took, until about `until`.
    pending: f64,
    until: Time,
    last_bytes: f64,
    /// Bits a second, newest last.
    recent: SmallVec<[f32; 4]>,
    tracker: LpEma,
    forecast: f64,
    mean_rate: f64,
    mean_error: f64,
    intervals: u32,
    /// With their weights in bytes.
    hosts: SmallVec<[(IpAddr, f32); HOSTS]>,
    pub(super) spread: Spread,
    /// The link that BGP chose when the latest interval ended.
    pub bgp_exit: Option<LinkId>,
}

impl Volume {
    pub fn add(&mut self, now: Time, bytes: f64, duration: Duration) {
        let total = (self.pending + bytes).max(1.0);
        self.until = now + (self.until - now).mul_f64(self.pending / total) + duration.mul_f64(bytes / total);
        self.pending += bytes;
    }

    /// Keeps the heaviest in a fixed space: a newcomer wears the lightest down, and takes its place
    /// once that is spent.
    pub fn note_host(&mut self, address: IpAddr, bytes: u64) {
        let bytes = bytes as f32;
        if let Some((_, weight)) = self.hosts.iter_mut().find(|(host, _)| *host == address) {
            *weight += bytes;
        } else if self.hosts.len() < HOSTS {
            self.hosts.push((address, bytes));
        } else if let Some(lightest) = self.hosts.iter_mut().min_by(|a, b| a.1.total_cmp(&b.1)) {
            *lightest =
                if lightest.1 > bytes { (lightest.0, lightest.1 - bytes) } else { (address, bytes - lightest.1) };
        }
    }

    /// Ends the interval from `since` to `now`. `ours` is traffic that is not to count.
    pub fn close(&mut self, since: Time, now: Time, ours: BitRate, settings: &Volumes) {
        let span = (now - since).max(Duration::from_millis(1));
        // On average the bytes came halfway through, so that is where their playing out began.
        self.last_bytes = self.pending * span.div_duration_f64(span.max((self.until - since).saturating_sub(span / 2)));
        self.spread.age(Share(self.last_bytes / self.pending.max(1.0)));
        self.pending -= self.last_bytes;
        let rate = (self.last_bytes * 8.0 / span.as_secs_f64() - ours.0).max(0.0);

        self.intervals = self.intervals.saturating_add(1);
        self.mean_rate += (rate - self.mean_rate) / f64::from(self.intervals).min(MEMORY);
        if self.intervals > 1 {
            self.mean_error +=
                ((self.forecast - rate).abs() - self.mean_error) / f64::from(self.intervals - 1).min(MEMORY);
        }
        self.recent.push(rate as f32);
        let excess = self.recent.len().saturating_sub(settings.forecast_window);
        self.recent.drain(..excess);
        self.forecast = match settings.forecast {
            Forecast::LastValue => rate,
            Forecast::MovingAverage => {
                self.recent.iter().copied().map(f64::from).sum::<f64>() / self.recent.len() as f64
            }
            Forecast::LpEma => self.tracker.update(rate, settings.lpema_alpha),
        };
        for (_, weight) in &mut self.hosts {
            *weight /= 2.0;
        }
    }

    /// Each link with its part of the traffic.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, Share)> {
        self.spread.parts().filter_map(|(link, part)| Some((link.or(self.bgp_exit)?, part)))
    }

    pub fn forecast(&self) -> BitRate {
        BitRate(self.forecast)
    }

    pub fn last_bytes(&self) -> f64 {
        self.last_bytes
    }

    /// The mean prediction error over the mean rate; `None` before there have been two predictions.
    pub fn error(&self) -> Option<f64> {
        (self.intervals > 2).then(|| self.mean_error / self.mean_rate.max(1.0))
    }

    pub fn is_idle(&self) -> bool {
        self.pending < 1.0 && self.forecast < 1.0 && self.mean_rate < 100.0
    }

    /// Busiest first.
    pub fn hosts(&self) -> Vec<IpAddr> {
        let mut hosts = self.hosts.clone();
        hosts.sort_by(|a, b| b.1.total_cmp(&a.1));
        hosts.into_iter().map(|(host, _)| host).collect()
    }
}
