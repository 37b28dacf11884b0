//! The state machine of one connection (Fonte, 5.4.5.3), and the tags that authenticate it.
//!
//! A tag covers both ends' nonces, the direction and a count of the messages before it. So a
//! message is good once, in one place of one session.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hmac::Mac;

use super::frame::{self, Fault, Identity, Kind, Message, Nonce, Open};
use crate::base::units::Time;
use crate::config::Key;
use crate::engine::control::rate::RateCap;

/// Three KEEPALIVEs go out in this time, so one late one ends no session.
const HOLD_TIME: Duration = Duration::from_secs(15);
/// For the whole exchange of OPENs and first KEEPALIVEs.
pub const HANDSHAKE: Duration = Duration::from_secs(5);
/// Bounds the work that the other end can cause, even with the key.
const MAX_MESSAGES_A_SECOND: u32 = 1_000;
/// Keeps these tags apart from those of STAMP packets under the same key.
const PURPOSE: &str = "routepilot session";

/// Those who may connect, by name.
pub type Keyring = BTreeMap<String, Key>;

/// The thesis's Connect state is the time before there is a connection, and so a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Listen,
    OpenSent,
    OpenConfirm,
    Established,
    Idle,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Send(Vec<u8>),
    Up(Identity),
    Received(Message),
    Down(String),
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Caller = 0,
    Listener = 1,
}

pub struct Session {
    own: Identity,
    end: End,
    state: State,
    keyring: Arc<Keyring>,
    key: Key,
    nonce: Nonce,
    /// By end: its nonce once it has sent it, and how many messages it has sent.
    nonces: [Nonce; 2],
    counts: [u64; 2],
    remote: Option<Identity>,
    hold_time: Duration,
    expires: Time,
    last_sent: Time,
    cap: RateCap,
    /// Less than one message.
    unread: Vec<u8>,
    outputs: VecDeque<Output>,
}

impl Session {
    /// For a connection that we made.
    pub fn call(own: Identity, key: &Key, nonce: Nonce, now: Time) -> Self {
        let key = key.derive(PURPOSE);
        let listening = Self::listen(own, Arc::default(), nonce, now);
        let mut session = Self { end: End::Caller, state: State::OpenSent, key, ..listening };
        session.send_open(now);
        session
    }

