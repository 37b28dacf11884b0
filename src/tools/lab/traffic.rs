//! A user's traffic: steady pings from the edge that follow its forwarding table.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use surge_ping::{Client, Config, ICMP, PingIdentifier, PingSequence};
use tokio::sync::oneshot;

use super::host::Host;

const GAP: Duration = Duration::from_millis(25);
const TIMEOUT: Duration = Duration::from_millis(400);
/// Half an hour's worth; then the pings stop by themselves.
const MAX_PINGS: u16 = u16::MAX;

/// When each ping was sent, and its RTT unless it was lost.
type Pings = Arc<Mutex<Vec<(Instant, Option<Duration>)>>>;

/// Stops when dropped.
pub struct Traffic {
    pings: Pings,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Experience {
    pub median_rtt: Option<Duration>,
    /// From 0 to 1.
    pub loss: f64,
    /// How much of the period's traffic was lost, as time.
    pub lost_time: Duration,
}

impl Traffic {
    pub fn start(host: &Host, target: IpAddr) -> Self {
        let (pings, (stop, stopped)) = (Pings::default(), oneshot::channel());
        let (host, shared) = (host.clone(), Arc::clone(&pings));
        let thread = std::thread::spawn(move || {
            host.enter(|| {
                tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                    tokio::select! {
                        _ = stopped => Ok(()),
                        outcome = ping(target, shared) => outcome,
                    }
                })
            })
        });
        Self { pings, stop: Some(stop), thread: Some(thread) }
    }

    /// Of the pings sent from `since` until now. Waits for the last of them.
    pub fn experience(&self, since: Instant) -> Experience {
        let period = since..Instant::now();
        std::thread::sleep(TIMEOUT + GAP);
        let pings = self.pings.lock().unwrap_or_else(PoisonError::into_inner);
        Experience::of(&pings, &period, GAP)
    }
}

impl Experience {
    /// Of the `tries` within `period`: when each began, and its RTT unless it was lost. Each stands for one `gap`.
    pub(super) fn of(tries: &[(Instant, Option<Duration>)], period: &Range<Instant>, gap: Duration) -> Self {
        let sent: Vec<_> = tries.iter().filter(|(at, _)| period.contains(at)).map(|(_, rtt)| *rtt).collect();
        let mut rtts: Vec<Duration> = sent.iter().flatten().copied().collect();
        rtts.sort();
        let lost = sent.len() - rtts.len();
        Self {
            median_rtt: rtts.get(rtts.len() / 2).copied(),
            loss: lost as f64 / sent.len().max(1) as f64,
            lost_time: gap * lost as u32,
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn ping(target: IpAddr, pings: Pings) -> anyhow::Result<()> {
    let client = Client::new(&Config::builder().kind(if target.is_ipv4() { ICMP::V4 } else { ICMP::V6 }).build())?;
    let (identifier, mut ticks) = (PingIdentifier(rand::random()), tokio::time::interval(GAP));
    for sequence in 0..MAX_PINGS {
        ticks.tick().await;
        let (mut pinger, pings, sent) = (client.pinger(target, identifier).await, Arc::clone(&pings), Instant::now());
        tokio::spawn(async move {
            let rtt = pinger.timeout(TIMEOUT).ping(PingSequence(sequence), &[0; 56]).await.ok().map(|(_, rtt)| rtt);
            pings.lock().unwrap_or_else(PoisonError::into_inner).push((sent, rtt));
        });
    }
    Ok(())
}
