//! Traces across providers of several hops.

use routepilot::lab::{Chain, first_host, locate};
use serde_json::json;

use super::probing::{capture, capture_times};
use super::*;

const BOTH: [&str; 2] = [V4, V6];

/// Runs the command for each prefix at the same time.
pub fn traces<const N: usize>(daemon: &Daemon, prefixes: [&str; N]) -> [Value; N] {
    std::thread::scope(|scope| {
        let asked = prefixes.map(|prefix| scope.spawn(move || daemon.json(&["traceroute", prefix]).unwrap()));
        asked.map(|thread| thread.join().unwrap())
    })
}

fn column(link: &Value, field: &str) -> Value {
    link["hops"].as_array().unwrap().iter().map(|hop| hop[field].clone()).collect()
}

/// The addresses of the first so many hops in one family.
fn routers(chain: &Chain, count: usize, family: usize) -> Vec<String> {
    (1..=count).map(|hop| chain.addresses(hop)[family].clone()).collect()
}

/// By hop, the addresses that traceroute finds by provider a, with ICMP probes whose checksums differ.
fn classic_trace(lab: &Lab, target: &str) -> anyhow::Result<Vec<Vec<String>>> {
    let output = lab
        .edge
        .output(Command::new(locate("traceroute")?).args(["-I", "-n", "-q", "2", "-w", "5,0,0", target]), "")?;
    let text = String::from_utf8(output.stdout)?;
    let is_address = |word: &&str| word.parse::<std::net::IpAddr>().is_ok();
    Ok(text.lines().skip(1).map(|hop| hop.split_whitespace().filter(is_address).map(str::to_owned).collect()).collect())
}

/// The log's lines about traces, once there are so many.
fn await_traced(daemon: &Daemon, count: usize) -> anyhow::Result<Vec<String>> {
    let lines =
        || Vec::from_iter(daemon.process.log().lines().filter(|line| line.contains(" traced ")).map(str::to_owned));
    let waited = wait_until("the traces have ended", 2 * PATIENCE, || lines().len() >= count);
    waited.map_err(|error| anyhow::anyhow!("{error}\n{}", daemon.process.log()))?;
    Ok(lines())
}

#[test]
fn a_trace_keeps_to_one_branch_names_each_as_and_blames_no_router_for_its_limit() -> Outcome {
    let lab = lab(&BOTH)?;
    let mut chain = lab.lengthen("a", 4)?;
    let twin = chain.balance(&lab, 2)?;
    for prefix in chain.prefixes() {
        lab.provider("a").announce(&prefix, 0)?;
    }
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&BOTH).replace("enforce", "observe") + QUICK))?;
    let mut classic = Vec::new();
    for prefix in BOTH {
        await_status(&daemon, prefix, is_measured)?;
        classic.push(classic_trace(&lab, &first_host(prefix))?);
    }
    chain.limit_replies(3)?;

    for (family, trace) in traces(&daemon, BOTH).iter().enumerate() {
        let [a, b] = [&trace["links"][0], &trace["links"][1]];
        let target = first_host(BOTH[family]);
        // The classic tool lists both branches as one hop.
        let seen = &classic[family];
        assert!(seen[1].contains(&chain.addresses(2)[family]) && seen[1].contains(&twin[family]), "{seen:?}");
        let found: Vec<String> = serde_json::from_value(column(a, "address"))?;
        assert!(
            found.len() == seen.len() && seen.iter().zip(&found).all(|(all, one)| all.contains(one)),
            "{seen:?} {trace}"
        );
        assert_eq!(column(a, "other_addresses"), json!([[], [], [], [], []]), "{trace}");
        assert_eq!(column(a, "asn"), json!([null, 65_001, 65_001, 65_001, 65_001]), "{trace}");
        assert_eq!(column(a, "limits_replies"), json!([false, false, true, false, false]), "{trace}");
        assert_eq!(column(b, "address"), json!([lab.provider("b").addresses(1)[family], target]), "{trace}");
        for (link, delay) in [(a, 80.0), (b, 30.0)] {
            let last = link["hops"].as_array().unwrap().last().unwrap();
            assert!(link["reached"] == true && link["fault"].is_null() && last["sent"] == last["received"], "{trace}");
            assert!((delay..delay + 20.0).contains(&last["rtt_ms"].as_f64().unwrap()), "{trace}");
        }
    }
    // The ordinary measurements have noticed nothing, and a move for delay is no occasion for a trace.
    assert_eq!(daemon.json(&["status"])?["probes"]["lost"], 0);
    assert_eq!(await_traced(&daemon, 2)?.len(), 2);
    Ok(())
}

