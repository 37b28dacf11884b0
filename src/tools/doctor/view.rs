//! The running daemon's own view, from its control socket.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;

use ipnet::IpNet;

use super::{Check, Findings, sessions};
use crate::api::peers::Session;
use crate::api::status::{Destination, Link, Router, Status};
use crate::api::{Request, socket};
use crate::base::units::LinkId;
use crate::config::Config;
use crate::engine::steering::Obstacle;

/// How many of a long list a message names.
const NAMED: usize = 5;

pub enum Daemon {
    Running(Box<Status>),
    Absent,
    Unreachable(anyhow::Error),
}

impl Daemon {
    pub fn ask(path: &Path) -> Self {
        let is_absence = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::ConnectionRefused);
        if UnixStream::connect(path).is_err_and(|error| is_absence(error.kind())) {
            return Self::Absent;
        }
        socket::ask(path, &Request::Status).map_or_else(Self::Unreachable, Self::Running)
    }

    /// After a reload, a link's mark and table need no longer follow from its position in the file.
    pub fn arrange(&self, config: &mut Config) {
        if let Self::Running(view) = self {
            let count = view.links.iter().map(|link| link.place + 1).max().unwrap_or(0).min(LinkId::LIMIT);
            let name_at = |place| view.links.iter().find(|link| link.place == place).map_or("", |link| &link.name);
            config.arrange_links(&(0..count).map(name_at).collect::<Vec<_>>());
        }
    }

    pub fn targets(&self) -> impl Iterator<Item = IpAddr> {
        let destinations = if let Self::Running(view) = self { &view.destinations[..] } else { &[] };
        destinations.iter().filter_map(|destination| destination.target)
    }

    /// `locked` tells that some other process holds the daemon's lock.
    pub fn check(&self, findings: &mut Findings, config: &Config, locked: bool) {
        let topic = findings.on(Check::Daemon, "");
        match self {
            Self::Running(view) if view.mode != config.mode.to_string() => topic.warning(
                format!("the daemon runs in {} mode, but the file says {}", view.mode, config.mode),
                "run `routepilot reload`",
            ),
            Self::Running(view) => topic.ok(format!("the daemon runs, in {} mode", view.mode)),
            Self::Absent if locked => topic.broken(
                format!(
                    "another routepilot uses kernel.protocol {}, but does not listen on {}",
                    config.kernel.protocol,
                    config.control_socket.display()
                ),
                "name that daemon's file with -c, or give this file [kernel] numbers of its own",
            ),
            Self::Absent => topic.warning("the daemon is not running", "run `systemctl enable --now routepilot`"),
            Self::Unreachable(error) => {
                topic.broken(format!("{error:#}"), "run this as root; if the daemon still does not answer, restart it")
            }
        }
    }
}

pub fn check_status(status: &Status, findings: &mut Findings) {
    for Link { name, problem, .. } in &status.links {
        if let Some(problem) = problem {
            let fix = "mend the interface or its [[link]] table; probing resumes by itself";
            findings.on(Check::Daemon, name).broken(format!("the daemon cannot probe it: {problem}"), fix);
        }
    }
    match status.kernel().map(|kernel| &kernel.problem) {
        Some(None) => findings.on(Check::Daemon, "").ok("it steers by routes in the kernel's main table"),
        Some(Some(problem)) => findings
            .on(Check::Daemon, "")
            .broken(format!("it cannot steer by kernel routes: {problem}"), "mend that; it tries again by itself"),
        None => {
            for router in &status.routers {
                check_router(router, findings);
            }
        }
    }
    check_destinations(status, findings);
    check_cooperation(status, findings);
}

fn check_cooperation(status: &Status, findings: &mut Findings) {
    for problem in status.marking_problem.iter().chain(&status.trial_problem) {
        findings.on(Check::Daemon, "").broken(problem, "load those modules; the daemon tries again by itself");
    }
    let peers = status.peers.iter().map(|peer| (&peer.name, "the peer", &peer.session));
    for (name, whom, session) in
        peers.chain(status.links.iter().map(|link| (&link.name, "its COOP server", &link.coop)))
    {
        if let Some(Session { problem, .. }) = session.as_ref().filter(|session| session.state != "established") {
            findings.on(Check::Daemon, name).warning(
                format!("there is no session with {whom}: {}", problem.as_deref().unwrap_or("it has not called")),
                "check the address, the firewalls, and that both ends have the same key and names",
            );
        }
    }
}

