//! The capture, against the kernel's own account of the same connections.

// The unit tests' writer of packets, of which these need only a part.
#[allow(dead_code)]
#[path = "../../src/net/capture/tests/frames.rs"]
mod frames;

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use anyhow::Context;
use frames::{GATEWAY, ROUTER};
use nix::sys::socket::{MsgFlags, sendto};
use routepilot::internals::{LinkId, Way};
use routepilot::lab::{Upload, Watch};
use socket2::{Domain, Socket, Type};

use super::*;

/// Replies come back by link b. IPv4 is translated, and the provider's own capture is on a TUN device.
fn agrees_with_the_kernel(has_offloads: bool) -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment { loss: 0.03, ..Impairment::delay_ms(30) })?;
    let host = customer(&lab)?;
    let nat = "table ip nat { chain out { type nat hook postrouting priority 100; oifname wan-a masquerade; }; }";
    lab.edge.run("nft", &["-f", "-"], nat)?;
    if !has_offloads {
        lab.edge.run("ethtool", &["-K", "wan-a", "tso", "off", "gso", "off"], "")?;
    }
    let at_edge = Watch::start(&lab.edge, &[("wan-a", Way::Whole), ("wan-b", Way::Whole)])?;
    let on_tun = Watch::start(&lab.provider("a").host, &[("internet", Way::Whole)])?;

    let servers: [SocketAddr; 2] = ["198.18.1.7:7000".parse()?, "[2001:db8:1::7]:7000".parse()?];
    let uploads = std::thread::scope(|scope| {
        let (host, far) = (&host, &lab.far);
        servers.map(|server| scope.spawn(move || Upload::run(host, far, server, 1_500_000))).map(|run| run.join())
    });
    let mut segments = 0;
    for (server, upload) in servers.into_iter().zip(uploads) {
        let kernel = upload.expect("no panic")?;
        segments += u64::from(kernel.segments);
        assert!(kernel.retransmitted >= 10, "{kernel:?}");
        for watch in [&at_edge, &on_tun] {
            let totals = || watch.totals(LinkId(0), server.ip());
            let is_near = |ours: u32, theirs: u32, part: u32| ours.abs_diff(theirs) <= theirs / part;
            let agrees =
                || is_near(totals().sent, kernel.segments, 100) && is_near(totals().resent, kernel.retransmitted, 10);
            wait_until("the counts agree", PATIENCE, agrees).with_context(|| format!("{:?}, {kernel:?}", totals()))?;
        }
        let ours = at_edge.totals(LinkId(0), server.ip());
        println!("{server}: {ours:?}, {kernel:?}");
        // The least RTT, since a starved machine adds to the others at random.
        assert!(ours.min_rtt.unwrap().abs_diff(kernel.min_rtt) <= kernel.min_rtt / 20, "{ours:?}, {kernel:?}");
        assert_eq!((ours.answered, at_edge.totals(LinkId(1), server.ip()).sent), (1, 0));
    }
    let link: Value = serde_json::from_str(&lab.edge.run("ip", &["-j", "-s", "link", "show", "wan-a"], "")?)?;
    let packets = link[0]["stats64"]["tx"]["packets"].as_u64().unwrap();
    assert_eq!(packets < segments, has_offloads, "{segments} segments left in {packets} packets");
    Ok(())
}

#[test]
fn rtt_and_retransmissions_agree_with_the_kernel_with_offloads() -> Outcome {
    agrees_with_the_kernel(true)
}

#[test]
fn rtt_and_retransmissions_agree_with_the_kernel_without_offloads() -> Outcome {
    agrees_with_the_kernel(false)
}

#[test]
fn a_mirror_port_is_read_by_vlan_and_mac_address() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 1)?;
    let mirror = |vlan| ("lan", Way::Mirror { vlan: Some(vlan), gateway: Some(GATEWAY), router: None });
    let watch = Watch::start(&lab.edge, &[mirror(5), mirror(6)])?;
    let [near, far]: [SocketAddr; 2] = ["[2001:db8:ffff::9]:40000".parse()?, "[2001:db8:1::7]:443".parse()?];
    let data = |place| {
        let headers = frames::segment_with_extensions(near, far, &frames::tcp(near, far, place, 1), 500);
        [headers, vec![0; 500]].concat()
    };
    let ack = frames::segment(far, near, &frames::tcp(far, near, 1, 1_000), 0);
    let copies = [
        frames::frame(ROUTER, GATEWAY, &[0x8100, 7], &data(9_000)),
        frames::frame(ROUTER, GATEWAY, &[0x8100, 6], &data(0)),
        frames::frame(ROUTER, GATEWAY, &[0x88a8, 6, 0x8100, 99], &data(500)),
        frames::frame(GATEWAY, ROUTER, &[0x8100, 5], &ack),
    ];
    lab.edge.enter(|| {
        let ports = nix::ifaddrs::getifaddrs()?.filter(|found| found.interface_name == "lan-peer");
        let port = ports.filter_map(|found| found.address?.as_link_addr().copied()).next().context("no port")?;
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        copies.iter().try_for_each(|copy| Ok(sendto(socket.as_raw_fd(), copy, &port, MsgFlags::empty()).map(drop)?))
    })?;
    wait_until("the reply is seen", PATIENCE, || watch.totals(LinkId(1), far.ip()).min_rtt.is_some())?;
    assert_eq!([0, 1].map(|link| watch.totals(LinkId(link), far.ip()).sent), [0, 2]);
    assert!(lab.edge.run("ip", &["-d", "link", "show", "lan"], "")?.contains("promiscuity 1"));
    Ok(())
}
