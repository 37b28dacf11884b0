//! Two daemons: the edge, and the far host as a second site with a link to each provider.

use nix::sys::signal::Signal;

use super::*;

const HOME: &str = "203.0.113.0/24";

struct Sites {
    edge: Daemon,
    far: Daemon,
    _router: Router,
    lab: Lab,
}

const ADDRESSES: [(&str, &str); 2] = [("edge", "203.0.113.1"), ("far", "198.18.1.1")];

fn cooperation(site: usize, key: &Path, policy: &str) -> String {
    let [(own, listen), (peer, address)] = [ADDRESSES[site], ADDRESSES[1 - site]];
    format!(
        "peer = \"{peer}\"\n{QUICK}{policy}\n[site]\nname = \"{own}\"\nlisten = \"{listen}:8620\"\n\
         [[peer]]\nname = \"{peer}\"\naddress = \"{address}:8620\"\nkey-file = {key:?}\nsynchronised = true\n"
    )
}

impl Sites {
    /// Both sites start on provider a. Each probes from an address of each link, so its replies
    /// return by the same provider, and its RTTs alone could not tell which way is slow.
    fn start(far_clock: &str, far_key: u8, policies: [&str; 2]) -> anyhow::Result<Self> {
        let lab = Lab::build(Path::new(PROGRAM), 2, &[V4])?;
        impair(&lab, "a", two_way(10, 10))?;
        impair(&lab, "b", two_way(14, 14))?;
        lab.edge.ip("route add 198.19.1.0/24 via 100.64.1.1\nroute add 198.19.2.0/24 via 100.64.2.1")?;
        lab.far.ip(&format!("route del {HOME}\nroute add default dev from-a"))?;
        let config = lab.config(&[V4]) + &cooperation(0, &key_file(&lab, 1)?, policies[0]);
        let (_router, edge) = start(&lab, Software::Bird, &config)?;
        let link = |(name, number)| {
            format!(
                "[[link]]\nname = \"{name}\"\ninterface = \"from-{name}\"\nfamilies = \"ipv4\"\nsource = \"198.19.{number}.1\"\n"
            )
        };
        let config = format!(
            "mode = \"enforce\"\ncontrol-socket = {:?}\nstate-dir = {:?}\n[kernel]\nsteer = true\n{}\
             [[destination]]\nprefix = \"{HOME}\"\ntargets = \"203.0.113.1\"\n{}",
            lab.path("far.sock"),
            lab.path("far-state"),
            [("a", 1), ("b", 2)].map(link).concat(),
            cooperation(1, &key_file(&lab, far_key)?, policies[1]),
        );
        let mut command = if far_clock.is_empty() { Command::new(PROGRAM) } else { with_fake_clock()? };
        command.env("FAKETIME", far_clock);
        let far = lab.start_daemon_with(&lab.far, command, &lab.path("far.toml"), &config)?;
        Ok(Self { edge, far, _router, lab })
    }

    fn await_one_way(&self) -> Outcome {
        for (daemon, prefix) in [(&self.edge, V4), (&self.far, HOME)] {
            await_status(daemon, prefix, |status| {
                status["method"] == "stamp" && is_measured(status) && status["paths"][0]["one_way_delay_ms"].is_f64()
            })?;
            await_log(&daemon.process, "session with peer")?;
        }
        Ok(())
    }

    /// The providers by which the two kernels send to each other.
    fn exits(&self) -> [String; 2] {
        let far = self.lab.far.ip("route get 203.0.113.1").unwrap_or_default();
        let far = far.split_whitespace().find_map(|word| word.strip_prefix("from-")).map(str::to_owned);
        [self.lab.exit(V4), far].map(Option::unwrap_or_default)
    }

    fn peer(daemon: &Daemon) -> Value {
        daemon.json(&["status"]).unwrap_or_default()["peers"][0].clone()
    }
}

/// `sender` is 0 to slow provider a from the edge to the far site, and 1 for the other way.
fn only_the_sender_moves(far_clock: &str, sender: usize) -> anyhow::Result<Sites> {
    let sites = Sites::start(far_clock, 1, [""; 2])?;
    sites.await_one_way()?;
    impair(&sites.lab, "a", [two_way(130, 10), two_way(10, 130)][sender])?;
    let mut expected = ["a"; 2];
    expected[sender] = "b";
    wait_until("the sender moves", PATIENCE, || sites.exits()[sender] == "b")?;
    // The other site has seen its RTT rise as much, and has had three more windows to act on it.
    let (daemon, prefix) = [(&sites.far, HOME), (&sites.edge, V4)][sender];
    await_status(daemon, prefix, |status| status["paths"][0]["rtt_ms"].as_f64() > Some(135.0))?;
    std::thread::sleep(Duration::from_secs(6));
    assert_eq!((sites.exits(), daemon.moves()), (expected.map(str::to_owned), vec![]));
    Ok(sites)
}

