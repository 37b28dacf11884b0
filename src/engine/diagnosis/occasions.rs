//! When the daemon takes a trace by itself: after leaving a path for loss, and when a provider fails.

use std::collections::VecDeque;
use std::time::Duration;

use ipnet::IpNet;

use super::Aim;
use crate::base::units::{Family, LinkId, Time};
use crate::engine::control::{Move, Reason};
use crate::engine::health::OutageNews;
use crate::engine::{Notice, View};

/// Moves off one link that come so close together have one cause, and one trace shows it.
const SAME_FAULT: Duration = Duration::from_secs(10);
/// A path that keeps failing is not traced again sooner.
const SAME_PATH: Duration = Duration::from_secs(120);
/// At a large site some path is always failing. A provider's outage is traced even beyond this cap.
const MAX_IN_PERIOD: usize = 10;
const PERIOD: Duration = Duration::from_secs(600);

#[derive(Debug)]
struct Taken {
    at: Time,
    link: LinkId,
    prefix: IpNet,
}

/// The traces of the last period, the oldest first.
#[derive(Debug, Default)]
pub struct Occasions(VecDeque<Taken>);

impl Occasions {
    /// What to trace because of `notice`, and the link that has failed. It counts as taken.
    pub fn on_notice(&mut self, now: Time, view: View<'_>, notice: &Notice) -> Option<(Aim, LinkId)> {
        let at = |id| Aim::at_destination(view.destination(id));
        let (aim, link) = match notice {
            Notice::Moved(moved, _) if is_worth_tracing(moved) => (at(moved.destination)?, moved.from?),
            Notice::MemberChanged(change) if is_worth_tracing(&change.decision?) => {
                (at(change.destination)?, change.link)
            }
            &Notice::Outage(OutageNews { link, family, direction: Some(_) }) => {
                (Aim::at_witness(view, view.witness(link, family)?), link)
            }
            _ => return None,
        };
        let is_outage = matches!(notice, Notice::Outage(_));
        self.take(Taken { at: now, link, prefix: aim.prefix }, is_outage).then_some((aim, link))
    }

    fn take(&mut self, new: Taken, is_outage: bool) -> bool {
        while self.0.pop_front_if(|old| new.at - old.at >= PERIOD).is_some() {}
        let stands_for_it = |old: &Taken| {
            let lasts = if old.prefix == new.prefix { SAME_PATH } else { SAME_FAULT };
            old.link == new.link
                && Family::of_prefix(old.prefix) == Family::of_prefix(new.prefix)
                && new.at - old.at < lasts
        };
        let is_allowed = !self.0.iter().any(stands_for_it) && (is_outage || self.0.len() < MAX_IN_PERIOD);
        if is_allowed {
            self.0.push_back(new);
        }
        is_allowed
    }
}

/// Without a carrier there is nothing to trace.
fn is_worth_tracing(moved: &Move) -> bool {
    moved.fault().is_some() && moved.reason != Reason::CarrierLost
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken(second: u64, link: u8, prefix: u64) -> Taken {
        let prefix = format!("198.18.{}.0/24", prefix % 256).parse().unwrap();
        Taken { at: Time::ZERO + Duration::from_secs(second), link: LinkId(link), prefix }
    }

    #[test]
    fn one_trace_stands_for_a_mass_move_but_not_for_another_link_or_a_later_fault() {
        let mut occasions = Occasions::default();
        assert_eq!((0..200).filter(|prefix| occasions.take(taken(prefix / 50, 0, *prefix), false)).count(), 1);
        assert!(occasions.take(taken(4, 1, 7), false));
        assert!(!occasions.take(taken(60, 0, 0), false));
        assert!(occasions.take(taken(60, 0, 7), false));
    }

    #[test]
    fn steady_trouble_gets_a_trace_a_minute_and_leaves_room_for_an_outage() {
        let mut occasions = Occasions::default();
        assert_eq!((0..3_600).filter(|second| occasions.take(taken(*second, 0, *second), false)).count(), 60);
        assert!(!occasions.take(taken(3_599, 1, 1), false));
        assert!(occasions.take(taken(3_599, 1, 1), true));
    }
}
