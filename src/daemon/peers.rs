//! The loop's side of cooperation with other sites: their sessions, and our reflector.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tracing::{error, info, warn};

use crate::api::peers::{self as api, clock_sentence};
use crate::base::clock::Clock;
use crate::base::units::{Family, Time};
use crate::config::{Config, Dscp, Peer};
use crate::cooperation::channel::{self, Endpoint, Identity, Keyring, Kind, Protocol, SessionEvent};
use crate::cooperation::sites::{self as wire, SiteMessage};
use crate::engine::control::Clocks;
use crate::engine::peers::{Level, own_levels};
use crate::engine::{Engine, Event, ProbeEvent, View};
use crate::net::stamp::listener;
use crate::net::stamp::reflector::{Client, MAX_RECEIPTS, Reflector};
use crate::net::stamp::sender::Sender;

/// How often a peer hears from us. Its receipts must come well within a probe's timeout.
const TICK: Duration = Duration::from_millis(250);
/// Every so many ticks, a keepalive carries all medians.
const KEEPALIVE_TICKS: u32 = 16;
/// A clock that steps looks implausible for a moment, which is no news.
const STEADY_TICKS: u32 = 12;
/// A peer's warning is logged at most this often.
const QUIET: Duration = Duration::from_secs(60);

/// What has been said in a peer's present session.
#[derive(Default)]
struct PeerSession {
    sent_levels: Option<Vec<Level>>,
    sent_damped: Vec<Dscp>,
    /// They take effect at the next tick, however often they come.
    levels: Option<Vec<Level>>,
    damped: Vec<Dscp>,
    /// Taken in this tick. The limit leaves no room for guessing timestamps.
    receipts: usize,
}

/// What has been logged of a peer.
#[derive(Default)]
struct Logged {
    /// The word for its clock as it was logged, and as it has been for `steady_ticks`.
    clock: &'static str,
    seen_clock: &'static str,
    steady_ticks: u32,
    quiet_until: Time,
}

pub struct Peers {
    listener: Option<TcpListener>,
    reflector: Arc<Mutex<Reflector>>,
    pub sessions: Endpoint,
    /// Both by the peer's name.
    states: BTreeMap<String, PeerSession>,
    logged: BTreeMap<String, Logged>,
    due: Time,
    ticks: u32,
    clock: Clock,
}

impl Peers {
    pub fn start(config: &Config, clock: Clock) -> anyhow::Result<Self> {
        let listen = config.site.as_ref().map(|site| site.listen);
        let reflector = Arc::new(Mutex::new(reflector(config)));
        let listener = listen.map(channel::bind).transpose()?;
        if let Some(socket) = listen.map(listener::bind).transpose()? {
            let reflector = Arc::clone(&reflector);
            std::thread::spawn(move || {
                listener::serve(&socket, &reflector, clock)
                    .unwrap_or_else(|error| error!("{error:#}; peers steer by RTT"))
            });
        }
        let sessions = connect(config, listener.as_ref(), clock)?;
        Ok(Self {
            listener,
            reflector,
            sessions,
            states: BTreeMap::new(),
            logged: BTreeMap::new(),
            due: Time::ZERO,
            ticks: 0,
            clock,
        })
    }

    /// The sessions for `config`, unless the present ones will do. It changes nothing yet.
    pub fn prepare(&self, old: &Config, config: &Config) -> anyhow::Result<Option<Endpoint>> {
        let same = (&old.site, &old.peers) == (&config.site, &config.peers);
        (!same).then(|| connect(config, self.listener.as_ref(), self.clock)).transpose()
    }

    pub fn replace(&mut self, sessions: Endpoint, now: Time, engine: &mut Engine) {
        self.sessions = sessions;
        self.logged.clear();
        *self.reflector() = reflector(engine.view().config());
        for peer in std::mem::take(&mut self.states).into_keys() {
            engine.handle(now, Event::PeerLost { peer });
        }
    }

    fn reflector(&self) -> MutexGuard<'_, Reflector> {
        self.reflector.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn on_news(&mut self, now: Time, name: &str, news: SessionEvent, engine: &mut Engine, probes: &Sender) {
        let SessionEvent::Received(message) = news else {
            engine.handle(now, Event::PeerLost { peer: name.to_owned() });
            self.states.remove(name);
            if matches!(news, SessionEvent::Up) {
                self.states.insert(name.to_owned(), PeerSession::default());
            }
            return;
        };
        let Some(state) = self.states.get_mut(name) else { return };
        match SiteMessage::parse(&message) {
            None => self.sessions.refuse(name),
            Some(SiteMessage::Levels(levels)) => state.levels = Some(levels),
            Some(SiteMessage::Feedback(medians)) => {
                engine.handle(now, Event::PeerFeedback { peer: name.to_owned(), medians })
            }
            Some(SiteMessage::Receipts(mut arrived)) => {
                arrived.truncate(MAX_RECEIPTS - state.receipts);
                state.receipts += arrived.len();
                for probe in arrived.into_iter().filter_map(|sent| probes.unanswered(name, sent)) {
                    engine.handle(now, Event::Probe(ProbeEvent::Receipt(probe)));
                }
            }
            Some(SiteMessage::Warning(damped)) => {
                let quiet_until = &mut self.logged.entry(name.to_owned()).or_default().quiet_until;
                if let Some(Dscp(dscp)) = damped.iter().find(|dscp| !state.damped.contains(dscp) && now >= *quiet_until)
                {
                    *quiet_until = now + QUIET;
                    warn!(
                        peer = name,
                        dscp,
                        "peer {name} has moved its DSCP {dscp} traffic to us too often, and must leave it on a worse path for now"
                    );
                }
                state.damped = damped;
            }
        }
    }

