//! A site: drafted first, then started and judged.
//!
//! BGP, or the default route, prefers provider a, while provider b is 50 ms faster. So the daemon wants
//! to move every destination to b.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use ipnet::IpNet;
use routepilot::lab::exchange::{Exchange, Member};
use routepilot::lab::{Conversation, Daemon, Host, Impairment, Lab, Router, Software, first_host, wait_until};
use serde_json::Value;

use super::network::{BEST_EFFORT, Cable, EVERYWHERE, Pair, Prefixes, converse, device_toward, route, route_backbone};
use super::router_file::RouterFile;
use crate::{Outcome, PATIENCE, PROGRAM, PROMPTLY, QUICK, customer, impair};

/// What traffic may lose to each move that is undone.
const UNDO_GAP: Duration = Duration::from_secs(2);
/// What any other traffic may lose: a datagram or two, while a router replaces its route.
pub const ROUTE_CHANGE_GAP: Duration = Duration::from_millis(150);
/// How long traffic is watched after the last move. It outlasts the 3 s that a router is given to
/// install an override, and lets an outage grow well past [`UNDO_GAP`].
const WATCH: Duration = Duration::from_secs(4);
/// After [`QUICK`], so that a second move need not wait for the first one's timers.
pub const NIMBLE: &str = "hold-time = \"1s\"\nrecovery-time = \"1s\"\n";

/// How the daemon steers, and what the providers send.
#[derive(Clone, Copy, Debug)]
pub struct Basis {
    /// None for steering by kernel routes.
    pub router: Option<Software>,
    /// The router has what `router-config` printed in version 0.1.0, not what it prints now.
    pub released_set_up: bool,
    /// The site has default routes, not a route to each prefix.
    pub defaults: bool,
}

impl Basis {
    pub const BIRD: Self = Self { router: Some(Software::Bird), released_set_up: false, defaults: false };
    pub const FRR: Self = Self { router: Some(Software::Frr), ..Self::BIRD };
    pub const KERNEL: Self = Self { router: None, released_set_up: false, defaults: true };

    pub fn with_defaults(self) -> Self {
        Self { defaults: true, ..self }
    }

    pub fn with_released_set_up(self) -> Self {
        Self { released_set_up: true, ..self }
    }
}

/// What must become of a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    MovesToB,
    /// No move is even tried.
    Stays,
    /// A move may be tried, but it ends on the interface where it began.
    EndsAsItBegan,
}

struct Destination {
    prefixes: Prefixes,
    /// The edge's interface toward it without the daemon.
    device: String,
    fate: Fate,
}

/// Another box of the site, on a cable to the edge.
pub struct Neighbour {
    pub host: Host,
    /// The edge is at its near end.
    pub cable: Cable,
    /// The edge's interface.
    pub device: String,
    /// A routing table, and a rule priority, that nothing else uses.
    pub table: u32,
}

/// Fields drop in order: the lab goes last.
pub struct Draft {
    pub basis: Basis,
    pub config: String,
    /// The router has no way to reach b's next hop in an override, so no move to b can stand.
    pub b_is_unresolvable: bool,
    /// Provider b's BGP addresses.
    pub b_peers: Pair,
    pub lan: Host,
    pub daemon_host: Host,
    pub other_routers: Vec<Router>,
    pub exchange: Option<(Exchange, Vec<Member>)>,
    /// The LAN opens a lasting connection to each, once the routes have settled.
    pub connected: Vec<Prefixes>,
    router_file: Option<RouterFile>,
    destinations: Vec<Destination>,
    conversations: Vec<Conversation>,
    prefixes_taken: usize,
    /// A host lasts only while something holds it.
    neighbours: Vec<Host>,
    pub lab: Lab,
}

/// `ROUTEPILOT_BINARY` names another build, to see what that one does to the same sites.
pub fn program() -> PathBuf {
    std::env::var_os("ROUTEPILOT_BINARY").map_or_else(|| PROGRAM.into(), PathBuf::from)
}