    /// For a connection that we accepted.
    pub fn listen(own: Identity, keyring: Arc<Keyring>, nonce: Nonce, now: Time) -> Self {
        Self {
            own,
            end: End::Listener,
            state: State::Listen,
            keyring,
            // A stranger's OPEN fails as a wrong key does, so that names cannot be told by trying.
            key: Key::random(),
            nonce,
            nonces: Default::default(),
            counts: [0; 2],
            remote: None,
            hold_time: HOLD_TIME,
            expires: now + HANDSHAKE,
            last_sent: now,
            cap: RateCap::new(MAX_MESSAGES_A_SECOND),
            unread: Vec::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Time {
        if self.state == State::Established {
            self.expires.min(self.last_sent + self.hold_time / 3)
        } else {
            self.expires
        }
    }

    pub fn advance(&mut self, now: Time) {
        if now >= self.expires {
            self.abort(now, Fault::HoldTime);
        } else if now >= self.deadline() {
            self.emit(now, Kind::KEEPALIVE, Vec::new());
        }
    }

    pub fn send(&mut self, now: Time, message: Message) {
        if self.state == State::Established {
            self.emit(now, message.kind, message.body);
        }
    }

    pub fn close(&mut self, now: Time) {
        self.emit(now, Kind::CLOSE, Vec::new());
        self.end("we closed it".to_owned());
    }

    pub fn abort(&mut self, now: Time, fault: Fault) {
        self.emit(now, Kind::NOTIFICATION, vec![fault as u8]);
        self.end(fault.to_string());
    }

    /// Without a word to the other end.
    pub fn end(&mut self, cause: String) {
        if self.state != State::Idle {
            self.state = State::Idle;
            self.outputs.push_back(Output::Down(cause));
        }
    }

    pub fn on_bytes(&mut self, now: Time, bytes: &[u8]) {
        let all = [&self.unread, bytes].concat();
        let mut rest = &all[..];
        while self.state != State::Idle {
            let taken = match frame::unframe(&mut rest) {
                Ok(None) => {
                    self.unread = rest.to_vec();
                    return;
                }
                Ok(Some((message, tag))) => self.on_message(now, message, &tag),
                Err(fault) => Err(fault),
            };
            if let Err(fault) = taken {
                self.abort(now, fault);
            }
        }
    }

    fn on_message(&mut self, now: Time, message: Message, tag: &[u8]) -> Result<(), Fault> {
        let other = if self.end == End::Caller { End::Listener } else { End::Caller };
        let opening = matches!(self.state, State::Listen | State::OpenSent) && message.kind == Kind::OPEN;
        let open = opening.then(|| Open::parse(&message.body, self.own.protocol)).transpose()?;
        if let Some(open) = &open {
            self.nonces[other as usize] = open.nonce;
            if let Some(key) = self.keyring.get(&open.identity.name) {
                self.key = key.derive(PURPOSE);
            }
        }
        self.mac(other, &message.untagged()).verify_slice(tag).map_err(|_| Fault::Authentication)?;
        if !self.cap.take(now) {
            return Err(Fault::Flood);
        }
        match (self.state, message.kind, open) {
            (_, _, Some(open)) => self.on_open(now, open),
            (_, Kind::CLOSE, _) => self.end("the other end closed it".to_owned()),
            (_, Kind::NOTIFICATION, _) => {
                let fault = message.body.first().copied().and_then(Fault::from_code);
                let fault = fault.map_or_else(|| "a fault that we do not know".to_owned(), |fault| fault.to_string());
                self.end(format!("the other end reports that {fault}"));
            }
            // Only now has the caller shown that its OPEN was no replay.
            (State::OpenConfirm, Kind::KEEPALIVE, _) => {
                self.state = State::Established;
                self.expires = now + self.hold_time;
                if let Some(remote) = self.remote.take() {
                    self.outputs.push_back(Output::Up(remote));
                }
            }
            (State::Established, kind, _) if kind != Kind::OPEN => {
                self.expires = now + self.hold_time;
                if kind != Kind::KEEPALIVE || !message.body.is_empty() {
                    self.outputs.push_back(Output::Received(message));
                }
            }
            _ => return Err(Fault::OutOfTurn),
        }
        Ok(())
    }

    fn on_open(&mut self, now: Time, open: Open) {
        if self.state == State::Listen {
            self.send_open(now);
        }
        self.emit(now, Kind::KEEPALIVE, Vec::new());
        self.hold_time = HOLD_TIME.min(open.hold_time);
        self.state = State::OpenConfirm;
        self.remote = Some(open.identity);
    }

    fn send_open(&mut self, now: Time) {
        self.nonces[self.end as usize] = self.nonce;
        let open = Open { identity: self.own.clone(), hold_time: HOLD_TIME, nonce: self.nonce }.message();
        self.emit(now, open.kind, open.body);
    }

    fn emit(&mut self, now: Time, kind: Kind, body: Vec<u8>) {
        if self.state != State::Idle {
            let mut bytes = Message { kind, body }.untagged();
            bytes.extend(self.mac(self.end, &bytes).finalize().into_bytes());
            self.last_sent = now;
            self.outputs.push_back(Output::Send(bytes));
        }
    }

    /// For the next message of `sender`.
    fn mac(&mut self, sender: End, untagged: &[u8]) -> impl Mac + use<> {
        let count = self.counts[sender as usize].to_be_bytes();
        self.counts[sender as usize] += 1;
        let context = [self.own.protocol as u8, sender as u8];
        self.key.mac(&[&context, &self.nonces[0], &self.nonces[1], &count, untagged])
    }
}
