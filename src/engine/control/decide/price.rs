//! Providers' prices, set against delay (Fonte, 5.4.3.2).

use crate::base::units::{Millis, Price, Time};
use crate::config::Policy;

/// α of eq. 5.12, for each millisecond.
const STEEPNESS: f64 = 0.0125;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quote {
    pub price: Price,
    pub expires: Time,
}

/// Eq. 5.12, which is a hyperbolic tangent: near 1 at no delay, and 0 at the bound.
fn utility(delay: Millis, bound: Millis) -> f64 {
    (STEEPNESS * (bound.0 - delay.0) / 2.0).tanh()
}

/// The cost at which a free path would leave the same surplus, utility less price. Paths rank by it
/// as they do by surplus, and the policies' minimum gains keep their meaning.
pub fn with_price(cost: Millis, price: Price, policy: &Policy) -> Millis {
    if price.0 <= 0.0 {
        return cost;
    }
    let bound = Millis::from(policy.max_rtt);
    let within = Millis(cost.0.min(bound.0));
    let surplus = (utility(within, bound) - policy.price_weight * price.0).max(-0.999_999);
    Millis(bound.0 - 2.0 * surplus.atanh() / STEEPNESS + cost.0 - within.0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn utility_is_the_corrected_sigmoid() {
        for delay in [0.0, 68.0, 399.0, 400.0_f64] {
            let sigmoid = 1.0 - 2.0 / (1.0 + (-STEEPNESS * (delay - 400.0)).exp());
            assert!((utility(Millis(delay), Millis(400.0)) - sigmoid).abs() < 1e-12);
        }
    }

    proptest! {
        #![proptest_config(crate::base::testing::seeded(300))]

        #[test]
        fn costs_rank_feasible_paths_as_their_surplus_does(paths in [(0.0..300.0, 0.0..1.0), (0.0..300.0, 0.0..1.0)]) {
            let surplus = paths.map(|(delay, price): (f64, f64)| utility(Millis(delay), Millis(300.0)) - price);
            let cost = paths.map(|(delay, price)| with_price(Millis(delay), Price(price), &Policy::default()));
            prop_assert_eq!(surplus[0] > surplus[1], cost[0] < cost[1]);
        }
    }
}
