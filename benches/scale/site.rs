//! A lab whose providers answer probes in their own kernels, and the daemon with many destinations.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use routepilot::lab::{Daemon, Lab, Process};

use super::feed::{self, Feed};

pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn target(number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0xc612_0001 + number)
}

pub fn peak_mib(process: &Process) -> Result<f64> {
    Ok(process.memory_kib("VmHWM")? as f64 / 1_024.0)
}

pub fn percentile(values: &mut [f64], part: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * part) as usize]
}

pub struct Site {
    pub listener: TcpListener,
    pub lab: Lab,
}

/// The daemon with its session.
pub struct Running {
    pub daemon: Daemon,
    pub feed: Feed,
}

impl Site {
    pub fn new() -> Result<Self> {
        let lab = Lab::build(Path::new(env!("CARGO_BIN_EXE_routepilot")), 2, &[])?;
        let site = Self { listener: feed::listen(&lab.edge)?, lab };
        site.answer("a", true)?;
        site.answer("b", true)?;
        Ok(site)
    }

    /// Whether the provider answers for the targets, or is a black hole.
    pub fn answer(&self, link: &str, alive: bool) -> Result<()> {
        let kind = if alive { "local 198.18.0.0/15 dev lo" } else { "blackhole 198.18.0.0/15" };
        self.lab.provider(link).host.ip(&format!("route replace {kind} table local")).map(drop)
    }

    /// Both links offer each of `count` destinations. The caps are out of the way.
    pub fn start(&self, count: u32, more: &str) -> Result<Running> {
        let destination = |n| format!("[[destination]]\nprefix = \"{0}/32\"\ntargets = \"{0}\"\n", target(n));
        let config = self.lab.config(&[]).replace("[bgp]", "[bgp]\nmax-overrides = 100000\nmax-change-rate = 100000");
        let config = config.replace("local-address", &format!("port = {}\nlocal-address", feed::PORT));
        let daemon = self.lab.start_daemon(
            &(config + &(0..count).map(destination).collect::<String>() + "[probe]\nmax-rate = 50000\n" + more),
        )?;
        Ok(Running { daemon, feed: self.accept(count)? })
    }

    /// Accepts a session, and sends it both links' routes to `count` destinations.
    pub fn accept(&self, count: u32) -> Result<Feed> {
        let feed = Feed::accept(&self.listener)?;
        let routes =
            |n| [1, 2].map(|link| feed::update(link, n, false, &[[&[32][..], &target(n).octets()].concat()])).concat();
        feed.send(&[(0..count).flat_map(routes).collect(), feed::end_of_rib()].concat())?;
        Ok(feed)
    }
}

/// What the daemon did over a stretch of time.
pub struct Stretch {
    pub cpu: Duration,
    pub seconds: f64,
    pub sent: u64,
    pub lost: u64,
    pub delayed: u64,
}

impl Running {
    /// The CPU time leaves out the two questions that this asks.
    pub fn during(&self, work: impl FnOnce() -> Result<()>) -> Result<Stretch> {
        let counters = || self.daemon.json(&["status", "--brief"]).map(|status| status["probes"].clone());
        let before = counters()?;
        let start = std::time::Instant::now();
        let spent = self.daemon.process.cpu_time()?;
        work()?;
        let cpu = self.daemon.process.cpu_time()? - spent;
        let seconds = start.elapsed().as_secs_f64();
        let after = counters()?;
        let count = |name: &str| after[name].as_u64().unwrap_or(0).saturating_sub(before[name].as_u64().unwrap_or(0));
        Ok(Stretch { cpu, seconds, sent: count("sent"), lost: count("lost"), delayed: count("delayed") })
    }

    pub fn idle_for(&self, seconds: u64) -> Result<Stretch> {
        self.during(|| {
            std::thread::sleep(Duration::from_secs(seconds));
            Ok(())
        })
    }
}

impl Stretch {
    pub fn micros_a_probe(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.sent as f64
    }
}
