//! How long things take in the lab, judged by the kernel's forwarding table. Needs root.
//!
//!     scripts/bench lab [NAME...]
//!
//! Each figure stands beside the router's own time for a comparable change, taken in the same run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use routepilot::lab::{Crowd, Daemon, Impairment, Lab, Router, Software, first_host, wait_until};

const PATIENCE: Duration = Duration::from_secs(90);
const RUNS: usize = 10;
/// Fine enough for times of seconds.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const BOTH: [&str; 2] = ["198.18.1.0/24", "2001:db8:1::/48"];

struct Site {
    _router: Router,
    config: String,
    lab: Lab,
}

impl Site {
    /// BGP prefers link a. `rtts` are a's and b's.
    fn new(software: Software, prefixes: &[&str], rtts: [u64; 2], policy: &str) -> Result<Self> {
        let lab = Lab::build(Path::new(env!("CARGO_BIN_EXE_routepilot")), 2, prefixes)?;
        for (link, rtt) in ["a", "b"].into_iter().zip(rtts) {
            ["0.0.0.0/0", "::/0"]
                .into_iter()
                .try_for_each(|all| lab.provider(link).impair(all, Impairment::delay_ms(rtt)))?;
        }
        let config = format!("{}\n[policy.default]\n{policy}\n", lab.config(prefixes));
        Ok(Self { _router: lab.start_settled_router(software, &config)?, config, lab })
    }

    /// Starts the daemon, and waits until every path has a full window.
    fn measured(&self) -> Result<Daemon> {
        let daemon = self.lab.start_daemon(&self.config)?;
        wait_until("every window is full", PATIENCE, || {
            let status = daemon.json(&["status"]).unwrap_or_default();
            let full = |destination: &serde_json::Value| {
                (0..2).all(|link| destination["paths"][link]["samples"].as_u64() >= Some(16))
            };
            status["destinations"].as_array().is_some_and(|all| all.iter().all(full))
        })?;
        Ok(daemon)
    }

    /// From the start of `action` until all `prefixes` leave by `link`.
    fn time(&self, prefixes: &[&str], link: &str, action: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let query: String = prefixes.iter().map(|prefix| format!("route get {}\n", first_host(prefix))).collect();
        let start = Instant::now();
        action()?;
        let wanted = format!("wan-{link}");
        wait_until("all have moved", PATIENCE, || {
            self.lab.edge.ip(&query).is_ok_and(|routes| routes.matches(&wanted).count() == prefixes.len())
        })?;
        Ok(start.elapsed())
    }

    /// The peer: plain BGP's time to follow a provider's withdrawal. No daemon may be running.
    fn plain_withdrawal(&self, prefix: &str) -> Result<Duration> {
        let provider = self.lab.provider("a");
        let once = |_| {
            self.time(&[prefix], "a", || provider.announce(prefix, 0))?;
            self.time(&[prefix], "b", || provider.withdraw(prefix))
        };
        let times = (0..RUNS).map(once).collect::<Result<_>>()?;
        self.time(&[prefix], "a", || provider.announce(prefix, 0))?;
        Ok(median(times))
    }
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2
}

fn report(what: &str, times: Vec<Duration>, peer: Duration) {
    let (count, worst, median) = (times.len(), times.iter().max().copied().unwrap_or_default(), median(times));
    let ratio = median.div_duration_f64(peer);
    println!(
        "{what:58} median {median:>9.3?}  worst {worst:>9.3?}  n {count:2}  x{ratio:.1} of a plain withdrawal ({peer:.1?})"
    );
}

