//! Sums the bytes sent to each host by each link, in a fixed space.

use std::collections::HashMap;
use std::net::IpAddr;

use rand::{RngExt, SeedableRng};

use crate::base::units::LinkId;
use crate::engine::control::Random;
use crate::engine::traffic::Sent;

/// Sums in one batch, which the engine books in about a millisecond.
const MAX_SUMS: usize = 1_024;
/// Further hosts take turns in so many more.
const SHARED_SUMS: usize = 256;

pub struct Volumes {
    sums: HashMap<(IpAddr, LinkId), u64>,
    /// Each goes to one of the hosts that it holds, drawn by their bytes. So every host gets its due on average.
    shared: Vec<Sent>,
    random: Random,
}

impl Volumes {
    pub fn new(seed: u64) -> Self {
        Self { sums: HashMap::new(), shared: Vec::new(), random: Random::seed_from_u64(seed) }
    }

    pub fn add(&mut self, sent: Sent) {
        let key = (sent.host, sent.link);
        if let Some(sum) = self.sums.get_mut(&key) {
            *sum = sum.saturating_add(sent.bytes);
        } else if self.sums.len() < MAX_SUMS {
            self.sums.insert(key, sent.bytes);
        } else if self.shared.len() < SHARED_SUMS {
            self.shared.push(sent);
        } else {
            let sum = &mut self.shared[self.random.random_range(0..SHARED_SUMS)];
            sum.bytes = sum.bytes.saturating_add(sent.bytes);
            if self.random.random_range(0..sum.bytes.max(1)) < sent.bytes {
                *sum = Sent { bytes: sum.bytes, ..sent };
            }
        }
    }

    pub fn take(&mut self) -> Vec<Sent> {
        let own = self.sums.drain().map(|((host, link), bytes)| Sent { host, link, bytes });
        own.chain(self.shared.drain(..)).collect()
    }
}
