//! The flow collector against real exporters, which read a capture file and export to loopback, and
//! against tshark's reading of the datagrams that the unit tests write.

// The unit tests' writer of datagrams, of which these need only a part.
#[allow(dead_code)]
#[path = "../src/net/flows/tests/export.rs"]
mod datagrams;

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use etherparse::PacketBuilder;
use routepilot::internals::{Collector, Counters, Flow};
use routepilot::lab::{Lab, locate};

const V4: [Ipv4Addr; 2] = [Ipv4Addr::new(203, 0, 113, 1), Ipv4Addr::new(198, 18, 1, 1)];
const V6: [Ipv6Addr; 2] =
    [Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1), Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1)];
/// Of each family.
const PACKETS: u32 = 100;
const GAP: Duration = Duration::from_millis(100);
const V4_LENGTH: u64 = 1_000;
const V6_LENGTH: u64 = 700;

/// A pcap file of Ethernet frames, one every `GAP`.
fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]);
    for (index, frame) in (0..).zip(frames) {
        let (time, length) = (Duration::from_secs(1_700_000_000) + GAP * index, frame.len() as u32);
        file.extend(words(&[time.as_secs() as u32, time.subsec_micros(), length, length]));
        file.extend(frame);
    }
    file
}

/// One IPv4 flow and then one IPv6 flow.
fn capture() -> Result<Vec<u8>> {
    let mut frames = Vec::new();
    for index in 0..2 * PACKETS {
        let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
        let (ip, payload) = if index < PACKETS {
            (link.ipv4(V4[0].octets(), V4[1].octets(), 64), V4_LENGTH - 28)
        } else {
            (link.ipv6(V6[0].octets(), V6[1].octets(), 64), V6_LENGTH - 48)
        };
        let mut frame = Vec::new();
        ip.udp(4_000, 9).write(&mut frame, &vec![0; payload as usize])?;
        frames.push(frame);
    }
    Ok(pcap(&frames))
}

/// Runs an exporter in a folder that holds `traffic.pcap`, and gives the IPv4 and the IPv6 flows.
fn export(program: &str, arguments: &str, config: &str) -> Result<[Vec<Flow>; 2]> {
    let lab = Lab::build(Path::new(env!("CARGO_BIN_EXE_routepilot")), 0, &[])?;
    fs::write(lab.path("traffic.pcap"), capture()?)?;
    fs::write(lab.path("config"), config)?;
    let host = lab.host()?;
    let socket = host.enter(|| Ok(UdpSocket::bind("127.0.0.1:2055")?))?;
    let mut command = Command::new(locate(program)?);
    command.args(arguments.split_whitespace()).current_dir(lab.path(""));
    let mut exporter = host.start(&mut command, &lab.path("exporter.log"))?;
    exporter.await_exit(Duration::from_secs(60)).with_context(|| exporter.log())?;

    // All of it fits into the socket's buffer.
    socket.set_nonblocking(true)?;
    let mut collector = Collector::new(&[Ipv4Addr::LOCALHOST.into()], 1);
    let (mut buffer, mut flows) = (vec![0; 65_536], Vec::new());
    while let Ok((length, from)) = socket.recv_from(&mut buffer) {
        collector.receive(from, &buffer[..length], |flow| flows.push(flow));
    }
    let counters @ Counters { datagrams, records, .. } = collector.counters();
    assert_eq!(counters, Counters { datagrams, records, ..Counters::default() }, "{arguments}");
    assert!(records > 0, "{program} {arguments} exported nothing:\n{}", exporter.log());
    let between =
        |ends: [IpAddr; 2]| flows.iter().copied().filter(|flow| [flow.source, flow.destination] == ends).collect();
    Ok([between(V4.map(IpAddr::from)), between(V6.map(IpAddr::from))])
}

/// `resolution` is that of the times which `options` make softflowd send.
fn check_softflowd(options: &str, ipv6: bool, resolution: Duration) -> Result<()> {
    for rate in [1, 10] {
        let sampling = if rate > 1 { format!("-s {rate}") } else { String::new() };
        let arguments = format!("-d -a -r traffic.pcap -n 127.0.0.1:2055 -p pid -c none {options} {sampling}");
        let found = export("softflowd", &arguments, "")?;
        for (flows, length) in found.iter().zip([V4_LENGTH, V6_LENGTH]).take(if ipv6 { 2 } else { 1 }) {
            let [flow] = flows[..] else { panic!("{arguments}: {flows:?}") };
            // It takes every `rate`th packet, so the estimate is exact and the flow ends that much sooner.
            assert_eq!(flow.bytes, u64::from(PACKETS) * length, "{arguments}");
            assert!(flow.duration.abs_diff(GAP * (PACKETS - rate)) <= resolution, "{arguments}: {flow:?}");
        }
    }
    Ok(())
}

#[test]
fn reads_netflow_v5_from_softflowd() -> Result<()> {
    check_softflowd("-v 5", false, Duration::from_millis(1))
}

