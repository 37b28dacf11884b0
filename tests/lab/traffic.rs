//! Real traffic from a host behind the edge, a real exporter, and rate-limited links.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use routepilot::lab::{Host, Process, locate};

use super::*;

const FLOWS: &str = "[flows]\nlisten = \"127.0.0.1:2055\"\nexporters = [\"127.0.0.1\"]\n";

fn exporter(lab: &Lab) -> anyhow::Result<Process> {
    let mut command = Command::new(locate("softflowd")?);
    command.args("-d -6 -i lan -v 10 -n 127.0.0.1:2055 -c none -t maxlife=1 -t expint=1 -p".split(' '));
    lab.edge.start(command.arg(lab.path("softflowd.pid")), &lab.path("softflowd.log"))
}

/// Sends 1 Mbit/s of UDP to each address until dropped, and for five minutes at most.
struct Senders(Arc<AtomicBool>);

impl Senders {
    fn start(host: &Host, addresses: &[&str]) -> anyhow::Result<Self> {
        let socket = host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
        let mapped = |address: &&str| {
            if address.contains(':') { format!("[{address}]:9") } else { format!("[::ffff:{address}]:9") }
        };
        let (targets, stop): (Vec<String>, _) =
            (addresses.iter().map(mapped).collect(), Arc::new(AtomicBool::new(false)));
        let (stopped, start) = (Arc::clone(&stop), Instant::now());
        std::thread::spawn(move || {
            for tick in (0..30_000).take_while(|_| !stopped.load(Ordering::Relaxed)) {
                std::thread::sleep(
                    (start + tick * Duration::from_millis(10)).saturating_duration_since(Instant::now()),
                );
                for target in &targets {
                    let _ = socket.send_to(&[0; 1_200], target);
                }
            }
        });
        Ok(Self(stop))
    }
}

impl Drop for Senders {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn busy_prefixes_are_found_probed_and_steered_and_idle_ones_are_not() -> Outcome {
    let (idle, mute) = ("198.18.2.0/24", "198.20.0.0/24");
    let lab = lab(&[V4, V6, idle, mute])?;
    // No host of the last prefix answers, but the far router before it does.
    for link in ["a", "b"] {
        lab.provider(link).host.ip(&format!("route add {mute} dev internet"))?;
    }
    lab.far.ip(&format!(
        "address add 198.19.255.1/32 dev lo\nlink add void type veth peer name void-peer\nlink set void up\nlink set void-peer up
         route add {mute} dev void\nneighbour add 198.20.0.5 lladdr 02:00:00:00:00:01 dev void"
    ))?;
    let (_router, daemon) =
        start(&lab, Software::Bird, &(lab.config(&[]) + FLOWS + "[discovery]\ninterval = \"2s\"\n"))?;
    let (host, _exporter) = (customer(&lab)?, exporter(&lab)?);
    let (began, busy) = (Instant::now(), Senders::start(&host, &["198.18.1.77", "198.20.0.5"])?);
    let _also_busy = Senders::start(&host, &["2001:db8:1::77", "2001:db8:1::78", "2001:db8:1::79"])?;
    await_exits(&lab, "b", PATIENCE)?;
    println!("found, probed and steered after {:.1?}", began.elapsed());
    let status = daemon.destination(V4);
    assert_eq!((&status["target"], &status["discovered"]), (&"198.18.1.77".into(), &true.into()));
    await_status(&daemon, V4, |status| (700_000..1_300_000).contains(&status["rate_bps"].as_u64().unwrap_or(0)))?;
    assert_eq!(await_status(&daemon, mute, |status| status["steered"] == true)?["target"], "198.19.255.1");
    assert_eq!((daemon.destination(idle), lab.exit(idle).as_deref()), (Value::Null, Some("a")));
    assert_eq!(daemon.json(&["status"])?["destinations"].as_array().unwrap().len(), 3);