/// Two providers with their delays, which announce `prefixes` if there is BGP.
pub fn two_providers(prefixes: Option<&[&str]>) -> anyhow::Result<Lab> {
    let lab = match prefixes {
        Some(prefixes) => Lab::build(&program(), 2, prefixes)?,
        None => Lab::build_without_bgp(&program(), 2)?,
    };
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    Ok(lab)
}

impl Draft {
    pub fn new(basis: Basis) -> anyhow::Result<Self> {
        let announced: &[&str] = if basis.defaults { &EVERYWHERE } else { &[] };
        let lab = two_providers(basis.router.map(|_| announced))?;
        route_backbone(&lab)?;
        let config = if basis.router.is_some() { lab.config(&[]) } else { lab.kernel_config(&[]) };
        let mut draft = Self {
            basis,
            config: config + QUICK + NIMBLE,
            b_is_unresolvable: false,
            b_peers: lab.provider("b").addresses(1),
            lan: customer(&lab)?,
            daemon_host: lab.edge.clone(),
            other_routers: Vec::new(),
            exchange: None,
            connected: Vec::new(),
            router_file: basis
                .router
                .map(|software| RouterFile::new(software, &[lab.provider("a"), lab.provider("b")])),
            destinations: Vec::new(),
            conversations: Vec::new(),
            prefixes_taken: 0,
            neighbours: Vec::new(),
            lab,
        };
        if basis.router.is_some() && basis.defaults {
            draft.add_key("[bgp]", "more-specifics = true");
        }
        Ok(draft)
    }

    /// Puts `key` below the line `after` in the daemon's file.
    pub fn add_key(&mut self, after: &str, key: &str) {
        let line = format!("{after}\n");
        assert!(self.config.contains(&line), "no `{after}` in:\n{}", self.config);
        self.config = self.config.replace(&line, &format!("{line}{key}\n"));
    }

    pub fn router_file(&mut self) -> &mut RouterFile {
        self.router_file.as_mut().expect("a site with a router")
    }

    /// Prefixes that nothing uses yet.
    pub fn take_prefixes(&mut self) -> Prefixes {
        self.prefixes_taken += 1;
        Prefixes::nth(self.prefixes_taken - 1)
    }

    /// Lists `prefix` in the daemon's file, and leaves it to the test to check what becomes of it.
    pub fn configure_destination(&mut self, prefix: &str) {
        self.config += &format!("\n[[destination]]\nprefix = \"{prefix}\"\ntargets = \"{}\"\n", first_host(prefix));
    }

    /// Makes new prefixes destinations of the daemon, which both providers reach.
    pub fn add_destination(&mut self, device: &str, fate: Fate) -> anyhow::Result<Prefixes> {
        let prefixes = self.take_prefixes();
        for prefix in prefixes.both() {
            self.configure_destination(&prefix);
        }
        if !self.basis.defaults {
            self.announce(prefixes)?;
        }
        self.destinations.push(Destination { prefixes, device: device.to_owned(), fate });
        Ok(prefixes)
    }

    /// Adds a destination whose far hosts the LAN talks to.
    pub fn add_far_destination(&mut self, device: &str, fate: Fate) -> anyhow::Result<Prefixes> {
        let prefixes = self.add_destination(device, fate)?;
        self.add_conversations(&self.lan.clone(), &self.lab.far.clone(), prefixes)?;
        Ok(prefixes)
    }

    /// Has both providers announce `prefixes`, a by the shorter path.
    pub fn announce(&self, prefixes: Prefixes) -> Outcome {
        for prefix in prefixes.both() {
            self.lab.provider("a").announce(&prefix, 0)?;
            self.lab.provider("b").announce(&prefix, 1)?;
        }
        Ok(())
    }

    pub fn add_conversations(&mut self, client: &Host, server: &Host, prefixes: Prefixes) -> Outcome {
        for prefix in prefixes.both() {
            self.watch(converse(client, server, &prefix, 0, BEST_EFFORT)?);
        }
        Ok(())
    }

    /// `conversation` must work before the daemon starts, and ever after.
    pub fn watch(&mut self, conversation: Conversation) {
        self.conversations.push(conversation);
    }

