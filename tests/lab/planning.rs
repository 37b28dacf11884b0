//! The planner's predictions, against real routers.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};
use routepilot::lab::Host;
use serde_json::json;

use super::*;

const GRAPH: &str = include_str!("../../examples/plan/reflectors.graph");
const SITE: &str = include_str!("../../examples/plan/reflectors.toml");

/// Runs a planner on these texts, which it finds as `graph` and `site` in the lab's folder.
fn plan(lab: &Lab, graph: &str, site: &str, arguments: &str) -> anyhow::Result<Value> {
    fs::write(lab.path("graph"), graph)?;
    fs::write(lab.path("site"), site)?;
    let arguments = format!("plan {arguments} --graph graph --site site --json");
    let output = Command::new(PROGRAM).args(arguments.split(' ')).current_dir(lab.path("")).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A BIRD for each router of a graph, with OSPF and iBGP, and one for the provider at each exit.
///
/// Router `n` is 10.0.0.`n + 1`, so the router IDs are in the graph's order. Its interface to router `m`
/// is `to<m>`, and an exit's has the exit's name.
struct Network {
    names: Vec<String>,
    hosts: Vec<Host>,
    routers: Vec<Router>,
    _providers: Vec<Router>,
}

impl Network {
    fn build(lab: &Lab, graph: &str, site: &str) -> anyhow::Result<Self> {
        let site: Value = toml::from_str(site)?;
        let rows: Vec<Vec<_>> =
            graph.lines().map(|line| line.split(' ').collect()).filter(|row: &Vec<_>| row[0] != "label").collect();
        let names: Vec<_> = rows.iter().filter(|row| row.len() == 3).map(|row| row[0].to_owned()).collect();
        let number = |name: &Value| names.iter().position(|known| name == known).context("an unknown router");
        let hosts = names.iter().map(|_| lab.host()).collect::<anyhow::Result<Vec<_>>>()?;
        let (mut interfaces, mut sessions) = (vec![String::new(); hosts.len()], vec![String::new(); hosts.len()]);
        for row in rows.iter().filter(|row| row.len() == 6) {
            let (from, to): (usize, usize) = (row[1].parse()?, row[2].parse()?);
            if from < to {
                connect(
                    [&hosts[from], &hosts[to]],
                    [&format!("to{to}"), &format!("to{from}")],
                    &format!("10.{}.{to}", from + 1),
                )?;
            }
            write!(
                interfaces[from],
                "interface \"to{to}\" {{ type ptp; cost {}; hello 1; dead 30; retransmit 2; }};",
                row[3]
            )?;
        }

        let mut providers = Vec::new();
        for (place, exit) in items(&site["exit"]).enumerate() {
            let (name, node, asn, host) =
                (text(&exit["name"]), number(&exit["node"])?, &exit["neighbor-as"], lab.host()?);
            connect([&hosts[node], &host], [name, "customer"], &format!("100.65.{place}"))?;
            let mut config = format!("router id 100.65.{place}.2; protocol device {{}}\n");
            // A backup exit is one with a longer AS path.
            for (list, filter) in
                [("exits", "accept;".to_owned()), ("backup-exits", format!("bgp_path.prepend({asn}); accept;"))]
            {
                let offered = items(&site["prefix"]).filter(|prefix| items(&prefix[list]).any(|exit| exit == name));
                let routes: String =
                    offered.map(|prefix| format!("route {} blackhole;", text(&prefix["prefix"]))).collect();
                writeln!(config, "protocol static {{ ipv4 {{ import filter {{ {filter} }}; }}; {routes} }}")?;
            }
            config +=
                &session(&format!("local as {asn}; neighbor 100.65.{place}.1 as 65000;"), "import none; export all;");
            providers.push(Router::bare_bird(&host, &lab.path(name), &config)?);
            sessions[node] += &session(
                &format!("local as 65000; neighbor 100.65.{place}.2 as {asn}; passive;"),
                "import all; export none;",
            );
        }

        let mut clients = BTreeSet::new();
        for reflector in items(&site["ibgp"]["reflector"]) {
            for client in items(&reflector["clients"]) {
                clients.insert((number(&reflector["node"])?, number(client)?));
            }
        }
        let is_meshed = |node| clients.iter().all(|(_, client)| *client != node);
        let merge = if site["ibgp"]["multipath"] == true { "merge paths on;" } else { "" };
        let mut routers = Vec::new();
        for (node, host) in hosts.iter().enumerate() {
            for peer in (0..hosts.len()).filter(|peer| *peer != node) {
                let is_client = clients.contains(&(node, peer));
                if is_client || clients.contains(&(peer, node)) || (is_meshed(node) && is_meshed(peer)) {
                    let roles = [(is_client, "rr client;"), (node < peer, "passive;")]
                        .map(|(has, role)| if has { role } else { "" });
                    let ends = format!(
                        "local 10.0.0.{} as 65000; neighbor 10.0.0.{} as 65000; {}",
                        node + 1,
                        peer + 1,
                        roles.concat()
                    );
                    sessions[node] += &session(&ends, "import all; export where source = RTS_BGP; next hop self ebgp;");
                }
            }
            let (id, interfaces, sessions) = (format!("10.0.0.{}", node + 1), &interfaces[node], &sessions[node]);
            host.ip(&format!("address add {id}/32 dev lo"))?;
            let config = format!(
                "router id {id}; protocol device {{}} protocol kernel {{ {merge} ipv4 {{ export all; }}; }}
                 protocol ospf {{ ecmp yes; ipv4 {{ import all; }}; area 0 {{ stubnet {id}/32; {interfaces} }}; }}\n{sessions}"
            );
            routers.push(Router::bare_bird(host, &lab.path(&names[node]), &config)?);
        }
        Ok(Self { names, hosts, routers, _providers: providers })
    }

    /// The exits that the kernels' routes lead to from `node`.
    fn taken(&self, node: usize, prefix: &str, hops: usize) -> anyhow::Result<BTreeSet<String>> {
        ensure!(hops < self.hosts.len(), "{prefix} loops");
        let (route, mut exits) = (self.hosts[node].ip(&format!("route show {prefix}"))?, BTreeSet::new());
        for interface in route.split(" dev ").skip(1).filter_map(|rest| rest.split(' ').next()) {
            match interface.strip_prefix("to") {
                Some(next) => exits.extend(self.taken(next.parse()?, prefix, hops + 1)?),
                None => exits.extend([interface.to_owned()]),
            }
        }
        Ok(exits)
    }

    /// Fails at the first router that does not do as `report` says. `site` tells an exit by its AS.
    fn check(&self, report: &Value, site: &Value) -> Outcome {
        for router in &self.routers {
            let protocols = router.ask("show protocols")?;
            ensure!(
                protocols.lines().all(|line| !line.contains(" BGP ") || line.contains("Established")),
                "{protocols}"
            );
        }
        for aggregate in items(&report["aggregates"]) {
            for (prefix, node) in items(&aggregate["prefixes"])
                .flat_map(|prefix| (0..self.names.len()).map(move |node| (text(prefix), node)))
            {
                let predicted = &aggregate["routers"][node];
                let best = self.routers[node].ask(&format!("show route {prefix} primary"))?;
                let exit = items(&site["exit"]).find(|exit| best.contains(&format!("[AS{}", exit["neighbor-as"])));
                let is_chosen = exit.is_some_and(|exit| items(&predicted["chosen"]).any(|name| *name == exit["name"]));
                ensure!(is_chosen, "{predicted} was predicted, but {} has {best}", self.names[node]);
                let taken = json!(self.taken(node, prefix, 0)?);
                ensure!(
                    taken == predicted["taken"],
                    "{predicted} was predicted for {prefix}, but packets take {taken}"
                );
            }
        }
        Ok(())
    }
}

/// The ends get the addresses 1 and 2 of `subnet`.
fn connect(hosts: [&Host; 2], interfaces: [&str; 2], subnet: &str) -> Outcome {
    hosts[0].ip(&format!(
        "link add {} type veth peer name {} netns {}",
        interfaces[0],
        interfaces[1],
        hosts[1].netns()
    ))?;
    for ((host, interface), last) in hosts.into_iter().zip(interfaces).zip(1..) {
        host.ip(&format!("address add {subnet}.{last}/24 dev {interface}\nlink set {interface} up"))?;
    }
    Ok(())
}

fn session(ends: &str, policy: &str) -> String {
    format!(
        "protocol bgp {{ {ends} connect delay time 1; connect retry time 1; error wait time 1, 1; ipv4 {{ {policy} }}; }}\n"
    )
}

/// The example's site, without the demands between routers that its priorities name.
fn site() -> &'static str {
    SITE.split("[[priority]]").next().unwrap_or_default()
}

