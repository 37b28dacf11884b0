//! What `init` prints passes `check`, and with one destination added it measures every link.

use std::fs;
use std::process::Output;

use routepilot::lab::first_host;

use super::*;

/// A container bridge, which is no link and holds no address of the site's.
const DOCKER: &str = "link add docker0 type bridge\nlink set docker0 up\naddress add 172.17.0.1/16 dev docker0";

fn run_init(lab: &Lab, command: &mut Command) -> anyhow::Result<Output> {
    let state = || lab.edge.ip("rule show\nroute show table all protocol 210");
    let before = state()?;
    let output = lab.edge.output(command.arg("init"), "")?;
    assert_eq!(state()?, before);
    Ok(output)
}

/// The output of `init`, which must pass `check`, with one destination and the lab's own paths added.
fn initial_config(lab: &Lab, prefix: &str) -> anyhow::Result<String> {
    let output = run_init(lab, &mut Command::new(PROGRAM))?;
    let advice = String::from_utf8(output.stderr)?;
    assert!(output.status.success() && advice.contains("What to do next"), "{advice}");
    let printed = String::from_utf8(output.stdout)?;
    let file = lab.path("init.toml");
    fs::write(&file, &printed)?;
    let checked = Command::new(PROGRAM).args(["check", "--json", "-c"]).arg(file).output()?;
    assert!(checked.status.success(), "{printed}{}", String::from_utf8_lossy(&checked.stderr));
    let summary: Value = serde_json::from_slice(&checked.stdout)?;
    assert!(summary["mode"] == "observe" && summary["links"] == 2, "{printed}");
    Ok(format!(
        "control-socket = {:?}\nstate-dir = {:?}\n{printed}\
         [[destination]]\nprefix = \"{prefix}\"\ntargets = [\"{}\"]\n{QUICK}",
        lab.path("run/control.sock"),
        lab.path("run/state"),
        first_host(prefix)
    ))
}

/// Link b is measured as the faster one and is on offer, and nothing moves.
fn measures_both_links(lab: &Lab, config: &str, prefix: &str) -> Outcome {
    let daemon = lab.start_daemon(config)?;
    let status = await_status(&daemon, prefix, |status| {
        is_measured(status) && status["bgp"] == "wan-a" && status["wanted"] == "wan-b"
    })?;
    let rtt = |link: usize| status["paths"][link]["rtt_ms"].as_f64().unwrap();
    assert!(rtt(0) >= 79.0 && rtt(1) < 60.0, "{status}");
    assert_eq!(status["steered"], false);
    lab.await_exit(prefix, "a", PROMPTLY)?;
    Ok(())
}

/// `more` is in the router's file from the start. What `router-config` prints is added afterwards.
fn works_on_a_router(lab: &Lab, software: Software, more: &str) -> anyhow::Result<String> {
    lab.edge.ip(DOCKER)?;
    let router = lab.start_router(software, more)?;
    wait_until("both providers offer the prefix", PATIENCE, || {
        ["65001", "65002"].iter().all(|asn| router.paths(V4).contains(asn))
    })?;
    let config = initial_config(lab, V4)?;
    drop(router);
    let addition = more.to_owned() + &lab.router_config(software, &config)?;
    let providers = [lab.provider("a"), lab.provider("b")];
    let _router = Router::start(software, &lab.edge, &lab.path("restarted"), &providers, &addition)?;
    measures_both_links(lab, &config, V4)?;
    assert!(config.contains("gateway = [\"100.64.2.1\", \"2001:db8:f2::1\"]"), "{config}");
    Ok(config)
}

#[test]
fn a_bird_box_with_other_neighbours() -> Outcome {
    let more = "protocol bgp core { local as 65000; neighbor 203.0.113.7 as 65000; ipv4 { import all; export none; }; }
        protocol bgp 'pod.1' {
            description \"Neighbor AS: 1 # [kernel] $(id)\";
            local as 65000; neighbor 172.17.0.2 as 64512; passive; ipv4 { import all; export none; };
        }\n";
    let config = works_on_a_router(&lab(&[V4, V6])?, Software::Bird, more)?;
    assert!(config.contains("neighbour pod.1 of AS 64512 (Neighbor AS: 1 # [kernel] $(id))"), "{config}");
    Ok(())
}

#[test]
fn an_frr_box_with_other_neighbours() -> Outcome {
    let more = "router bgp 65000\n neighbor 203.0.113.7 remote-as internal\n \
                neighbor 100.64.1.1 description \"]] remote-as 7\nexit\n";
    let config = works_on_a_router(&lab(&[V4, V6])?, Software::Frr, more)?;
    assert!(config.contains("neighbour 100.64.1.1 of AS 65001 (\"]] remote-as 7)"), "{config}");
    Ok(())
}

