//! What watching costs the edge: in forwarding throughput, and in memory.
//!
//! Over veth, the kernel forwards a packet within the call that sent it. So this process's CPU time is
//! that of the forwarding, with the capture's filter and its copies to the ring.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{LinkAddr, MsgFlags, sendto};
use routepilot::lab::{Host, Lab, locate};
use socket2::{Domain, Socket, Type};

use crate::frames::{GATEWAY, ROUTER, frame, segment, tcp};
use crate::site;

const ROUNDS: usize = 7;
/// Time for the share to settle.
const WARM_UP: Duration = Duration::from_secs(2);
const MEASURED: Duration = Duration::from_secs(2);
const FLOOD_FLOWS: u32 = 2_000;
const FLOOD_DATA: u16 = 24;
/// Where a frame has its TCP sequence number.
const SEQUENCE: std::ops::Range<usize> = 38..42;
const CONNECTIONS: usize = 32;

/// Sends ready-made frames from the host behind the edge.
struct Injector(Socket, LinkAddr);

impl Injector {
    fn open(host: &Host) -> Result<Self> {
        host.enter(|| {
            let ports = nix::ifaddrs::getifaddrs()?.filter(|found| found.interface_name == "lan-peer");
            let port = ports.filter_map(|found| found.address?.as_link_addr().copied()).next().context("no port")?;
            Ok(Self(Socket::new(Domain::PACKET, Type::RAW, None)?, port))
        })
    }

    fn send(&self, frame: &[u8]) -> Result<()> {
        Ok(sendto(self.0.as_raw_fd(), frame, &self.1, MsgFlags::empty()).map(drop)?)
    }
}

/// A 64-byte packet for the edge, whose own address is `ROUTER`.
fn small_frame(flow: u32) -> Vec<u8> {
    let (near, far) = site::ends(flow);
    let mut packet = segment(near, far, &tcp(near, far, 0, 1), FLOOD_DATA);
    packet.resize(packet.len() + usize::from(FLOOD_DATA), 0);
    frame(GATEWAY, ROUTER, &[], &packet)
}

/// Each call sends a little, and tells how many packets of data that was.
type Load = Box<dyn FnMut() -> Result<f64>>;

