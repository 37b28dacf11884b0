//! The loop's side of cooperation with other sites: their sessions, and our reflector.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tracing::{info, warn};

use crate::api::peers::{self as cooperation, clock_sentence};
use crate::base::clock::Clock;
use crate::base::units::{Family, Time};
use crate::config::{Config, Dscp, Peer};
use crate::cooperation::channel::{self, Endpoint, Identity, Keyring, Kind, News, Protocol};
use crate::cooperation::sites::{self as wire, Said};
use crate::engine::control::Clocks;
use crate::engine::peers::Level;
use crate::engine::steer::Engine;
use crate::net::stamp::listener;
use crate::net::stamp::reflector::{Client, MAX_RECEIPTS, Reflector};
use crate::net::stamp::sender::Sender;

const TICK: Duration = Duration::from_millis(250);
/// Every so many ticks, a keepalive carries all medians.
const KEEPALIVE_TICKS: u32 = 16;
/// A clock that steps looks implausible for a moment, which is no news.
const STEADY_TICKS: u32 = 12;
const QUIET: Duration = Duration::from_secs(60);

/// What has been said in a peer's present session.
#[derive(Default)]
struct Talk {
    told_levels: Option<Vec<Level>>,
    told_damped: Vec<Dscp>,
    /// They take effect at the next tick, however often they come.
    levels: Option<Vec<Level>>,
    damped: Vec<Dscp>,
    /// Taken in this tick. The limit leaves no room for guessing timestamps.
    receipts: usize,
}

/// What has been logged of a peer.
#[derive(Default)]
struct Notice {
    /// The word for its clock: as logged, as last seen, and for how many ticks.
    clocks: (&'static str, &'static str, u32),
    quiet_until: Time,
}

pub struct Peers {
    listener: Option<TcpListener>,
    reflector: Arc<Mutex<Reflector>>,
    pub sessions: Endpoint,
    /// Both by the peer's name.
    talks: BTreeMap<String, Talk>,
    notices: BTreeMap<String, Notice>,
    due: Time,
    ticks: u32,
    clock: Clock,
}

impl Peers {
    pub fn start(config: &Config, clock: Clock) -> anyhow::Result<Self> {
        let (listen, reflector) =
            (config.site.as_ref().map(|site| site.listen), Arc::new(Mutex::new(reflector(config))));
        let listener = listen.map(channel::bind).transpose()?;
        if let Some(socket) = listen.map(listener::bind).transpose()? {
            let reflector = Arc::clone(&reflector);
            std::thread::spawn(move || {
                listener::serve(&socket, &reflector, clock)
                    .unwrap_or_else(|error| warn!("{error:#}; peers steer by RTT"))
            });
        }
        let sessions = connect(config, listener.as_ref(), clock)?;
        let (talks, notices) = Default::default();
        Ok(Self { listener, reflector, sessions, talks, notices, due: Time::ZERO, ticks: 0, clock })
    }

    /// The sessions for `config`, unless the present ones will do. It changes nothing yet.
    pub fn prepare(&self, old: &Config, config: &Config) -> anyhow::Result<Option<Endpoint>> {
        let same = (&old.site, &old.peers) == (&config.site, &config.peers);
        (!same).then(|| connect(config, self.listener.as_ref(), self.clock)).transpose()
    }

    pub fn replace(&mut self, sessions: Endpoint, now: Time, engine: &mut Engine) {
        (self.sessions, self.notices) = (sessions, BTreeMap::new());
        *self.reflector() = reflector(&engine.config);
        std::mem::take(&mut self.talks).keys().for_each(|name| engine.forget_peer(now, name));
    }

    fn reflector(&self) -> MutexGuard<'_, Reflector> {
        self.reflector.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn on_news(&mut self, now: Time, name: &str, news: News, engine: &mut Engine, probes: &Sender) {
        let News::Received(message) = news else {
            engine.forget_peer(now, name);
            self.talks.remove(name);
            return self.talks.extend(matches!(news, News::Up).then(|| (name.to_owned(), Talk::default())));
        };
        let Some(talk) = self.talks.get_mut(name) else { return };
        match Said::parse(&message) {
            None => self.sessions.refuse(name),
            Some(Said::Levels(levels)) => talk.levels = Some(levels),
            Some(Said::Feedback(medians)) => {
                medians.into_iter().for_each(|(stream, median)| engine.set_reported(name, stream, median))
            }
            Some(Said::Receipts(mut arrived)) => {
                arrived.truncate(MAX_RECEIPTS - talk.receipts);
                talk.receipts += arrived.len();
                let unanswered = arrived.into_iter().filter_map(|sent| probes.unanswered(name, sent));
                unanswered.for_each(|probe| engine.controller.on_receipt(now, probe));
            }
            Some(Said::Warning(damped)) => {
                let quiet_until = &mut self.notices.entry(name.to_owned()).or_default().quiet_until;
                if let Some(Dscp(dscp)) = damped.iter().find(|dscp| !talk.damped.contains(dscp) && now >= *quiet_until)
                {
                    *quiet_until = now + QUIET;
                    warn!(
                        peer = name,
                        dscp,
                        "peer {name} has moved its DSCP {dscp} traffic to us too often, and must leave it on a worse path for now"
                    );
                }
                talk.damped = damped;
            }
        }
    }

