//! What the parts share: a host behind the edge, made-up flows, and a watcher without a socket.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::time::ClockId;
use routepilot::internals::{Frame, LinkId, Sample, Settings, Share, Tap, Time, Watcher, Way};
use routepilot::lab::{Host, Lab};

/// An edge with one provider, and a host behind it that sends packets of at most 1,500 bytes.
pub fn build() -> Result<(Lab, Host)> {
    let lab = Lab::build_without_bgp(Path::new(env!("CARGO_BIN_EXE_routepilot")), 1)?;
    let host = lab.host()?;
    lab.edge.ip(&format!("link set lan address 02:00:00:00:00:01\nlink set lan-peer netns {}", host.netns()))?;
    host.ip("link set lan-peer up\naddress add 203.0.113.9/24 dev lan-peer\nroute add default via 203.0.113.1")?;
    host.run("ethtool", &["-K", "lan-peer", "tso", "off", "gso", "off"], "")?;
    Ok((lab, host))
}

/// The near and the far end of a flow. The far ones are scattered over 198.18.0.0/16.
pub fn ends(flow: u32) -> (SocketAddr, SocketAddr) {
    let far = Ipv4Addr::from_bits(0xc612_0000 | flow.wrapping_mul(0x9e37_79b9) >> 16);
    (([203, 0, 113, 9], 1_024 + (flow % 60_000) as u16).into(), (far, 443 + (flow / 60_000) as u16).into())
}

/// With the daemon's default limit on flows.
pub fn watcher() -> Watcher {
    let taps = vec![Tap { link: LinkId(0), interface: NonZeroU32::MIN, way: Way::Whole }];
    Watcher::new(Settings { taps, max_cpu: Share(1.0), max_flows: 65_536, counts_volumes: true }, Sample::everything(1))
}

pub fn captured(at: Time, is_outgoing: bool, headers: &[u8]) -> Frame<'_> {
    let length = headers.len() as u32;
    Frame { at, interface: 1, is_outgoing, is_ethernet: true, vlan: None, piece: None, length, headers }
}

/// Of this process, including what the kernel does with the packets that it sends.
pub fn cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into())
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