#[test]
fn reads_netflow_v9_from_softflowd() -> Result<()> {
    check_softflowd("-v 9 -6", true, Duration::from_millis(1))
}

#[test]
fn reads_ipfix_from_softflowd_in_each_time_format() -> Result<()> {
    for times in ["", "-A milli", "-A micro", "-A nano", "-b"] {
        check_softflowd(&format!("-v 10 -6 {times}"), true, Duration::from_millis(1))?;
    }
    check_softflowd("-v 10 -6 -A sec", true, Duration::from_secs(1))
}

#[test]
fn reads_sflow_from_pmacct() -> Result<()> {
    let config = "pcap_savefile: traffic.pcap\nplugins: sfprobe\nsampling_rate: 1\n\
                  sfprobe_receiver: 127.0.0.1:2055\nsfprobe_agentip: 127.0.0.1\n";
    for (flows, length) in export("pmacctd", "-f config", config)?.iter().zip([V4_LENGTH, V6_LENGTH]) {
        // It may exit without sending its last datagram, of up to seven samples.
        assert!((PACKETS - 7..=PACKETS).contains(&(flows.len() as u32)), "{} samples", flows.len());
        assert!(flows.iter().all(|flow| flow.bytes == length && flow.duration.is_zero()), "{flows:?}");
    }
    Ok(())
}

/// The datagram's flows as we read them, and the last value that tshark reads for each of `fields`.
fn read_both_ways(datagram: &[u8], port: u16, fields: &[&str]) -> Result<(Vec<Flow>, Vec<String>)> {
    let mut frame = Vec::new();
    let link = PacketBuilder::ethernet2([2; 6], [2; 6]);
    link.ipv4([127, 0, 0, 1], [127, 0, 0, 1], 64).udp(50_000, port).write(&mut frame, datagram)?;
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, pcap(&[frame]))?;
    let mut command = Command::new(locate("tshark")?);
    command.args(["-n", "-T", "fields", "-E", "occurrence=l", "-r"]).arg(file.path());
    let output = command.args(fields.iter().flat_map(|field| ["-e", field])).output()?;
    anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let theirs = String::from_utf8(output.stdout)?.trim_end_matches('\n').split('\t').map(str::to_owned).collect();

    let mut ours = Vec::new();
    Collector::new(&[Ipv4Addr::LOCALHOST.into()], 1).receive((Ipv4Addr::LOCALHOST, 50_000).into(), datagram, |flow| {
        ours.push(flow);
    });
    Ok((ours, theirs))
}

#[test]
fn reads_an_sflow_sample_from_a_vlan_as_tshark_does() -> Result<()> {
    use datagrams::*;
    let header = raw_header(1, 1_018, &ethernet(&[0x0800], &ipv4_packet(&V4[1].octets(), 1_000)));
    let datagram = sflow(0, 0, &[flow_sample(100, 7, &[extended_switch(100), header, extended_router("100.64.2.1")])]);
    let fields = ["sflow_245.vlan.in", "sflow_245.nexthop", "ip.dst", "ip.len", "sflow.flow_sample.sampling_rate"];
    let (ours, theirs) = read_both_ways(&datagram, 6_343, &fields)?;
    assert_eq!(theirs, ["100", "100.64.2.1", "198.18.1.1", "1000", "100"]);
    let [Flow { next_hop, destination, bytes, .. }] = ours[..] else { panic!("{ours:?}") };
    assert_eq!((next_hop, destination, bytes), (theirs[1].parse().ok(), theirs[2].parse()?, 100_000));
    Ok(())
}

#[test]
fn reads_ios_xr_sampling_frame_sections_and_drops_as_tshark_does() -> Result<()> {
    use datagrams::*;
    let sampler = [number(302, 4, 1), number(305, 4, 1), number(304, 2, 3), number(309, 4, 1), number(310, 4, 256)];
    let section = (315, ethernet(&[0x0800], &ipv4_packet(&V4[1].octets(), 1_000)));
    let denied = [(8, octets("203.0.113.1")), (12, octets("198.18.2.1")), number(1, 4, 500), number(89, 1, 129)];
    let sets = [ipfix_option(&sampler), described(2, 256, &[number(302, 4, 1), section]), described(2, 257, &denied)];
    let fields = [
        "cflow.selector_algorithm",
        "cflow.sampling_size",
        "cflow.sampling_population",
        "ip.dst",
        "ip.len",
        "cflow.forwarding_status",
    ];
    let (ours, theirs) = read_both_ways(&ipfix(0, 0, 0, &sets), 2_055, &fields)?;
    // The status 2 is "dropped".
    assert_eq!(theirs, ["3", "1", "256", "198.18.1.1", "1000", "2"]);
    let [Flow { destination, bytes, .. }] = ours[..] else { panic!("{ours:?}") };
    assert_eq!((destination, bytes), (theirs[3].parse()?, 256_000));
    Ok(())
}
