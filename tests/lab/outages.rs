//! A provider that fails as a whole, while its link and its BGP session stay up.

use std::net::SocketAddr;
use std::time::Instant;

use nix::sys::signal::Signal;
use routepilot::lab::{Conversation, first_host};

use super::*;

const MEASURED: [&str; 4] = [V4, "198.18.2.0/24", V6, "2001:db8:2::/48"];
const UNMEASURED: [&str; 2] = ["198.18.100.0/24", "2001:db8:64::/48"];
const FROM_THE_SITE: &str = "\n[probe]\nsource = [\"203.0.113.1\", \"2001:db8:ffff::1\"]\n";
const TARGETS: &str = r#"targets = ["198.18.1.1", "198.18.2.1", "2001:db8:1::1", "2001:db8:2::1"]"#;

fn return_by(lab: &Lab, link: &str) -> Outcome {
    let routes =
        format!("route replace 203.0.113.0/24 dev from-{link}\nroute replace 2001:db8:ffff::/64 dev from-{link}");
    lab.far.ip(&routes).map(drop)
}

fn converse(client: &Host, server: &Host, address: &str) -> anyhow::Result<Conversation> {
    Conversation::start(client, server, SocketAddr::new(address.parse()?, 0), 0)
}

fn await_answers(daemon: &Daemon, conversations: &[Conversation]) -> Outcome {
    let now = Instant::now();
    for conversation in conversations {
        let waited =
            wait_until(&format!("{} answers", conversation.server), PATIENCE, || conversation.is_answered(now));
        waited.map_err(|error| anyhow::anyhow!("{error}\n{}", daemon.process.log()))?;
    }
    Ok(())
}

/// Waits until link a has an outage in both families that meets `condition`.
fn await_outages(daemon: &Daemon, condition: impl Fn(&Value) -> bool) -> Outcome {
    let mut outages = Value::Null;
    let waited = wait_until("a has failed", PATIENCE, || {
        outages = daemon.json(&["status"]).unwrap_or_default()["links"][0]["outages"].take();
        outages.as_array().is_some_and(|all| all.len() == 2 && all.iter().all(&condition))
    });
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}: {outages}\n{}", daemon.process.log()))
}

#[test]
fn a_two_way_outage_moves_measured_and_unmeasured_prefixes_until_the_daemon_dies() -> Outcome {
    let lab = lab(&[&MEASURED[..], &UNMEASURED].concat())?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    return_by(&lab, "a")?;
    let lan = customer(&lab)?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&MEASURED) + FROM_THE_SITE))?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["returns_by"] == "a")?;
    }
    assert!(daemon.ask(&["explain", V4])?.contains("Its traffic returns by a."));
    let unmeasured = UNMEASURED.map(|prefix| converse(&lan, &lab.far, &first_host(prefix)).unwrap());
    let provider = lab.provider("a");
    let on_the_link = [converse(&lan, &provider.host, "100.64.1.1")?];

    provider.set_forwarding(false)?;
    await_outages(&daemon, |outage| outage["direction"] == "both" && outage["moved_to"] == "b")?;
    for prefix in MEASURED {
        lab.await_exit(prefix, "b", PATIENCE)?;
    }
    // As the Internet would, once the site no longer announces itself to a.
    return_by(&lab, "b")?;
    await_answers(&daemon, &unmeasured)?;
    await_status(&daemon, V4, |status| status["returns_by"] == "b")?;
    // The provider's own address is not its transit. From b there is no way to it.
    await_answers(&daemon, &on_the_link)?;
    assert_eq!(daemon.json(&["status"])?["links"][1]["outages"], serde_json::json!([]));

    assert!(lab.edge.run("nft", &["list", "tables"], "")?.contains("detour"));
    daemon.process.signal(Signal::SIGKILL)?;
    wait_until("the marks are gone", PATIENCE, || {
        lab.edge.run("nft", &["list", "tables"], "").is_ok_and(|all| all.is_empty())
    })?;
    Ok(())
}

fn default_route_follows_the_links_targets(lab: &Lab, daemon: &Daemon) -> Outcome {
    let lan = customer(lab)?;
    let unmeasured = UNMEASURED.map(|prefix| converse(&lan, &lab.far, &first_host(prefix)).unwrap());
    await_answers(daemon, &unmeasured)?;
    lab.provider("a").set_forwarding(false)?;
    await_outages(daemon, |outage| outage["moved_to"] == "b")?;
    for prefix in UNMEASURED {
        lab.await_exit(prefix, "b", PATIENCE)?;
    }
    await_answers(daemon, &unmeasured)?;
    lab.provider("a").set_forwarding(true)?;
    UNMEASURED.into_iter().try_for_each(|prefix| lab.await_exit(prefix, "a", PATIENCE).map(drop))
}

fn with_targets(config: &str) -> String {
    config.replace("name = \"a\"\n", &format!("name = \"a\"\n{TARGETS}\n"))
        + "\n[policy.default]\nrecovery-time = \"0s\"\n"
}

#[test]
fn a_kernel_site_without_destinations_fails_over_and_back() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let daemon = lab.start_daemon(&with_targets(&lab.kernel_config(&[])))?;
    default_route_follows_the_links_targets(&lab, &daemon)
}

fn a_router_with_default_routes_fails_over_and_back(software: Software) -> Outcome {
    let lab = lab(&["0.0.0.0/0", "::/0"])?;
    let config = with_targets(&lab.config(&[]));
    let _router = lab.start_router(software, &lab.router_config(software, &config)?)?;
    UNMEASURED.into_iter().try_for_each(|prefix| lab.await_exit(prefix, "a", PATIENCE).map(drop))?;
    default_route_follows_the_links_targets(&lab, &lab.start_daemon(&config)?)
}

#[test]
fn bird_with_default_routes_fails_over_and_back() -> Outcome {
    a_router_with_default_routes_fails_over_and_back(Software::Bird)
}

#[test]
fn frr_with_default_routes_fails_over_and_back() -> Outcome {
    a_router_with_default_routes_fails_over_and_back(Software::Frr)
}
