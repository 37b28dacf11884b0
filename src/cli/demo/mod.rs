//! `routepilot demo`: faults in the lab, and what a user's traffic made of each.

mod outage;

use std::fmt;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use super::Format;
use crate::api::rounded;
use crate::base::table::{Table, or_dash};
use crate::base::units::{Millis, Share};
use crate::tools::lab::{self, Crowd, Daemon, Experience, Impairment, Lab, Software, Traffic};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    format: Format,
}

/// The faster one, so that routepilot agrees with BGP until there is a fault.
const DELAY_VIA_A: Impairment = Impairment::delay_ms(20);
/// Slower than a sound provider a, and well ahead of a faulty one.
const DELAY_VIA_B: Impairment = Impairment::delay_ms(35);

/// A name, a prefix, what provider a does to it, and that in words.
const FAULTS: [(&str, &str, Impairment, &str); 4] = [
    ("slow path", "198.18.1.0/24", Impairment::delay_ms(120), "delays it by 120 ms"),
    ("lossy path", "198.18.2.0/24", Impairment { loss: 0.3, ..DELAY_VIA_A }, "drops 30 % of its packets"),
    ("black hole", "198.18.3.0/24", Impairment::BLACK_HOLE, "drops all its packets, but keeps announcing it"),
    ("hidden fault", BUSY_PREFIX, Impairment { drops_tcp: true, ..DELAY_VIA_A }, "drops its TCP, but lets probes pass"),
];
/// The one that users have TCP connections to, with so many of its hosts. The others are pinged.
const BUSY_PREFIX: &str = "198.18.4.0/24";
const BUSY_HOSTS: usize = 32;
/// On the site's own network, so that either provider accepts it.
const USERS_ADDRESS: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
/// How long traffic is watched once it has moved: enough pings for a median.
const AFTER_THE_MOVE: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Period {
    rtt_ms: Option<f64>,
    loss: f64,
}

#[derive(Serialize)]
struct FaultResult {
    fault: &'static str,
    prefix: &'static str,
    moved_after_s: f64,
    before: Period,
    after: Period,
}

#[derive(Serialize)]
struct Summary(Vec<FaultResult>);

struct Demo {
    interrupted: Arc<AtomicBool>,
    narrate: bool,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let demo = Demo { interrupted: catch_signals()?, narrate: !options.format.json };
    let program = std::env::current_exe()?;
    let bgp = lab::locate("bird").is_ok();
    let mut results = show_faults_of_paths(&demo, &program, bgp)?;
    if bgp {
        results.push(outage::show(&demo, &program)?);
    }
    options.format.print(&Summary(results))
}

fn show_faults_of_paths(demo: &Demo, program: &Path, bgp: bool) -> anyhow::Result<Vec<FaultResult>> {
    let prefixes = FAULTS.map(|(_, prefix, ..)| prefix);
    let lab = if bgp { Lab::build(program, 2, &prefixes) } else { Lab::build_without_bgp(program, 2) }?;
    let edge = if bgp { "running BIRD" } else { "steered by kernel routes (BIRD is not installed)" };
    demo.say(&format!(
        "Built a small Internet in throwaway namespaces: an edge {edge}, providers a and b, far hosts."
    ))?;
    lab.provider("a").impair("0.0.0.0/0", DELAY_VIA_A)?;
    lab.provider("b").impair("0.0.0.0/0", DELAY_VIA_B)?;
    let config = if bgp { lab.config(&prefixes) } else { lab.kernel_config(&prefixes) };
    // Every flow is watched, however slow this build or this machine is.
    let config = config + "\n[passive]\ntrials = true\nmax-cpu = \"100%\"\n";
    let start_router = || lab.start_router(Software::Bird, &lab.router_config(Software::Bird, &config)?);
    let _router = bgp.then(start_router).transpose()?;
    let daemon = lab.start_daemon(&config)?;
    let chooser = if bgp { "BGP" } else { "The default route" };
    demo.say(&format!(
        "{chooser} prefers a (20 ms) to b (35 ms), and rightly. routepilot is measuring both, with [passive] trials on."
    ))?;
    let measured = |prefix: &&str| {
        let destination = daemon.destination(prefix);
        destination["active"] == "a" && (0..2).all(|link| destination["paths"][link]["state"] == "up")
    };
    demo.wait("every path is measured", || prefixes.iter().all(measured))?;

    let results =
        FAULTS.into_iter().map(|fault| demo.inject_fault(&lab, &daemon, fault)).collect::<anyhow::Result<_>>()?;
    demo.say(&format!("\n$ routepilot status\n{}", daemon.ask(&["status"])?))?;
    Ok(results)
}

