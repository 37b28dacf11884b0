//! The MTUs that routers have announced, so that a large `probe.size` is cut to what each path takes.
//!
//! Probes ignore the kernel's own notes of these, by which it would fragment or refuse them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::base::units::{LinkId, Time};

/// Then the full size is tried again, as RFC 1191 advises.
const LIFETIME: Duration = Duration::from_secs(600);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Two links' paths to the most destinations that a site can have. Further ones are not noted.
const MAX_PATHS: usize = 200_000;

#[derive(Default)]
pub struct PathMtus {
    /// Each with the time when it was announced.
    known: HashMap<(LinkId, IpAddr), (u16, Time)>,
    next_sweep: Time,
}

impl PathMtus {
    pub fn get(&self, link: LinkId, target: IpAddr) -> Option<u16> {
        self.known.get(&(link, target)).map(|(mtu, _)| *mtu)
    }

    pub fn lower(&mut self, now: Time, link: LinkId, target: IpAddr, mtu: u16) {
        if self.get(link, target).map_or(self.known.len() < MAX_PATHS, |known| mtu < known) {
            self.known.insert((link, target), (mtu, now));
        }
    }

    pub fn advance(&mut self, now: Time) {
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.known.retain(|_, (_, announced)| now - *announced < LIFETIME);
        }
    }
}
