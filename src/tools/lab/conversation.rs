//! Two hosts that talk: one sends numbered UDP datagrams, and the other sends them back.
//!
//! Unlike a ping, a datagram is answered only by the host that it was meant for. So traffic that is
//! led to another host with the same address shows as loss.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::host::Host;

/// Fine enough to time an outage of a fraction of a second.
const GAP: Duration = Duration::from_millis(50);
/// The latest half second of datagrams, whose answers may still be on their way.
const IN_FLIGHT: usize = 10;
/// Ten minutes' worth; then the conversation stops by itself.
const MAX_DATAGRAMS: usize = 12_000;

struct Datagram {
    sent: Instant,
    answered: bool,
}

/// Whom the server answers.
#[derive(Clone, Copy, PartialEq)]
enum Answers {
    AnyAddress,
    FirstAddress,
}

/// Stops when dropped.
pub struct Conversation {
    pub server: SocketAddr,
    datagrams: Arc<Mutex<Vec<Datagram>>>,
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Conversation {
    /// `client` talks to `server` at `address`, whose port may be 0. `traffic_class` is the whole byte.
    pub fn start(client: &Host, server: &Host, address: SocketAddr, traffic_class: u32) -> anyhow::Result<Self> {
        Self::open(client, server, address, traffic_class, Answers::AnyAddress)
    }

    /// Like a TCP connection, this one ends if the client's address changes on the way.
    pub fn connect(client: &Host, server: &Host, address: SocketAddr) -> anyhow::Result<Self> {
        Self::open(client, server, address, 0, Answers::FirstAddress)
    }

    fn open(
        client: &Host,
        server: &Host,
        address: SocketAddr,
        traffic_class: u32,
        answers: Answers,
    ) -> anyhow::Result<Self> {
        let open = || Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None);
        let answering: UdpSocket = server.enter(|| {
            let socket = open()?;
            // A host that answers for a whole IPv6 prefix has none of its addresses.
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into())?;
            Ok(socket.into())
        })?;
        let asking: UdpSocket = client.enter(|| {
            let socket = open()?;
            if address.is_ipv4() { socket.set_tos_v4(traffic_class) } else { socket.set_tclass_v6(traffic_class) }?;
            Ok(socket.into())
        })?;
        let server = answering.local_addr()?;
        let datagrams = Arc::default();
        let shared = Arc::clone(&datagrams);
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || talk(&asking, &answering, server, answers, &shared, &stopped));
        Ok(Self { server, datagrams, stop: Some(stop), thread: Some(thread) })
    }

    /// Whether a datagram that was sent after `since` has been answered.
    pub fn is_answered(&self, since: Instant) -> bool {
        let datagrams = self.datagrams.lock().unwrap_or_else(PoisonError::into_inner);
        datagrams.iter().any(|datagram| datagram.answered && datagram.sent >= since)
    }

    /// For how long in all, after `since`, what was sent went unanswered. Each datagram stands for
    /// one gap, so a stall of the whole machine, in which nothing is sent, does not count.
    pub fn lost_time(&self, since: Instant) -> Duration {
        let datagrams = self.datagrams.lock().unwrap_or_else(PoisonError::into_inner);
        let settled = &datagrams[..datagrams.len().saturating_sub(IN_FLIGHT)];
        settled.iter().filter(|datagram| datagram.sent >= since && !datagram.answered).map(|_| GAP).sum()
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Plays both ends. A datagram that cannot be sent is lost like any other.
fn talk(
    asking: &UdpSocket,
    answering: &UdpSocket,
    server: SocketAddr,
    answers: Answers,
    datagrams: &Mutex<Vec<Datagram>>,
    stopped: &Receiver<()>,
) {
    // Tells our datagrams from those of another conversation that were led astray to our server.
    let token = rand::random();
    let mut payload = [[0; size_of::<usize>()]; 2];
    for number in 0..MAX_DATAGRAMS {
        let mut datagrams = datagrams.lock().unwrap_or_else(PoisonError::into_inner);
        datagrams.push(Datagram { sent: Instant::now(), answered: false });
        let _ = asking.send_to([token, number.to_be_bytes()].as_flattened(), server);
        while let Ok((_, client)) = answering.recv_from(payload.as_flattened_mut()) {
            if payload[0] == token {
                if answers == Answers::FirstAddress {
                    let _ = answering.connect(client);
                }
                let _ = answering.send_to(payload.as_flattened(), client);
            }
        }
        while asking.recv(payload.as_flattened_mut()).is_ok() {
            if let Some(datagram) = datagrams.get_mut(usize::from_be_bytes(payload[1])) {
                datagram.answered = true;
            }
        }
        drop(datagrams);
        if stopped.recv_timeout(GAP) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}