impl Demo {
    fn say(&self, line: &str) -> anyhow::Result<()> {
        if self.narrate { super::print(&format!("{line}\n")) } else { Ok(()) }
    }

    fn wait(&self, what: &str, mut condition: impl FnMut() -> bool) -> anyhow::Result<Duration> {
        let interrupted = || self.interrupted.load(Ordering::Relaxed);
        let waited = lab::wait_until(what, Duration::from_secs(120), || interrupted() || condition());
        ensure!(!interrupted(), "interrupted; the lab is removed");
        waited
    }

    fn inject_fault(
        &self,
        lab: &Lab,
        daemon: &Daemon,
        (fault, prefix, impairment, effect): (&'static str, &'static str, Impairment, &str),
    ) -> anyhow::Result<FaultResult> {
        self.say(&format!("\nA {fault} to {prefix}: provider a now {effect}."))?;
        lab.provider("a").impair(prefix, impairment)?;
        let began = Instant::now();
        let traffic = Users::start(lab, prefix)?;
        let took = self.wait("the prefix has moved", || lab.exit(prefix).as_deref() == Some("b"))?;
        let before = traffic.experience(began);
        let moved = Instant::now();
        let line =
            daemon.moves().into_iter().rfind(|line| line.contains(prefix)).context("the daemon logged no move")?;
        self.say(&format!("  after {:.1} s: {line}", took.as_secs_f64()))?;
        self.wait("some traffic has passed", || moved.elapsed() > AFTER_THE_MOVE)?;
        Ok(FaultResult {
            fault,
            prefix,
            moved_after_s: rounded(took.as_secs_f64()),
            before: before.into(),
            after: traffic.experience(moved).into(),
        })
    }
}

enum Users {
    Pinging(Traffic),
    Connecting(Crowd),
}

impl Users {
    fn start(lab: &Lab, prefix: &str) -> anyhow::Result<Self> {
        if prefix == BUSY_PREFIX {
            return Crowd::start(&lab.edge, Some(USERS_ADDRESS.into()), &lab.far, prefix, BUSY_HOSTS)
                .map(Self::Connecting);
        }
        Ok(Self::Pinging(Traffic::start(&lab.edge, lab::first_host(prefix).parse()?)))
    }

    fn experience(&self, since: Instant) -> Experience {
        match self {
            Self::Pinging(traffic) => traffic.experience(since),
            Self::Connecting(crowd) => crowd.experience(since),
        }
    }
}

/// Turns Ctrl-C and its kin into a flag, so that the lab comes down in order.
fn catch_signals() -> anyhow::Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listen = |kind| runtime.block_on(async { signal(kind) });
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let mut hangup = listen(SignalKind::hangup())?;
    let flag = Arc::new(AtomicBool::new(false));
    let raised = Arc::clone(&flag);
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                _ = hangup.recv() => {}
            }
        });
        raised.store(true, Ordering::Relaxed);
    });
    Ok(flag)
}

impl From<Experience> for Period {
    fn from(experience: Experience) -> Self {
        Self { rtt_ms: experience.median_rtt.map(|rtt| rounded(Millis::from(rtt).0)), loss: rounded(experience.loss) }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RTT {}, loss {}", or_dash(self.rtt_ms.map(Millis)), Share(self.loss))
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["FAULT", "TRAFFIC BEFORE THE MOVE", "MOVED AFTER", "TRAFFIC AFTER"]);
        for result in &self.0 {
            table.row(&[&result.fault, &result.before, &format!("{:.1} s", result.moved_after_s), &result.after]);
        }
        table.fmt(f)
    }
}
