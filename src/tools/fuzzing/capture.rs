//! The capture's parser and its analysis of TCP.

// The unit tests' writer of packets, of which the seeds need only a part.
#[allow(dead_code)]
#[path = "../../net/capture/tests/frames.rs"]
mod writer;

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use etherparse::TcpHeader;
use writer::*;

use super::{SEPARATOR, pieces};
use crate::base::units::{LinkId, Share, Time};
use crate::net::capture::{Frame, Sample, Settings, Tap, Watcher, Way};

const MAX_FLOWS: usize = 8;
/// Bits of a piece's first byte. The top three say how long after the last it passes.
const OUTGOING: u8 = 1;
const NO_LINK_HEADER: u8 = 2;
const SECOND_LINK: u8 = 4;
const OFFLOADED: u8 = 8;
const AFTER_GAP: u8 = 16;
const PAUSE_SHIFT: u8 = 5;

/// Each piece is a byte of options and a frame.
pub fn frames(input: &[u8]) -> usize {
    let tap = |link: LinkId| Tap { link, interface: NonZeroU32::MIN.saturating_add(link.0.into()), way: Way::Whole };
    let taps = LinkId::all(2).map(tap).collect();
    let settings = Settings { taps, max_cpu: Share(1.0), max_flows: MAX_FLOWS, counts_volumes: true };
    let mut watcher = Watcher::new(settings, Sample::everything(0));
    let mut now = Time::ZERO;
    let mut observations = Vec::new();
    for (&options, headers) in pieces(input).filter_map(<[u8]>::split_first) {
        now = now + Duration::from_millis(5_u64.pow((options >> PAUSE_SHIFT).into()) - 1);
        if options & AFTER_GAP != 0 {
            watcher.on_gap(now);
        }
        watcher.on_frame(&Frame {
            at: now,
            interface: 1 + u32::from(options & SECOND_LINK != 0),
            is_outgoing: options & OUTGOING != 0,
            is_ethernet: options & NO_LINK_HEADER == 0,
            vlan: None,
            piece: NonZeroU16::new(u16::from(options & OFFLOADED)),
            length: 100_000,
            headers,
        });
        observations.extend(watcher.take(now).observations);
        assert!(watcher.flow_count() <= MAX_FLOWS);
    }
    observations.extend(watcher.take(now + Duration::from_secs(1)).observations);
    assert!(observations.iter().all(|observation| observation.seen.resent <= observation.seen.sent));
    observations.len()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let ends = [["203.0.113.9:40000", "198.18.1.7:443"], ["[2001:db8::9]:40000", "[2001:db8:1::7]:443"]];
    let conversation = |ends: [&str; 2]| {
        let [near, far]: [SocketAddr; 2] = ends.map(|end| end.parse().expect("an address"));
        let write = if near.is_ipv4() { segment } else { segment_with_extensions };
        let data = |place| write(near, far, &tcp(near, far, place, 1), 1_000);
        let syn_ack = TcpHeader { syn: true, ..tcp(far, near, 0, 1) };
        let sack = with_options(tcp(far, near, 1, 1), &[1, 1, 5, 10, 0, 0, 3, 233, 0, 0, 7, 209]);
        let pause = 3 << PAUSE_SHIFT;
        [
            (OUTGOING, frame(ROUTER, GATEWAY, &[], &write(near, far, &syn(near, far, 0), 0))),
            (pause, frame(GATEWAY, ROUTER, &[0x8100, 5], &write(far, near, &syn_ack, 0))),
            (OUTGOING | NO_LINK_HEADER | OFFLOADED, data(1)),
            (OUTGOING | NO_LINK_HEADER, data(1_001)),
            (pause | SECOND_LINK, pppoe_frame(GATEWAY, ROUTER, &write(far, near, &sack, 0))),
            (pause | OUTGOING | NO_LINK_HEADER, data(1)),
        ]
        .map(|(options, bytes)| [vec![options], bytes].concat())
        .join(SEPARATOR)
    };
    ends.map(conversation).into()
}
