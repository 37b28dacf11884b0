//! Knows a segment that is seen a second time, as on a mirror port or on stacked interfaces.

use std::time::Duration;

use super::segment::Segment;
use crate::base::units::Time;
use crate::engine::passive::observation::FlowId;

/// A copy follows within microseconds, and no provider is so near that TCP sends again this soon.
const WINDOW: Duration = Duration::from_millis(1);
/// Many more than pass between a segment and its copy.
const SLOT_BITS: u32 = 12;
/// 2⁶⁴ over the golden ratio.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The fingerprints of recent segments, each with its time.
pub struct Duplicates(Vec<(u64, Time)>);

impl Duplicates {
    pub fn new() -> Self {
        Self(vec![(0, Time::ZERO); 1 << SLOT_BITS])
    }

    pub fn is_copy(&mut self, at: Time, flow: FlowId, segment: &Segment<'_>) -> bool {
        let numbers = u64::from(segment.start().0) << 32 | u64::from(segment.header.acknowledgment_number());
        let sizes = u64::from(segment.length) << 16 | u64::from(segment.identification);
        let fingerprint = ((flow.0 ^ numbers).wrapping_mul(MIXER) ^ sizes).wrapping_mul(MIXER);
        let slot = &mut self.0[(fingerprint >> (u64::BITS - SLOT_BITS)) as usize];
        if slot.0 == fingerprint && at - slot.1 <= WINDOW {
            return true;
        }
        *slot = (fingerprint, at);
        false
    }
}
