//! The task that gives a [`Session`] its TCP connection and its clock.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;

use super::session::{Output, Session};
use super::wire::Fault;
use crate::base::clock::Clock;
use crate::base::units::{RouterId, Time};
use crate::config::Router;
use crate::engine::inbound::Signal;
use crate::engine::routes::RouterEvent;
use crate::engine::steering::RouteChange;
use crate::net::sys;

/// Bytes that may wait for a router that reads slowly.
const MAX_BACKLOG: usize = 64 << 20;
/// Bytes taken at a time, so that a table being loaded never holds up the probes for long.
const READ_SIZE: usize = 16 << 10;
/// Commands taken at a time: about a millisecond of encoding.
const COMMAND_BATCH: usize = 512;
/// Small UPDATEs are reported together, up to this many prefixes: enough to share the cost of a
/// report, and so few that a full queue of them is about 2 ms of work for the loop.
const PREFIXES_PER_REPORT: usize = 16;

#[derive(Debug)]
pub enum Command {
    Apply(RouteChange),
    Signal(Signal),
    Abort(Fault),
}

pub struct Report {
    pub router: RouterId,
    pub event: RouterEvent,
    /// Comes with `RouterEvent::Established`, and reaches only that session: what was meant for one
    /// session can never leak into the next.
    pub commands: Option<mpsc::UnboundedSender<Command>>,
}

/// From a source of paths that is the only one, and takes no such commands.
impl From<RouterEvent> for Report {
    fn from(event: RouterEvent) -> Self {
        Self { router: RouterId(0), event, commands: None }
    }
}

pub struct Connection {
    id: RouterId,
    router: Router,
    session: Session,
    clock: Clock,
    reports: mpsc::Sender<Report>,
    stream: Option<TcpStream>,
    commands: Option<mpsc::UnboundedReceiver<Command>>,
    backlog: VecDeque<u8>,
    /// When the router last took bytes, or had none to take.
    drained: Time,
}

impl Connection {
    pub fn new(id: RouterId, router: Router, session: Session, clock: Clock, reports: mpsc::Sender<Report>) -> Self {
        Self {
            id,
            router,
            session,
            clock,
            reports,
            stream: None,
            commands: None,
            backlog: VecDeque::new(),
            drained: Time::ZERO,
        }
    }

    /// Runs until nobody listens to its reports.
    pub async fn run(mut self) {
        let mut buffer = vec![0; READ_SIZE];
        while self.carry_out().await.is_some() {
            self.wait(&mut buffer).await;
            // A router that keeps the socket full would otherwise keep the loop from its turn.
            tokio::task::yield_now().await;
            let now = self.clock.now();
            // RFC 9687: withdrawals that cannot be delivered must end the session instead.
            if self.backlog.is_empty() {
                self.drained = now;
            } else if now - self.drained > self.session.hold_time() || self.backlog.len() > MAX_BACKLOG {
                self.session.abort(now, Fault::SendHoldTimerExpired.into());
            }
            self.session.advance(now);
        }
    }

    async fn wait(&mut self, buffer: &mut [u8]) {
        let stream = self.stream.as_ref();
        let readable = async { Some(stream?.readable().await) };
        let writable = async { Some(stream?.writable().await) };
        let commanded = async { self.commands.as_mut()?.recv().await };
        let transferred = tokio::select! {
            // Written at once, as in a mass failover more commands are waiting by the next round.
            Some(command) = commanded => {
                self.obey(command);
                self.write()
            }
            Some(_) = writable, if !self.backlog.is_empty() => self.write(),
            Some(_) = readable => self.read(buffer),
            () = self.clock.sleep_until(self.session.deadline()) => Ok(()),
        };
        match transferred {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                self.session.on_disconnect(self.clock.now(), error.to_string())
            }
            _ => {}
        }
    }

    /// Takes those that wait as well, so that a mass failover goes out in a few writes.
    fn obey(&mut self, first: Command) {
        let waiting = std::iter::from_fn(|| self.commands.as_mut()?.try_recv().ok());
        for command in std::iter::once(first).chain(waiting).take(COMMAND_BATCH) {
            match command {
                Command::Apply(change) => self.backlog.extend(self.session.encode(&change)),
                Command::Signal(signal) => self.backlog.extend(self.session.encode_signal(&signal)),
                Command::Abort(fault) => self.session.abort(self.clock.now(), fault.into()),
            }
        }
    }

    fn read(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let Some(stream) = &self.stream else { return Ok(()) };
        match stream.try_read(buffer)? {
            0 => return Err(io::Error::other("the router closed the connection")),
            count => self.session.on_bytes(self.clock.now(), &buffer[..count]),
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        if let Some(stream) = &self.stream {
            let count = stream.try_write(self.backlog.make_contiguous())?;
            self.backlog.drain(..count);
            self.drained = self.clock.now();
        }
        Ok(())
    }

    /// Does what the session asks. `None` when the daemon has gone.
    async fn carry_out(&mut self) -> Option<()> {
        while let Some(output) = self.session.next_output() {
            match output {
                Output::Connect => match connect(&self.router, self.session.deadline() - self.clock.now()).await {
                    Ok(stream) => {
                        self.stream = Some(stream);
                        self.drained = self.clock.now();
                        self.session.on_connect(self.drained);
                    }
                    Err(error) => self.session.on_disconnect(self.clock.now(), error.to_string()),
                },
                Output::Send(message) => self.backlog.extend(message),
                Output::Close => {
                    // One try at the farewell: closing withdraws everything in any case.
                    let _ = self.write();
                    self.stream = None;
                    self.commands = None;
                    self.backlog = VecDeque::new();
                }
                Output::Event(mut event) => {
                    if let RouterEvent::Update(update) = &mut event {
                        self.session.merge_next_updates(update, PREFIXES_PER_REPORT);
                    }
                    let commands = matches!(event, RouterEvent::Established(_)).then(|| {
                        let (sender, receiver) = mpsc::unbounded_channel();
                        self.commands = Some(receiver);
                        sender
                    });
                    self.reports.send(Report { router: self.id, event, commands }).await.ok()?;
                }
            }
        }
        Some(())
    }
}

/// The address from which the router sees us come, if the routing table tells. Sends nothing.
pub fn local_address(router: &Router) -> Option<IpAddr> {
    router.local_address.or_else(|| {
        let any =
            if router.address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect((router.address, router.port)).ok()?;
        let source = socket.local_addr().ok()?.ip();
        // The router is on this host, and will not have its own address as a neighbour.
        let shared = source == router.address && source.is_ipv4();
        Some(if shared { Ipv4Addr::new(127, 0, 0, 2).into() } else { source })
    })
}

pub async fn connect(router: &Router, patience: Duration) -> io::Result<TcpStream> {
    let explain = |what: String| move |error: io::Error| io::Error::other(format!("cannot {what}: {error}"));
    let socket = if router.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    if let Some(local) = local_address(router) {
        socket.bind(SocketAddr::new(local, 0)).map_err(explain(format!("use local-address {local}")))?;
    }
    if let Some(password) = &router.password {
        sys::set_tcp_md5(&socket, router.address, password).map_err(explain("set the TCP-MD5 key".to_owned()))?;
    }
    match tokio::time::timeout(patience, socket.connect(SocketAddr::new(router.address, router.port))).await {
        Ok(connected) => connected.map_err(explain(format!("connect to port {}", router.port))),
        Err(_) => Err(io::Error::other(
            "no answer to the connection attempt; a TCP-MD5 password that differs has this effect",
        )),
    }
}