fn flood(host: &Host) -> Result<Load> {
    let injector = Injector::open(host)?;
    let mut frames: Vec<_> = (0..FLOOD_FLOWS).map(small_frame).collect();
    let mut sequence = 0_u32;
    Ok(Box::new(move || {
        sequence = sequence.wrapping_add(FLOOD_DATA.into());
        for frame in &mut frames {
            frame[SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
            injector.send(frame)?;
        }
        Ok(FLOOD_FLOWS.into())
    }))
}

fn connections(lab: &Lab, host: &Host) -> Result<Load> {
    const SEGMENT: usize = 1_448;
    const SEGMENTS: usize = 20;
    let listener = lab.provider("a").host.enter(|| Ok(TcpListener::bind("198.19.0.1:7000")?))?;
    let connect = |_| Ok((host.enter(|| Ok(TcpStream::connect("198.19.0.1:7000")?))?, listener.accept()?.0));
    let mut pairs: Vec<(TcpStream, TcpStream)> = (0..CONNECTIONS).map(connect).collect::<Result<_>>()?;
    let mut buffer = vec![0; SEGMENT * SEGMENTS];
    Ok(Box::new(move || {
        for (sender, receiver) in &mut pairs {
            sender.write_all(&buffer)?;
            receiver.read_exact(&mut buffer)?;
        }
        Ok((CONNECTIONS * SEGMENTS) as f64)
    }))
}

fn drive(load: &mut Load, span: Duration) -> Result<f64> {
    let start = Instant::now();
    let mut packets = 0.0;
    while start.elapsed() < span {
        packets += load()?;
    }
    Ok(packets)
}

fn build() -> Result<(Lab, Host)> {
    let (lab, host) = site::build()?;
    lab.provider("a").host.ip("address add 198.19.0.1/32 dev lo")?;
    // The made-up flows go to a neighbour that does not exist, so nothing is spent on them beyond the edge.
    lab.edge
        .ip("neighbour add 100.64.1.3 lladdr 02:00:00:00:00:03 dev wan-a\nroute add 198.18.0.0/16 via 100.64.1.3")?;
    Ok((lab, host))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Watching {
    Nothing,
    Passive,
    Softflowd,
}

struct Round {
    /// Packets for each second of the forwarding's CPU time.
    rate: f64,
    /// The same with the daemon's and softflowd's own time, as if all shared one core.
    overall_rate: f64,
    /// What those two took of a core.
    cores: f64,
    share: f64,
}

fn measure(lab: &Lab, load: &mut Load, watching: Watching) -> Result<Round> {
    let table = if watching == Watching::Passive { "[passive]\n" } else { "" };
    let daemon = lab.start_daemon(&(lab.kernel_config(&[]) + table))?;
    let mut command = Command::new(locate("softflowd")?);
    command.args("-d -i wan-a -v 10 -n 127.0.0.1:2055 -c none -p".split(' ')).arg(lab.path("softflowd.pid"));
    let start_exporter = || lab.edge.start(&mut command, &lab.path("softflowd.log"));
    let exporter = (watching == Watching::Softflowd).then(start_exporter).transpose()?;
    let watchers_time = || exporter.iter().chain([&daemon.process]).map(|one| one.cpu_time()).sum::<Result<Duration>>();

    drive(load, WARM_UP)?;
    let before = (site::cpu_time()?, watchers_time()?);
    let packets = drive(load, MEASURED)?;
    let forwarding = site::cpu_time()? - before.0;
    let watchers = watchers_time()? - before.1;
    Ok(Round {
        rate: packets / forwarding.as_secs_f64(),
        overall_rate: packets / (forwarding + watchers).as_secs_f64(),
        cores: watchers.div_duration_f64(MEASURED),
        share: daemon.json(&["status"])?["capture"]["share"].as_f64().unwrap_or(f64::NAN),
    })
}

pub fn throughput() -> Result<()> {
    let (lab, host) = build()?;
    let all = [Watching::Nothing, Watching::Passive, Watching::Softflowd];
    for (name, mut load) in [("64-byte packets", flood(&host)?), ("TCP, 1,500 bytes", connections(&lab, &host)?)] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(all.iter().map(|watching| measure(&lab, &mut load, *watching)).collect::<Result<Vec<_>>>()?);
        }
        println!("{name}: medians of {ROUNDS} rounds, each ratio within its round");
        println!(
            "{:<11}{:>12}{:>12}{:>12}{:>12}{:>8}",
            "", "packets/s", "forwarding", "on one core", "own CPU", "share"
        );
        for (place, watching) in all.iter().enumerate() {
            let median = |figure: fn(&Round, &Round) -> f64| {
                site::median(rounds.iter().map(|round| figure(&round[place], &round[0])).collect())
            };
            println!(
                "{:<11}{:>12.0}{:>12.3}{:>12.3}{:>10.1} %{:>8.2}",
                format!("{watching:?}"),
                median(|own, _| own.rate),
                median(|own, plain| own.rate / plain.rate),
                median(|own, plain| own.overall_rate / plain.overall_rate),
                median(|own, _| 100.0 * own.cores),
                median(|own, _| own.share),
            );
        }
    }
    Ok(())
}

pub fn memory() -> Result<()> {
    const STEP: u32 = 250_000;
    let (lab, host) = build()?;
    let injector = Injector::open(&host)?;
    let without = lab.start_daemon(&lab.kernel_config(&[]))?.process.memory_kib("VmRSS")?;
    println!("without [passive]: {:.1} MiB", without as f64 / 1_024.0);
    let daemon = lab.start_daemon(&(lab.kernel_config(&[]) + "[passive]\nmax-cpu = \"100%\"\n"))?;
    for step in 0..=8 {
        let capture = &daemon.json(&["status"])?["capture"];
        let resident = daemon.process.memory_kib("VmRSS")? as f64 / 1_024.0;
        println!("{:>8} flows sent: {resident:.1} MiB, {} followed", step * STEP, capture["flows"]);
        for flow in step * STEP..(step + 1) * STEP {
            injector.send(&small_frame(flow))?;
        }
    }
    Ok(())
}
