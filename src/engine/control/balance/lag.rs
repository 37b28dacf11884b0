//! Tells a sudden rise that the forecasts have yet to follow from traffic that they never see.
//!
//! Both show as load that the forecasts do not explain. If a rise were taken for unseen traffic, each
//! destination would look smaller than it is, and the balancer would move too many of them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::{BitRate, Time};
use crate::config::Volumes;

/// Exporters commonly report a long flow once a minute.
const EXPORT_DELAY: Duration = Duration::from_secs(60);

/// For one link.
#[derive(Debug, Default)]
pub struct ForecastLag {
    /// The unexplained loads that may yet be the lowest of the recent ones, with their times. Both rise.
    lows: VecDeque<(Time, f64)>,
}

impl ForecastLag {
    /// What the forecasts must be multiplied by to match the `measured` load: at least 1. `forecast` is
    /// their sum. What has been unexplained for longer than forecasts take to follow is left out.
    pub fn scale(&mut self, now: Time, measured: BitRate, forecast: BitRate, settings: &Volumes) -> f64 {
        let catching_up = EXPORT_DELAY + settings.interval * (settings.forecast_window as u32 + 1);
        let unexplained = (measured.0 - forecast.0).max(0.0);
        if self.lows.is_empty() {
            // At the start, all traffic is new to the forecasts.
            self.lows.push_back((now, 0.0));
        }
        while self.lows.pop_back_if(|(_, low)| *low >= unexplained).is_some() {}
        self.lows.push_back((now, unexplained));
        while self.lows.pop_front_if(|(at, _)| now - *at > catching_up).is_some() {}
        let lasting = self.lows.front().map_or(0.0, |(_, low)| *low);
        if forecast.0 >= 1.0 { 1.0 + (unexplained - lasting) / forecast.0 } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Forecast;

    #[test]
    fn a_rise_scales_the_forecasts_until_they_have_had_time_to_follow() {
        let settings = Volumes {
            local: Vec::new(),
            interval: Duration::from_secs(10),
            forecast: Forecast::MovingAverage,
            forecast_window: 3,
            lpema_alpha: 2.0,
        };
        let mut lag = ForecastLag::default();
        let mut scale = |second, measured, forecast| {
            lag.scale(Time::ZERO + Duration::from_secs(second), BitRate(measured), BitRate(forecast), &settings)
        };
        // The exporter never sees 10 of the load.
        assert_eq!([scale(0, 10.0, 0.0), scale(10, 30.0, 20.0), scale(110, 30.0, 20.0)], [1.0, 1.5, 1.0]);
        assert_eq!([scale(120, 90.0, 20.0), scale(130, 90.0, 40.0), scale(140, 90.0, 80.0)], [4.0, 2.0, 1.0]);
        // Then it misses 40 more.
        assert_eq!([scale(150, 130.0, 80.0), scale(250, 130.0, 80.0), scale(260, 60.0, 80.0)], [1.5, 1.0, 1.0]);
    }
}
