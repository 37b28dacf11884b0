//! What `router-config` prints, now and in the released version, on routers that do more than the minimum.

use routepilot::lab::{Router, Software, wait_until};

use super::ingredients::{ibgp_core, multihop_provider, ordinary, own_as_in_path, peering_router};
use super::site::{Basis, Draft, two_providers};
use crate::{Outcome, PATIENCE, PROMPTLY, QUICK, V6, await_status};

fn serves_a_core_a_peering_router_and_another_site_of_the_as(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis)?;
    ibgp_core(&mut draft)?;
    own_as_in_path(&mut draft)?;
    let peered = peering_router(&mut draft)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    site.await_status(&peered.both(), |status| status["obstacle"] == "foreign-exit")
}

#[test]
fn bird_keeps_its_core_routed_shows_ibgp_paths_and_takes_overrides_with_its_own_as() -> Outcome {
    serves_a_core_a_peering_router_and_another_site_of_the_as(Basis::BIRD)
}

#[test]
fn frr_keeps_its_core_routed_shows_ibgp_paths_and_takes_overrides_with_its_own_as() -> Outcome {
    serves_a_core_a_peering_router_and_another_site_of_the_as(Basis::FRR)
}

fn steers_to_a_multihop_provider(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis.with_defaults())?;
    multihop_provider(&mut draft)?;
    draft.start()?.check_no_harm()
}

#[test]
fn bird_resolves_the_next_hop_of_a_multihop_provider() -> Outcome {
    steers_to_a_multihop_provider(Basis::BIRD)
}

#[test]
fn frr_resolves_the_next_hop_of_a_multihop_provider() -> Outcome {
    steers_to_a_multihop_provider(Basis::FRR)
}

fn steers_with_the_released_set_up(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis.with_released_set_up())?;
    ordinary(&mut draft)?;
    // This set-up hides the peering router's path, so only the kernel can tell of it.
    peering_router(&mut draft)?;
    draft.start()?.check_no_harm()
}

#[test]
fn the_released_set_up_still_steers_on_bird_and_spares_a_peered_prefix() -> Outcome {
    steers_with_the_released_set_up(Basis::BIRD)
}

#[test]
fn the_released_set_up_still_steers_on_frr_and_spares_a_peered_prefix() -> Outcome {
    steers_with_the_released_set_up(Basis::FRR)
}

/// FRR's session with whoever advertises itself on a link.
fn unnumbered_session(link: &str, asn: u32) -> String {
    format!(
        "router bgp 65000
 neighbor wan-{link} interface v6only remote-as {asn}
 neighbor wan-{link} timers connect 1
 address-family ipv6 unicast
  neighbor wan-{link} activate
  neighbor wan-{link} route-map global in
 exit-address-family
exit
"
    )
}

/// Both providers peer from fe80::1, and then the session with `lost` ends.
fn keeps_two_link_local_peers_apart(lost: &str, kept: &str) -> Outcome {
    let lab = two_providers(Some(&[V6]))?;
    let config =
        lab.config(&[V6]).replace("local-address", "bmp-listen = \"203.0.113.1:11019\"\nlocal-address") + QUICK;
    let mut file = "route-map global permit 10\n set ipv6 next-hop prefer-global\nexit\n".to_owned();
    for provider in ["a", "b"].map(|link| lab.provider(link)) {
        provider.go_unnumbered(&lab.edge)?;
        file += &unnumbered_session(&provider.name, provider.asn());
    }
    file += &lab.router_config(Software::Frr, &config)?;
    let router = Router::start(Software::Frr, &lab.edge, &lab.path("edge"), &[], &file)?;
    wait_until("the router has both paths", PATIENCE, || router.paths(V6).contains("(2 available"))?;
    let daemon = lab.start_daemon(&config)?;
    let await_offers = |by_a: bool, by_b: bool| {
        await_status(&daemon, V6, |status| {
            status["paths"][0]["offered"] == by_a && status["paths"][1]["offered"] == by_b
        })
    };
    await_offers(true, true)?;
    lab.await_exit(V6, "b", PATIENCE)?;

    router.ask(&format!("configure terminal\nrouter bgp 65000\nneighbor wan-{lost} shutdown"))?;
    await_offers(kept == "a", kept == "b")?;
    lab.await_exit(V6, kept, PROMPTLY).map(drop)
}

#[test]
fn bmp_keeps_the_steered_path_when_another_peer_with_the_same_link_local_address_goes() -> Outcome {
    keeps_two_link_local_peers_apart("a", "b")
}

#[test]
fn bmp_keeps_the_other_path_when_the_steered_peer_with_the_same_link_local_address_goes() -> Outcome {
    keeps_two_link_local_peers_apart("b", "a")
}