    drop(busy);
    lab.await_exit(V4, "a", PATIENCE)?;
    assert_eq!((daemon.destination(V4), lab.exit(V6).as_deref()), (Value::Null, Some("b")));
    Ok(())
}

/// Link c shares its interface with link a.
#[test]
fn the_capture_alone_finds_busy_prefixes_and_tells_each_links_load() -> Outcome {
    let by_c = "198.18.2.0/24";
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    lab.edge.ip(&format!(
        "neighbour add 100.64.1.3 lladdr 02:00:00:00:00:03 dev wan-a\nroute add {by_c} via 100.64.1.3
         route add {V4} via 100.64.1.1\nroute add {V6} via 2001:db8:f2::1"
    ))?;
    let config = lab.kernel_config(&[]).replace("enforce", "observe")
        + "[[link]]\nname = \"c\"\ninterface = \"wan-a\"\ngateway = \"100.64.1.3\"\ncapacity = \"1Gbit/s\"\n\
           [load]\nsource = \"flows\"\ninterval = \"1s\"\n[discovery]\ninterval = \"1s\"\n[passive]\nmax-cpu = \"100%\"\n";
    let daemon = lab.start_daemon(&config)?;
    let host = customer(&lab)?;
    let _senders = Senders::start(&host, &["198.18.1.77", "198.18.2.7", "198.18.2.8", "2001:db8:1::77"])?;
    let await_loads = |megabits: [u64; 3]| {
        let is_near = |link: usize| link_load(&daemon, link).abs_diff(megabits[link] * 1_000_000) < 300_000;
        let waited = wait_until("the loads are known", PATIENCE, || (0..3).all(is_near));
        waited.map_err(|error| anyhow::anyhow!("{error}\n{}", daemon.ask(&["status"]).unwrap_or_default()))
    };
    await_loads([1, 1, 2])?;
    await_status(&daemon, V4, |status| status["discovered"] == true && status["target"] == "198.18.1.77")?;

    lab.edge.ip("link delete wan-b")?;
    let unwatched = || daemon.json(&["status"]).unwrap_or_default()["capture"]["unwatched"][0]["link"].clone();
    wait_until("the link is missed", PATIENCE, || unwatched() == "b")?;
    // Its traffic falls back on the default route.
    await_loads([2, 0, 2])?;
    lab.provider("b").plug_into(&lab.edge)?;
    lab.edge.ip(&format!("route add {V6} via 2001:db8:f2::1"))?;
    await_loads([1, 1, 2])?;

    // Once there is an exporter, the volumes are left to it, and this one is silent.
    std::fs::write(lab.path("routepilot.toml"), config + FLOWS)?;
    daemon.ask(&["reload"])?;
    await_loads([0, 0, 0]).map(drop)
}

#[test]
fn flows_that_cannot_be_used_reach_the_log_the_metrics_and_doctor() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let config = lab.kernel_config(&[]) + FLOWS + "[passive]\n[http]\n[history]\ninterval = \"100ms\"\n";
    let daemon = lab.start_daemon(&config)?;
    // IPFIX: a template of a byte count alone, and one record of it.
    let words = [10, 36, 0, 0, 0, 0, 0, 0, 2, 12, 256, 1, 1, 4, 256, 8, 0, 1_000_u16];
    let datagram = words.map(u16::to_be_bytes).concat();
    lab.edge.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?.send_to(&datagram, "127.0.0.1:2055")?))?;
    let metrics = || lab.edge.run("curl", &["-s", "http://127.0.0.1:9179/metrics"], "").unwrap_or_default();
    wait_until("it is counted", PATIENCE, || metrics().contains("routepilot_flow_errors_total{cause=\"unusable\"} 1"))?;
    assert!(metrics().contains("routepilot_capture_share_ratio "));
    let logged = "exporter 127.0.0.1 sends unusable records";
    wait_until("it is logged", PATIENCE, || daemon.process.log().contains(logged))?;
    let doctor = lab.edge.output(Command::new(PROGRAM).args(["doctor", "-c"]).arg(lab.path("routepilot.toml")), "")?;
    let report = String::from_utf8(doctor.stdout)?;
    for finding in ["exporter 127.0.0.1: it has sent 1 unusable records", "the capture has seen no TCP connection"] {
        assert!(report.contains(&format!("warning  {finding}")), "{report}");
    }
    Ok(())
}

const FIVE: [&str; 5] = [V4, "198.18.2.0/24", "198.18.3.0/24", "198.18.4.0/24", "198.18.5.0/24"];
const FIVE_HOSTS: [&str; 5] = ["198.18.1.7", "198.18.2.7", "198.18.3.7", "198.18.4.7", "198.18.5.7"];

fn with_capacities(mut config: String, capacities: &[(&str, &str)]) -> String {
    for (link, capacity) in capacities {
        config =
            config.replace(&format!("name = \"{link}\""), &format!("name = \"{link}\"\ncapacity = \"{capacity}\""));
    }
    config + QUICK + "hold-time = \"1s\"\n" + FLOWS + "interval = \"2s\"\n[load]\ninterval = \"2s\"\n"
}

fn link_load(daemon: &Daemon, link: usize) -> u64 {
    daemon.json(&["status"]).unwrap_or_default()["links"][link]["load_bps"].as_u64().unwrap_or(0)
}