/// The planner's report on these files, once real routers have done as it says for two seconds on end.
fn confirmed(lab: &Lab, graph: &str, site: &str) -> anyhow::Result<Value> {
    let report = plan(lab, graph, site, "evaluate")?;
    assert_eq!(items(&report["aggregates"]).map(|one| items(&one["prefixes"]).count()).sum::<usize>(), 4);
    let (network, site) = (Network::build(lab, graph, site)?, toml::from_str(site)?);
    let (mut difference, mut since) = (String::new(), Instant::now());
    let agreed = wait_until("the routers do as predicted", PATIENCE, || {
        std::thread::sleep(Duration::from_millis(500));
        let outcome =
            network.check(&report, &site).map_err(|error| (difference, since) = (error.to_string(), Instant::now()));
        outcome.is_ok() && since.elapsed() > Duration::from_secs(2)
    });
    agreed.context(difference)?;
    Ok(report)
}

fn bare_lab() -> anyhow::Result<Lab> {
    Lab::build(Path::new(PROGRAM), 0, &[])
}

/// With every weight 10, `core1` is as far from `west` as from `south`.
fn level_graph() -> String {
    let level = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [label, from, to, _, capacity, delay] if label != "label" => {
            format!("{label} {from} {to} 10 {capacity} {delay}\n")
        }
        _ => format!("{line}\n"),
    };
    GRAPH.lines().map(level).collect()
}