    /// Does what is due, and tells when to return, if at all.
    pub fn step(&mut self, now: Time, engine: &mut Engine) -> Option<Time> {
        if engine.view().config().peers.is_empty() {
            return None;
        }
        if now >= self.due {
            self.due = now + TICK;
            self.ticks = self.ticks.wrapping_add(1);
            for peer in &Arc::clone(engine.view().config()).peers {
                self.exchange_with(&peer.name, now, engine);
                self.watch_clock(&peer.name, clocks(&peer.name, engine.view()));
            }
        }
        Some(self.due)
    }

    fn exchange_with(&mut self, name: &str, now: Time, engine: &mut Engine) {
        let is_keepalive = self.ticks.is_multiple_of(KEEPALIVE_TICKS);
        let medians = self.reflector().medians(now, name, is_keepalive);
        let receipts = self.reflector().take_receipts(name);
        let Some(state) = self.states.get_mut(name) else { return };
        state.receipts = 0;
        self.sessions.send(name, wire::receipts(&receipts));
        if let Some(levels) = state.levels.take() {
            engine.handle(now, Event::PeerLevels { peer: name.to_owned(), levels });
        }
        let levels = (is_keepalive || state.sent_levels.is_none()).then(|| own_levels(engine.view().config(), name));
        if let Some(levels) = levels.filter(|levels| state.sent_levels.as_ref() != Some(levels)) {
            self.sessions.send(name, [wire::levels(state.sent_levels.insert(levels))]);
        }
        let damped = engine.view().toward(name).filter(|destination| destination.is_damped(now));
        let damped = Vec::from_iter(BTreeSet::from_iter(damped.map(|destination| destination.dscp())));
        if damped != state.sent_damped {
            self.sessions.send(name, [wire::warning(&damped)]);
            state.sent_damped = damped;
        }
        self.sessions.send(name, wire::feedback(if is_keepalive { Kind::KEEPALIVE } else { Kind::FEEDBACK }, &medians));
    }

    fn watch_clock(&mut self, name: &str, clocks: Option<Clocks>) {
        let logged = self.logged.entry(name.to_owned()).or_default();
        let word = api::clock_word(clocks);
        logged.steady_ticks = if logged.seen_clock == word { logged.steady_ticks.saturating_add(1) } else { 0 };
        logged.seen_clock = word;
        // At first there is no figure yet, which is no news either.
        let patience = if logged.clock.is_empty() && clocks.is_none() { 10 * STEADY_TICKS } else { STEADY_TICKS };
        if logged.steady_ticks >= patience && logged.clock != word {
            logged.clock = word;
            let sentence = clock_sentence(clocks);
            match clocks {
                Some(Clocks::Synchronised) => info!(peer = name, clocks = word, "peer {name}: {sentence}"),
                _ => warn!(peer = name, clocks = word, "peer {name}: {sentence}"),
            }
        }
    }

    pub fn report(&self, view: View<'_>) -> Vec<api::Peer> {
        let describe = |peer: &Arc<Peer>| {
            let session = peer.address.map(|_| api::Session::of(&self.sessions, &peer.name));
            let damped = self.states.get(&peer.name).map_or(&[][..], |state| &state.damped);
            api::Peer::new(&peer.name, session, clocks(&peer.name, view), view.levels_asked_by(&peer.name), damped)
        };
        view.config().peers.iter().map(describe).collect()
    }
}

/// As the first destination sees them that is measured by STAMP.
fn clocks(peer: &str, view: View<'_>) -> Option<Clocks> {
    view.toward(peer).find_map(|destination| destination.measured().clocks())
}

fn reflector(config: &Config) -> Reflector {
    let client = |peer: &Arc<Peer>| Client {
        name: Some(peer.name.clone()),
        allow: peer.allow.clone(),
        key: peer.stamp_key().cloned(),
    };
    Reflector::new(config.peers.iter().filter(|peer| peer.address.is_some()).map(client).collect())
}

/// Of two sites, the one whose name sorts first calls the other.
fn connect(config: &Config, listener: Option<&TcpListener>, clock: Clock) -> anyhow::Result<Endpoint> {
    let sessions = Endpoint::new("peer", clock);
    let mut keyring = Keyring::new();
    let Some((site, listener)) = config.site.as_ref().zip(listener) else { return Ok(sessions) };
    let own = Identity::of_site(config, Protocol::Sites, &site.name);
    for peer in &config.peers {
        let Some((address, key)) = peer.address.zip(peer.key.as_ref().map(|file| file.key().clone())) else { continue };
        if site.name < peer.name {
            // From a link's address, the session would share that link's troubles wherever we steer.
            let listen = Some(site.listen.ip()).filter(|listen| !listen.is_unspecified());
            let from = Family::of(address.ip()).pick(&[listen.as_slice(), &config.probe.source].concat());
            sessions.call(&peer.name, from, address, own.clone(), key);
        } else {
            keyring.insert(peer.name.clone(), key);
        }
    }
    sessions.listen(listener, own, keyring)?;
    Ok(sessions)
}
