//! Notices when several destinations fail together on one link, so that the others need not each
//! wait for a lost probe of their own.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::Time;

/// Failovers off one link within this time count as one event. A link is checked at most this often.
const TOGETHER: Duration = Duration::from_secs(2);
/// One failover says nothing of the link.
const FEWEST_FAILOVERS: usize = 2;
/// At a large site some destinations are always failing, so it takes one in this many.
const ONE_DESTINATION_IN: usize = 100;

/// Recent failovers off one link.
#[derive(Debug, Default)]
pub struct LinkOutageWatch {
    failovers: VecDeque<Time>,
    next_check_from: Time,
}

impl LinkOutageWatch {
    /// Tells whether every destination on the link should now be checked. The site has `destinations`.
    pub fn record_failover(&mut self, now: Time, destinations: usize) -> bool {
        if now < self.next_check_from {
            return false;
        }
        self.failovers.retain(|at| now - *at < TOGETHER);
        self.failovers.push_back(now);
        let needed = (destinations / ONE_DESTINATION_IN).max(FEWEST_FAILOVERS);
        if self.failovers.len() < needed {
            return false;
        }
        self.failovers.clear();
        self.next_check_from = now + TOGETHER;
        true
    }
}
