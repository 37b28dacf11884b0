//! How the traffic toward one prefix is spread over the links, as with multipath or a default route.

use smallvec::SmallVec;

use crate::base::units::{LinkId, Share};

/// What a link's weight loses in an interval in which all reported bytes were played out.
const FADING: f64 = 0.5;
/// A link whose part falls below this is forgotten.
const LEAST_PART: f64 = 0.002;

/// Recent bytes by the link that their records named. `None` is for records that named none.
#[derive(Debug, Default)]
pub struct Spread(SmallVec<[(Option<LinkId>, f64); 2]>);

impl Spread {
    pub fn add(&mut self, link: Option<LinkId>, bytes: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == link) {
            Some((_, weight)) => *weight += bytes as f64,
            None if bytes > 0 => self.0.push((link, bytes as f64)),
            None => {}
        }
    }

    /// Ends an interval. The fewer bytes were `played_out` in it, the longer their records still hold.
    pub fn age(&mut self, played_out: Share) {
        let least = LEAST_PART * self.total();
        self.0.retain(|(_, weight)| *weight >= least);
        for (_, weight) in &mut self.0 {
            *weight *= 1.0 - FADING * played_out.0;
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn names_other_than(&self, link: Option<LinkId>) -> bool {
        self.0.iter().any(|(named, _)| named.is_some() && *named != link)
    }

    /// They add up to the whole.
    pub fn parts(&self) -> impl Iterator<Item = (Option<LinkId>, Share)> {
        let total = self.total();
        let known = self.0.iter().map(move |(link, weight)| (*link, Share(weight / total)));
        known.chain(self.0.is_empty().then_some((None, Share(1.0))))
    }

    fn total(&self) -> f64 {
        self.0.iter().map(|(_, weight)| weight).sum()
    }
}
