//! Where a way loses packets.
//!
//! A packet that is lost at one hop is lost for all later ones. So only what the end of the path misses is
//! loss, and a hop that misses none clears the path up to it, whatever the hops before it seem to lose.

use std::net::IpAddr;
use std::time::Duration;

use super::WayTrace;
use super::station::{Station, Tally};
use crate::base::units::Share;

/// A hop is sound if it loses no more than this part of what the path does,
const SOUND_PART: f64 = 0.25;
/// and if a hop behind the fault would lose so little no more often than this.
const SOUND_BY_CHANCE: f64 = 0.01;
/// Without the target's word, heavier loss at the last routers is more likely their limit.
const MOST_UNCONFIRMED_LOSS: Share = Share(0.4);

#[derive(Clone, Debug, PartialEq)]
pub struct Hop {
    pub ttl: u8,
    /// `None` for a silent hop, and for the target.
    pub address: Option<IpAddr>,
    pub other_addresses: Vec<IpAddr>,
    pub is_target: bool,
    pub tally: Tally,
    pub rtt: Option<Duration>,
    pub limits_replies: bool,
}

/// `behind` is the last sound hop, or 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// `by` is the first hop that is known to have the loss.
    Loss { behind: u8, by: u8, share: Share },
    /// Another way gets further.
    DeadEnd { behind: u8 },
    /// The hop after `behind` comes again later.
    Loop { behind: u8 },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// Anything at all was sent.
    pub was_probed: bool,
    pub is_reached: bool,
    /// Up to the target, or else to the last that answers.
    pub hops: Vec<Hop>,
    pub fault: Option<Fault>,
    /// Who says that the target cannot be reached.
    pub refused_by: Option<IpAddr>,
    /// Some hop may yet turn out to be before or behind the fault.
    pub needs_more_probes: bool,
}

/// What the other ways show.
#[derive(Clone, Copy, Debug)]
pub struct Elsewhere {
    pub target_answers: bool,
    pub hops_answer: bool,
}

pub(super) fn judge(way: &WayTrace, elsewhere: Elsewhere) -> Finding {
    let is_reached = way.is_reached();
    let refusal = way.refusal.filter(|_| !is_reached);
    let last = match (way.distance, refusal) {
        (Some(distance), _) => distance - 1,
        (None, Some((ttl, _))) => ttl,
        (None, None) => way.farthest(),
    };
    let mut hops: Vec<Hop> = (1..=last).zip(&way.hops).map(|(ttl, station)| Hop::of(ttl, station)).collect();
    if is_reached {
        hops.push(Hop { is_target: true, ..Hop::of(last + 1, &way.target) });
    }
    mark_limits(&mut hops, &way.hops);
    let refused_by = refusal.map(|(_, router)| router);
    let was_probed = way.next_number > 0;
    let mut finding = Finding { was_probed, is_reached, hops, fault: None, refused_by, needs_more_probes: false };

    if is_reached {
        finding.locate(way.target.tally);
    } else if let Some((first, again)) = first_repeat(&finding.hops) {
        finding.hops.truncate(again.into());
        finding.fault = Some(Fault::Loop { behind: first - 1 });
    } else if way.target.tally.shows_loss() && (elsewhere.target_answers || last == 0 && elsewhere.hops_answer) {
        finding.fault = Some(Fault::DeadEnd { behind: last });
    } else if let Some(loss) = loss_of_last_routers(&finding.hops) {
        finding.locate(loss);
    }
    finding
}

impl Hop {
    fn of(ttl: u8, station: &Station) -> Self {
        Self {
            ttl,
            address: station.address(),
            other_addresses: station.other_addresses(),
            is_target: false,
            tally: station.shown_tally(),
            rtt: station.median_rtt(),
            limits_replies: station.tally_at_full_pace().clearly_loses_more_than(station.tally),
        }
    }

    fn answers(&self) -> bool {
        self.tally.received() > 0
    }

    fn is_sound(&self, path: Tally) -> bool {
        let loss = path.loss();
        let is_beyond_chance = || loss.0 >= 1.0 || self.tally.chance_of_so_few_losses(loss) <= SOUND_BY_CHANCE;
        self.answers() && self.tally.loss().0 <= SOUND_PART * loss.0 && is_beyond_chance()
    }

    /// Whether it loses about as much as the path does.
    fn shares(&self, path: Tally) -> bool {
        let is_enough = self.tally.shows_loss() && self.tally.loss().0 > SOUND_PART * path.loss().0;
        self.answers() && is_enough && !self.tally.clearly_loses_more_than(path)
    }
}

impl Finding {
    /// `path` is what the end of the path has lost.
    fn locate(&mut self, path: Tally) {
        if !path.shows_loss() {
            return;
        }
        let Some((end, before)) = self.hops.split_last() else { return };
        let behind = before.iter().rfind(|hop| hop.is_sound(path)).map_or(0, |hop| hop.ttl);
        let later = &before[behind.into()..];
        let by = later.iter().find(|hop| hop.shares(path)).map_or(end.ttl, |hop| hop.ttl);
        let is_undecided = |hop: &Hop| hop.ttl < by && hop.answers() && !hop.tally.clearly_loses_more_than(path);
        self.needs_more_probes = later.iter().any(is_undecided);
        self.fault = Some(Fault::Loss { behind, by, share: path.loss() });
    }
}

fn mark_limits(hops: &mut [Hop], stations: &[Station]) {
    for (index, station) in stations.iter().enumerate().take(hops.len()) {
        let own = station.tally_at_full_pace();
        let does_better = |later: &Hop| {
            let loses_none = later.tally.lost == 0 && later.tally.sent >= own.sent && own.shows_loss();
            loses_none || own.clearly_loses_more_than(later.tally)
        };
        let is_outdone = hops[index].answers() && hops[index + 1..].iter().any(does_better);
        hops[index].limits_replies |= is_outdone;
    }
}

/// The first hop that comes again after another router, and where it does.
fn first_repeat(hops: &[Hop]) -> Option<(u8, u8)> {
    let answering: Vec<&Hop> = hops.iter().filter(|hop| hop.address.is_some()).collect();
    (2..answering.len()).find_map(|index| {
        let again = answering[index];
        let first = answering[..index].iter().find(|hop| hop.address == again.address)?;
        (answering[index - 1].address != again.address).then_some((first.ttl, again.ttl))
    })
}

/// Where the target is silent, the last two routers stand in for it, if they agree.
fn loss_of_last_routers(hops: &[Hop]) -> Option<Tally> {
    let mut answering = hops.iter().rev().filter(|hop| hop.answers());
    let last = answering.next()?;
    let other = answering.find(|hop| hop.address != last.address)?;
    let agree = other.shares(last.tally) && last.shares(other.tally);
    (agree && last.tally.loss().0 <= MOST_UNCONFIRMED_LOSS.0).then_some(last.tally)
}