#[test]
fn an_overloaded_link_is_brought_under_its_threshold_and_stays_there() -> Outcome {
    let lab = lab(&FIVE)?;
    // The limited link is the faster, so the policy would gladly fill it again.
    impair(&lab, "a", Impairment::delay_ms(10))?;
    let shaper = "qdisc add dev wan-a root tbf rate 4500kbit burst 16kb latency 10ms";
    lab.edge.run("tc", &shaper.split(' ').collect::<Vec<_>>(), "")?;
    let config = with_capacities(lab.config(&FIVE), &[("a", "4.5Mbit/s"), ("b", "20Mbit/s")]);
    let (_router, daemon) =
        start(&lab, Software::Bird, &config.replace("\"4.5Mbit/s\"", "\"4.5Mbit/s\"\ncommit = \"4.5Mbit/s\""))?;
    await_status(&daemon, V4, |status| is_measured(status) && status["active"] == "a")?;
    let (host, _exporter) = (customer(&lab)?, exporter(&lab)?);
    let _senders = Senders::start(&host, &FIVE_HOSTS)?;

    let (mut moves, mut since) = (0, Instant::now());
    wait_until("nothing has moved for 20 s", 3 * PATIENCE, || {
        if daemon.moves().len() != moves || moves == 0 {
            (moves, since) = (daemon.moves().len(), Instant::now());
        }
        since.elapsed() > Duration::from_secs(20)
    })?;
    let on_a = FIVE.iter().filter(|prefix| lab.exit(prefix).as_deref() == Some("a")).count();
    println!(
        "{moves} moves; {on_a} prefixes and {} bit/s stay on a\n{}",
        link_load(&daemon, 0),
        daemon.moves().join("\n")
    );
    assert!((2..=3).contains(&on_a) && moves <= 8, "{}", daemon.process.log());
    for prefix in FIVE {
        let own_moves = daemon.moves().iter().filter(|line| line.starts_with(&format!("moved {prefix} "))).count();
        assert!(own_moves <= 1, "{prefix} moved {own_moves} times\n{}", daemon.process.log());
    }
    wait_until("the link is under 80 %", PATIENCE, || (1_500_000..3_600_000).contains(&link_load(&daemon, 0)))?;

    let admitted = |rate| daemon.json(&["admit", V4, "--rate", rate]).map(|answer| answer["link"].clone());
    assert_eq!((admitted("5Mbit/s")?, admitted("50Mbit/s")?), ("b".into(), Value::Null));
    Ok(())
}

fn cutting_a_link_sends_its_prefixes_to_their_planned_backups(software: Software) -> Outcome {
    let lab = Lab::build(Path::new(PROGRAM), 3, &FIVE)?;
    for (link, rtt) in [("a", 10), ("b", 30), ("c", 50)] {
        impair(&lab, link, Impairment::delay_ms(rtt))?;
    }
    let config = with_capacities(lab.config(&FIVE), &[("a", "20Mbit/s"), ("b", "4Mbit/s"), ("c", "4Mbit/s")]);
    let (router, daemon) = start(&lab, software, &(config + "source = \"flows\"\n"))?;
    let (host, _exporter) = (customer(&lab)?, exporter(&lab)?);
    let _senders = Senders::start(&host, &FIVE_HOSTS)?;
    let plan = || FIVE.map(|prefix| daemon.destination(prefix)["backup"].as_str().unwrap_or_default().to_owned());
    let is_split =
        |plan: &[String]| ["b", "c"].iter().all(|link| plan.iter().filter(|backup| backup == link).count() >= 2);
    wait_until("the load is known and the backups are split", PATIENCE, || {
        link_load(&daemon, 0) > 4_000_000 && is_split(&plan())
    })?;

    // With the daemon stopped, only the announced backups can tell the router where to go.
    let mut planned = plan();
    wait_until("the router holds the plan", PATIENCE, || {
        planned = plan();
        let held = |(prefix, backup): (&&str, &String)| {
            router.paths(prefix).matches("21072").count() == if backup == "c" { 2 } else { 0 }
        };
        is_split(&planned) && FIVE.iter().zip(&planned).all(held)
    })?;
    daemon.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    lab.edge.ip("link set wan-a down")?;
    let follows_plan = || FIVE.iter().zip(&planned).all(|(prefix, backup)| lab.exit(prefix).as_ref() == Some(backup));
    wait_until("each prefix is on its backup", PROMPTLY, follows_plan)?;
    daemon.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    for (prefix, backup) in FIVE.iter().zip(&planned) {
        await_status(&daemon, prefix, |status| status["wanted"] == **backup)?;
    }
    wait_until("each prefix stays on its backup", PROMPTLY, follows_plan).map(drop)
}

#[test]
fn bird_fails_over_to_the_planned_backups() -> Outcome {
    cutting_a_link_sends_its_prefixes_to_their_planned_backups(Software::Bird)
}

#[test]
fn frr_fails_over_to_the_planned_backups() -> Outcome {
    cutting_a_link_sends_its_prefixes_to_their_planned_backups(Software::Frr)
}
