//! The safety rules, as questions about one destination. They read the state and change nothing.

use std::sync::Arc;
use std::time::Duration;

use super::control::{Move, Offer, PathState, Reason};
use super::passive::TrialObstacle;
use super::routes::{OWN_BMP_PATH, Preference};
use super::steering::{MAX_HOLES, Obstacle, Override};
use super::verify::{Expected, Failure, INSTALL_GRACE, Subject};
use super::view::DestinationView;
use crate::base::units::{Family, LinkId, LinkSet, Time};
use crate::config::{Mode, TargetMethod};

/// A tunnel that is routed into itself is found dead well within this time of the move.
const LOOP_WINDOW: Duration = Duration::from_secs(10);
/// A check's reply may return by any link, so it gets half as long again as the slowest path
/// takes, and a turn or two of the loop. The limit keeps a verdict within two seconds.
const CHECK_TIMEOUT_MARGIN: Duration = Duration::from_millis(50);
const LONGEST_CHECK_TIMEOUT: Duration = Duration::from_millis(700);

/// Whether traffic may be steered to `link` at all (safety rules 2, 10 and 11).
fn may_use(destination: DestinationView<'_>, link: LinkId) -> bool {
    destination.state.config.mode == Mode::Enforce
        && destination.is_offered_by(link)
        && destination.hold(link).is_none()
}

/// Whether the kernel has yet to show that the traffic leaves by a link (safety rule 12).
fn awaits_kernel(destination: DestinationView<'_>) -> bool {
    destination.override_in_force().is_none() && !destination.state.verifier.forwarding.permits_override(destination.id)
}

/// What the controller may choose among.
pub fn offer(destination: DestinationView<'_>) -> Offer {
    let offer = destination.assessment().offer();
    // Traffic can always stay where BGP puts it.
    let barred = if awaits_kernel(destination.whole()) {
        offer.links
    } else {
        destination.state.verifier.holds.links(destination.id)
    };
    let refuge = offer.bgp_best.filter(|link| !bars_return(destination, *link));
    let held = barred.without(refuge.into_iter().collect());
    let is_open = |link: &LinkId| {
        destination.class().is_none() || can_mark(destination, *link) || destination.forwarding_link() == Some(*link)
    };
    Offer { links: offer.links.without(held).iter().filter(is_open).collect(), ..offer }
}

/// Whether traffic that is steered away from BGP's own choice must not return there.
fn bars_return(destination: DestinationView<'_>, bgp_best: LinkId) -> bool {
    let is_black_hole = destination.hold(bgp_best).is_some_and(|hold| hold.failure.is_of_size());
    let can_stay = |link| link != bgp_best && destination.is_offered_by(link) && destination.hold(link).is_none();
    is_black_hole && destination.link_in_use().is_some_and(can_stay)
}

/// A mark leads to its link's gateway, and an exchange has none.
fn can_mark(class: DestinationView<'_>, link: LinkId) -> bool {
    !class.config().links[link.index()].is_exchange()
}

/// What may stay of the override in force, given what the links offer right now.
pub fn safe_part(destination: DestinationView<'_>) -> Option<Override> {
    let entry = destination.override_in_force()?;
    let assessment = destination.assessment();
    let is_safe = |link, path, preference: Option<Preference>| {
        let wins = preference.is_some_and(|preference| assessment.is_won_by(preference, &destination.state.config));
        wins && may_use(destination, link) && assessment.path(link) == Some(path)
    };
    if !is_safe(entry.link, &entry.path, Some(entry.preference)) {
        return None;
    }
    let backup = entry.backup.as_ref().filter(|(link, path)| is_safe(*link, path, entry.preference.raised(-1)));
    Some(Override { backup: backup.cloned(), ..entry.clone() })
}

/// The override that would carry out the controller's choice. `current` is the one that stays so far.
pub fn wanted_override(destination: DestinationView<'_>, current: Option<&Override>) -> Option<Override> {
    let (state, assessment) = (destination.state, destination.assessment());
    let link = destination.measured().wanted().filter(|link| may_use(destination, *link))?;
    let path = Arc::clone(assessment.path(link)?);
    // An override keeps its preference while the costs drift, so a steady state is silent.
    let preference = current.filter(|entry| entry.link == link).map(|entry| entry.preference).unwrap_or_else(|| {
        let (chosen, others) = state.controller.costs(destination.id, link);
        assessment.preference(chosen, &others, &state.config)
    });

    // The backup must beat the router's own paths too, for which the primary may have to step up.
    let wins = |steps| preference.raised(steps).is_some_and(|raised| assessment.is_won_by(raised, &state.config));
    let step_up = [0, 1].into_iter().find(|steps| wins(*steps) && wins(steps - 1));
    let family = Family::of_prefix(destination.prefix());
    let routers_take_backups = state.config.bgp.sends_backups
        && state.routers.ready(family).all(|(_, router)| router.agreed.sends_paths[family]);
    let backup_link = destination.measured().backup().filter(|_| routers_take_backups && step_up.is_some());
    let backup = backup_link.and_then(|link| Some((link, Arc::clone(assessment.path(link)?))));

    // Safety rule 4.
    let bgp_has_backup = backup.as_ref().is_none_or(|(link, _)| assessment.bgp_backup == Some(*link));
    if assessment.is_bgps_choice(link) && bgp_has_backup {
        return None;
    }
    let steps = if backup.is_some() { step_up? } else { 0 };
    Some(Override { link, path, preference: preference.raised(steps)?, backup })
}

