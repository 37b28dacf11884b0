//! Captured packets that one core analyses in a second: from the frame's bytes to the engine's batches.

use std::time::Duration;

use anyhow::{Result, ensure};
use routepilot::internals::Time;

use crate::frames::{GATEWAY, ROUTER, frame, segment, tcp, with_options};
use crate::site;

const PACKETS: u32 = 1_800_000;
const ROUNDS: usize = 5;
/// As at 2 million packets a second.
const GAP: Duration = Duration::from_nanos(500);
/// About what one block of the ring holds.
const BLOCK: usize = 350;
const SEGMENT: u32 = 1_448;
/// Two bytes of padding, and timestamps.
const OPTIONS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];

/// The flows take turns with each packet, so none finds its state in the nearest cache. Each sends two
/// segments, and gets one acknowledgement.
fn traffic(flows: u32) -> Vec<(bool, Vec<u8>)> {
    let packet = |index: u32| {
        let (near, far) = site::ends(index % flows);
        let turn = index / flows;
        let place = (turn / 3 * 2 + turn % 3) * SEGMENT;
        if turn % 3 == 2 {
            let ack = with_options(tcp(far, near, 1, place), &OPTIONS);
            return (false, frame(GATEWAY, ROUTER, &[], &segment(far, near, &ack, 0)));
        }
        let data = with_options(tcp(near, far, place, 1), &OPTIONS);
        (true, frame(ROUTER, GATEWAY, &[], &segment(near, far, &data, SEGMENT as u16)))
    };
    (0..PACKETS).map(packet).collect()
}

fn packets_a_second(traffic: &[(bool, Vec<u8>)], flows: u32) -> Result<f64> {
    let mut watcher = site::watcher();
    let mut now = Time::ZERO;
    let mut bytes = 0;
    let start = site::cpu_time()?;
    for block in traffic.chunks(BLOCK) {
        for (is_outgoing, headers) in block {
            now = now + GAP;
            watcher.on_frame(&site::captured(now, *is_outgoing, headers));
        }
        bytes += watcher.take(now).volumes.iter().map(|sent| sent.bytes).sum::<u64>();
    }
    let spent = site::cpu_time()? - start;
    bytes += watcher.take(now + Duration::from_secs(1)).volumes.iter().map(|sent| sent.bytes).sum::<u64>();
    ensure!(watcher.flow_count() == flows as usize && bytes == u64::from(PACKETS) * 1_000, "packets were skipped");
    Ok(f64::from(PACKETS) / spent.as_secs_f64())
}

pub fn run() -> Result<()> {
    for flows in [1_000, 10_000, 60_000] {
        let traffic = traffic(flows);
        let rates = (0..ROUNDS).map(|_| packets_a_second(&traffic, flows)).collect::<Result<_>>()?;
        println!("{flows:>6} flows: {:.2} million packets a CPU-second", site::median(rates) / 1e6);
    }
    Ok(())
}