/// The first move on default settings, and the two ways back to plain BGP.
fn steering() -> Result<()> {
    for software in [Software::Bird, Software::Frr] {
        let site = Site::new(software, &BOTH, [80, 30], "")?;
        let peer = site.plain_withdrawal(BOTH[0])?;
        let (mut first, mut withdrawn, mut killed, mut error) = (Vec::new(), Vec::new(), Vec::new(), 0.0_f64);
        for run in 0..RUNS {
            let (mut started, prefix) = (None, BOTH[run % 2]);
            first.push(
                site.time(&BOTH, "b", || site.lab.start_daemon(&site.config).map(|daemon| started = Some(daemon)))?,
            );
            let daemon = started.expect("it has started");
            let paths = &daemon.destination(prefix)["paths"];
            error = [80.0, 30.0].iter().enumerate().fold(error, |worst, (link, rtt)| {
                worst.max((paths[link]["rtt_ms"].as_f64().unwrap_or(0.0) - rtt).abs())
            });
            withdrawn.push(site.time(&[prefix], "a", || site.lab.provider("b").withdraw(prefix))?);
            killed.push(site.time(&BOTH, "a", || daemon.process.signal(Signal::SIGKILL))?);
            site.lab.provider("b").announce(prefix, 1)?;
        }
        let name = software.name();
        report(&format!("{name}: start until IPv4 and IPv6 have moved"), first, peer);
        report(&format!("{name}: provider's withdrawal until the override is gone"), withdrawn, peer);
        report(&format!("{name}: SIGKILL until plain BGP"), killed, peer);
        println!("{name}: largest error of a reported RTT: {error:.2} ms");
    }
    Ok(())
}

fn prefixes(count: usize) -> Vec<String> {
    (1..=count).map(|n| format!("198.18.{n}.0/24")).collect()
}

/// One destination at a time, far enough apart that no failure helps to find the next.
fn black_hole() -> Result<()> {
    let all = prefixes(2 * RUNS);
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    for (rate, policy) in [(1, ""), (5, "probes-per-slot = 40")] {
        let site = Site::new(Software::Bird, &all, [30, 35], policy)?;
        let peer = site.plain_withdrawal(all[0])?;
        let _daemon = site.measured()?;
        let fail = |prefix: &&str| {
            std::thread::sleep(Duration::from_millis(2_100));
            site.time(&[prefix], "b", || site.lab.provider("a").impair(prefix, Impairment::BLACK_HOLE))
        };
        report(
            &format!("black hole of one destination, {rate} probes a second"),
            all.iter().map(fail).collect::<Result<_>>()?,
            peer,
        );
    }
    Ok(())
}

/// The same with one probe in 4 s, while eight TCP connections are open to each destination.
fn traffic_black_hole() -> Result<()> {
    let all = prefixes(RUNS);
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    for (what, passive) in [("unwatched", ""), ("watched", "[passive]")] {
        let site = Site::new(Software::Bird, &all, [20, 40], &format!("probes-per-slot = 2\n{passive}"))?;
        let peer = site.plain_withdrawal(all[0])?;
        let _daemon = site.measured()?;
        let fail = |prefix: &&str| {
            let _crowd = Crowd::start(&site.lab.edge, Some("203.0.113.1".parse()?), &site.lab.far, prefix, 8)?;
            std::thread::sleep(Duration::from_secs(3));
            site.time(&[prefix], "b", || site.lab.provider("a").impair(prefix, Impairment::BLACK_HOLE))
        };
        report(
            &format!("black hole under {what} traffic, one probe in 4 s"),
            all.iter().map(fail).collect::<Result<_>>()?,
            peer,
        );
    }
    Ok(())
}

fn provider_outage() -> Result<()> {
    let all = prefixes(30);
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    let site = Site::new(Software::Bird, &all, [30, 35], "")?;
    let peer = site.plain_withdrawal(all[0])?;
    let impair = |impairment| site.lab.provider("a").impair("0.0.0.0/0", impairment);
    let once = |_| {
        site.time(&all, "a", || impair(Impairment::delay_ms(30)))?;
        let _daemon = site.measured()?;
        site.time(&all, "b", || impair(Impairment::BLACK_HOLE))
    };
    report(
        "black hole of a provider, until all 30 destinations move",
        (0..RUNS).map(once).collect::<Result<_>>()?,
        peer,
    );
    Ok(())
}

impl Site {
    /// The prefixes that the kernel forwards by b.
    fn on_second_link(&self) -> Result<Vec<String>> {
        let routes = self.lab.edge.ip("route show dev wan-b root 198.18.0.0/15")?;
        Ok(routes.lines().filter_map(|route| route.split(' ').next()).map(str::to_owned).collect())
    }
}

