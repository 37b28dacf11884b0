//! The real clock, as the controller's time line.

use std::time::{Duration, Instant, SystemTime};

use crate::base::units::Time;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Instant,
}

impl Clock {
    pub fn start() -> Self {
        Self { origin: Instant::now() }
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    pub fn instant(self, time: Time) -> tokio::time::Instant {
        (self.origin + time.elapsed()).into()
    }

    pub async fn sleep_until(self, time: Time) {
        tokio::time::sleep_until(self.instant(time)).await;
    }
}

/// The wall clock, since the Unix epoch. Unlike [`Clock`], it may step either way.
pub fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The processor time that this thread has used.
pub fn thread_cpu_time() -> Duration {
    nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}
