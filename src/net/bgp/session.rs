//! The session state machine (RFC 4271, section 8), without I/O: inputs in, outputs out.
//!
//! We only ever connect, so there are no collisions to resolve. Idle is the back-off after a
//! session ended, and Active the one after a connection attempt failed.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use super::wire::{self, Fault, Kind, Notification, Open};
use crate::base::units::{PerFamily, Time};
use crate::config;
use crate::engine::control::Random;
use crate::engine::inbound::Signal;
use crate::engine::routes::{Capabilities, RouterEvent, SessionState, Update};
use crate::engine::steering::RouteChange;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// A session that lasted this long was healthy, so its end starts the back-off afresh.
const HEALTHY: Duration = Duration::from_secs(30);
/// Some routers send End-of-RIB only to peers that offer graceful restart. Their table is taken
/// as whole after this pause in its UPDATEs, or at the latest after `LONGEST_LOAD`.
const QUIET: Duration = Duration::from_secs(1);
const LONGEST_LOAD: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum Output {
    Connect,
    Send(Vec<u8>),
    Close,
    Event(RouterEvent),
}

#[derive(Debug)]
struct Loading {
    since: Time,
    complete_at: Time,
    awaited: PerFamily<bool>,
}

#[derive(Debug)]
pub struct Session {
    ours: Open,
    state: SessionState,
    entered: Time,
    agreed: Capabilities,
    hold_time: Duration,
    /// The end of the back-off, the connection attempt or the hold time, by state.
    expiry: Time,
    keepalive_due: Option<Time>,
    loading: Option<Loading>,
    backoff: Duration,
    /// Less than one message.
    partial: Vec<u8>,
    outputs: VecDeque<Output>,
    random: Random,
}

impl Session {
    pub fn new(bgp: &config::Bgp, random: Random) -> Self {
        let all = PerFamily([true; 2]);
        let capabilities = Capabilities {
            families: all,
            receives_paths: all,
            sends_paths: PerFamily([bgp.sends_backups; 2]),
            extended_next_hop: true,
            extended_messages: true,
        };
        Self {
            ours: Open { asn: bgp.asn, hold_time: bgp.hold_time, identifier: bgp.router_id, capabilities },
            state: SessionState::Idle,
            entered: Time::ZERO,
            agreed: Capabilities::default(),
            hold_time: bgp.hold_time,
            expiry: Time::ZERO,
            keepalive_due: None,
            loading: None,
            backoff: FIRST_BACKOFF,
            partial: Vec::new(),
            outputs: VecDeque::new(),
            random,
        }
    }

    /// The UPDATE that makes this change on this session.
    pub fn encode(&self, change: &RouteChange) -> Vec<u8> {
        wire::encode_change(change, self.ours.asn, &self.agreed)
    }

    pub fn encode_signal(&self, signal: &Signal) -> Vec<u8> {
        wire::encode_signal(signal, self.ours.asn, &self.agreed)
    }

