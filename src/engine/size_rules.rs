//! When a path must show that it carries full-size packets, as questions about one destination.

use std::time::Duration;

use super::control::{Move, PathState, Reason};
use super::rules;
use super::verify::SizePlan;
use super::view::{DestinationView, View};
use crate::base::units::{Family, LinkId, Time};
use crate::config::{Mode, TargetMethod};

/// A steered path gets one large probe for this many of its scheduled ones: every 20 s by default.
const PROBES_BETWEEN_CHECKS: f64 = 20.0;
/// However thinly the probe cap is spread.
const LONGEST_GAP: Duration = Duration::from_secs(3_600);

fn is_checking(destination: DestinationView<'_>) -> bool {
    destination.config().mode == Mode::Enforce && destination.state.verifier.reachability.is_enabled()
}

/// Whether traffic could be on `link` by choice.
fn is_a_choice(destination: DestinationView<'_>, link: LinkId) -> bool {
    let is_avoided =
        View(destination.state).drained().contains(link) || destination.config().links[link.index()].backup_only;
    let works = destination.is_offered_by(link) && destination.path_state(link) == PathState::Up;
    works && !is_avoided && destination.hold(link).is_none()
}

/// Whether the operator has sent the traffic to `link`, or away from where it is.
pub fn is_ordered(destination: DestinationView<'_>, link: LinkId) -> bool {
    let is_drained = |in_use| View(destination.state).drained().contains(in_use);
    destination.pin() == Some(link) || destination.link_in_use().is_some_and(is_drained)
}

/// The link that the traffic wants to go to for a gain, unless it has passed its check.
pub fn link_to_check(destination: DestinationView<'_>, now: Time) -> Option<LinkId> {
    let link = destination.measured().wanted()?;
    plan_before_move(destination, link)?;
    (!destination.state.verifier.full_size.is_cleared(now, destination.id, link)).then_some(link)
}

/// How to check the link that a move waits for, or else the one that the traffic is steered to.
pub fn plan(destination: DestinationView<'_>) -> Option<SizePlan> {
    if let Some(link) = destination.state.verifier.full_size.awaited(destination.id) {
        return plan_before_move(destination, link);
    }
    let link = destination.steered_to().filter(|link| destination.bgp_best() != Some(*link))?;
    let witness = destination.bgp_best().into_iter().chain(destination.links().iter());
    plan_with(destination, link, witness)
}

/// A failover has no plan, as the link in use is then no witness.
fn plan_before_move(destination: DestinationView<'_>, link: LinkId) -> Option<SizePlan> {
    match destination.link_in_use() {
        Some(in_use) => plan_with(destination, link, std::iter::once(in_use)),
        None => plan_with(destination, link, destination.links().iter()),
    }
}

fn plan_with(
    destination: DestinationView<'_>,
    link: LinkId,
    mut witnesses: impl Iterator<Item = LinkId>,
) -> Option<SizePlan> {
    if !is_checking(destination) || is_ordered(destination, link) || !is_a_choice(destination, link) {
        return None;
    }
    let witness = witnesses.find(|other| *other != link && is_a_choice(destination, *other))?;
    let (target, reference) = destination.measured().reference()?;
    let ladder = destination.config().probe.method.ladder(Family::of(target));
    let usual = if reference == TargetMethod::Stamp { *ladder.first()? } else { reference };
    // Only an echo's reply is as large as the request, and so tries the way back too.
    let method = if ladder.contains(&TargetMethod::Echo) { TargetMethod::Echo } else { usual };
    let other_method = (usual != method).then_some(usual);
    Some(SizePlan { target, method, other_method, link, witness, timeout: rules::check_timeout(destination) })
}

/// Between the checks of a steered path. `None` if there are to be none.
pub fn gap(destination: DestinationView<'_>) -> Option<Duration> {
    if !is_checking(destination) || destination.steered_to().is_none() {
        return None;
    }
    let between_probes = destination.measured().policy().mean_gap().as_secs_f64() / destination.probe_rate_share().0;
    let gap = Duration::try_from_secs_f64(between_probes * PROBES_BETWEEN_CHECKS).unwrap_or(LONGEST_GAP);
    Some(gap.min(LONGEST_GAP))
}

/// What there is to report of a move that was held back and the `next`: the traffic never went by way of
/// the link between them.
pub fn joined(held_back: &Move, next: Move) -> Option<Move> {
    if next.from != held_back.to {
        return Some(next);
    }
    let reason = match (next.reason, held_back.from) {
        (Reason::Pinned | Reason::Stale, _) => next.reason,
        (_, None) => Reason::Tie,
        (_, Some(_)) => Reason::BetterPath,
    };
    (next.to != held_back.from).then_some(Move {
        from: held_back.from,
        from_quality: held_back.from_quality,
        reason,
        ..next
    })
}