#[test]
fn congestion_one_way_moves_only_the_site_that_sends_that_way() -> Outcome {
    let sites = only_the_sender_moves("", 0)?;
    await_status(&sites.edge, V4, |status| is_near(&status["paths"][0]["one_way_delay_ms"], 130.0))?;
    await_status(&sites.far, HOME, |status| is_near(&status["paths"][0]["one_way_delay_ms"], 10.0))?;
    await_log(&sites.edge.process, "peer far: the clocks are synchronised")
}

#[test]
fn congestion_one_way_moves_only_the_sender_with_the_far_clock_5_s_ahead() -> Outcome {
    let sites = only_the_sender_moves("+5s", 0)?;
    await_log(&sites.edge.process, "peer far: the clocks are not synchronised")?;
    await_status(&sites.edge, V4, |status| is_near(&status["paths"][0]["one_way_delay_ms"], 70.0))?;
    assert!((Sites::peer(&sites.edge)["clock_offset_ms"].as_f64().unwrap() - 5e3).abs() < 20.0);
    Ok(())
}

#[test]
fn congestion_the_other_way_moves_only_the_far_site_with_its_clock_5_s_behind() -> Outcome {
    only_the_sender_moves("-5s", 1).map(drop)
}

#[test]
fn a_real_queue_that_overflows_one_way_moves_only_the_site_that_sends_that_way() -> Outcome {
    let sites = Sites::start("+5s", 1, [""; 2])?;
    sites.await_one_way()?;
    // Toward the edge, other traffic overfills provider a's line by a fifth, in packets of a probe's size.
    let provider = &sites.lab.provider("a").host;
    provider.run("tc", &["-batch", "-"], "qdisc add dev customer root tbf rate 1200kbit burst 2kb latency 100ms")?;
    let (socket, start) = (provider.enter(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?))?, std::time::Instant::now());
    for tick in 0..12_000 {
        std::thread::sleep(
            (start + tick * Duration::from_millis(1)).saturating_duration_since(std::time::Instant::now()),
        );
        for _ in 0..1 + u32::from(tick % 5 == 0) {
            let _ = socket.send_to(&[0; 112], "100.64.1.2:9");
        }
    }
    assert_eq!((sites.exits(), sites.edge.moves()), (["a", "b"].map(str::to_owned), vec![]));
    let probes = &sites.edge.json(&["status"])?["probes"];
    assert!(probes["void"].as_u64() >= Some(3), "replies must have been dropped: {probes}");
    Ok(())
}

#[test]
fn a_peers_bound_moves_our_traffic_and_it_is_warned_when_damping_forbids_a_move() -> Outcome {
    let easy = "switch = \"choose-good\"\nhold-time = \"1s\"\npenalty-limit = 1\npenalty-half-life = \"1h\"";
    let sites = Sites::start("", 1, [easy, "max-one-way-delay = \"40ms\""])?;
    sites.await_one_way()?;
    wait_until("its bound is known", PATIENCE, || {
        Sites::peer(&sites.edge)["levels"][0]["max_one_way_delay_ms"] == 40.0
    })?;
    for (slow, fast) in [("a", "b"), ("b", "a"), ("a", "b")] {
        assert!(Sites::peer(&sites.far)["damped"] == serde_json::json!([]));
        impair(&sites.lab, slow, two_way(70, 10))?;
        impair(&sites.lab, fast, two_way(10, 10))?;
        if sites.edge.moves().len() < 2 {
            sites.lab.await_exit(V4, fast, PATIENCE)?;
        }
    }
    await_log(&sites.far.process, "peer edge has moved its DSCP 0 traffic to us too often")?;
    assert!(sites.edge.moves()[0].contains("is over the 40 ms bound"), "{:?}", sites.edge.moves());
    assert_eq!(sites.exits(), ["a", "a"]);

    sites.far.process.signal(Signal::SIGTERM)?;
    await_log(&sites.edge.process, "session with peer far ended: the other end closed it")?;
    await_status(&sites.edge, V4, |status| status["method"] == "echo" && is_measured(status))?;
    assert_eq!((Sites::peer(&sites.edge)["levels"].as_array().map(Vec::len), sites.edge.moves().len()), (Some(0), 2));
    Ok(())
}

#[test]
fn with_a_wrong_key_sites_steer_by_rtt_until_a_reload_mends_it() -> Outcome {
    let sites = Sites::start("", 2, [""; 2])?;
    await_log(&sites.edge.process, "no session with peer far: authentication failed")?;
    await_log(&sites.far.process, "not signed with the key")?;
    impair(&sites.lab, "a", two_way(10, 130))?;
    wait_until("both move", PATIENCE, || sites.exits() == ["b", "b"])?;
    std::fs::copy(key_file(&sites.lab, 1)?, sites.lab.path("2.key"))?;
    sites.far.ask(&["reload"])?;
    sites.await_one_way()?;
    await_log(&sites.far.process, "session with peer edge established")
}
