//! FRR without ADD-PATH, showing its paths by BMP.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::*;

const LISTEN: &str = "203.0.113.1:11019";
/// As the output of `router-config` asks.
const PREFER_GLOBAL: &str = "\
route-map global permit 10
 set ipv6 next-hop prefer-global
exit
router bgp 65000
 address-family ipv6 unicast
  neighbor 2001:db8:f1::1 route-map global in
  neighbor 2001:db8:f2::1 route-map global in
 exit-address-family
exit
";

fn config(lab: &Lab) -> String {
    lab.config(&[V4, V6]).replace("local-address", &format!("bmp-listen = \"{LISTEN}\"\nlocal-address")) + QUICK
}

fn configure(router: &Router, lines: &str) -> Outcome {
    router.ask(&format!("configure terminal\n{lines}")).map(drop)
}

fn steered() -> anyhow::Result<(Router, Daemon, Lab)> {
    let lab = lab(&[V4, V6])?;
    let addition = lab.router_config(Software::Frr, &config(&lab))?;
    assert!(!addition.contains("addpath"), "{addition}");
    let router = lab.start_router(Software::Frr, &(addition + PREFER_GLOBAL))?;
    let daemon = lab.start_daemon(&config(&lab))?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["bgp"] == "a" && status["installed"] == true)?;
    }
    await_exits(&lab, "b", PATIENCE)?;
    Ok((router, daemon, lab))
}

#[test]
fn overrides_follow_the_providers_withdrawal_and_its_session() -> Outcome {
    let (router, daemon, lab) = steered()?;
    assert_eq!(daemon.json(&["routes", V4])?.as_array().map(Vec::len), Some(2));
    for prefix in [V4, V6] {
        lab.provider("b").withdraw(prefix)?;
        lab.await_exit(prefix, "a", PROMPTLY)?;
        lab.provider("b").announce(prefix, 1)?;
    }
    await_exits(&lab, "b", PATIENCE)?;
    configure(&router, "router bgp 65000\nneighbor 100.64.2.1 shutdown")?;
    lab.await_exit(V4, "a", PROMPTLY)?;
    assert_eq!(lab.exit(V6).as_deref(), Some("b"));
    Ok(())
}

#[test]
fn losing_bmp_withdraws_the_overrides_until_it_is_back() -> Outcome {
    let (router, daemon, lab) = steered()?;
    let target = "router bgp 65000\nbmp targets routepilot";
    let connect = "bmp connect 203.0.113.1 port 11019 min-retry 1000 max-retry 5000";
    configure(&router, &format!("{target}\nno {connect}"))?;
    await_exits(&lab, "a", PROMPTLY)?;
    await_log(&daemon, "the router closed the BMP connection")?;
    configure(&router, &format!("{target}\n{connect}"))?;
    await_exits(&lab, "b", PATIENCE)
}

#[test]
fn the_operators_policy_wins_and_a_rewritten_local_pref_shows() -> Outcome {
    let (router, daemon, lab) = steered()?;
    let prefer = |neighbour: &str, value: u32| {
        configure(&router, &format!("route-map lp{value} permit 10\nset local-preference {value}"))?;
        let family = "router bgp 65000\naddress-family ipv4 unicast";
        configure(&router, &format!("{family}\nneighbor {neighbour} route-map lp{value} in"))
    };
    prefer("127.0.0.2", 50)?;
    let status = await_undone(&daemon, V4)?;
    assert!(status["problem"].as_str().unwrap().contains("LOCAL_PREF into 50"), "{status}");
    prefer("100.64.1.1", 400)?;
    await_status(&daemon, V4, |status| status["obstacle"] == "operator-policy" && status["steered"] == false)?;
    assert_eq!(lab.exit(V4).as_deref(), Some("a"));
    Ok(())
}

#[test]
fn only_the_listed_router_may_connect() -> Outcome {
    let lab = lab(&[])?;
    let daemon = lab.start_daemon(&config(&lab))?;
    await_log(&daemon, "waiting for its BMP connection")?;
    let mut stranger: TcpStream = lab.edge.enter(|| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&"100.64.1.2:0".parse::<SocketAddr>()?.into())?;
        socket.connect(&LISTEN.parse::<SocketAddr>()?.into())?;
        Ok(socket.into())
    })?;
    stranger.set_read_timeout(Some(PATIENCE))?;
    assert_eq!(stranger.read(&mut [0])?, 0);
    await_log(&daemon, "refused a BMP connection from 100.64.1.2")
}
