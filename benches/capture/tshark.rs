//! One capture file of a lossy upload, read by our analyser and by tshark, beside the kernel's own account.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use routepilot::internals::Time;
use routepilot::lab::{Impairment, Totals, Upload, locate, wait_until};

use crate::site;

const FAR: [u8; 4] = [198, 18, 1, 7];
const PATIENCE: Duration = Duration::from_secs(30);
const FILE_HEADER: usize = 24;
const PACKET_HEADER: usize = 16;
/// Where a frame has its IPv4 destination.
const DESTINATION: std::ops::Range<usize> = 30..34;

/// `file` is a pcap file in this machine's byte order.
fn analyse(file: &[u8]) -> Result<Totals> {
    let mut watcher = site::watcher();
    let mut observations = Vec::new();
    let mut rest = file.get(FILE_HEADER..).context("the capture file is empty")?;
    let mut now = Time::ZERO;
    while let Some(header) = rest.split_off(..PACKET_HEADER) {
        let [seconds, micros, length] = [0, 1, 2].map(|place| u32::from_ne_bytes(header.as_chunks().0[place]));
        let headers = rest.split_off(..length as usize).context("the capture file is cut short")?;
        now = Time::ZERO + Duration::new(seconds.into(), micros * 1_000);
        watcher.on_frame(&site::captured(now, headers.get(DESTINATION) == Some(&FAR), headers));
        observations.extend(watcher.take(now).observations);
    }
    observations.extend(watcher.take(now + Duration::from_secs(1)).observations);
    Ok(Totals::of(observations.iter()))
}

pub fn run() -> Result<()> {
    let (lab, host) = site::build()?;
    lab.provider("a").impair("0.0.0.0/0", Impairment { loss: 0.02, ..Impairment::delay_ms(30) })?;
    let file = lab.path("upload.pcap");
    let mut command = Command::new(locate("tcpdump")?);
    command.args("-i wan-a -s 128 -B 16384 -Z root -w".split(' ')).arg(&file).arg("tcp");
    let mut tcpdump = lab.edge.start(&mut command, &lab.path("tcpdump.log"))?;
    wait_until("tcpdump listens", PATIENCE, || tcpdump.log().contains("listening on"))?;
    let kernel = Upload::run(&host, &lab.far, (FAR, 7_000).into(), 10_000_000)?;
    // It is handed its packets once a second.
    std::thread::sleep(Duration::from_secs(2));
    tcpdump.signal(Signal::SIGINT)?;
    tcpdump.await_exit(PATIENCE)?;

    let ask = |filter: &str, field: &str| -> Result<Vec<f64>> {
        let arguments = ["-n", "-r", &file.to_string_lossy(), "-Y", filter, "-T", "fields", "-e", field];
        Ok(host.run("tshark", &arguments, "")?.lines().filter_map(|line| line.parse().ok()).collect())
    };
    let data = "tcp.dstport == 7000 && tcp.len > 0";
    // It calls a retransmission that comes within the handshake's RTT "out of order".
    let again = format!("{data} && (tcp.analysis.retransmission || tcp.analysis.out_of_order)");
    let rtts = ask("tcp.srcport == 7000 && tcp.analysis.ack_rtt", "tcp.analysis.ack_rtt")?;
    let least = rtts.iter().copied().fold(f64::INFINITY, f64::min);
    let ours = analyse(&std::fs::read(&file)?)?;

    println!("{:<12}{:>10}{:>12}{:>12}{:>12}", "", "segments", "sent again", "least RTT", "usual RTT");
    let row = |name, sent: usize, resent: usize, least: f64, usual: f64| {
        println!("{name:<12}{sent:>10}{resent:>12}{:>9.2} ms{:>9.2} ms", least * 1e3, usual * 1e3);
    };
    let our_least = ours.min_rtt.context("no RTT")?.as_secs_f64();
    row("routepilot", ours.sent as usize, ours.resent as usize, our_least, ours.mean_rtt.as_secs_f64());
    row("tshark", ask(data, "tcp.len")?.len(), ask(&again, "tcp.len")?.len(), least, site::median(rtts));
    let [least, smoothed] = [kernel.min_rtt, kernel.smoothed_rtt].map(|rtt| rtt.as_secs_f64());
    row("the kernel", kernel.segments as usize, kernel.retransmitted as usize, least, smoothed);
    Ok(())
}