/// Steady loss on the active path, beside a clean one that is 5 ms slower. One that is never left
/// counts with the length of the run.
fn loss() -> Result<()> {
    const LONGEST: Duration = Duration::from_secs(150);
    let all = prefixes(2 * RUNS);
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    for loss in [0.2, 0.05, 0.02] {
        let site = Site::new(Software::Bird, &all, [20, 25], "")?;
        let peer = site.plain_withdrawal(all[0])?;
        let _daemon = site.measured()?;
        site.lab.provider("a").impair("0.0.0.0/0", Impairment { loss, ..Impairment::delay_ms(20) })?;
        let start = Instant::now();
        let mut left = BTreeMap::new();
        while left.len() < all.len() && start.elapsed() < LONGEST {
            std::thread::sleep(LOOK_EVERY);
            for prefix in site.on_second_link()? {
                left.entry(prefix).or_insert(start.elapsed());
            }
        }
        let times = all.iter().map(|prefix| left.get(*prefix).copied().unwrap_or(LONGEST)).collect();
        report(&format!("{} % loss, until a destination moves", 100.0 * loss), times, peer);
    }
    Ok(())
}

/// Both links drop everything for 200 ms every 15 s, and b is 40 ms slower.
fn blips() -> Result<()> {
    const ROUNDS: usize = 8;
    const LOOKS_BETWEEN_BLIPS: usize = 29;
    let all = prefixes(30);
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    let site = Site::new(Software::Bird, &all, [20, 60], "")?;
    let _daemon = site.measured()?;
    let mut away = 0;
    for (link, delay) in [("a", 20), ("b", 60)].repeat(ROUNDS) {
        site.lab.provider(link).impair("0.0.0.0/0", Impairment::BLACK_HOLE)?;
        std::thread::sleep(Duration::from_millis(200));
        site.lab.provider(link).impair("0.0.0.0/0", Impairment::delay_ms(delay))?;
        for _ in 0..LOOKS_BETWEEN_BLIPS {
            std::thread::sleep(LOOK_EVERY);
            away += site.on_second_link()?.len();
        }
    }
    let share = away as f64 / (2 * ROUNDS * LOOKS_BETWEEN_BLIPS * all.len()) as f64;
    println!("blips: {:.1} % of the time on the slower link", 100.0 * share);
    Ok(())
}

/// A site with two uplinks, no BGP and no destination, whose first link names two targets.
fn default_route() -> Result<()> {
    const ANYWHERE: &str = "198.18.100.0/24";
    let peer = Site::new(Software::Bird, &[ANYWHERE], [30, 35], "")?.plain_withdrawal(ANYWHERE)?;
    let lab = Lab::build_without_bgp(Path::new(env!("CARGO_BIN_EXE_routepilot")), 2)?;
    lab.provider("a").impair("0.0.0.0/0", Impairment::delay_ms(30))?;
    lab.provider("b").impair("0.0.0.0/0", Impairment::delay_ms(35))?;
    let targets = "name = \"a\"\ntargets = [\"198.18.1.1\", \"198.18.2.1\"]\n";
    let config = lab.kernel_config(&[]).replace("name = \"a\"\n", targets);
    let once = |_| {
        let _daemon = lab.start_daemon(&config)?;
        lab.await_exit(ANYWHERE, "a", PATIENCE)?;
        std::thread::sleep(Duration::from_secs(3));
        lab.provider("a").set_forwarding(false)?;
        let took = lab.await_exit(ANYWHERE, "b", PATIENCE);
        lab.provider("a").set_forwarding(true)?;
        took
    };
    report("outage of a provider, until the default route moves", (0..RUNS).map(once).collect::<Result<_>>()?, peer);
    Ok(())
}

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let all = [
        ("steering", steering as fn() -> Result<()>),
        ("black-hole", black_hole),
        ("traffic-black-hole", traffic_black_hole),
        ("provider-outage", provider_outage),
        ("default-route", default_route),
        ("loss", loss),
        ("blips", blips),
    ];
    all.into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name))
        .try_for_each(|(_, bench)| bench())
}