#[test]
fn leaving_a_path_is_traced_once_and_locates_loss_and_a_black_hole_behind_nat_and_a_strict_filter() -> Outcome {
    let dead = [V6, "2001:db8:2::/48", "2001:db8:3::/48"];
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    let chain = lab.lengthen("b", 4)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    // The default route is by a, so the filter drops what b's routers say.
    lab.edge.sysctl("ipv4/conf/all/rp_filter", "1")?;
    let nat = "add table inet test
               add chain inet test out { type nat hook postrouting priority 100; }
               add rule inet test out oifname { wan-a, wan-b } masquerade";
    lab.edge.run("nft", &["-f", "-"], nat)?;
    let config = lab.kernel_config(&[&[V4][..], &dead].concat()).replace("enforce", "observe")
        + QUICK
        + "hold-time = \"1s\"\n[probe]\nsource = [\"203.0.113.1\", \"2001:db8:ffff::1\"]\n";
    let mut confined = Command::new(locate("setpriv")?);
    confined.args(["--bounding-set=-all,+net_raw,+net_admin", PROGRAM]);
    let daemon = lab.start_daemon_with(&lab.edge, confined, &lab.path("routepilot.toml"), &config)?;
    let moves = || daemon.process.log().matches("would move").count();
    wait_until("all would move to b", PATIENCE, || moves() == 4)?;

    chain.lose(3, 25, &[V4])?;
    chain.lose(4, 100, &dead)?;
    wait_until("all would move back", PATIENCE, || moves() == 8)?;
    // It joins the trace that is under way.
    let text = daemon.ask(&["traceroute", V4])?;
    let lines = await_traced(&daemon, 2)?;
    let [second, third] = [2, 3].map(|hop| chain.addresses(hop));
    let loss = format!("of packets are lost between hop 2 ({}) and hop 3 ({})", second[0], third[0]);
    let hole = format!("by b, nothing answers behind hop 3 ({})", third[1]);
    let count = |words: &str| lines.iter().filter(|line| line.contains(words)).count();
    let counts = [loss.as_str(), &hole, "by a, the target answers, and no loss"].map(count);
    assert_eq!(counts, [1, 1, 2], "{lines:#?}");
    assert!(text.contains(&loss), "{text}");
    Ok(())
}

#[test]
fn a_providers_outage_is_traced_without_any_destination_in_a_quarter_of_the_probe_cap() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let chain = lab.lengthen("a", 3)?;
    let config = lab.kernel_config(&[]).replace("gateway =", "targets = [\"198.18.1.1\", \"198.18.2.1\"]\ngateway =");
    let with_few_hops = [capture(&lab, "a", "ip[8] <= 30")?, capture(&lab, "b", "ip[8] <= 30")?];
    let daemon = lab.start_daemon(&(config + "[probe]\nmax-rate = 64\n"))?;
    chain.lose(3, 100, &["198.18.0.0/15"])?;
    let line = &await_traced(&daemon, 1)?[0];
    assert!(line.contains(&format!("by a, nothing answers behind hop 2 ({})", chain.addresses(2)[0])), "{line}");
    let mut times: Vec<f64> = with_few_hops.iter().flat_map(capture_times).collect();
    times.sort_by(f64::total_cmp);
    assert!(times.len() > 50 && times.windows(17).all(|run| run[16] - run[0] > 0.8), "{times:?}");
    Ok(())
}

#[test]
fn a_silent_target_a_tcp_target_and_a_dead_link_are_each_told() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 3)?;
    let chain = lab.lengthen("b", 3)?;
    firewall(&lab, "ip daddr 198.18.9.1 drop\nip daddr 198.18.1.1 ip protocol icmp drop")?;
    lab.provider("c").host.ip("link set customer down")?;
    // Link a has its carrier, and the default route, but its gateway is gone.
    lab.provider("a").host.ip("address flush dev customer")?;
    let daemon = lab.start_daemon(&(lab.kernel_config(&[V4]) + QUICK + "[probe]\ntrace-faults = false\n"))?;
    await_status(&daemon, V4, |status| status["method"] == "tcp")?;

    let [by_tcp, silent] = traces(&daemon, [V4, "198.18.9.0/24"]);
    let hops = routers(&chain, 3, 0);
    assert_eq!(column(&by_tcp["links"][1], "address"), json!([&hops[..], &[first_host(V4)]].concat()), "{by_tcp}");
    assert_eq!(column(&silent["links"][1], "address"), json!(hops), "{silent}");
    for (trace, reached) in [(by_tcp, true), (silent, false)] {
        let [a, b, c] = [0, 1, 2].map(|link| &trace["links"][link]);
        assert!(a["hops"] == json!([]) && a["fault"]["behind_ttl"] == 0, "{trace}");
        assert!(b["reached"] == reached && b["fault"].is_null(), "{trace}");
        assert!(c["hops"] == json!([]) && c["problem"] == "the link has no carrier", "{trace}");
    }
    for nowhere in ["0.0.0.0/0", "224.0.0.1", "::/0", "fe80::1"] {
        let error = daemon.ask(&["traceroute", nowhere]).unwrap_err().to_string();
        assert!(error.contains("is not the address of a remote host"), "{error}");
    }
    Ok(())
}
