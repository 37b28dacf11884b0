//! All sessions of one kind, by the name of the other end, and the log lines about them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::connection::{Command, Connector, Event, Report};
use super::frame::{Fault, Identity, Message};
use super::session::Keyring;
use crate::base::clock::Clock;
use crate::base::units::Time;
use crate::config::Key;

/// Reports that may wait for the owner. Beyond that, TCP makes the other ends wait.
const QUEUE: usize = 16;
/// Anyone can connect, and must not be able to fill the log.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub enum SessionEvent {
    /// A session has begun. It may replace one whose end was never heard of.
    Up,
    Received(Message),
    Down,
}

/// Dropping it closes its sessions.
pub struct Endpoint {
    /// What the log calls the other ends, before their names.
    title: &'static str,
    connector: Connector,
    reports: mpsc::Receiver<Report>,
    sessions: BTreeMap<String, (u64, mpsc::Sender<Command>)>,
    problems: BTreeMap<String, String>,
    /// Strangers fill no log.
    quiet_until: Time,
}

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let open = || -> std::io::Result<_> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    };
    open().with_context(|| format!("cannot listen for sessions on {address}"))
}

impl Endpoint {
    pub fn new(title: &'static str, clock: Clock) -> Self {
        let (sender, reports) = mpsc::channel(QUEUE);
        Self {
            title,
            connector: Connector { reports: sender, clock },
            reports,
            sessions: BTreeMap::new(),
            problems: BTreeMap::new(),
            quiet_until: Time::ZERO,
        }
    }

    pub fn call(&self, name: &str, from: Option<IpAddr>, address: SocketAddr, own: Identity, key: Key) {
        tokio::spawn(self.connector.clone().call(name.to_owned(), from, address, own, key));
    }

    pub fn listen(&self, listener: &TcpListener, own: Identity, keyring: Keyring) -> anyhow::Result<()> {
        let listener = listener.try_clone().and_then(tokio::net::TcpListener::from_std);
        let listener = listener.context("cannot listen for sessions")?;
        tokio::spawn(self.connector.clone().listen(listener, own, Arc::new(keyring)));
        Ok(())
    }

    /// Gives the sessions a moment to send their CLOSE.
    pub async fn close(&mut self) {
        self.reports.close();
        if !self.sessions.is_empty() {
            self.sessions.clear();
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub fn is_up(&self, name: &str) -> bool {
        self.sessions.contains_key(name)
    }

    /// Why there is no session, if that is known.
    pub fn problem(&self, name: &str) -> Option<String> {
        self.problems.get(name).cloned()
    }

    /// What finds no session or a full queue is dropped: all that we send is said again in time.
    pub fn send(&self, name: &str, messages: impl IntoIterator<Item = Message>) {
        for message in messages {
            self.command(name, Command::Send(message));
        }
    }

    /// Ends a session whose other end has sent what cannot be read.
    pub fn refuse(&self, name: &str) {
        self.command(name, Command::Abort(Fault::Malformed));
    }

    fn command(&self, name: &str, command: Command) {
        if let Some((_, commands)) = self.sessions.get(name) {
            let _ = commands.try_send(command);
        }
    }

    /// The next news, and whose it is. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> (String, SessionEvent) {
        loop {
            // We hold a sender ourselves.
            let Some(report) = self.reports.recv().await else { return std::future::pending().await };
            if let Some(news) = self.on_report(report) {
                return news;
            }
        }
    }

    fn on_report(&mut self, Report { name, address, serial, event }: Report) -> Option<(String, SessionEvent)> {
        let title = self.title;
        let now = self.connector.clock.now();
        let Some(name) = name else {
            if let Event::Down(cause) = event
                && now >= self.quiet_until
            {
                self.quiet_until = now + REFUSAL_LOG_INTERVAL;
                let address = address.ip().to_canonical();
                warn!(%address, "refused a session from {address}: {cause}");
            }
            return None;
        };
        let current = self.sessions.get(&name).map(|(current, _)| *current);
        let news = match event {
            Event::Up(Identity { asn, .. }, commands) => {
                let origin = if asn == 0 { String::new() } else { format!(" (AS{asn})") };
                info!(peer = name, asn, "session with {title} {name} established{origin}");
                self.problems.remove(&name);
                self.sessions.insert(name.clone(), (serial, commands));
                SessionEvent::Up
            }
            Event::Received(message) if current == Some(serial) => SessionEvent::Received(message),
            Event::Down(cause) if current == Some(serial) => {
                warn!(peer = name, "session with {title} {name} ended: {cause}");
                self.sessions.remove(&name);
                self.problems.insert(name.clone(), cause);
                SessionEvent::Down
            }
            Event::Down(cause) if current.is_none() && self.problems.get(&name) != Some(&cause) => {
                warn!(peer = name, "no session with {title} {name}: {cause}; trying again");
                self.problems.insert(name, cause);
                return None;
            }
            _ => return None,
        };
        Some((name, news))
    }
}
