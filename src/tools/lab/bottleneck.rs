//! A narrow stretch on a path, and other traffic through it.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};

use super::{Chain, Host};
use crate::engine::control::Random;
use crate::net::sys;

/// Where cross traffic goes. The hop after the bottleneck drops it.
const SINK: &str = "198.19.255.1";
/// A mix of the Internet's: acknowledgements, middling packets and full ones. With their IP and UDP headers.
const SIZES: [usize; 4] = [64, 576, 1_500, 1_500];
const HEADER_BYTES: usize = 28;
/// Then cross traffic stops by itself.
const LONGEST: Duration = Duration::from_secs(3_600);

/// A token bucket, with a queue of 50 ms behind it.
#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    pub megabits: u32,
    /// Bytes that pass at once after a quiet time.
    pub burst: u32,
}

impl Bottleneck {
    fn put_on(self, host: &Host, device: &str) -> anyhow::Result<()> {
        let Self { megabits, burst } = self;
        let command = format!("qdisc replace dev {device} root tbf rate {megabits}mbit burst {burst} latency 50ms");
        host.run("tc", &["-batch", "-"], &command).map(drop)
    }
}

impl Chain {
    /// On the way out of `hop`, toward the far hosts.
    pub fn narrow(&self, hop: usize, bottleneck: Bottleneck) -> anyhow::Result<()> {
        bottleneck.put_on(self.host(hop), "internet")
    }

    pub fn narrow_way_back(&self, hop: usize, bottleneck: Bottleneck) -> anyhow::Result<()> {
        bottleneck.put_on(self.host(hop), "customer")
    }

    /// Sends packets at random times from `hop` to the next.
    pub fn load(&self, hop: usize, megabits: f64) -> anyhow::Result<CrossTraffic> {
        self.host(hop + 1).ip(&format!("route replace blackhole {SINK}"))?;
        let socket = self.host(hop).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        Ok(CrossTraffic { stop, thread: Some(std::thread::spawn(move || send(&socket, megabits, &stopped))) })
    }
}

/// Stops when dropped.
pub struct CrossTraffic {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for CrossTraffic {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A Poisson stream.
fn send(socket: &UdpSocket, megabits: f64, stop: &AtomicBool) {
    sys::raise_thread_priority();
    let mut random = Random::seed_from_u64(1);
    let mean_bits = 8.0 * SIZES.iter().sum::<usize>() as f64 / SIZES.len() as f64;
    let mean_gap = Duration::from_secs_f64(mean_bits / (megabits * 1e6));
    let payload = [0; 1_500];
    let start = Instant::now();
    let mut due = start;
    while !stop.load(Ordering::Relaxed) && start.elapsed() < LONGEST {
        let size = SIZES[random.random_range(0..SIZES.len())];
        let _ = socket.send_to(&payload[HEADER_BYTES..size], (SINK, 9));
        due += mean_gap.mul_f64(-(1.0 - random.random::<f64>()).ln());
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}
