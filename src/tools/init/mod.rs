//! Drafts a configuration from what this box and its router show. Nothing is changed, and nothing is sent.

mod addresses;
mod draft;
mod exchange;
mod providers;
#[cfg(test)]
mod tests;
mod text;
mod uplinks;

use std::net::IpAddr;

use anyhow::{Context, ensure};
pub use draft::Draft;

use super::speaker::{self, Speaker};
use crate::net::kernel::survey::inventory::{FirstHop, Inventory};

/// All that a draft is made from.
struct Facts<'a> {
    inventory: &'a Inventory,
    /// Each router that runs here, or why it could not be asked.
    speakers: &'a [anyhow::Result<Speaker>],
    /// Other users cannot tell whether a router runs here.
    is_root: bool,
    first_hop: &'a dyn Fn(IpAddr) -> Option<FirstHop>,
}

pub fn draft() -> anyhow::Result<Draft> {
    let inventory = Inventory::read().context("cannot read this box's interfaces and routes")?;
    draft_from(&Facts {
        inventory: &inventory,
        speakers: &speaker::ask_all(),
        is_root: nix::unistd::geteuid().is_root(),
        first_hop: &|address| inventory.first_hop(address),
    })
}

fn draft_from(facts: &Facts<'_>) -> anyhow::Result<Draft> {
    let mut draft = Draft::default();
    for error in facts.speakers.iter().filter_map(|speaker| speaker.as_ref().err()) {
        draft.note(format!("A router runs here, but could not be asked: {error:#}. Mend that and run `init` again."));
    }
    for speaker in facts.speakers.iter().flatten() {
        let software = speaker.software.name();
        if !draft.links.is_empty() {
            draft.note(format!("Another router runs here too, a {software}. It is left out."));
            continue;
        }
        providers::add_links(&mut draft, speaker, facts);
        if draft.links.is_empty() {
            draft.note(format!("{software} runs here, but has no eBGP neighbour that could be a link."));
        } else {
            draft.session = Some(addresses::session(&mut draft, speaker, facts.inventory)?);
            uplinks::note_those_without_bgp(&mut draft, facts.inventory);
        }
    }
    if draft.session.is_none() {
        note_unseen_router(&mut draft, facts);
        uplinks::add_links(&mut draft, facts.inventory);
    }
    ensure!(
        !draft.links.is_empty(),
        "found no uplink: there is no eBGP neighbour of a BIRD or FRR here, and no default route{}",
        draft.notes().map(|note| format!("\n{note}")).collect::<String>()
    );
    addresses::add_sources(&mut draft, facts.inventory);
    if draft.links.len() == 1 {
        draft.note("Only one link was found. It can be measured, but nothing can move until you add another.");
    }
    Ok(draft)
}

fn note_unseen_router(draft: &mut Draft, facts: &Facts<'_>) {
    if !facts.speakers.is_empty() {
        return;
    }
    if !facts.is_root {
        draft.note("Only root can ask a running BIRD or FRR. If one runs here, use `sudo routepilot init`.");
    }
    if !facts.inventory.router_gateways.is_empty() {
        draft.note("The kernel has a BGP router's routes, but no router was asked. This box needs a [bgp] table.");
    }
}
