//! The ports that STAMP probes come from: one for each link and family, replaced from time to time so
//! that no NAT keeps one translation for ever.

use std::io;
use std::time::Duration;

use super::receiver::Receiver;
use crate::base::clock::Clock;
use crate::base::units::{Family, LinkId, PerFamily, Time};

/// Linux keeps a UDP entry for 120 s, so a path has three. A new port may also take another of a
/// provider's parallel paths, which should be rare within one window of samples.
const LIFETIME: Duration = Duration::from_secs(60);

/// By link.
type Ports = PerFamily<Vec<(Receiver, u16)>>;

pub struct StampPorts {
    current: Ports,
    /// Still read, for the replies that were under way.
    previous: Ports,
    families: Vec<Family>,
    links: usize,
    clock: Clock,
    renewal: Time,
}

impl StampPorts {
    pub fn open(families: Vec<Family>, links: usize, clock: Clock) -> io::Result<Self> {
        let mut ports =
            Self { current: Ports::default(), previous: Ports::default(), families, links, clock, renewal: Time::ZERO };
        ports.renew(clock.now())?;
        Ok(ports)
    }

    pub fn is_due(&self, now: Time) -> bool {
        !self.families.is_empty() && now >= self.renewal
    }

    /// On failure the ports stay for another lifetime.
    pub fn renew(&mut self, now: Time) -> io::Result<()> {
        self.renewal = now + LIFETIME;
        let mut fresh = Ports::default();
        for &family in &self.families {
            fresh[family] =
                (0..self.links).map(|_| Receiver::open_udp(family, self.clock)).collect::<io::Result<_>>()?;
        }
        self.previous = std::mem::replace(&mut self.current, fresh);
        Ok(())
    }

    pub fn of(&self, link: LinkId, family: Family) -> Option<u16> {
        self.current[family].get(link.index()).map(|(_, port)| *port)
    }

    pub fn link_of(&self, port: u16, family: Family) -> Option<LinkId> {
        LinkId::all(self.links).find(|link| self.of(*link, family) == Some(port))
    }

    /// All those on which replies are awaited.
    pub fn numbers(&self, family: Family) -> Vec<u16> {
        self.current[family].iter().chain(&self.previous[family]).map(|(_, port)| *port).collect()
    }

    pub fn any(&self, condition: impl Fn(&Receiver) -> bool) -> bool {
        self.current.0.iter().flatten().any(|(receiver, _)| condition(receiver))
    }

    pub fn receivers(&mut self) -> impl Iterator<Item = &mut Receiver> {
        self.current.0.iter_mut().chain(&mut self.previous.0).flatten().map(|(receiver, _)| receiver)
    }
}