    /// Does what is due, and tells when to return, if at all.
    pub fn step(&mut self, now: Time, engine: &mut Engine) -> Option<Time> {
        if engine.config.peers.is_empty() {
            return None;
        }
        if now >= self.due {
            (self.due, self.ticks) = (now + TICK, self.ticks.wrapping_add(1));
            for peer in &Arc::clone(&engine.config).peers {
                self.talk_to(&peer.name, now, engine);
                self.watch_clock(&peer.name, clocks(&peer.name, engine));
            }
        }
        Some(self.due)
    }

    fn talk_to(&mut self, name: &str, now: Time, engine: &mut Engine) {
        let is_keepalive = self.ticks.is_multiple_of(KEEPALIVE_TICKS);
        let medians = self.reflector().medians(now, name, is_keepalive);
        let receipts = self.reflector().take_receipts(name);
        let Some(talk) = self.talks.get_mut(name) else { return };
        talk.receipts = 0;
        self.sessions.send(name, wire::receipts(&receipts));
        if let Some(levels) = talk.levels.take() {
            engine.set_levels(now, name, levels);
        }
        let levels = (is_keepalive || talk.told_levels.is_none()).then(|| engine.own_levels(name));
        if let Some(levels) = levels.filter(|levels| talk.told_levels.as_ref() != Some(levels)) {
            self.sessions.send(name, [wire::levels(talk.told_levels.insert(levels))]);
        }
        let damped = engine.toward(name).filter(|id| engine.controller.is_damped(now, *id));
        let damped = Vec::from_iter(BTreeSet::from_iter(damped.map(|id| engine.dscp_of(id))));
        if damped != talk.told_damped {
            self.sessions.send(name, [wire::warning(&damped)]);
            talk.told_damped = damped;
        }
        self.sessions.send(name, wire::feedback(if is_keepalive { Kind::KEEPALIVE } else { Kind::FEEDBACK }, &medians));
    }

    fn watch_clock(&mut self, name: &str, clocks: Option<Clocks>) {
        let (logged, seen, ticks) = &mut self.notices.entry(name.to_owned()).or_default().clocks;
        let word = cooperation::clock_word(clocks);
        *ticks = if std::mem::replace(seen, word) == word { ticks.saturating_add(1) } else { 0 };
        // At first there is no figure yet, which is no news either.
        let patience = if logged.is_empty() && clocks.is_none() { 10 * STEADY_TICKS } else { STEADY_TICKS };
        if *ticks >= patience && std::mem::replace(logged, word) != word {
            let sentence = clock_sentence(clocks);
            match clocks {
                Some(Clocks::Synchronised) => info!(peer = name, clocks = word, "peer {name}: {sentence}"),
                _ => warn!(peer = name, clocks = word, "peer {name}: {sentence}"),
            }
        }
    }

    pub fn report(&self, engine: &Engine) -> Vec<cooperation::Peer> {
        let describe = |peer: &Arc<Peer>| {
            let session = peer.address.map(|_| cooperation::Session::of(&self.sessions, &peer.name));
            let damped = self.talks.get(&peer.name).map_or(&[][..], |talk| &talk.damped);
            cooperation::Peer::new(
                &peer.name,
                session,
                clocks(&peer.name, engine),
                engine.levels_of(&peer.name),
                damped,
            )
        };
        engine.config.peers.iter().map(describe).collect()
    }
}

/// As the first destination sees them that is measured by STAMP.
fn clocks(peer: &str, engine: &Engine) -> Option<Clocks> {
    engine.toward(peer).find_map(|id| engine.controller.destination(id).clocks())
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
    let (sessions, mut keyring) = (Endpoint::new("peer", clock), Keyring::new());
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
