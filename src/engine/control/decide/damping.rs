//! What may delay a move that is not a failover: the hold time and switching probability (Fonte,
//! 3.9 and 4.5.4), and the no-return time, penalty and contention window (Yannuzzi et al., "An
//! Incremental QoS Routing Framework for Multihomed Stub AS", 4.A.2).

use std::ops::Range;

use rand::RngExt;
use smallvec::SmallVec;

use crate::base::units::{LinkId, Time};
use crate::config::Policy;
use crate::engine::control::Random;

/// A hold lasts this many hold times, at random, so that destinations that moved together part again.
const HOLD_SPREAD: Range<f64> = 1.0..1.5;

#[derive(Debug, Default)]
pub struct Damping {
    held_until: Time,
    /// When the last hold that was cut short would have ended.
    cut_short_until: Time,
    /// When traffic last left each link.
    left: SmallVec<[(LinkId, Time); 2]>,
    /// One for each move, as of `penalised_at`.
    penalty: f64,
    penalised_at: Time,
    /// The end of the contention wait of the move now proposed.
    contention_ends: Option<Time>,
    /// That move is for a price.
    for_price: bool,
}

/// What a proposed move is waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delay {
    Hold { until: Time },
    Penalty { moves: f64 },
    Contention { until: Time },
}

impl Damping {
    pub fn delay(&self, now: Time, policy: &Policy) -> Option<Delay> {
        if now < self.held_until {
            return Some(Delay::Hold { until: self.held_until });
        }
        if self.is_penalised(now, policy) {
            return Some(Delay::Penalty { moves: self.penalty(now, policy) });
        }
        self.contention_ends.filter(|until| now < *until).map(|until| Delay::Contention { until })
    }

    pub fn is_penalised(&self, now: Time, policy: &Policy) -> bool {
        policy.penalty_limit > 0 && self.penalty(now, policy) >= f64::from(policy.penalty_limit)
    }

    pub fn allows_return_to(&self, link: LinkId, now: Time, policy: &Policy) -> bool {
        !self.left.iter().any(|(left, at)| *left == link && now < *at + policy.no_return_time)
    }

    fn penalty(&self, now: Time, policy: &Policy) -> f64 {
        self.penalty * 0.5_f64.powf((now - self.penalised_at).div_duration_f64(policy.penalty_half_life))
    }

    /// Asked each time the policy proposes a move. The proposal must outlast its contention wait.
    /// Every flow hears of a price at the same moment, so a move for one waits longer: those that go
    /// first change the price for the rest.
    pub fn admits(&mut self, now: Time, for_price: bool, policy: &Policy, random: &mut Random) -> bool {
        if self.for_price != for_price {
            self.for_price = for_price;
            self.contention_ends = None;
        }
        if self.delay(now, policy).is_some() {
            return false;
        }
        let (earliest, latest) = policy.contention_window.clone().into_inner();
        let latest = if for_price { latest + policy.price_wait } else { latest };
        let wait_ends = *self.contention_ends.get_or_insert_with(|| now + random.random_range(earliest..=latest));
        if now < wait_ends {
            return false;
        }
        self.contention_ends = None;
        let may_move = random.random_bool(policy.switch_probability.0);
        if !may_move {
            // One draw a slot, or the next sample would simply draw again.
            self.held_until = now + policy.slot;
        }
        may_move
    }

    /// The policy proposes nothing any more.
    pub fn withdraw_proposal(&mut self) {
        self.contention_ends = None;
    }

    pub fn record_move(&mut self, from: Option<LinkId>, now: Time, policy: &Policy, random: &mut Random) {
        self.held_until = now + policy.hold_time.mul_f64(random.random_range(HOLD_SPREAD));
        self.penalty = (self.penalty(now, policy) + 1.0).min(f64::from(policy.penalty_limit + 1));
        self.penalised_at = now;
        self.contention_ends = None;
        self.left.retain(|(link, _)| Some(*link) != from);
        self.left.extend(from.map(|link| (link, now)));
    }

    /// For a path that is next to failed. The next hold is kept for as long as this one would have
    /// lasted, or traffic that causes its own loss would be chased as fast as that can be proven.
    pub fn cut_hold_short(&mut self, now: Time) {
        if now >= self.cut_short_until && now < self.held_until {
            self.cut_short_until = self.held_until;
            self.release_hold();
        }
    }

    /// BGP put the traffic where it is, so no decision of ours is there to hold.
    pub fn release_hold(&mut self) {
        self.held_until = Time::ZERO;
    }
}