/// Those with the same trouble share a finding: there may be thousands.
fn check_destinations(status: &Status, findings: &mut Findings) {
    let mut silent: Vec<&IpNet> = Vec::new();
    let mut down = BTreeMap::new();
    let mut blocked = BTreeMap::new();
    for Destination { prefix, obstacle, problem, target, paths, .. } in &status.destinations {
        silent.extend(target.is_none().then_some(prefix));
        for path in paths.iter().filter(|path| path.state == "down" && path.offered) {
            down.entry(&path.link).or_insert_with(Vec::new).push(prefix);
        }
        if let (Some(code), Some(problem)) = (obstacle, problem) {
            blocked.entry(code).or_insert_with(|| (problem, Vec::new())).1.push(prefix);
        }
    }
    if !silent.is_empty() {
        findings.on(Check::Destination, silent[0]).warning(
            format!("no target has answered the daemon on any link{}", likewise(&silent)),
            "unless it has just started, list targets that answer ICMP or TCP",
        );
    } else if !status.destinations.is_empty() {
        findings.on(Check::Destination, "").ok("a target of every destination has answered the daemon");
    }
    for (link, prefixes) in down {
        findings.on(Check::Target, link).warning(
            format!("the provider offers, but the daemon cannot reach, {}", some_of(&prefixes)),
            "tell the provider; in enforce mode the traffic avoids this link where another works",
        );
    }
    for (code, (problem, prefixes)) in blocked {
        findings
            .on(Check::Destination, prefixes[0])
            .warning(format!("cannot be steered: {problem}{}", likewise(&prefixes)), remedy(code, *prefixes[0]));
    }
}

fn check_router(router: &Router, findings: &mut Findings) {
    let Router { address, state, paths, problem, .. } = router;
    let topic = findings.on(Check::Session, address);
    if state != "established" {
        let cause = problem.as_deref().unwrap_or("no error yet");
        return topic.broken(format!("the session is {state}: {cause}"), sessions::SESSION_FIX);
    }
    if *paths == 0 {
        let fix = "check its sessions with the providers, and its export policy toward routepilot";
        topic.warning("the session is established, but has brought no paths", fix);
    } else {
        topic.ok(format!("the session is established, with {paths} paths"));
    }
    match problem {
        None => findings.on(Check::AddPath, address).ok("the daemon sees every path"),
        Some(problem) if *problem == Obstacle::NoAddPath.to_string() => {
            findings.on(Check::AddPath, address).broken(sessions::BLIND, sessions::ADD_PATH_FIX)
        }
        Some(problem) => findings.on(Check::Session, address).broken(problem, sessions::SESSION_FIX),
    }
}

fn remedy(obstacle: &str, prefix: IpNet) -> String {
    match obstacle {
        "no-session" => "bring up a session that carries this address family",
        "no-add-path" => sessions::ADD_PATH_FIX,
        "loading" => "wait for the router",
        "no-route" | "covering-route-only" => "list the prefix as the providers announce it, or set bgp.more-specifics",
        "operator-policy" => {
            "if that is not meant, remove the route, lower the path's LOCAL_PREF or raise bgp.local-pref"
        }
        "foreign-exit" => "if that next hop is a provider's, make it a link's `gateway`",
        "own-prefix" | "routed-elsewhere" => "if its traffic is not meant to leave by a link, remove the destination",
        "policy-routing" => "if its traffic is not meant to follow that rule or route, see `ip rule` and `ip route`",
        "unusable" => "wait until a link's path is no longer marked; `routepilot explain` names each mark",
        "med-cannot-win" => "use steer-by = \"local-pref\"",
        "override-cap" => "raise bgp.max-overrides",
        "change-cap" => "wait, or raise bgp.max-change-rate",
        _ => return format!("look at `routepilot routes {prefix}`"),
    }
    .to_owned()
}

/// What to add to a message about the first of `all`.
fn likewise(all: &[impl Display]) -> String {
    if all.len() > 1 { format!("; likewise {}", some_of(&all[1..])) } else { String::new() }
}

pub fn some_of(all: &[impl Display]) -> String {
    let named = all.iter().take(NAMED).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if all.len() > NAMED { format!("{named} and {} more", all.len() - NAMED) } else { named }
}
