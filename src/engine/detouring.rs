//! Takes all traffic off a provider that has failed, or that the operator is emptying: also the traffic
//! of prefixes that are no destination. That is a *detour*.
//!
//! It has two means, and uses both where it can. An override of the default route works on any router.
//! Marks take whatever the kernel would still send by the link, but need the router on this host.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::action::{Action, Notice};
use super::health::{Candidate, Outage, OutageNews, Witness};
use super::reconciler::Reconciler;
use super::routes::KernelPreference;
use super::routes::decision::{best_paths, link_of};
use super::state::State;
use super::steering::{Assessment, Assessor, Detour, DetourRoute, MARK_RENEWAL, Override, Unusable};
use crate::base::units::{Family, LinkId, LinkSet, Time};
use crate::config::{Mode, TargetMethod};

/// How often the witnesses are chosen anew among the destinations, and how many of those are looked at.
const WITNESS_REVIEW: Duration = Duration::from_secs(2);
const WITNESS_CANDIDATES: usize = 64;

/// It costs next to nothing while every provider works. While one does not, it runs after every event, so
/// that an override goes at once with its path (safety rule 2).
pub fn advance(now: Time, state: &mut State, reconciler: &mut Reconciler) {
    if now >= state.detours.next_witness_review {
        state.detours.next_witness_review = now + WITNESS_REVIEW;
        for family in Family::BOTH {
            review_witnesses(family, state);
        }
    }
    state.health.advance(now, &state.config, &state.site.addresses, &mut state.controller);
    while let Some(probe) = state.health.next_probe() {
        reconciler.actions.push_back(Action::SendHealthProbe(probe));
    }
    for family in Family::BOTH {
        reconcile(now, family, state, reconciler);
        report(family, state, reconciler);
    }
    renew_marks(now, state, reconciler);
}

fn review_witnesses(family: Family, state: &mut State) {
    let candidate = |id| {
        let measured = state.controller.destination(id);
        let witness = match measured.reference() {
            Some((address, method)) if method != TargetMethod::Stamp => Witness { address, method },
            // The reference is forgotten in a long outage, and never found in one that began before we did.
            _ => Witness::untried(measured.first_target()?, &state.config),
        };
        Some(Candidate { witness, silent_by: measured.silent_links() })
    };
    let ids = state.destinations.within(family.everything()).map(|(_, id)| id);
    let candidates: Vec<Candidate> = ids.take(WITNESS_CANDIDATES).filter_map(candidate).collect();
    state.health.set_witnesses(family, &state.config, &candidates);
}

/// The links that all traffic should leave.
fn leaving(family: Family, state: &State) -> LinkSet {
    let must_leave = |link: &LinkId| {
        // A router drops such a link's routes by itself. The kernel keeps them.
        let lacks_carrier = state.config.kernel.steering.is_some() && !state.controller.carrier().contains(*link);
        state.health.outage(*link, family).is_some_and(Outage::fails_outbound)
            || state.detours.evacuated.contains(*link)
            || lacks_carrier
    };
    let transit = state.config.live_links().filter(|(_, link)| link.carries(family) && !link.is_exchange());
    transit.map(|(id, _)| id).filter(must_leave).collect()
}

fn assess(prefix: IpNet, state: &State) -> Assessment {
    let State { config, routers, site, .. } = state;
    Assessor { config, routers, site, was_steered: false, chosen: &|_| None }.assess(prefix, None)
}

/// The kernel would prefer the operator's default route to ours, but not to its two halves.
fn default_prefixes(family: Family, state: &State) -> Vec<IpNet> {
    let whole = family.everything();
    let halves = || whole.subnets(1).into_iter().flatten().collect();
    let mut prefixes = if state.config.kernel.steering.is_some() { halves() } else { vec![whole] };
    prefixes.retain(|prefix| state.destinations.find(*prefix).is_none());
    prefixes
}

fn default_route_leads_by(links: LinkSet, family: Family, state: &State) -> bool {
    let routes = state.routers.rib.exact(family.everything());
    let by_kernel = state.config.kernel.steering.is_some();
    let best = best_paths(routes.iter().map(|route| &*route.attributes));
    let in_use =
        best.into_iter().filter(|path| !by_kernel || path.local_pref == KernelPreference::KernelsChoice as u32);
    in_use.filter_map(|path| link_of(path, &state.config.links)).any(|link| links.contains(link))
}

