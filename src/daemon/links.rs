//! Keeps the prober and the controller in step with the links, and logs what changes.

use std::io;
use std::time::Duration;

use tracing::{info, warn};

use crate::base::units::{Family, LinkId, Time};
use crate::config::Config;
use crate::engine::control::Probe;
use crate::engine::steer::Engine;
use crate::net::kernel::LinkStatus;
use crate::net::probe::Prober;

const WARNING_INTERVAL: Duration = Duration::from_secs(300);

pub struct Links {
    /// By link: why it cannot be probed, wholly or in one family.
    problems: Vec<Option<String>>,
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

    pub fn problems(&self) -> &[Option<String>] {
        &self.problems
    }

    pub fn update(&mut self, now: Time, statuses: Vec<LinkStatus>, engine: &mut Engine, prober: &mut Prober) {
        for (id, status) in LinkId::all(statuses.len()).zip(statuses) {
            engine.controller.set_carrier(now, id, status.carrier);
            let mut problem = None;
            for (family, exit) in Family::BOTH.into_iter().zip(status.exits.0) {
                let Some(exit) = exit else { continue };
                if prober.exit(id, family).is_some_and(|old| exit.as_ref() != Ok(&old)) {
                    // Replies on their way to the old address will never arrive.
                    engine.controller.on_receive_overflow(now);
                }
                let attached = prober.attach(id, family, exit.clone().ok());
                problem = problem.or(exit.and(attached).err());
            }
            let link = engine.config.link_name(id);
            match &problem {
                _ if problem == self.problems[id.index()] => {}
                Some(problem) => warn!(link, "link {link} cannot be probed: {problem}"),
                None => info!(link, "link {link} is being probed again"),
            }
            self.problems[id.index()] = problem;
        }
    }

    pub fn on_send_error(&mut self, now: Time, config: &Config, probe: &Probe, error: &io::Error) {
        let index = probe.link.index();
        // The prober pauses for a moment whenever the kernel's rules are being checked.
        if error.kind() == io::ErrorKind::Interrupted {
            return;
        }
        if self.problems[index].is_none() && now >= self.quiet_until[index] {
            self.quiet_until[index] = now + WARNING_INTERVAL;
            let (link, target) = (config.link_name(probe.link), probe.target);
            warn!(link, %target, "cannot send a probe to {target} by link {link}: {error}; this does not count as loss");
        }
    }
}
