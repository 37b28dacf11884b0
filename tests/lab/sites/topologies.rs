//! More than one box, or more than one daemon.

use std::process::Command;

use routepilot::lab::Host;

use super::*;

/// A new host, 192.0.2.2 on its `core`, joined to the edge, which is 192.0.2.1 on its own.
fn neighbour(lab: &Lab) -> anyhow::Result<Host> {
    let host = lab.host()?;
    lab.edge.ip(&format!(
        "link add core type veth peer name core netns {}\naddress add 192.0.2.1/24 dev core\nlink set core up",
        host.netns()
    ))?;
    host.ip("address add 192.0.2.2/24 dev core\nlink set core up")?;
    Ok(host)
}

/// The lab's configuration with other routers and links.
fn config_with(lab: &Lab, tables: &str) -> String {
    let whole = lab.config(&[V4]);
    let [routers, destinations] = ["[[bgp.router]]", "[[destination]]"].map(|header| whole.find(header).unwrap());
    format!("{}{tables}\n{}{QUICK}", &whole[..routers], &whole[destinations..])
}

fn link_behind(name: &str, router: &str, next_hop: &str, source: &str) -> String {
    format!(
        "[[link]]\nname = \"{name}\"\ninterface = \"core\"\ngateway = \"{router}\"\n\
         next-hop = \"{next_hop}\"\nsource = \"{source}\"\n"
    )
}

#[test]
fn a_host_beside_the_router_probes_by_one_source_address_a_link() -> Outcome {
    let lab = lab(&[V4])?;
    let beside = neighbour(&lab)?;
    let mut tables = "[[bgp.router]]\naddress = \"192.0.2.1\"\nlocal-address = \"192.0.2.2\"\n".to_owned();
    for (number, name) in [(1, "a"), (2, "b")] {
        let (source, next_hop) = (format!("203.0.113.1{number}"), format!("100.64.{number}.1"));
        beside.ip(&format!("address add {source}/32 dev core"))?;
        lab.edge.ip(&format!(
            "route add {source}/32 via 192.0.2.2
             rule add from {source} table 10{number}
             route add default via {next_hop} table 10{number}"
        ))?;
        tables += &link_behind(name, "192.0.2.1", &next_hop, &source);
    }
    let config = config_with(&lab, &tables);
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let daemon = lab.start_daemon_with(&beside, Command::new(PROGRAM), &lab.path("beside.toml"), &config)?;
    await_status(&daemon, V4, |status| status["steered"] == true && status["bgp"] == "a")?;
    lab.await_exit(V4, "b", PATIENCE)?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    // This host's kernel says nothing of the router's.
    assert_eq!(daemon.destination(V4)["installed"], Value::Null);
    Ok(())
}

#[test]
fn two_edge_routers_both_follow_an_override() -> Outcome {
    let lab = lab(&[V4])?;
    let second = neighbour(&lab)?;
    lab.edge.ip("link delete wan-b\naddress add 203.0.113.12/32 dev core")?;
    lab.provider("b").plug_into(&second)?;
    second.ip("route add 203.0.113.0/24 via 192.0.2.1
               rule add from 203.0.113.12 table 102
               route add default via 100.64.2.1 table 102")?;
    let tables = "[[bgp.router]]\naddress = \"203.0.113.1\"\nlocal-address = \"127.0.0.2\"\n\
                  [[bgp.router]]\naddress = \"192.0.2.2\"\nlocal-address = \"203.0.113.1\"\n\
                  [[link]]\nname = \"a\"\ninterface = \"wan-a\"\ngateway = \"100.64.1.1\"\n"
        .to_owned()
        + &link_behind("b", "192.0.2.2", "100.64.2.1", "203.0.113.12");
    let config = config_with(&lab, &tables);
    let file = lab.path("two.toml");
    std::fs::write(&file, &config)?;
    let start = |host: &Host, link: &str, address: &str, other: &str, far_network: &str| {
        let mut command = Command::new(PROGRAM);
        let printed = host.output(command.args(["router-config", "bird", "--router", address, "-c"]).arg(&file), "")?;
        let addition = format!(
            "{}protocol direct {{ ipv4; }}
             protocol static {{ ipv4; route {far_network} via {other}; }}
             protocol bgp core {{
                 local as 65000; neighbor {other} as 65000; connect delay time 1; connect retry time 1;
                 ipv4 {{ import all; export where source = RTS_BGP; }};
             }}\n",
            String::from_utf8(printed.stdout)?
        );
        Router::start(Software::Bird, host, &lab.path(&format!("edge-{link}")), &[lab.provider(link)], &addition)
    };
    let _first = start(&lab.edge, "a", "203.0.113.1", "192.0.2.2", "100.64.2.0/24")?;
    let _second = start(&second, "b", "192.0.2.2", "192.0.2.1", "100.64.1.0/24")?;
    let crosses = |host: &Host| host.ip("route get 198.18.1.1").is_ok_and(|route| route.contains("dev core"));
    let by_a = || lab.exit(V4).as_deref() == Some("a") && crosses(&second);
    wait_until("both routers use a", PATIENCE, by_a)?;

    let daemon = lab.start_daemon(&config)?;
    let by_b = || crosses(&lab.edge) && second.exit_toward("198.18.1.1").as_deref() == Some("b");
    await_installed(&daemon, V4)?;
    wait_until("both routers use b", PATIENCE, by_b)?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    lab.provider("b").withdraw(V4)?;
    wait_until("both routers use a again", PROMPTLY, by_a).map(drop)
}

#[test]
fn either_daemon_of_a_pair_keeps_the_prefix_steered() -> Outcome {
    let lab = lab(&[V4])?;
    let low = lab.config(&[V4]) + QUICK;
    let high = low
        .replace("run/", "run-high/")
        .replace("127.0.0.2", "127.0.0.3")
        .replace("router-id = \"203.0.113.2\"", "router-id = \"203.0.113.3\"\nlocal-pref = [300, 399]")
        + "[kernel]\nmark = 0x5300\ntable = 22000\nrule-priority = 220\nprotocol = 211\n";
    let sessions = lab.router_config(Software::Bird, &low)?
        + &lab.router_config(Software::Bird, &high)?.replace("routepilot", "routepilot_high");
    // As a route reflector would, the router shows each daemon the other's overrides.
    let _router = lab.start_router(Software::Bird, &sessions.replace("passive;", "passive; rr client;"))?;
    let start = |index: usize| {
        let file = lab.path(&format!("pair-{index}.toml"));
        lab.start_daemon_with(&lab.edge, Command::new(PROGRAM), &file, [&low, &high][index])
    };
    let mut pair = [start(0)?, start(1)?];
    for victim in [1, 0] {
        for daemon in &pair {
            await_status(daemon, V4, |status| status["installed"] == true && status["bgp"] == "a")?;
            assert!(!daemon.process.log().contains("operator's policy"), "{}", daemon.process.log());
        }
        pair[victim].process.signal(Signal::SIGKILL)?;
        pair[victim].process.await_exit(PATIENCE)?;
        for _ in 0..20 {
            assert_eq!(lab.exit(V4).as_deref(), Some("b"));
            std::thread::sleep(Duration::from_millis(50));
        }
        pair[victim] = start(victim)?;
    }
    Ok(())
}
