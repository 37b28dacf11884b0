//! Keeps the prober and the engine in step with the links, and logs what changes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info, warn};

use crate::base::units::{Family, LinkId, Time};
use crate::config::Config;
use crate::engine::control::Probe;
use crate::engine::{Engine, Event, ProbeEvent};
use crate::net::kernel::{LinkProblem, LinkStatus};
use crate::net::probe::Prober;

/// A send error recurs with every probe, so it is logged only this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(300);

pub struct Links {
    /// By link: why it cannot be probed, wholly or in one family.
    problems: Vec<Option<LinkProblem>>,
    /// By link: no send error is logged before then.
    quiet_until: Vec<Time>,
}

impl Links {
    pub fn new(count: usize) -> Self {
        Self { problems: vec![None; count], quiet_until: vec![Time::ZERO; count] }
    }

    pub fn resize(&mut self, count: usize) {
        self.problems.resize(count, None);
        self.quiet_until.resize(count, Time::ZERO);
    }

    pub fn problems(&self) -> Vec<Option<String>> {
        self.problems.iter().map(|problem| problem.as_ref().map(LinkProblem::to_string)).collect()
    }

    pub fn update(&mut self, now: Time, statuses: Vec<LinkStatus>, engine: &mut Engine, prober: &mut Prober) {
        let gateways: Vec<_> = statuses.iter().map(|status| status.gateways.clone()).collect();
        if let Some(config) = engine.view().config().with_gateways(&gateways) {
            engine.handle(now, Event::Reload(Arc::new(config)));
        }
        for (id, status) in LinkId::all(statuses.len()).zip(statuses) {
            engine.handle(now, Event::Carrier { link: id, is_present: status.carrier });
            let mut problem = None;
            for (family, exit) in Family::BOTH.into_iter().zip(status.exits.0) {
                let usable = exit.clone().and_then(Result::ok);
                if prober.exit(id, family).is_some_and(|old| usable != Some(old)) {
                    // Replies on their way to the old address will never arrive.
                    engine.handle(now, Event::Probe(ProbeEvent::RepliesDropped));
                }
                let attached = prober.attach(id, family, usable);
                problem = problem.or(exit.and_then(Result::err)).or(attached.err());
            }
            if problem != self.problems[id.index()] && matches!(problem, Some(LinkProblem::NoDefaultRoute(_))) {
                engine.handle(now, Event::GatewayLost(id));
            }
            let link = engine.view().config().link_name(id);
            match &problem {
                _ if problem == self.problems[id.index()] => {}
                Some(problem) => error!(link, "link {link} cannot be probed: {problem}"),
                None => info!(link, "link {link} is being probed again"),
            }
            self.problems[id.index()] = problem;
        }
    }

    pub fn on_send_error(&mut self, now: Time, config: &Config, probe: &Probe, error: &io::Error) {
        let index = probe.link.index();
        // The prober pauses for a moment whenever the kernel's rules are being checked. A link without
        // an exit has either a problem that was logged, or no default route in this family.
        if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::NotConnected) {
            return;
        }
        if self.problems[index].is_none() && !config.links[index].is_vacant() && now >= self.quiet_until[index] {
            self.quiet_until[index] = now + WARNING_INTERVAL;
            let link = config.link_name(probe.link);
            let target = probe.target;
            warn!(link, %target, "cannot send a probe to {target} by link {link}: {error}; this does not count as loss");
        }
    }
}
