//! The low-pass exponential moving average (Fonte, eq. 3.11): the steeper a change is beside the
//! usual ones, the less weight it gets.

#[derive(Clone, Copy, Debug, Default)]
pub struct LpEma {
    /// The estimate and the last value.
    state: Option<(f64, f64)>,
    /// The usual size of a step, over about the last ten.
    usual_step: f64,
}

impl LpEma {
    pub fn update(&mut self, value: f64, alpha_max: f64) -> f64 {
        let (estimate, last) = self.state.unwrap_or((value, value));
        let step = (value - last).abs();
        self.usual_step += (step - self.usual_step) / 10.0;
        let steepness = if step > 0.0 { step / self.usual_step } else { 0.0 };
        // As printed the weight can pass 1, and the estimate then overshoots and diverges.
        let weight = (alpha_max / (1.0 + steepness)).min(1.0);
        let estimate = estimate + weight * (value - estimate);
        self.state = Some((estimate, value));
        estimate
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn damps_a_spike_and_follows_a_flat_series() {
        let mut average = LpEma::default();
        assert_eq!(average.update(50.0, 0.5), 50.0);
        assert!(average.update(160.0, 0.5) <= 55.0);
        let settled = (0..40).map(|_| average.update(80.0, 0.5)).last().unwrap();
        assert!((settled - 80.0).abs() < 1e-6);
    }

    proptest! {
        #![proptest_config(crate::base::testing::seeded(200))]

        #[test]
        fn stays_within_its_inputs(alpha in 0.01..=5.0, values in prop::collection::vec(0.0..1e4, 1..60)) {
            let mut average = LpEma::default();
            for value in values {
                prop_assert!((0.0..=1e4).contains(&average.update(value, alpha)));
            }
        }
    }
}
