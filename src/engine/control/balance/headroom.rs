//! How full each link is, with every move counted from the moment that it is decided.

use std::time::Duration;

use crate::base::units::{BitRate, LinkId, Share, Time};

/// A move for performance fills a link only to this part of the threshold. The gap keeps the
/// balancer from having to undo it.
const FILL_LIMIT: f64 = 0.9;
/// A link's load has surged when it passes the threshold, or grows by this part of the ceiling between two readings.
const SURGE: f64 = 0.2;
/// A surge may build a queue, which makes another link look better to every destination at once. The
/// balancer gets this long to move just enough of them. As long again passes before it gets another.
const TIME_TO_RELIEVE: Duration = Duration::from_secs(30);
/// For this long after a surge, one low reading is not taken for room: the senders or the exporter may
/// only have paused. The highest reading of the last one or two times to relieve counts instead.
const WARY_AFTER_SURGE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    /// `None` without a known capacity: there is always room.
    ceiling: Option<BitRate>,
    /// The measured load less the forecasts: negative when they overstate it.
    background: BitRate,
    /// The forecasts of the destinations that want this link.
    booked: BitRate,
    /// At the last reading.
    utilization: Option<Share>,
    surged_at: Option<Time>,
    /// The highest readings before and since `peaks_turned_at`.
    peaks: [f64; 2],
    peaks_turned_at: Time,
}

#[derive(Debug, Default)]
pub struct LinkHeadroom {
    accounts: [Account; LinkId::LIMIT],
    pub threshold: Share,
}

impl LinkHeadroom {
    pub fn set(&mut self, link: LinkId, ceiling: Option<BitRate>, background: BitRate) {
        let account = &mut self.accounts[link.index()];
        *account = Account { ceiling, background, ..*account };
    }

    /// A negative rate releases a booking.
    pub fn book(&mut self, link: LinkId, rate: BitRate) {
        self.accounts[link.index()].booked.0 += rate.0;
    }

    /// Call it once a reading has been set and booked.
    pub fn note_reading(&mut self, now: Time, link: LinkId) {
        let utilization = self.utilization(link, BitRate(0.0));
        let account = &mut self.accounts[link.index()];
        if now - account.peaks_turned_at >= TIME_TO_RELIEVE {
            account.peaks = [account.peaks[1], 0.0];
            account.peaks_turned_at = now;
        }
        account.peaks[1] = account.peaks[1].max(utilization.0);
        let Some(before) = account.utilization.replace(utilization) else { return };
        let has_surged =
            utilization.0 - before.0 >= SURGE || (before <= self.threshold && utilization > self.threshold);
        if has_surged && account.surged_at.is_none_or(|at| now - at >= 2 * TIME_TO_RELIEVE) {
            account.surged_at = Some(now);
        }
    }

    /// Until when a path that is merely faster takes no traffic off the link.
    pub fn awaits_relief(&self, now: Time, link: LinkId) -> Option<Time> {
        self.accounts[link.index()].surged_at.map(|at| at + TIME_TO_RELIEVE).filter(|until| now < *until)
    }

    /// How far the last reading of a link that has surged is below its recent ones.
    pub fn dip(&self, now: Time, link: LinkId) -> BitRate {
        let account = &self.accounts[link.index()];
        let is_wary = account.surged_at.is_some_and(|at| now - at < WARY_AFTER_SURGE);
        let Some((latest, ceiling)) = account.utilization.zip(account.ceiling).filter(|_| is_wary) else {
            return BitRate(0.0);
        };
        BitRate((account.peaks[0].max(account.peaks[1]) - latest.0) * ceiling.0)
    }

    pub fn ceiling(&self, link: LinkId) -> Option<BitRate> {
        self.accounts[link.index()].ceiling
    }

    pub fn background(&self, link: LinkId) -> BitRate {
        BitRate(self.accounts[link.index()].background.0.max(0.0))
    }

    pub fn load(&self, link: LinkId) -> BitRate {
        BitRate((self.background(link).0 + self.accounts[link.index()].booked.0).max(0.0))
    }

    /// With `extra` on top of the link's load.
    pub fn utilization(&self, link: LinkId, extra: BitRate) -> Share {
        Share(self.ceiling(link).map_or(0.0, |ceiling| (self.load(link).0 + extra.0) / ceiling.0.max(1.0)))
    }

    /// Forecasts that overstate the measured load keep traffic off a link, but drive none away.
    pub fn is_over_threshold(&self, link: LinkId) -> bool {
        let overstated = self.accounts[link.index()].background.0.min(0.0);
        self.utilization(link, BitRate(overstated)) > self.threshold
    }

    /// What the link can still take under the threshold; negative when it is over.
    pub fn spare(&self, link: LinkId) -> Option<BitRate> {
        self.ceiling(link).map(|ceiling| BitRate(ceiling.0 * self.threshold.0 - self.load(link).0))
    }

    pub fn fits(&self, link: LinkId, rate: BitRate) -> bool {
        self.utilization(link, rate) <= self.threshold
    }

    /// Whether `rate` may move by choice: there is room, or both links are over the threshold and
    /// even afterwards the new one is clearly the emptier.
    pub fn admits(&self, from: LinkId, to: LinkId, rate: BitRate) -> bool {
        self.utilization(to, rate).0 <= FILL_LIMIT * self.threshold.0.max(self.utilization(from, BitRate(0.0)).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forecasts_above_the_measured_load_bar_arrivals_but_strain_no_link() {
        let link = LinkId(0);
        let other = LinkId(1);
        let mut room = LinkHeadroom { threshold: Share(0.8), ..LinkHeadroom::default() };
        room.book(link, BitRate(84.0));
        room.set(link, Some(BitRate(100.0)), BitRate(67.0 - 84.0));
        assert!(!room.is_over_threshold(link) && !room.admits(other, link, BitRate(1.0)));
        room.set(link, Some(BitRate(100.0)), BitRate(81.0 - 84.0));
        assert!(room.is_over_threshold(link));
    }
}
