//! The tasks that give sessions their TCP connections and their clock.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::frame::{Fault, Identity, MAX_MESSAGE, Message};
use super::session::{HANDSHAKE, Keyring, Output, Session};
use crate::base::clock::Clock;
use crate::config::Key;

/// Messages that may wait for one connection.
const QUEUE: usize = 512;
/// With this many bytes unsent, messages stay in that queue.
const BACKLOG: usize = 64 << 10;
/// Connections that have yet to prove a key. The oldest makes way, so that idle ones lock nobody out.
const MAX_UNAUTHENTICATED: usize = 64;
/// Short, so that a restart of the other end is soon over. It doubles with each failure.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// Bounds how long the other end is back before we notice.
const LONGEST_RETRY: Duration = Duration::from_secs(16);

pub enum Command {
    Send(Message),
    Abort(Fault),
}

pub enum Event {
    /// Dropping the sender closes the session.
    Up(Identity, mpsc::Sender<Command>),
    Received(Message),
    Down(String),
}

pub struct Report {
    /// Whom we called, or who has proved to be calling.
    pub name: Option<String>,
    /// With `serial`, tells a session from the one that it replaces.
    pub address: SocketAddr,
    pub serial: u64,
    pub event: Event,
}

/// What all tasks of one endpoint share. They end once nobody listens to their reports.
#[derive(Clone)]
pub struct Connector {
    pub reports: mpsc::Sender<Report>,
    pub clock: Clock,
}

async fn connect(from: Option<IpAddr>, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(from) = from {
        socket.bind(SocketAddr::new(from, 0))?;
    }
    timeout(HANDSHAKE, socket.connect(to)).await?
}

impl Connector {
    /// Calls again whenever the session has ended. `name` is ours for whoever is at `address`.
    pub async fn call(self, name: String, from: Option<IpAddr>, address: SocketAddr, own: Identity, key: Key) {
        let mut pause = FIRST_RETRY;
        while !self.reports.is_closed() {
            let began = self.clock.now();
            match connect(from, address).await {
                Ok(stream) => {
                    let session = Session::call(own.clone(), &key, rand::random(), self.clock.now());
                    self.clone().run_session(stream, address, session, Some(name.clone()), None).await;
                }
                Err(error) => {
                    let event = Event::Down(format!("cannot connect to {address}: {error}"));
                    let _ = self.reports.send(Report { name: Some(name.clone()), address, serial: 0, event }).await;
                }
            }
            if self.clock.now() - began > LONGEST_RETRY {
                pause = FIRST_RETRY;
            }
            sleep(pause.mul_f64(rand::random_range(0.75..1.0))).await;
            pause = LONGEST_RETRY.min(2 * pause);
        }
    }

    pub async fn listen(self, listener: TcpListener, own: Identity, keyring: Arc<Keyring>) {
        let mut unauthenticated: VecDeque<oneshot::Sender<()>> = VecDeque::new();
        loop {
            let accepted = tokio::select! {
                biased;
                () = self.reports.closed() => return,
                accepted = listener.accept() => accepted,
            };
            let Ok((stream, address)) = accepted else {
                // Out of descriptors, most likely.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (evict, evicted) = oneshot::channel();
            unauthenticated.retain(|evict| !evict.is_closed());
            unauthenticated.drain(..unauthenticated.len().saturating_sub(MAX_UNAUTHENTICATED - 1));
            unauthenticated.push_back(evict);
            let session = Session::listen(own.clone(), Arc::clone(&keyring), rand::random(), self.clock.now());
            tokio::spawn(self.clone().run_session(stream, address, session, None, Some(evicted)));
        }
    }

    async fn run_session(
        self,
        stream: TcpStream,
        address: SocketAddr,
        mut session: Session,
        mut name: Option<String>,
        mut evicted: Option<oneshot::Receiver<()>>,
    ) {
        let serial = rand::random();
        let mut commands = None;
        let mut unsent = VecDeque::new();
        let _ = stream.set_nodelay(true);
        let mut buffer = vec![0; MAX_MESSAGE];
        loop {
            while let Some(output) = session.next_output() {
                let event = match output {
                    Output::Send(bytes) => {
                        unsent.extend(bytes);
                        continue;
                    }
                    Output::Up(remote) => {
                        let (sender, receiver) = mpsc::channel(QUEUE);
                        commands = Some(receiver);
                        evicted = None;
                        name.get_or_insert_with(|| remote.name.clone());
                        Event::Up(remote, sender)
                    }
                    Output::Received(message) => Event::Received(message),
                    Output::Down(cause) => {
                        // One try at the farewell: closing says as much.
                        let _ = stream.try_write(unsent.make_contiguous());
                        let _ = self.reports.send(Report { name, address, serial, event: Event::Down(cause) }).await;
                        return;
                    }
                };
                let _ = self.reports.send(Report { name: name.clone(), address, serial, event }).await;
            }
            let transferred = tokio::select! {
                () = self.reports.closed() => {
                    session.close(self.clock.now());
                    Ok(())
                }
                Some(_) = async { Some(evicted.as_mut()?.await) } => {
                    Err(io::Error::other("too many are connecting at once"))
                }
                Some(command) = async { Some(commands.as_mut()?.recv().await) }, if unsent.len() < BACKLOG => {
                    let now = self.clock.now();
                    match command {
                        Some(Command::Send(message)) => session.send(now, message),
                        Some(Command::Abort(fault)) => session.abort(now, fault),
                        None => session.close(now),
                    }
                    Ok(())
                }
                _ = stream.writable(), if !unsent.is_empty() => {
                    stream.try_write(unsent.make_contiguous()).map(|count| drop(unsent.drain(..count)))
                }
                _ = stream.readable() => stream.try_read(&mut buffer).map(|count| match count {
                    0 => session.end("the other end hung up".to_owned()),
                    _ => session.on_bytes(self.clock.now(), &buffer[..count]),
                }),
                () = self.clock.sleep_until(session.deadline()) => Ok(()),
            };
            match transferred {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => session.end(error.to_string()),
                _ if unsent.len() > 2 * BACKLOG => session.end("the other end reads nothing".to_owned()),
                _ => session.advance(self.clock.now()),
            }
        }
    }
}