/// A transit link that works. Among equals the detour keeps its link, or else takes the first.
fn choose_link(leaving: LinkSet, family: Family, state: &State) -> Option<LinkId> {
    let default_route = assess(family.everything(), state);
    let drawbacks = |link: &LinkId| {
        let is_drained = state.controller.drained().contains(*link);
        let is_backup = state.config.links[link.index()].backup_only;
        (is_drained, is_backup, default_route.path(*link).is_none(), state.detours.in_force[family].to != Some(*link))
    };
    // A tunnel bars only the default route. Marks leave its packets alone.
    let is_usable = |link: &LinkId| matches!(default_route.unusable(*link), None | Some(Unusable::TunnelEndpoint(_)));
    state.health.carrying(family).without(leaving).iter().filter(is_usable).min_by_key(drawbacks)
}

fn wanted_override(prefix: IpNet, to: LinkId, state: &State) -> Option<Override> {
    let assessment = assess(prefix, state);
    let path = Arc::clone(assessment.path(to)?);
    let preference = assessment.preference(0.0, &[], &state.config);
    let wins = assessment.is_won_by(preference, &state.config);
    wins.then_some(Override { link: to, path, preference, backup: None })
}

/// Those of `leaving` whose traffic a mark can tell by its interface.
fn markable(leaving: LinkSet, state: &State) -> LinkSet {
    let config = &state.config;
    let is_alone = |link: &LinkId| {
        let interface = &config.links[link.index()].interface;
        config.live_links().filter(|(_, other)| other.interface == *interface).count() == 1
    };
    // The interface toward a second router carries more than its provider's traffic.
    let is_the_edge = state.site.has_router && config.bgp.routers.len() == 1;
    leaving.iter().filter(|link| is_the_edge && is_alone(link)).collect()
}

fn reconcile(now: Time, family: Family, state: &mut State, reconciler: &mut Reconciler) {
    let leaving = leaving(family, state);
    if leaving.is_empty() && state.detours.in_force[family].leaving.is_empty() {
        return;
    }
    let to = if leaving.is_empty() { None } else { choose_link(leaving, family, state) };
    let mut detour = Detour { leaving, to, ..Detour::default() };
    if let Some(to) = to.filter(|_| state.config.mode == Mode::Enforce) {
        detour.marked = markable(leaving, state);
        let is_needed = default_route_leads_by(leaving, family, state);
        for prefix in default_prefixes(family, state).into_iter().filter(|_| is_needed) {
            if wanted_override(prefix, to, state).is_some_and(|wanted| reconciler.announce(now, prefix, wanted, state))
            {
                detour.overrides.push(prefix);
            }
        }
    }
    for prefix in std::mem::replace(&mut state.detours.in_force[family], detour).overrides {
        if !state.detours.in_force[family].overrides.contains(&prefix) {
            reconciler.withdraw(now, prefix, state);
        }
    }
}

fn report(family: Family, state: &mut State, reconciler: &mut Reconciler) {
    for (link, _) in state.config.live_links() {
        let direction = state.health.outage(link, family).map(|outage| outage.direction);
        if std::mem::replace(&mut state.detours.reported[family][link.index()], direction) != direction {
            reconciler.actions.push_back(Action::Report(Notice::Outage(OutageNews { link, family, direction })));
        }
    }
}

fn renew_marks(now: Time, state: &mut State, reconciler: &mut Reconciler) {
    let mut marks = Vec::new();
    for family in Family::BOTH {
        let Detour { marked, to: Some(to), .. } = state.detours.in_force[family] else { continue };
        marks.extend(marked.iter().map(|from| DetourRoute { family, from, to }));
    }
    let is_due = !marks.is_empty() && now >= state.detours.next_renewal;
    if is_due || marks != state.detours.marks {
        state.detours.next_renewal = now + MARK_RENEWAL;
        state.detours.marks.clone_from(&marks);
        reconciler.actions.push_back(Action::MarkDetours(marks));
    }
}
