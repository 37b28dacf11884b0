//! Fits the share of flows that is watched to what the capture may cost.

use std::time::Duration;

use super::Sample;
use crate::base::units::Share;
use crate::engine::passive::observation::MAX_OBSERVATIONS_A_SECOND;

/// How often the cost is reviewed: a flood is shed within a second or two.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// About what the kernel spends on copying one packet to the ring, which no thread of ours is charged for.
const KERNEL_COST: Duration = Duration::from_nanos(150);
/// A cut aims at this part of the budget, so that the next rise does not call for another.
const AIM: f64 = 0.75;
/// The share grows by this factor, after so many reviews in a row at which that would have fitted.
const GROWTH: f64 = 2.0;
const CALM_REVIEWS: u32 = 4;
/// Dropped packets do not tell by how much the sample is too large, so it counts as this many budgets.
const LOAD_WITH_DROPS: f64 = 1.5;
/// One review cuts no deeper, since a stall of the machine can pass for cost.
const DEEPEST_CUT: f64 = 1.0 / 16.0;

/// What the capture did since the last review.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub span: Duration,
    pub cpu: Duration,
    pub packets: u64,
    pub dropped: u64,
    /// Including those that were over the limit.
    pub observations: u64,
}

#[derive(Default)]
pub struct Budget {
    calm_reviews: u32,
}

impl Budget {
    /// The sample to watch from now on.
    pub fn review(&mut self, sample: Sample, usage: Usage, max_cpu: Share) -> Sample {
        let seconds = usage.span.as_secs_f64();
        let cpu = usage.cpu.as_secs_f64() + KERNEL_COST.as_secs_f64() * usage.packets as f64;
        let by_cpu = cpu / seconds / max_cpu.0;
        let by_observations = usage.observations as f64 / seconds / f64::from(MAX_OBSERVATIONS_A_SECOND);
        let by_drops = if usage.dropped > 0 { LOAD_WITH_DROPS } else { 0.0 };
        // Routine observations may take only a part of their limit.
        let load = by_cpu.max(by_observations / AIM).max(by_drops);

        self.calm_reviews = if load * GROWTH < 1.0 { self.calm_reviews + 1 } else { 0 };
        if load > 1.0 {
            return sample.scaled((AIM / load).max(DEEPEST_CUT));
        }
        if self.calm_reviews >= CALM_REVIEWS {
            self.calm_reviews = CALM_REVIEWS;
            return sample.scaled(GROWTH);
        }
        sample
    }
}
