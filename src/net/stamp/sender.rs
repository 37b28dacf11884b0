//! The sending side of STAMP: writes probes, and knows each reply by the timestamp that it repeats.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::packet::{self as stamp, ClockReading, Packet, Timestamp};
use crate::base::units::Time;
use crate::config::{Peer, TargetMethod};
use crate::engine::control::{Probe, ProbeId, Reply, ReplyKind, Stamps};
use crate::engine::peers::Stream;

/// The longest `max-timeout`. The probe cap bounds how many are sent in that time.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

struct Pending {
    id: ProbeId,
    to: SocketAddr,
    peer: Arc<Peer>,
    synchronised: bool,
}

#[derive(Default)]
pub struct Sender {
    pending: HashMap<Timestamp, Pending>,
    order: VecDeque<(Time, Timestamp)>,
    sequence_numbers: BTreeMap<Stream, u32>,
}

impl Sender {
    /// The UDP payload of `probe`.
    pub fn write(
        &mut self,
        now: Time,
        mut sent: ClockReading,
        probe: &Probe,
        peer: &Arc<Peer>,
        stream: Stream,
        size: u16,
    ) -> Vec<u8> {
        while let Some((_, old)) = self.order.pop_front_if(|(at, _)| now - *at > REPLY_TIMEOUT) {
            self.pending.remove(&old);
        }
        while self.pending.contains_key(&sent.time) {
            sent.time.0 = sent.time.0.wrapping_add(1);
        }
        let to = SocketAddr::new(probe.target, peer.port);
        let synchronised = sent.is_synchronised();
        self.pending.insert(sent.time, Pending { id: probe.id, to, peer: Arc::clone(peer), synchronised });
        self.order.push_back((now, sent.time));
        let number =
            self.sequence_numbers.entry(stream).and_modify(|number| *number = number.wrapping_add(1)).or_default();
        // Another maker's reflector may drop a session identifier that it has not been told of.
        let stream = if peer.address.is_some() { stream } else { Stream::default() };
        stamp::request(*number, sent, stream, size.into(), peer.stamp_key())
    }

    /// The unanswered probe to `peer` that bore this timestamp.
    pub fn unanswered(&self, peer: &str, sent: Timestamp) -> Option<ProbeId> {
        self.pending.get(&sent).filter(|pending| pending.peer.name == peer).map(|pending| pending.id)
    }

    /// A reply counts once, from the address and port that were probed, and under the peer's key.
    pub fn read(&mut self, from: SocketAddr, bytes: &[u8]) -> Option<Reply> {
        let (sent, stamps) = stamp::echoes(bytes).find_map(|sent| {
            let pending =
                self.pending.get(&sent).filter(|own| (own.to.ip(), own.to.port()) == (from.ip(), from.port()))?;
            let packet = Packet::open(bytes, pending.peer.stamp_key()).filter(|packet| packet.echoed() == sent)?;
            let synchronised = pending.peer.synchronised || pending.synchronised && packet.sent().is_synchronised();
            Some((sent, Stamps { transit: packet.received().since(sent), synchronised }))
        })?;
        let Pending { id, to, .. } = self.pending.remove(&sent)?;
        Some(Reply {
            id,
            target: to.ip(),
            method: TargetMethod::Stamp,
            kind: ReplyKind::Reflected(stamps),
            returned_by: None,
        })
    }
}