/// A class is marked only for a link that may be used, and on evidence (safety rule 7).
pub fn may_mark(class: DestinationView<'_>, link: LinkId) -> bool {
    may_use(class, link) && can_mark(class, link) && class.path_state(link) == PathState::Up
}

/// BGP has one best path for a prefix, so a class that wants another link is marked in the kernel.
pub fn wanted_mark(class: DestinationView<'_>) -> Result<Option<LinkId>, Obstacle> {
    let differs = |link: &LinkId| may_mark(class, *link) && class.forwarding_link() != Some(*link);
    match class.measured().wanted().filter(differs) {
        Some(_) if class.holes().count() > MAX_HOLES => Err(Obstacle::TooManyInside),
        wanted => Ok(wanted),
    }
}

/// What rules out every trial for a destination.
pub fn trial_obstacle(destination: DestinationView<'_>) -> Option<TrialObstacle> {
    let config = destination.config();
    let is_mirrored = config.passive.as_ref().is_some_and(|passive| !passive.mirrors.is_empty());
    if config.mode != Mode::Enforce {
        Some(TrialObstacle::ObserveMode)
    } else if is_mirrored || !destination.state.verifier.forwarding.is_routed_here(destination.id) {
        Some(TrialObstacle::RouterElsewhere)
    } else if destination.pin().is_some() {
        Some(TrialObstacle::Pinned)
    } else if destination.obstacle().is_some() || destination.holes().count() > MAX_HOLES {
        Some(TrialObstacle::Unsteerable)
    } else {
        None
    }
}

/// The links that a trial may send new connections by: those that the traffic could move to.
pub fn links_to_try(destination: DestinationView<'_>, now: Time) -> LinkSet {
    if destination.class().is_some() || awaits_kernel(destination) || trial_obstacle(destination).is_some() {
        return LinkSet::default();
    }
    let open = destination.state.controller.links_open_to_trial(now, destination.id);
    open.iter().filter(|link| may_keep_tried(destination, *link, now)).collect()
}

/// Whether the connections that a trial put on `link` may stay there (safety rules 2, 10, 12 and 13).
pub fn may_keep_tried(destination: DestinationView<'_>, link: LinkId, now: Time) -> bool {
    destination.config().makes_trials()
        && may_use(destination, link)
        && can_mark(destination, link)
        && destination.path_state(link) != PathState::Down
        && is_in_service(destination, link)
        && !destination.links_dead_to_traffic(now).contains(link)
        && destination.holes().count() <= MAX_HOLES
}

/// Whether a trial's choice of `link` still stands: its traffic flows, and the operator has no other wish.
pub fn upholds(destination: DestinationView<'_>, link: LinkId, now: Time) -> bool {
    let stale_after = destination.measured().policy().stale_after;
    let watched = destination.state.passive.get(destination.id);
    watched.is_some_and(|watched| watched.has_answered_within(now, link, stale_after))
        && is_in_service(destination, link)
        && !destination.config().links[link.index()].backup_only
}

/// Whether the provider works as a whole, and the operator has not sent the destination elsewhere.
fn is_in_service(destination: DestinationView<'_>, link: LinkId) -> bool {
    destination.state.health.outage(link, Family::of_prefix(destination.prefix())).is_none()
        && !destination.state.controller.drained().contains(link)
        && destination.pin().is_none_or(|pin| pin == link)
}

/// What a move to another link must wait for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precondition {
    /// The kernel has yet to show that the traffic leaves by a link (safety rule 12).
    KernelsAnswer,
    /// A check on the old path, to compare the new one with (safety rule 11).
    Baseline,
}

pub fn precondition(destination: DestinationView<'_>, now: Time) -> Option<Precondition> {
    let verifier = &destination.state.verifier;
    if destination.class().is_none() && awaits_kernel(destination) {
        return Some(Precondition::KernelsAnswer);
    }
    // Traffic on a path that is dead or gone has nothing to lose.
    let works = |link| destination.is_offered_by(link) && destination.path_state(link) == PathState::Up;
    let has_something_to_lose = destination.link_in_use().is_none_or(works);
    (has_something_to_lose && !verifier.reachability.has_baseline(now, destination.id))
        .then_some(Precondition::Baseline)
}

