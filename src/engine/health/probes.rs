//! The probes that judge providers, from their sending until their reply.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::witnesses::Witness;
use crate::base::units::{LinkId, Time};
use crate::config::TargetMethod;
use crate::engine::control::{ProbeId, Reply, ReplyKind};

/// A late reply still shows that the link is alive, as behind a full queue.
const LIFETIME: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The link's own address, to which a reply can only come back by that link.
    Link,
    Site(IpAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    Routine { timeout: Duration },
    Inquiry { began: Time },
}

/// A probe to send at once, by its link. It is never a sample of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HealthProbe {
    pub id: ProbeId,
    pub link: LinkId,
    pub target: IpAddr,
    pub method: TargetMethod,
    pub source: Source,
}

#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub at: Time,
    pub link: LinkId,
    /// Among the link's witnesses.
    pub place: usize,
    pub witness: Witness,
    pub source: Source,
    pub errand: Errand,
}

#[derive(Debug, Default)]
pub struct Probes {
    next_id: u32,
    outbox: VecDeque<HealthProbe>,
    under_way: BTreeMap<ProbeId, Sent>,
    oldest_first: VecDeque<(Time, ProbeId)>,
    /// Of the routine probes.
    timeouts: BTreeSet<(Time, ProbeId)>,
}

impl Probes {
    pub fn send(
        &mut self,
        now: Time,
        link: LinkId,
        (place, witness): (usize, Witness),
        source: Source,
        errand: Errand,
    ) {
        while let Some((_, old)) = self.oldest_first.pop_front_if(|(at, _)| now - *at > LIFETIME) {
            self.under_way.remove(&old);
        }
        self.next_id = self.next_id.wrapping_add(1);
        let id = ProbeId::new(self.next_id);
        self.under_way.insert(id, Sent { at: now, link, place, witness, source, errand });
        self.oldest_first.push_back((now, id));
        if let Errand::Routine { timeout } = errand {
            self.timeouts.insert((now + timeout, id));
        }
        self.outbox.push_back(HealthProbe { id, link, target: witness.address, method: witness.method, source });
    }

    pub fn next_to_send(&mut self) -> Option<HealthProbe> {
        self.outbox.pop_front()
    }

    /// The probe is over, and will not time out.
    pub fn take(&mut self, id: ProbeId) -> Option<Sent> {
        let sent = self.under_way.remove(&id)?;
        if let Errand::Routine { timeout } = sent.errand {
            self.timeouts.remove(&(sent.at + timeout, id));
        }
        Some(sent)
    }

    /// The probe that `reply` answers. An ICMP error counts as silence.
    pub fn take_answered(&mut self, reply: &Reply) -> Option<Sent> {
        let Witness { address, method } = self.under_way.get(&reply.id)?.witness;
        let is_answer = matches!(reply.kind, ReplyKind::Answer { .. });
        if is_answer && (address, method) == (reply.target, reply.method) { self.take(reply.id) } else { None }
    }

    pub fn next_timed_out(&mut self, now: Time) -> Option<Sent> {
        while self.deadline()? <= now {
            let (_, id) = self.timeouts.pop_first()?;
            if let Some(sent) = self.under_way.get(&id) {
                return Some(*sent);
            }
        }
        None
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timeouts.first().map(|(due, _)| *due)
    }
}
