//! The stretch of Internet behind one provider: carries packets between two TUN devices, and
//! delays or drops them by prefix. The kernel's netem is not always there to do it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use nix::poll::{PollFd, PollFlags, ppoll};
use rand::{RngExt, SeedableRng};

use crate::engine::control::Random;
use crate::net::sys;

/// Packets held at once; more are dropped, as by a full queue.
const CAPACITY: usize = 65_536;

/// What happens to packets toward a prefix. Only `return_delay` touches those coming back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    pub delay: Duration,
    pub return_delay: Duration,
    /// From 0 to 1.
    pub loss: f64,
    pub duplicate: bool,
    pub drops_tcp: bool,
}

impl Impairment {
    pub const BLACK_HOLE: Self = Self { loss: 1.0, ..Self::delay_ms(0) };

    pub const fn delay_ms(millis: u64) -> Self {
        Self {
            delay: Duration::from_millis(millis),
            return_delay: Duration::ZERO,
            loss: 0.0,
            duplicate: false,
            drops_tcp: false,
        }
    }
}

type Rules = Arc<Mutex<BTreeMap<IpNet, Impairment>>>;

pub(super) struct Relay {
    rules: Rules,
    /// Closing it stops the thread.
    stop: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(near: File, far: File, seed: u64) -> anyhow::Result<Self> {
        let (rules, (stop, stopped)) = (Rules::default(), UnixStream::pair()?);
        let shared = Arc::clone(&rules);
        let thread = std::thread::spawn(move || carry([near, far], &stopped, &shared, Random::seed_from_u64(seed)));
        Ok(Self { rules, stop: Some(stop), thread: Some(thread) })
    }

    /// Replaces the rules for `prefix` and for everything inside it.
    pub fn impair(&self, prefix: IpNet, impairment: Impairment) {
        let mut rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        rules.retain(|other, _| !prefix.contains(other));
        rules.insert(prefix, impairment);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// The far end's address: the destination of an outbound packet, or the source of an inbound one.
fn far_address(packet: &[u8], outbound: bool) -> Option<IpAddr> {
    match packet.first()? >> 4 {
        4 => packet.get(if outbound { 16 } else { 12 }..)?.first_chunk::<4>().map(|octets| (*octets).into()),
        _ => packet.get(if outbound { 24 } else { 8 }..)?.first_chunk::<16>().map(|octets| (*octets).into()),
    }
}

fn is_tcp(packet: &[u8]) -> bool {
    let offset = if packet.first().is_some_and(|first| first >> 4 == 4) { 9 } else { 6 };
    packet.get(offset) == Some(&(libc::IPPROTO_TCP as u8))
}

fn carry(devices: [File; 2], stopped: &UnixStream, rules: &Rules, mut random: Random) {
    sys::raise_thread_priority();
    let mut held: BTreeMap<(Instant, u64), (usize, Vec<u8>)> = BTreeMap::new();
    let (mut buffer, mut serial) = (vec![0; 65_536], 0);
    loop {
        while let Some(due) = held.first_entry().filter(|entry| entry.key().0 <= Instant::now()) {
            let (to, packet) = due.remove();
            let _ = (&devices[to]).write(&packet);
        }
        let patience = held.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()).into());
        let mut watched =
            [devices[0].as_fd(), devices[1].as_fd(), stopped.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = ppoll(&mut watched, patience, None);
        let ready = watched.map(|fd| fd.any().unwrap_or(false));
        if ready[2] {
            return;
        }
        for from in (0..2).filter(|side| ready[*side]) {
            let Ok(length) = (&devices[from]).read(&mut buffer) else { return };
            let (packet, outbound) = (&buffer[..length], from == 0);
            let Some(address) = far_address(packet, outbound) else { continue };
            let rules = rules.lock().unwrap_or_else(PoisonError::into_inner);
            let matching = rules.iter().filter(|(prefix, _)| prefix.contains(&address));
            let rule =
                matching.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, rule)| *rule).unwrap_or_default();
            let is_dropped = outbound && (random.random::<f64>() < rule.loss || rule.drops_tcp && is_tcp(packet));
            if is_dropped || held.len() >= CAPACITY {
                continue;
            }
            for _ in 0..=u8::from(outbound && rule.duplicate) {
                serial += 1;
                let due = Instant::now() + if outbound { rule.delay } else { rule.return_delay };
                held.insert((due, serial), (1 - from, packet.to_vec()));
            }
        }
    }
}