/// What the kernel should be doing with the destination's traffic.
pub fn expected_forwarding(destination: DestinationView<'_>) -> Expected {
    match destination.steered_to() {
        Some(link) => Expected::Override(link, rewritten(destination)),
        // Another controller's override is no choice of the router's own.
        None if !destination.state.routers.echoes.exact(destination.prefix()).is_empty() => Expected::BgpBest(None),
        // Nor is a detour. A destination that fails over gets an override of its own, which outlasts that.
        None if destination.state.detours.overrides_default_route(Family::of_prefix(destination.prefix())) => {
            Expected::BgpBest(None)
        }
        None => Expected::BgpBest(destination.assessment().by_attributes),
    }
}

/// Whether BMP shows that the router's import policy made the override lose.
fn rewritten(destination: DestinationView<'_>) -> Option<Failure> {
    let Preference::LocalPref(announced) = destination.override_in_force()?.preference else { return None };
    let (state, prefix) = (destination.state, destination.prefix());
    let echoes = state.routers.echoes.exact(prefix);
    let echo = echoes
        .iter()
        .find(|route| state.config.bgp.routers[route.router.index()].bmp.is_some() && route.path_id == OWN_BMP_PATH)?;
    let local_pref = echo.attributes.local_pref;
    let loses = state.routers.rib.exact(prefix).iter().any(|rival| rival.attributes.local_pref > local_pref);
    (local_pref < announced && loses).then_some(Failure::Rewritten { local_pref })
}

/// How the destination can be checked. `None` while it has no target that answers.
pub fn check_subject(destination: DestinationView<'_>) -> Option<Subject> {
    let (target, method) = destination.measured().reference()?;
    Some(Subject {
        target,
        method: if method == TargetMethod::Stamp { TargetMethod::Echo } else { method },
        link: destination.link_in_use(),
        timeout: check_timeout(destination),
    })
}

pub fn check_timeout(destination: DestinationView<'_>) -> Duration {
    let rtts = destination.links().iter().filter_map(|link| destination.path(link).quality).map(|quality| quality.rtt);
    let slowest = rtts.filter(|rtt| rtt.finite().is_some()).map(|rtt| rtt.duration()).max();
    let timeout = slowest.map_or(LONGEST_CHECK_TIMEOUT, |rtt| rtt * 3 / 2 + CHECK_TIMEOUT_MARGIN);
    timeout.min(LONGEST_CHECK_TIMEOUT)
}

pub fn is_on_dead_path(destination: DestinationView<'_>) -> bool {
    destination.link_in_use().is_some_and(|link| destination.path_state(link) == PathState::Down)
}

/// Whether traffic that is taken off `link` has a working path to go to.
pub fn has_fallback(destination: DestinationView<'_>, link: LinkId) -> bool {
    let others = destination.assessment().offer().links.iter().filter(|other| *other != link);
    others
        .filter(|other| destination.hold(*other).is_none())
        .any(|other| destination.path_state(other) == PathState::Up)
}

/// The link to take traffic off, now that the destination has stopped answering some source.
pub fn link_to_undo(destination: DestinationView<'_>, now: Time) -> Option<LinkId> {
    // A router that has yet to install a failover still sends ordinary traffic to the dead path.
    let is_young = now - destination.entry().steered_at < INSTALL_GRACE;
    let left_dead_path = destination.bgp_best().is_some_and(|link| destination.path_state(link) == PathState::Down);
    if is_young && left_dead_path && !destination.is_installed() {
        return None;
    }
    // Going back to a dead path would help no source, and would cut off those that do work.
    destination.steered_to().filter(|link| has_fallback(destination, *link))
}

/// The tunnel that this failover leaves, if the last move may have routed it into itself.
pub fn looped_tunnel(destination: DestinationView<'_>, moved: &Move) -> Option<LinkId> {
    let link = moved.from.filter(|_| matches!(moved.reason, Reason::PathDown { .. }))?;
    let was_just_steered =
        destination.steered_to() == Some(link) && moved.at - destination.entry().steered_at < LOOP_WINDOW;
    let is_opaque = destination.state.site.opaque_tunnels.contains(link);
    (destination.class().is_none() && was_just_steered && is_opaque).then_some(link)
}

/// The controller knows only that a link is not on offer. This says why.
pub fn with_cause(destination: DestinationView<'_>, moved: Move) -> Move {
    let left = match moved.reason {
        Reason::RouteWithdrawn => moved.from,
        Reason::Tie => destination.bgp_best(),
        _ => None,
    };
    let reason = match left {
        Some(link) if destination.unusable(link).is_some() => Reason::PathUnusable,
        Some(link) if destination.hold(link).is_some() => Reason::Undone,
        _ => return moved,
    };
    Move { reason, from: left, ..moved }
}
