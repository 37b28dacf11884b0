//! Which flows are watched. The kernel's filter computes the same, so that it can drop the others.

use std::net::{IpAddr, SocketAddr};

use crate::base::units::Share;

/// 2³² over the golden ratio, which spreads neighbouring ports evenly.
pub const MULTIPLIER: u32 = 0x9e37_79b9;
/// A flow's rank is the top bits of its hash.
pub const RANK_SHIFT: u32 = 16;
const RANKS: u32 = 1 << (u32::BITS - RANK_SHIFT);

/// The flows whose rank is below a threshold. A smaller sample lies within a larger one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Random, so that nobody can choose ports that are always watched, or never.
    pub salt: u32,
    pub threshold: u32,
}

impl Sample {
    pub fn everything(salt: u32) -> Self {
        Self { salt, threshold: RANKS }
    }

    pub fn share(self) -> Share {
        Share(f64::from(self.threshold) / f64::from(RANKS))
    }

    /// About `factor` times as large, but never empty.
    pub fn scaled(self, factor: f64) -> Self {
        let exact = f64::from(self.threshold) * factor;
        let rounded = if factor > 1.0 { exact.ceil() } else { exact.floor() };
        Self { threshold: (rounded as u32).clamp(1, RANKS), ..self }
    }

    /// The same in both directions.
    pub fn contains(self, from: SocketAddr, to: SocketAddr) -> bool {
        let terms = [last_word(from.ip()), last_word(to.ip()), from.port().into(), to.port().into()];
        let sum = terms.into_iter().fold(self.salt, u32::wrapping_add);
        sum.wrapping_mul(MULTIPLIER) >> RANK_SHIFT < self.threshold
    }
}

fn last_word(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    }
}
