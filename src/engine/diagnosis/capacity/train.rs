//! When the packets of one train arrived, and which of them the bottleneck has paced.
//!
//! ```text
//!  arrival │               ·
//!          │            ·        the tail: one packet for each that the shaper earns
//!          │         ·
//!          │ · · · ·             the head: a shaper's burst, as fast as it was sent
//!          └──────────────── packet
//! ```

use crate::base::units::{BitRate, Millis};

/// With less, one other packet or one late interrupt would be much of the spread.
const FEWEST_GAPS: usize = 6;
const SHORTEST_SPAN: Millis = Millis(1.0);
/// A train grows until its tail has this much.
const WANTED_GAPS: usize = 12;
const WANTED_SPAN: Millis = Millis(5.0);
/// A tail must arrive so many times slower than it was sent. Other traffic gets between its packets for as
/// long as they are being sent, and at half load then takes no more than a seventh off the result.
const LEAST_SLOWING: f64 = 3.0;
/// A head is a burst if its gaps are this part of the tail's at most. The second holds before a long tail.
const CLEAR_BURST: f64 = 0.5;
const SLIGHT_BURST: f64 = 0.8;

/// A train that is under way. Times count from when its sending began, by whichever clock saw it arrive.
#[derive(Debug)]
pub struct Passage {
    departures: Vec<Millis>,
    arrivals: Vec<Option<Millis>>,
}

impl Passage {
    pub(super) fn new(departures: Vec<Millis>) -> Self {
        Self { arrivals: vec![None; departures.len()], departures }
    }

    /// A packet counts once. `place` may be that of no packet.
    pub fn note(&mut self, place: usize, arrived: Millis) {
        if let Some(arrival) = self.arrivals.get_mut(place) {
            arrival.get_or_insert(arrived);
        }
    }

    pub(super) fn answered(&self) -> usize {
        self.arrivals.iter().flatten().count()
    }

    pub(super) fn is_complete(&self) -> bool {
        self.answered() == self.arrivals.len()
    }

    pub(super) fn last(&self) -> Option<Millis> {
        *self.arrivals.last()?
    }

    pub(super) fn span(&self) -> Millis {
        let mut times = self.arrivals.iter().flatten();
        times.next().zip(times.next_back()).map_or(Millis(0.0), |(first, last)| Millis((last.0 - first.0).min(1e4)))
    }

    pub(super) fn until_first_loss(&self) -> Arrivals {
        let mut times: Vec<Millis> = self.arrivals.iter().map_while(|arrival| *arrival).collect();
        // Packets that changed places on the way have still taken the bottleneck's time.
        times.sort_by(|a, b| a.0.total_cmp(&b.0));
        Arrivals { times, departures: self.departures.clone() }
    }
}

/// Of packets in a row, in order.
#[derive(Debug)]
pub(super) struct Arrivals {
    times: Vec<Millis>,
    /// Of these packets, and of any that followed.
    departures: Vec<Millis>,
}

/// The time from one packet to a later one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    gaps: usize,
    pub span: Millis,
}

impl Spread {
    fn of(times: &[Millis]) -> Self {
        let span = times.first().zip(times.last()).map_or(0.0, |(first, last)| last.0 - first.0);
        Self { gaps: times.len().saturating_sub(1), span: Millis(span) }
    }

    fn gap(self) -> f64 {
        self.span.0 / self.gaps.max(1) as f64
    }

    pub fn rate(self, size: u16) -> BitRate {
        /// Keeps the rate finite where a clock is too coarse to tell the packets apart.
        const NANOSECOND: f64 = 1e-6;
        BitRate(f64::from(size) * 8.0 / (self.gap().max(NANOSECOND) / 1e3))
    }

    /// How many more would make it as long as is wanted.
    pub fn lacking_packets(self) -> usize {
        let wanted = WANTED_GAPS.max((WANTED_SPAN.0 / self.gap()).ceil() as usize);
        let lacking = wanted.saturating_sub(self.gaps);
        // Aiming higher spares another round when the next train comes out a packet short.
        if lacking == 0 { 0 } else { lacking + wanted / 4 }
    }
}

impl Arrivals {
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn truncate(&mut self, length: usize) {
        self.times.truncate(length);
    }

    pub fn last(&self) -> Option<Millis> {
        self.times.last().copied()
    }

    pub fn total_delay(&self) -> Millis {
        Millis(self.times.iter().map(|time| time.0).sum())
    }

    pub fn whole(&self) -> Spread {
        Spread::of(&self.times)
    }

    /// That of the tail, if it is long and slow enough to show the bottleneck.
    pub fn spread(&self) -> Option<Spread> {
        let first = self.start_of_tail();
        let tail = Spread::of(&self.times[first..]);
        let as_sent = Spread::of(&self.departures[first..self.times.len()]);
        let is_long = tail.gaps >= FEWEST_GAPS && tail.span >= SHORTEST_SPAN;
        (is_long && tail.span.0 >= LEAST_SLOWING * as_sent.span.0).then_some(tail)
    }

    fn start_of_tail(&self) -> usize {
        let whole = self.whole();
        // A burst ends at the packet that is furthest ahead of an even pace.
        let lead = |place: &usize| *place as f64 * whole.gap() - self.times[*place].0;
        let Some(knee) = (0..whole.gaps).max_by(|a, b| lead(a).total_cmp(&lead(b))) else { return 0 };
        let head = Spread::of(&self.times[..=knee]);
        let rest = Spread::of(&self.times[knee..]);
        let burst = if rest.gaps > FEWEST_GAPS { SLIGHT_BURST } else { CLEAR_BURST };
        // The first packet after a burst has had a head start, from what the burst left over.
        if head.gap() <= burst * rest.gap() { knee + 1 } else { 0 }
    }
}
