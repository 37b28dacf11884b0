//! One-way delay from STAMP replies (Yannuzzi et al., "An Incremental QoS Routing Framework for
//! Multihomed Stub AS", 4.A.2).
//!
//! A reply parts its RTT into a way out and a way back, both shifted by the clocks' offset, one up
//! and one down. Policies judge a path by the RTT that it would have if its replies took the fastest
//! link's way back. The offset cancels in that sum, and links differ in it only by their way out.

use std::time::Duration;

use smallvec::SmallVec;

use super::window::Quality;
use crate::base::units::{LinkId, Millis};

/// How far figures may contradict each other before a clock is blamed.
const TOLERANCE: f64 = 1.0;

/// What a STAMP reply says of its probe's way out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamps {
    /// The far clock when it arrived, less ours when it left.
    pub transit: Millis,
    /// Both clocks are said to be synchronised.
    pub synchronised: bool,
}

/// The medians of one path's window, by direction.
#[derive(Clone, Copy, Debug)]
pub struct OneWayMedians {
    pub forward: Millis,
    pub quartiles: [Millis; 2],
    pub back: Millis,
    /// Both of the way out.
    pub jitter: Millis,
    pub scatter: Millis,
}

/// A path's figures without its own way back. Milliseconds, stored small.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OneWay {
    rtt: f32,
    jitter: f32,
    scatter: f32,
    delay: f32,
    /// Otherwise `delay` is half the RTT.
    pub synchronised: bool,
}

impl Quality {
    /// The figures that decisions rest on.
    pub fn judged(self) -> Self {
        let Some(OneWay { rtt, jitter, scatter, .. }) = self.one_way else { return self };
        let [rtt, jitter, scatter] = [rtt, jitter, scatter].map(|figure| Millis(figure.into()));
        Self { rtt, jitter, scatter, ..self }
    }

    /// As if its way out were shorter by `gain`.
    pub fn faster_by(self, gain: Millis) -> Self {
        let less = |way: OneWay| OneWay { rtt: way.rtt - gain.0 as f32, delay: way.delay - gain.0 as f32, ..way };
        Self { rtt: Millis(self.rtt.0 - gain.0), one_way: self.one_way.map(less), ..self }
    }

    /// Measured where the clocks are synchronised, and otherwise half the RTT.
    pub fn one_way_delay(&self) -> Millis {
        Millis(self.one_way.map_or(self.rtt.0 / 2.0, |way| way.delay.into()))
    }

    pub fn is_synchronised(&self) -> bool {
        self.one_way.is_some_and(|way| way.synchronised)
    }
}

/// How the far clock stands to ours.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clocks {
    Synchronised,
    /// The measurements allow it, but one of the clocks does not claim it.
    Unconfirmed,
    /// The far one is ahead by about this much.
    Apart(Millis),
    /// No offset explains the far site's timestamps, so RTTs decide.
    Implausible,
}

/// What is known of one destination's far end.
#[derive(Debug, Default)]
pub struct FarEnd {
    /// The first transit since a clock last stepped. Windows hold transits relative to it.
    origin: f64,
    /// The last transit and its RTT.
    last: Option<(f64, f64)>,
    claims_synchrony: bool,
    /// The far site's own median transits.
    reported: SmallVec<[(LinkId, Millis); 2]>,
    pub clocks: Option<Clocks>,
}

impl FarEnd {
    /// The forward delay for a window, and whether those before it still compare with it.
    pub fn read(&mut self, stamps: Stamps, rtt: Duration) -> (Millis, bool) {
        let transit = stamps.transit.0;
        let rtt = Millis::from(rtt).0;
        // Each way out lies between zero and its RTT.
        let fits = |(last, last_rtt): (f64, f64)| (-last_rtt - TOLERANCE..=rtt + TOLERANCE).contains(&(transit - last));
        let continues = self.last.is_some_and(fits);
        self.last = Some((transit, rtt));
        if !continues {
            self.origin = transit;
        }
        self.claims_synchrony = stamps.synchronised;
        (Millis(transit - self.origin), continues)
    }

    pub fn set_reported(&mut self, link: LinkId, transit: Option<Millis>) {
        self.reported.retain(|(other, _)| *other != link);
        self.reported.extend(transit.map(|transit| (link, transit)));
    }

    /// Takes the paths that have a median RTT, and gives each its one-way figures, or none at all.
    pub fn judge(&mut self, paths: &mut [(LinkId, Option<OneWayMedians>, &mut Quality)]) {
        for (.., quality) in paths.iter_mut() {
            quality.one_way = None;
        }
        let medians = paths.iter().map(|(link, medians, _)| medians.map(|medians| self.with_report(*link, medians)));
        let Some(medians) = medians.collect::<Option<SmallVec<[OneWayMedians; 4]>>>() else {
            self.clocks = Some(Clocks::Implausible);
            return;
        };
        if medians.is_empty() {
            return;
        }
        let least = |half: fn(&OneWayMedians) -> f64| medians.iter().map(half).fold(f64::INFINITY, f64::min);
        let forward = least(|medians| medians.forward.0);
        let back = least(|medians| medians.back.0);
        let clocks = self.compare_clocks(forward, back);
        self.clocks = Some(clocks);
        if clocks == Clocks::Implausible {
            return;
        }
        let synchronised = clocks == Clocks::Synchronised;
        for ((.., quality), medians) in paths.iter_mut().zip(medians) {
            let delay = if synchronised { medians.forward.0 + self.origin } else { quality.rtt.0 / 2.0 };
            quality.one_way = Some(OneWay {
                rtt: (medians.forward.0 + back).max(0.0) as f32,
                jitter: medians.jitter.0 as f32,
                scatter: medians.scatter.0 as f32,
                delay: delay.max(0.0) as f32,
                synchronised,
            });
        }
    }

    /// What the shortest way out and the shortest way back say of the clocks.
    fn compare_clocks(&self, forward: f64, back: f64) -> Clocks {
        let shown_forward = forward + self.origin;
        let shown_back = back - self.origin;
        if forward + back < -TOLERANCE {
            Clocks::Implausible
        } else if shown_forward.min(shown_back) < -TOLERANCE {
            Clocks::Apart(Millis((shown_forward - shown_back) / 2.0))
        } else if self.claims_synchrony {
            Clocks::Synchronised
        } else {
            Clocks::Unconfirmed
        }
    }

    /// The far site's median also covers the probes whose replies were lost. It counts as far as
    /// the replies that we did get bear it out.
    fn with_report(&self, link: LinkId, medians: OneWayMedians) -> OneWayMedians {
        let Some((_, reported)) = self.reported.iter().find(|(other, _)| *other == link) else { return medians };
        let [low, high] = medians.quartiles;
        OneWayMedians { forward: Millis((reported.0 - self.origin).clamp(low.0, high.0)), ..medians }
    }
}