    pub fn hold_time(&self) -> Duration {
        self.hold_time
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Appends to `update` the UPDATEs that are next among the outputs, while that keeps their
    /// meaning and it stays within `max_prefixes`.
    pub fn merge_next_updates(&mut self, update: &mut Update, max_prefixes: usize) {
        let mut prefixes = update.prefix_count();
        while let Some(Output::Event(RouterEvent::Update(next))) = self.outputs.front_mut() {
            prefixes += next.prefix_count();
            if prefixes > max_prefixes || !update.can_append(next) {
                break;
            }
            update.append(std::mem::take(next));
            self.outputs.pop_front();
        }
    }

    pub fn deadline(&self) -> Time {
        let loaded = self.loading.as_ref().map(|loading| loading.complete_at);
        [self.keepalive_due, loaded].into_iter().flatten().fold(self.expiry, Time::min)
    }

    pub fn advance(&mut self, now: Time) {
        if now >= self.expiry {
            match self.state {
                SessionState::Idle | SessionState::Active => {
                    self.enter(SessionState::Connect, now, CONNECT_TIMEOUT);
                    self.outputs.push_back(Output::Connect);
                }
                SessionState::Connect => self.on_disconnect(now, "no answer to the connection attempt".to_owned()),
                _ => self.abort(now, Fault::HoldTimerExpired.into()),
            }
        }
        if self.keepalive_due.is_some_and(|due| now >= due) {
            self.send_keepalive(now);
        }
        if self.loading.take_if(|loading| now >= loading.complete_at).is_some() {
            self.emit(RouterEvent::Loaded);
        }
    }

    pub fn on_connect(&mut self, now: Time) {
        self.hold_time = self.ours.hold_time;
        self.agreed = Capabilities::default();
        self.outputs.push_back(Output::Send(self.ours.encode()));
        self.enter(SessionState::OpenSent, now, self.hold_time);
    }

    pub fn on_disconnect(&mut self, now: Time, cause: String) {
        if self.state == SessionState::Established && now - self.entered >= HEALTHY {
            self.backoff = FIRST_BACKOFF;
        }
        self.state = if self.state == SessionState::Connect { SessionState::Active } else { SessionState::Idle };
        self.expiry = now + self.backoff.mul_f64(self.random.random_range(0.75..=1.0));
        self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
        (self.keepalive_due, self.loading) = (None, None);
        self.partial.clear();
        self.outputs.push_back(Output::Close);
        self.emit(RouterEvent::Down { state: self.state, cause });
    }

    /// Ends the session with a NOTIFICATION.
    pub fn abort(&mut self, now: Time, notification: Notification) {
        if self.is_connected() {
            self.outputs.push_back(Output::Send(notification.encode()));
            self.on_disconnect(now, format!("we closed it: {notification}"));
        }
    }

    pub fn on_bytes(&mut self, now: Time, bytes: &[u8]) {
        let mut buffer = std::mem::take(&mut self.partial);
        buffer.extend(bytes);
        let mut rest = &buffer[..];
        while self.is_connected() {
            let handled = match wire::unframe(&mut rest, &self.agreed) {
                Ok(Some((kind, body))) => self.on_message(now, kind, body),
                Ok(None) => return self.partial = rest.to_vec(),
                Err(notification) => Err(notification),
            };
            if let Err(notification) = handled {
                self.abort(now, notification);
            }
        }
    }

    fn on_message(&mut self, now: Time, kind: Kind, body: &[u8]) -> Result<(), Notification> {
        self.expiry = now + self.hold_time;
        match (self.state, kind) {
            (_, Kind::Notification) => {
                self.on_disconnect(now, format!("the router closed it: {}", Notification::parse(body)))
            }
            (SessionState::OpenSent, Kind::Open) => self.on_open(now, Open::parse(body)?)?,
            (SessionState::OpenSent, _) => return Err(Fault::UnexpectedInOpenSent.into()),
            (SessionState::OpenConfirm, Kind::Keepalive) => {
                (self.state, self.entered) = (SessionState::Established, now);
                // An empty table brings no UPDATE, and a router may take its time over the first.
                self.loading =
                    Some(Loading { since: now, complete_at: now + 3 * QUIET, awaited: self.agreed.families });
                self.emit(RouterEvent::Established(self.agreed));
            }
            (SessionState::OpenConfirm, _) => return Err(Fault::UnexpectedInOpenConfirm.into()),
            (_, Kind::Update) => self.on_update(now, Update::parse(body, &self.agreed)?),
            (_, Kind::RouteRefresh) => {
                if let Some(family) = wire::refresh_request(body) {
                    self.emit(RouterEvent::Refresh(family));
                }
            }
            (_, Kind::Keepalive) => {}
            (_, Kind::Open) => return Err(Fault::UnexpectedInEstablished.into()),
        }
        Ok(())
    }

    fn on_open(&mut self, now: Time, theirs: Open) -> Result<(), Fault> {
        if theirs.asn != self.ours.asn {
            return Err(Fault::BadPeerAs);
        }
        if theirs.identifier == self.ours.identifier || theirs.identifier.is_unspecified() {
            return Err(Fault::BadIdentifier);
        }
        // Zero is legal, but a hung daemon's overrides would then stay for ever (safety rule 6).
        if theirs.hold_time < Duration::from_secs(3) {
            return Err(Fault::UnacceptableHoldTime);
        }
        self.hold_time = self.ours.hold_time.min(theirs.hold_time);
        self.agreed = self.ours.capabilities.agree(theirs.capabilities);
        self.emit(RouterEvent::Identified(theirs.identifier));
        self.send_keepalive(now);
        self.enter(SessionState::OpenConfirm, now, self.hold_time);
        Ok(())
    }

    fn on_update(&mut self, now: Time, update: Update) {
        if let Some(loading) = &mut self.loading {
            if let Some(family) = update.end_of_rib {
                loading.awaited[family] = false;
            }
            let pause = if loading.awaited == PerFamily::default() { Duration::ZERO } else { QUIET };
            loading.complete_at = (now + pause).min(loading.since + LONGEST_LOAD);
        }
        self.emit(RouterEvent::Update(update));
    }

    fn send_keepalive(&mut self, now: Time) {
        self.outputs.push_back(Output::Send(wire::frame(Kind::Keepalive, &[])));
        self.keepalive_due = Some(now + (self.hold_time / 3).mul_f64(self.random.random_range(0.75..=1.0)));
    }

    fn is_connected(&self) -> bool {
        matches!(self.state, SessionState::OpenSent | SessionState::OpenConfirm | SessionState::Established)
    }

    fn enter(&mut self, state: SessionState, now: Time, patience: Duration) {
        (self.state, self.entered, self.expiry) = (state, now, now + patience);
        self.emit(RouterEvent::Progress(state));
    }

    fn emit(&mut self, event: RouterEvent) {
        self.outputs.push_back(Output::Event(event));
    }
}

#[cfg(test)]
mod tests;
