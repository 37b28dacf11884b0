//! Safety rule 11: every move is checked, and a bad one is undone.

use std::time::{Duration, Instant};

use routepilot::lab::{Impairment, Software};

use super::ingredients::{
    floating_static, impair, multihop_provider, ordinary, probe_sources, source_filter, weighted_path,
};
use super::network::{EVERYWHERE, Prefixes, device_toward, route};
use super::site::{Basis, Draft, Site};
use crate::{Outcome, PATIENCE};

/// How long a link is held down after the first move to it that was undone.
const FIRST_HOLD_DOWN: Duration = Duration::from_secs(30);

/// Checks that the move to b was undone once, and that the log, `status` and `explain` say why.
fn check_undone(site: &Site, prefixes: Prefixes, cause: &str, words: &str) -> Outcome {
    site.await_status(&prefixes.both(), |status| status["paths"][1]["held_down"]["cause"] == cause)?;
    for prefix in prefixes.both() {
        let lines = site.undone_moves(&prefix);
        assert!(lines.len() == 1 && lines[0].contains("WARN") && lines[0].contains(words), "{lines:?}");
        let status = site.daemon.destination(&prefix);
        assert!(status["active"] == "a" && status["steered"] == false && status["problem"].is_string(), "{status}");
        let explanation = site.daemon.json(&["explain", &prefix])?.to_string();
        assert!(explanation.contains("\"held-down\""), "{explanation}");
    }
    Ok(())
}

#[test]
fn an_override_that_bird_makes_unreachable_is_undone() -> Outcome {
    let mut draft = Draft::new(Basis::BIRD.with_defaults().with_released_set_up())?;
    let prefixes = multihop_provider(&mut draft)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    check_undone(&site, prefixes, "not-installed", "is not installed")?;
    site.await_status(&prefixes.both(), |status| status["installed"] == false)
}

#[test]
fn an_override_that_loses_to_a_floating_static_on_frr_is_undone() -> Outcome {
    let mut draft = Draft::new(Basis::FRR)?;
    ordinary(&mut draft)?;
    let prefixes = floating_static(&mut draft)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    check_undone(&site, prefixes, "not-installed", "is not installed")
}

fn names_the_dead_link_that_a_weight_holds_traffic_on(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis)?;
    let prefixes = weighted_path(&mut draft)?;
    // While b is the faster link, the daemon has no quarrel with the router.
    impair(&draft, "b", prefixes, Impairment::delay_ms(30))?;
    let site = draft.start()?;
    site.await_status(&prefixes.both(), crate::is_measured)?;
    impair(&site.draft, "b", prefixes, Impairment::BLACK_HOLE)?;
    site.await_status(&prefixes.both(), |status| status["paths"][0]["held_down"]["cause"] == "not-installed")?;
    for prefix in prefixes.both() {
        assert_eq!(device_toward(site.edge(), &prefix).as_deref(), Some("wan-b"));
        let status = site.daemon.destination(&prefix);
        assert!(status["active"] == "b" && status["installed"] == false && status["problem"].is_string(), "{status}");
    }
    Ok(())
}

#[test]
fn status_names_the_dead_link_that_birds_preference_holds_traffic_on() -> Outcome {
    names_the_dead_link_that_a_weight_holds_traffic_on(Basis::BIRD)
}

#[test]
fn status_names_the_dead_link_that_frrs_weight_holds_traffic_on() -> Outcome {
    names_the_dead_link_that_a_weight_holds_traffic_on(Basis::FRR)
}

/// Starts the site with one destination behind a source filter, and sees only that one's move undone.
fn undoes_a_move_into_a_source_filter(mut draft: Draft) -> anyhow::Result<(Site, Prefixes)> {
    ordinary(&mut draft)?;
    let filtered = source_filter(&mut draft)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    check_undone(&site, filtered, "no-answer", "stopped answering")?;
    Ok((site, filtered))
}

