//! Flow records per CPU-second: our collector beside nfdump's, on the same datagrams. Needs root.
//!
//! Each collector receives over loopback in a lab namespace. The sender waits after every burst
//! until the socket's queue is empty, so nothing is dropped, and its own time is not counted.
//! The work differs: we look up a route and keep a sum, while nfcapd and sfcapd write every field to a file.

#[allow(dead_code, reason = "the unit tests use the rest")]
#[path = "../src/net/flows/tests/export.rs"]
mod export;

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use export::*;
use nix::sys::signal::Signal;
use routepilot::lab::{Host, Lab, Software, locate, wait_until};

const RECORDS: u32 = 480_000;
const ROUNDS: usize = 3;
const PORT: u16 = 2_055;
/// Datagrams that fit into a socket's default buffer with room to spare.
const BURST: usize = 64;
const PATIENCE: Duration = Duration::from_secs(20);

/// Scattered over 198.18.0.0/15.
fn destination(index: u32) -> [u8; 4] {
    (0xc612_0000 | index.wrapping_mul(0x9e37_79b9) >> 15).to_be_bytes()
}

/// A router's usual IPv4 record: 16 fields in 51 bytes.
fn fields(index: u32) -> Vec<Field> {
    let addresses = [(8, vec![203, 0, 113, 1]), (12, destination(index).into()), (15, vec![100, 64, 1, 1])];
    let traffic = [(1, 4, 15_000), (2, 4, 10), (22, 4, 1_000), (21, 4, 9_000), (10, 4, 3), (14, 4, 7), (17, 4, 65_001)];
    let transport = [(7, 2, 4_000), (11, 2, 443), (4, 1, 6), (5, 1, 0), (6, 1, 0x18), (16, 4, 65_000)];
    let numbers = traffic.into_iter().chain(transport).map(|(element, width, value)| number(element, width, value));
    addresses.into_iter().chain(numbers).collect()
}

