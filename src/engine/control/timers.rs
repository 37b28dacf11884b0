//! A priority queue of timers that stays in the processor's cache with many thousands pending.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::base::units::Time;

/// While the heap is this small, it takes every timer.
const SMALL: usize = 128;
/// A bucket spans 2²² ns, about 4 ms.
const BUCKET_BITS: u32 = 22;

/// Later timers wait unsorted in buckets, each of which joins the heap when its time is next.
#[derive(Debug)]
pub struct Timers<T> {
    near: BinaryHeap<Reverse<(Time, T)>>,
    far: BTreeMap<u64, Vec<Reverse<(Time, T)>>>,
}

fn bucket(time: Time) -> u64 {
    (time.elapsed().as_nanos() >> BUCKET_BITS) as u64
}

impl<T: Copy + Ord> Timers<T> {
    pub fn new() -> Self {
        Self { near: BinaryHeap::new(), far: BTreeMap::new() }
    }

    pub fn push(&mut self, at: Time, timer: T) {
        if self.far.is_empty() && self.near.len() < SMALL {
            self.near.push(Reverse((at, timer)));
        } else {
            self.far.entry(bucket(at)).or_default().push(Reverse((at, timer)));
        }
    }

    pub fn peek(&mut self) -> Option<(Time, T)> {
        let nearest = self.near.peek().map_or(u64::MAX, |Reverse((at, _))| bucket(*at));
        if let Some(next) = self.far.first_entry().filter(|next| *next.key() <= nearest) {
            self.near.extend(next.remove());
        }
        self.near.peek().map(|entry| entry.0)
    }

    /// Removes what [`Self::peek`] has just given.
    pub fn pop(&mut self) {
        self.near.pop();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
            #![proptest_config(crate::base::testing::seeded(30))]

            #[test]
            fn gives_the_same_order_as_a_plain_heap(steps in prop::collection::vec((0..200_000_u64, 0..3_u8), 900)) {
                let mut timers = Timers::new();
    let mut plain = BinaryHeap::new();
                for (number, (micros, action)) in steps.into_iter().enumerate() {
                    timers.push(Time::ZERO + Duration::from_micros(micros), number);
                    plain.push(Reverse((Time::ZERO + Duration::from_micros(micros), number)));
                    if action == 0 {
                        prop_assert_eq!(timers.peek(), plain.pop().map(|entry| entry.0));
                        timers.pop();
                    }
                }
            }
        }
}
