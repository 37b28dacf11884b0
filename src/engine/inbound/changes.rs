//! The cap on how often a prefix's announcements change (safety rule 9).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ipnet::IpNet;

use crate::base::units::Time;
use crate::config::{Inbound, MAX_CHANGES};

const HOUR: Duration = Duration::from_secs(3_600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// How long ago each change of the last day was, by prefix, oldest first.
pub type ChangeAges = BTreeMap<IpNet, Vec<Duration>>;

/// It also remembers a prefix that is no longer listed, so that a reload does not lift the cap.
#[derive(Debug, Default)]
pub struct ChangeLog {
    /// A day after each change, oldest first. The change itself may lie before the time line began.
    expiries: BTreeMap<IpNet, VecDeque<Time>>,
}

impl ChangeLog {
    pub fn restore(now: Time, ages: ChangeAges) -> Self {
        let mut log = Self::default();
        for (prefix, mut ages) in ages {
            ages.sort();
            let recent = ages.iter().filter(|age| **age < DAY).take(MAX_CHANGES);
            let mut expiries: Vec<Time> = recent.map(|age| now + (DAY - *age)).collect();
            expiries.reverse();
            log.expiries.insert(prefix, expiries.into());
        }
        log
    }

    pub fn ages(&self, now: Time) -> ChangeAges {
        let of_prefix =
            |prefix: &IpNet| (*prefix, self.of_last_day(*prefix, now).map(|end| DAY - (end - now)).collect());
        let mut ages: ChangeAges = self.expiries.keys().map(of_prefix).collect();
        ages.retain(|_, ages| !ages.is_empty());
        ages
    }

    pub fn count(&self, prefix: IpNet, now: Time) -> usize {
        self.of_last_day(prefix, now).count()
    }

    fn of_last_day(&self, prefix: IpNet, now: Time) -> impl Iterator<Item = Time> {
        self.expiries.get(&prefix).into_iter().flatten().copied().filter(move |expiry| *expiry > now)
    }

    pub fn add(&mut self, now: Time, prefix: IpNet) {
        self.expiries.retain(|_, expiries| expiries.back().is_some_and(|last| *last > now));
        let expiries = self.expiries.entry(prefix).or_default();
        if expiries.len() == MAX_CHANGES {
            expiries.pop_front();
        }
        expiries.push_back(now + DAY);
    }

    /// The earliest time at which both caps have room for so many changes.
    pub fn room_at(&self, prefix: IpNet, needed: usize, caps: &Inbound) -> Time {
        let Some(expiries) = self.expiries.get(&prefix) else { return Time::ZERO };
        let within = |span: Duration, cap: usize| {
            let in_the_way = expiries.iter().nth_back(cap.saturating_sub(needed));
            in_the_way.map_or(Time::ZERO, |expiry| Time::ZERO + expiry.elapsed().saturating_sub(DAY - span))
        };
        within(HOUR, caps.max_changes_per_hour).max(within(DAY, caps.max_changes_per_day))
    }
}