/// `write` gets a datagram's number, the index of its first record, and its records.
fn datagrams(each: u32, record: fn(u32) -> Vec<u8>, write: impl Fn(u32, u32, &[Vec<u8>]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let datagram =
        |serial| write(serial, serial * each, &(serial * each..).take(each as usize).map(record).collect::<Vec<_>>());
    (0..RECORDS / each).map(datagram).collect()
}

fn workloads() -> [(&'static str, &'static str, Vec<Vec<u8>>); 4] {
    let sets = |set_id, serial: u32, records: &[Vec<u8>]| {
        let refresh = serial.is_multiple_of(1_000).then(|| template(set_id, 256, &fields(0)));
        refresh.into_iter().chain([set(256, &records.concat())]).collect::<Vec<_>>()
    };
    let fixed = |index| v5_record(&destination(index), 15_000, 1_000, 9_000);
    let templated = |index| values(&fields(index));
    let sample = |index| {
        let mut header = ethernet(&[0x0800], &ipv4_packet(&destination(index), 1_500));
        header.resize(128, 0);
        flow_sample(100, 7, &[raw_header(1, 1_518, &header), extended_router("100.64.1.1")])
    };
    [
        ("NetFlow v5", "nfcapd", datagrams(30, fixed, |_, first, records| v5(10_000, first, 0, records))),
        (
            "NetFlow v9",
            "nfcapd",
            datagrams(25, templated, |serial, _, records| v9(10_000, serial, 1, &sets(0, serial, records))),
        ),
        (
            "IPFIX",
            "nfcapd",
            datagrams(25, templated, |serial, first, records| {
                ipfix(1_700_000_000, first, 1, &sets(2, serial, records))
            }),
        ),
        ("sFlow v5", "sfcapd", datagrams(6, sample, |serial, _, samples| sflow(10_000, serial, samples))),
    ]
}

/// The bytes that wait on the collector's socket, if it has one. For a thread inside the namespace.
fn queued() -> Option<u64> {
    let (table, port) = (fs::read_to_string("/proc/thread-self/net/udp").ok()?, format!(":{PORT:04X}"));
    let mut sockets = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let columns = sockets.find(|columns| columns.get(1).is_some_and(|local| local.ends_with(&port)))?;
    u64::from_str_radix(columns.get(4)?.split_once(':')?.1, 16).ok()
}

fn send(host: &Host, datagrams: &[Vec<u8>]) -> Result<()> {
    host.enter(|| {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        for burst in datagrams.chunks(BURST) {
            for datagram in burst {
                socket.send_to(datagram, (Ipv4Addr::LOCALHOST, PORT))?;
            }
            wait_until("the collector has caught up", PATIENCE, || queued() == Some(0))?;
        }
        Ok(())
    })
}

/// The whole daemon, which also files each record under one of 512 routes from a real router.
fn ours(lab: &Lab, config: &str, datagrams: &[Vec<u8>]) -> Result<Duration> {
    let daemon = lab.start_daemon(config)?;
    let status = || daemon.json(&["status"]).unwrap_or_default();
    wait_until("it has the routes", PATIENCE, || status()["routers"][0]["prefixes"] == 512)?;
    let start = daemon.process.cpu_time()?;
    send(&lab.edge, datagrams)?;
    let spent = daemon.process.cpu_time()? - start;
    let flows = &status()["flows"];
    ensure!(flows["records"] == RECORDS && flows["not_outbound"] == 0, "we missed records: {flows}");
    Ok(spent)
}

/// Counts all of the program's threads, but neither its start nor its last flush.
fn theirs(lab: &Lab, program: &str, datagrams: &[Vec<u8>]) -> Result<Duration> {
    let (host, folder) = (lab.host()?, tempfile::tempdir_in(lab.path(""))?);
    let mut command = Command::new(locate(program)?);
    command.args(["-4", "-b", "127.0.0.1", "-p", &PORT.to_string(), "-w"]).arg(folder.path());
    let mut process = host.start(&mut command, &lab.path("collector.log"))?;
    host.enter(|| wait_until("it listens", PATIENCE, || queued().is_some())).with_context(|| process.log())?;
    // It opens its socket before it has finished starting.
    std::thread::sleep(Duration::from_millis(200));
    let start = process.cpu_time()?;
    send(&host, datagrams).with_context(|| process.log())?;
    let spent = process.cpu_time()? - start;
    // Time for the last datagram, which has left the queue but may not be stored yet.
    std::thread::sleep(Duration::from_millis(200));
    process.signal(Signal::SIGTERM)?;
    process.await_exit(PATIENCE)?;
    let summary = host.run("nfdump", &[Path::new("-I"), Path::new("-R"), folder.path()], "")?;
    ensure!(summary.lines().any(|line| line == format!("Flows: {RECORDS}")), "{program} missed records:\n{summary}");
    Ok(spent)
}

fn main() -> Result<()> {
    let prefixes: Vec<String> = (0..512).map(|n| format!("198.{}.{}.0/24", 18 + n / 256, n % 256)).collect();
    let lab = Lab::build(
        Path::new(env!("CARGO_BIN_EXE_routepilot")),
        1,
        &prefixes.iter().map(String::as_str).collect::<Vec<_>>(),
    )?;
    let config = lab.config(&["198.18.1.0/24"])
        + &format!("[flows]\nlisten = \"127.0.0.1:{PORT}\"\nexporters = \"127.0.0.1\"\n");
    let _router = lab.start_router(Software::Bird, &lab.router_config(Software::Bird, &config)?)?;
    println!("Records per CPU-second, median of {ROUNDS} rounds of {RECORDS} records");
    println!("{:<12}{:>12}{:>12}{:>8}", "format", "routepilot", "nfdump", "ratio");
    for (format, program, datagrams) in workloads() {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            times[0].push(ours(&lab, &config, &datagrams)?);
            times[1].push(theirs(&lab, program, &datagrams)?);
        }
        let [ours, theirs] = times.map(|mut times| {
            times.sort();
            f64::from(RECORDS) / times[ROUNDS / 2].as_secs_f64()
        });
        println!("{format:<12}{ours:>12.0}{theirs:>12.0}{:>8.2}  ({program})", ours / theirs);
    }
    Ok(())
}