#[test]
fn a_move_that_a_provider_filters_is_undone_held_down_and_tried_again() -> Outcome {
    let before_the_move = Instant::now();
    let (site, filtered) = undoes_a_move_into_a_source_filter(Draft::new(Basis::BIRD)?)?;
    let [mended, still_filtered] = filtered.both();
    site.draft.lab.provider("b").host.run("nft", &["delete table ip provider"], "")?;

    site.await_status(std::slice::from_ref(&mended), |status| status["active"] == "b" && status["installed"] == true)?;
    assert!(before_the_move.elapsed() > FIRST_HOLD_DOWN, "{}", site.daemon.process.log());
    site.await_that("the second try is undone", PATIENCE, || site.undone_moves(&still_filtered).len() == 2)?;
    let status = site.daemon.destination(&still_filtered);
    let seconds_left = status["paths"][1]["held_down"]["seconds_left"].as_f64();
    assert!(seconds_left > Some(FIRST_HOLD_DOWN.as_secs_f64()), "{status}");
    assert_eq!(device_toward(site.edge(), &mended).as_deref(), Some("wan-b"));
    Ok(())
}

#[test]
fn a_kernel_route_that_a_provider_filters_is_undone_and_counted() -> Outcome {
    let mut draft = Draft::new(Basis::KERNEL)?;
    draft.config += "[history]\ninterval = \"200ms\"\n[http]\n";
    let (site, _) = undoes_a_move_into_a_source_filter(draft)?;
    let request = ["-s", "--noproxy", "*", "-m", "30", "http://127.0.0.1:9179/metrics"];
    site.await_that("the metric counts both moves", PATIENCE, || {
        let metrics = site.edge().run("curl", &request, "").unwrap_or_default();
        metrics.contains("routepilot_moves_undone_total{cause=\"no-answer\"} 2\n")
    })
}

/// A site whose daemon runs on a host beside the router, with one source address for each link.
fn beside_the_router(software: Software, has_default_route: bool) -> anyhow::Result<Draft> {
    let mut draft = Draft::new(Basis { router: Some(software), ..Basis::BIRD })?;
    let beside = draft.add_bare_neighbour()?;
    let router = &beside.cable.near;
    if has_default_route {
        route(&beside.host, &EVERYWHERE, router, "")?;
    }
    draft.config = draft.config.replace("203.0.113.1", &router[0]).replace("127.0.0.2", &beside.cable.far[0]);
    for (number, link) in [(1, "a"), (2, "b")] {
        let sources = probe_sources(number);
        let next_hops = draft.lab.provider(link).addresses(1);
        let edge = &draft.lab.edge;
        route(edge, &sources, &beside.cable.far, "")?;
        route(edge, &EVERYWHERE, &next_hops, &format!("table 10{number}"))?;
        for (family, source) in ["-4", "-6"].into_iter().zip(&sources) {
            // Deprecated, so that the kernel does not choose it for other traffic.
            beside.host.ip(&format!("address add {source} dev uplink preferred_lft 0"))?;
            edge.run("ip", &[family, "-batch", "-"], &format!("rule add from {source} lookup 10{number}"))?;
        }
        draft.config = draft.config.replace(
            &format!("interface = \"wan-{link}\"\ngateway ="),
            &format!("interface = \"uplink\"\ngateway = {router:?}\nsource = {sources:?}\nnext-hop ="),
        );
    }
    draft.daemon_host = beside.host;
    Ok(draft)
}

#[test]
fn a_host_beside_the_router_undoes_a_move_that_a_provider_filters() -> Outcome {
    undoes_a_move_into_a_source_filter(beside_the_router(Software::Frr, true)?).map(drop)
}

#[test]
fn a_host_beside_the_router_that_has_no_route_to_check_by_lets_a_move_stand() -> Outcome {
    let mut draft = beside_the_router(Software::Bird, false)?;
    ordinary(&mut draft)?;
    draft.start()?.check_no_harm()
}
