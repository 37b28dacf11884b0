//! Which of a connection's bytes have been seen to leave, so that data that is sent again can be told
//! from data that is late.
//!
//! A segment below the highest one seen may fill a gap: it was overtaken, lost within the site, or
//! missed by the capture. The link has not had it before, so it is no evidence of loss there.

use smallvec::SmallVec;

use super::segment::Sequence;

/// With more, the oldest two are joined. That can hide a loss, but never invents one.
const MAX_GAPS: usize = 4;
/// No window in use is larger, so a segment further away belongs to another connection.
pub const MAX_WINDOW: u32 = 1 << 27;

#[derive(Debug)]
pub struct SentData {
    /// The end of the highest segment.
    end: Sequence,
    /// Starts and ends, in order.
    gaps: SmallVec<[(Sequence, Sequence); MAX_GAPS + 1]>,
}

impl SentData {
    /// Nothing before `end` has been seen.
    pub fn starting_at(end: Sequence) -> Self {
        let mut gaps = SmallVec::new();
        gaps.push((Sequence(end.0.wrapping_sub(MAX_WINDOW)), end));
        Self { end, gaps }
    }

    pub fn end(&self) -> Sequence {
        self.end
    }

    pub fn is_near(&self, place: Sequence) -> bool {
        place.since(self.end).unsigned_abs() < MAX_WINDOW
    }

    /// Tells how many of these bytes had been seen before.
    pub fn add(&mut self, start: Sequence, end: Sequence) -> u32 {
        let old_bytes = earlier(end, self.end).since(start).max(0).cast_unsigned();
        let filled = if old_bytes > 0 { self.fill(start, end) } else { 0 };
        if start.is_after(self.end) {
            self.gaps.push((self.end, start));
        }
        if self.gaps.len() > MAX_GAPS {
            let (oldest_start, _) = self.gaps.remove(0);
            self.gaps[0].0 = oldest_start;
        }
        if end.is_after(self.end) {
            self.end = end;
            self.forget_before(Sequence(end.0.wrapping_sub(MAX_WINDOW)));
        }
        old_bytes.saturating_sub(filled)
    }

    /// Tells how many of these bytes lay in gaps.
    fn fill(&mut self, start: Sequence, end: Sequence) -> u32 {
        let mut filled = 0;
        for (gap_start, gap_end) in std::mem::take(&mut self.gaps) {
            filled += earlier(end, gap_end).since(later(start, gap_start)).max(0).cast_unsigned();
            let rests = [(gap_start, earlier(start, gap_end)), (later(end, gap_start), gap_end)];
            self.gaps.extend(rests.into_iter().filter(|(start, end)| end.is_after(*start)));
        }
        filled
    }

    /// Nothing before `place` will be asked about again.
    pub fn forget_before(&mut self, place: Sequence) {
        if self.gaps.is_empty() {
            return;
        }
        self.gaps.retain(|(start, end)| {
            *start = later(*start, place);
            end.is_after(place)
        });
    }
}

fn earlier(one: Sequence, other: Sequence) -> Sequence {
    if one.is_after(other) { other } else { one }
}

pub fn later(one: Sequence, other: Sequence) -> Sequence {
    if one.is_after(other) { one } else { other }
}
