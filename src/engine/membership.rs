//! Keeps the controller's paths in line with the members that offer a destination.

use std::sync::Arc;

use super::control::Spec;
use super::exchange::{Candidates, MemberChange};
use super::state::State;
use super::steering::Assessor;
use crate::base::units::{DestinationId, Family, LinkId, LinkSet, Time};

/// Settles which member stands for each link that has members, and tells where an exchange has a new one.
/// This comes before the assessment, as a link must be probed before it can be on offer.
pub fn choose_members(now: Time, id: DestinationId, state: &mut State) -> Vec<MemberChange> {
    let entry = &state.destinations[id];
    let assessor = Assessor {
        config: &state.config,
        routers: &state.routers,
        site: &state.site,
        was_steered: false,
        chosen: &|_| None,
    };
    let mut offers = assessor.members(entry.prefix, &entry.targets);
    // A reload may have left a link without members.
    let former = state.exchanges.links(id).without(offers.iter().map(|(link, _)| *link).collect());
    offers.extend(former.iter().map(|link| (link, Candidates::default())));
    offers.into_iter().filter_map(|(link, candidates)| choose_member(now, id, link, &candidates, state)).collect()
}

fn choose_member(
    now: Time,
    id: DestinationId,
    link: LinkId,
    candidates: &Candidates,
    state: &mut State,
) -> Option<MemberChange> {
    let entry = &state.destinations[id];
    let family = Family::of_prefix(entry.prefix);
    let settings = &state.config.links[link.index()];
    let spec = Spec {
        targets: entry.targets.clone(),
        methods: state.config.probe.method.ladder(family),
        links: LinkSet::default(),
        policy: Arc::clone(state.controller.destination(id).policy()),
        is_class: false,
    };
    let first_hop = state.exchanges.chosen(id, link).map(|chosen| chosen.member.address).or(settings.gateway(family));
    let change = state.exchanges.update(now, (id, link), candidates, &spec);
    let member = state.exchanges.chosen(id, link)?.member;
    for part in entry.with_classes(id) {
        let mut links = state.controller.destination(part).links();
        links.set(link, true);
        state.controller.set_links(now, part, links);
        if first_hop != Some(member.address) {
            state.controller.restart_path(now, part, link);
        }
    }
    change.filter(|_| settings.is_exchange())
}

/// This comes after the assessment, which takes the exchanges that have no member off offer.
pub fn stop_probing_bare_exchanges(now: Time, id: DestinationId, state: &mut State) {
    let bare = state.config.exchanges().without(state.exchanges.links(id));
    for part in state.destinations[id].with_classes(id) {
        let links = state.controller.destination(part).links().without(bare);
        state.controller.set_links(now, part, links);
    }
}