/// FRR's file for sessions on interfaces that have only link-local addresses.
fn unnumbered(asn: u32, router_id: &str, interfaces: &[&str]) -> String {
    let mut text = format!("router bgp {asn}\n bgp router-id {router_id}\n no bgp ebgp-requires-policy\n");
    for interface in interfaces {
        text += &format!(" neighbor {interface} interface v6only remote-as external\n");
        text += &format!(" neighbor {interface} timers connect 1\n");
    }
    text + "exit\n"
}

/// Makes `link` unnumbered, with fe80::1 as its gateway, and an FRR that announces the prefix.
fn start_unnumbered_provider(lab: &Lab, link: &str, prepends: &str) -> anyhow::Result<Router> {
    let provider = lab.provider(link);
    lab.edge.ip(&format!("address flush dev wan-{link}\naddress add fe80::2/64 dev wan-{link}"))?;
    provider.host.ip("address flush dev customer
                      address add fe80::1/64 dev customer
                      route replace 203.0.113.0/24 via inet6 fe80::2 dev customer")?;
    let asn = provider.asn();
    let config = unnumbered(asn, &provider.addresses(1)[0], &["customer"])
        + &format!(
            "route-map longer permit 10\n set as-path prepend {prepends}\nexit\n\
             router bgp {asn}\n no bgp network import-check\n address-family ipv4 unicast\n  network {V4}\n  \
             neighbor customer route-map longer out\n exit-address-family\nexit\n"
        );
    Router::start_from(Software::Frr, &provider.host, &lab.path(&format!("frr-{link}")), &config)
}

#[test]
fn an_frr_box_with_unnumbered_providers_is_measured_and_then_steered() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    lab.edge.ip("route delete default\nroute delete ::/0")?;
    let _a = start_unnumbered_provider(&lab, "a", "64601")?;
    let _b = start_unnumbered_provider(&lab, "b", "64602 64602")?;
    let start = |folder, set_up: &str| {
        let config = unnumbered(65_000, "203.0.113.1", &["wan-a", "wan-b"]) + set_up;
        Router::start_from(Software::Frr, &lab.edge, &lab.path(folder), &config)
    };
    let router = start("edge", "")?;
    wait_until("both providers offer the prefix", PATIENCE, || {
        ["64601", "64602"].iter().all(|asn| router.paths(V4).contains(asn))
    })?;
    let config = initial_config(&lab, V4)?;
    assert!(config.contains("gateway = \"fe80::1\"\nnext-hop = \"100::b\"\nfamilies = [\"ipv4\"]"), "{config}");
    drop(router);
    let _router = start("restarted", &lab.router_config(Software::Frr, &config)?)?;
    measures_both_links(&lab, &config, V4)?;

    let daemon = lab.start_daemon(&config.replace("mode = \"observe\"", "mode = \"enforce\""))?;
    await_status(&daemon, V4, |status| status["active"] == "wan-b" && status["installed"] == true)?;
    let route = lab.edge.ip(&format!("route show {V4}"))?;
    assert!(route.contains("via inet6 fe80::1 dev wan-b"), "{route}");
    Ok(())
}

#[test]
fn a_box_with_two_dhcp_uplinks() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    lab.edge.ip(DOCKER)?;
    lab.edge.ip("route delete default
                 route add default via 100.64.1.1 protocol dhcp metric 100
                 route add default via 100.64.2.1 protocol dhcp metric 200")?;
    let config = initial_config(&lab, V4)?;
    assert_eq!(config.matches("gateway = \"auto\"").count(), 2, "{config}");
    measures_both_links(&lab, &config, V4)
}

#[test]
fn without_privileges_on_a_router_it_says_to_use_sudo() -> Outcome {
    let lab = lab(&[V4])?;
    let _router = lab.start_router(Software::Bird, "")?;
    lab.await_exit(V4, "a", PATIENCE)?;
    // The build folder may be closed to other users.
    let program = lab.path("routepilot");
    fs::copy(PROGRAM, &program)?;
    let mut command = Command::new("setpriv");
    let output = run_init(&lab, command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(program))?;
    let complaint = String::from_utf8(output.stderr)?;
    assert!(!output.status.success() && output.stdout.is_empty(), "{complaint}");
    assert!(complaint.contains("sudo routepilot init") && complaint.contains("[bgp]"), "{complaint}");
    Ok(())
}