#[test]
fn bird_chooses_and_deflects_as_predicted() -> Outcome {
    assert_eq!(confirmed(&bare_lab()?, GRAPH, site())?["deflections"], 2);
    Ok(())
}

#[test]
fn bird_no_longer_deflects_under_the_planned_weights() -> Outcome {
    let lab = bare_lab()?;
    plan(&lab, GRAPH, site(), "weights --max-moves 1000 --time-limit 1h -o planned")?;
    assert_eq!(confirmed(&lab, &fs::read_to_string(lab.path("planned"))?, site())?["deflections"], 0);
    Ok(())
}

#[test]
fn bird_breaks_ties_by_router_id_as_predicted() -> Outcome {
    let report = confirmed(&bare_lab()?, &level_graph(), site())?;
    assert_eq!(report["aggregates"][0]["routers"][1]["taken"], json!(["transit-a"]));
    Ok(())
}

#[test]
fn bird_shares_ties_by_multipath_as_predicted() -> Outcome {
    let report = confirmed(&bare_lab()?, &level_graph(), &site().replace("multipath = false", "multipath = true"))?;
    assert_eq!(report["aggregates"][0]["routers"][1]["taken"], json!(["transit-a", "transit-b"]));
    Ok(())
}

/// A NetFlow v5 datagram of one flow from the site to 198.18.1.7.
fn flow_record(sequence: u32, bytes: u32) -> Vec<u8> {
    let header = [0x0005_0001, 1_000, 0, 0, sequence, 0];
    let record = [0xcb00_7109, 0xc612_0107, 0, 0, 10, bytes, 900, 1_000, 0x0400_0009, 0x0000_1100, 0, 0];
    header.into_iter().chain(record).flat_map(u32::to_be_bytes).collect()
}

#[test]
fn running_daemon_exports_a_site_that_the_planner_reads() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]).replace("name = \"b\"", "name = \"b\"\ncapacity = \"10Mbit/s\"")
        + QUICK
        + "[flows]\nlisten = \"127.0.0.1:2055\"\nexporters = [\"127.0.0.1\"]\ninterval = \"2s\"\n";
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    let exporter = lab.edge.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    let (mut site, mut sequence, mut last) = (String::new(), 0, Instant::now());
    let exported = wait_until("the export has 1 Mbit/s on the faster link", PATIENCE, || {
        let bytes = std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64() * 125e3;
        exporter.send_to(&flow_record(sequence, bytes as u32), "127.0.0.1:2055").unwrap();
        sequence += 1;
        site = daemon.ask(&["plan", "export", "--node", "office", "--exit", "b=east", "--unit", "Mbit/s"]).unwrap();
        let prefix = &toml::from_str::<Value>(&site).unwrap()["prefix"][0];
        (&prefix["exits"], &prefix["backup-exits"]) == (&json!(["b"]), &json!(["a"]))
            && prefix["demand"]["office"].as_f64().is_some_and(|rate| (0.8..1.2).contains(&rate))
    });
    exported.with_context(|| site.clone())?;
    assert!(site.contains("neighbor-as = 65002"), "{site}");
    let report = plan(&lab, GRAPH, &site, "evaluate")?;
    let exit = items(&report["links"]).find(|link| link["name"] == "b").context("no exit b")?;
    assert!(exit["from"] == "east" && (0.08..0.12).contains(&exit["utilization"].as_f64().unwrap_or(0.0)), "{exit}");
    Ok(())
}
