//! One-way delay from STAMP replies (Yannuzzi et al., "An Incremental QoS Routing Framework for
//! Multihomed Stub AS", 4.A.2).
//!
//! A reply parts its RTT into a way out and a way back, both shifted by the clocks' offset, one up
//! and one down. Policies judge a path by the RTT that it would have if its replies took the fastest
//! link's way back. The offset cancels in that sum, and links differ in it only by their way out.

use std::time::Duration;

use smallvec::SmallVec;

use super::window::Quality;
use crate::units::{LinkId, Millis};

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
pub struct Halves {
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
        let (transit, rtt) = (stamps.transit.0, Millis::from(rtt).0);
        // Each way out lies between zero and its RTT.
        let fits = |(last, last_rtt): (f64, f64)| (-last_rtt - TOLERANCE..=rtt + TOLERANCE).contains(&(transit - last));
        let continues = self.last.replace((transit, rtt)).is_some_and(fits);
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
    pub fn judge(&mut self, paths: &mut [(LinkId, Option<Halves>, &mut Quality)]) {
        paths.iter_mut().for_each(|(.., quality)| quality.one_way = None);
        let halves = paths.iter().map(|(link, halves, _)| halves.map(|halves| self.with_report(*link, halves)));
        let Some(halves) = halves.collect::<Option<SmallVec<[Halves; 4]>>>() else {
            return self.clocks = Some(Clocks::Implausible);
        };
        let least = |half: fn(&Halves) -> f64| halves.iter().map(half).fold(f64::INFINITY, f64::min);
        let (forward, back) = (least(|halves| halves.forward.0), least(|halves| halves.back.0));
        let (shown_forward, shown_back) = (forward + self.origin, back - self.origin);
        let clocks = match () {
            () if halves.is_empty() => return,
            () if forward + back < -TOLERANCE => return self.clocks = Some(Clocks::Implausible),
            () if shown_forward.min(shown_back) < -TOLERANCE => {
                Clocks::Apart(Millis((shown_forward - shown_back) / 2.0))
            }
            () if self.claims_synchrony => Clocks::Synchronised,
            () => Clocks::Unconfirmed,
        };
        self.clocks = Some(clocks);
        let synchronised = clocks == Clocks::Synchronised;
        for ((.., quality), halves) in paths.iter_mut().zip(halves) {
            let delay = if synchronised { halves.forward.0 + self.origin } else { quality.rtt.0 / 2.0 };
            quality.one_way = Some(OneWay {
                rtt: (halves.forward.0 + back).max(0.0) as f32,
                jitter: halves.jitter.0 as f32,
                scatter: halves.scatter.0 as f32,
                delay: delay.max(0.0) as f32,
                synchronised,
            });
        }
    }

    /// The far site's median also covers the probes whose replies were lost. It counts as far as
    /// the replies that we did get bear it out.
    fn with_report(&self, link: LinkId, halves: Halves) -> Halves {
        let Some((_, reported)) = self.reported.iter().find(|(other, _)| *other == link) else { return halves };
        let [low, high] = halves.quartiles;
        Halves { forward: Millis((reported.0 - self.origin).clamp(low.0, high.0)), ..halves }
    }
}