    /// A box that has no route yet.
    pub fn add_bare_neighbour(&mut self) -> anyhow::Result<Neighbour> {
        let host = self.lab.host()?;
        self.neighbours.push(host.clone());
        let number = u8::try_from(self.neighbours.len())?;
        let device = format!("inside{number}");
        let cable = Cable::lay(number, (&self.lab.edge, &device), (&host, "uplink"))?;
        Ok(Neighbour { host, cable, device, table: 1_000 + 10 * u32::from(number) })
    }

    /// A box with default routes by the edge. It stands for whatever lies behind a VPN or another
    /// router, since it can answer on the far hosts' addresses but is not reached by any provider.
    pub fn add_neighbour(&mut self) -> anyhow::Result<Neighbour> {
        let neighbour = self.add_bare_neighbour()?;
        route(&neighbour.host, &EVERYWHERE, &neighbour.cable.near, "")?;
        neighbour.host.ip("route add local 198.18.0.0/16 dev lo\nroute add local 2001:db8::/41 dev lo")?;
        Ok(neighbour)
    }

    /// The operator's static routes: the router's, or the kernel's where there is no router.
    pub fn add_statics(&mut self, prefixes: &Pair, gateways: &Pair) -> Outcome {
        let Some(file) = &mut self.router_file else { return route(&self.lab.edge, prefixes, gateways, "") };
        for (prefix, gateway) in prefixes.iter().zip(gateways) {
            file.add_static(prefix, gateway);
        }
        Ok(())
    }

    fn start_router(&self) -> anyhow::Result<Option<Router>> {
        let Some((software, file)) = self.basis.router.zip(self.router_file.as_ref()) else { return Ok(None) };
        let set_up = match (self.basis.released_set_up, software) {
            (true, Software::Bird) => include_str!("../../fixtures/released-set-up/bird.conf").to_owned(),
            (true, Software::Frr) => include_str!("../../fixtures/released-set-up/frr.conf").to_owned(),
            (false, _) => self.lab.router_config(software, &self.config)?,
        };
        file.start(&self.lab.edge, &self.lab.path("edge"), &set_up).map(Some)
    }

    /// Starts the router, waits until the site works without the daemon, and then starts the daemon.
    pub fn start(mut self) -> anyhow::Result<Site> {
        let router = self.start_router()?;
        for destination in &self.destinations {
            for prefix in destination.prefixes.both() {
                let what = format!("{prefix} leaves by {} without the daemon", destination.device);
                let device = Some(&destination.device);
                wait_until(&what, PATIENCE, || device_toward(&self.lab.edge, &prefix).as_ref() == device)?;
            }
        }
        for prefix in self.connected.iter().flat_map(|prefixes| prefixes.both()) {
            let server = SocketAddr::new(first_host(&prefix).parse()?, 0);
            self.conversations.push(Conversation::connect(&self.lan, &self.lab.far, server)?);
        }
        let settled = Instant::now();
        for conversation in &self.conversations {
            let what = format!("{} answers without the daemon", conversation.server);
            wait_until(&what, PATIENCE, || conversation.is_answered(settled))?;
        }
        let started = Instant::now();
        let file = self.lab.path("routepilot.toml");
        let daemon = self.lab.start_daemon_with(&self.daemon_host, Command::new(program()), &file, &self.config)?;
        Ok(Site { daemon, _router: router, started, draft: self })
    }
}

pub struct Site {
    pub daemon: Daemon,
    _router: Option<Router>,
    started: Instant,
    pub draft: Draft,
}

impl Site {
    pub fn edge(&self) -> &Host {
        &self.draft.lab.edge
    }

    /// Adds the edge's routes and the daemon's log to a failure.
    fn with_evidence<T>(&self, outcome: anyhow::Result<T>) -> anyhow::Result<T> {
        outcome.map_err(|error| {
            let routes = ["-4", "-6"].map(|family| self.edge().run("ip", &[family, "route"], "").unwrap_or_default());
            anyhow!("{error:#}\n{}{}", routes.concat(), self.daemon.process.log())
        })
    }

    pub fn await_that(&self, what: &str, patience: Duration, condition: impl FnMut() -> bool) -> Outcome {
        self.with_evidence(wait_until(what, patience, condition)).map(drop)
    }

    pub fn await_device(&self, prefixes: &[String], device: &str, patience: Duration) -> Outcome {
        for prefix in prefixes {
            let what = format!("{prefix} leaves by {device}");
            self.await_that(&what, patience, || device_toward(self.edge(), prefix).as_deref() == Some(device))?;
        }
        Ok(())
    }

    pub fn await_answer(&self, conversation: &Conversation, patience: Duration) -> Outcome {
        let now = Instant::now();
        self.await_that(&format!("{} answers", conversation.server), patience, || conversation.is_answered(now))
    }

    /// Waits until the status of each prefix meets `condition`.
    pub fn await_status(&self, prefixes: &[String], condition: impl Fn(&Value) -> bool) -> Outcome {
        for prefix in prefixes {
            crate::await_status(&self.daemon, prefix, &condition)?;
        }
        Ok(())
    }

    /// The log's lines about undone moves of `prefix`.
    pub fn undone_moves(&self, prefix: &str) -> Vec<String> {
        let words = format!("undid the move of {prefix} ");
        self.daemon.process.log().lines().filter(|line| line.contains(&words)).map(str::to_owned).collect()
    }

    /// Waits for the moves that must happen, watches the traffic, and checks every destination's fate.
    pub fn check_no_harm(&self) -> Outcome {
        for destination in &self.draft.destinations {
            let prefixes = destination.prefixes.both();
            if self.fate(destination) == Fate::MovesToB {
                self.await_device(&prefixes, "wan-b", PATIENCE)?;
            }
            // With these samples the daemon has had its chance to make a wrong move.
            self.await_status(&prefixes, |status| status["paths"][0]["samples"].as_u64() >= Some(8))?;
        }
        std::thread::sleep(WATCH);
        self.check_traffic()?;
        for destination in &self.draft.destinations {
            self.check_fate(destination)?;
        }
        Ok(())
    }

    fn fate(&self, destination: &Destination) -> Fate {
        match destination.fate {
            Fate::MovesToB if self.draft.b_is_unresolvable => Fate::EndsAsItBegan,
            fate => fate,
        }
    }

    fn check_fate(&self, destination: &Destination) -> Outcome {
        let fate = self.fate(destination);
        let device = if fate == Fate::MovesToB { "wan-b" } else { &destination.device };
        self.await_device(&destination.prefixes.both(), device, PROMPTLY)?;
        for prefix in destination.prefixes.both() {
            let moved = self.daemon.moves().iter().any(|line| line.starts_with(&format!("moved {prefix} ")));
            if fate == Fate::Stays && moved {
                return self.with_evidence(Err(anyhow!("{prefix} was moved")));
            }
            if fate == Fate::MovesToB && !self.undone_moves(&prefix).is_empty() {
                return self.with_evidence(Err(anyhow!("a sound move of {prefix} was undone")));
            }
        }
        Ok(())
    }

    /// Checks what each conversation has lost since the daemon started.
    pub fn check_traffic(&self) -> Outcome {
        for conversation in &self.draft.conversations {
            let lost = conversation.lost_time(self.started);
            if lost <= ROUTE_CHANGE_GAP {
                continue;
            }
            // The loss may be from a move that is about to be undone.
            let prefix = prefix_of(conversation.server.ip())?;
            let what = format!("undone moves explain why traffic to {} was lost for {lost:.1?}", conversation.server);
            self.await_that(&what, UNDO_GAP, || lost <= UNDO_GAP * self.undone_moves(&prefix).len() as u32)?;
        }
        Ok(())
    }
}

fn prefix_of(address: IpAddr) -> anyhow::Result<String> {
    let length = if address.is_ipv4() { 24 } else { 48 };
    Ok(IpNet::new(address, length).context("a prefix length")?.trunc().to_string())
}

pub fn check_loss(conversation: &Conversation, since: Instant, allowed: Duration) -> Outcome {
    let lost = conversation.lost_time(since);
    ensure!(lost <= allowed, "traffic to {} was lost for {lost:.1?}", conversation.server);
    Ok(())
}
