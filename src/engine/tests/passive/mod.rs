//! Evidence from traffic, with TCP connections that exist only as what the capture would report of them.

mod reacting;
mod trials;

use std::net::Ipv4Addr;

use rand::RngExt;

use super::*;
use crate::config::Dscp;
use crate::engine::passive::observation::{FlowId, Observation, REPORT_INTERVAL, RttSamples, Seen, Stall};
use crate::engine::passive::{Conclusion, Outcome};

const WATCHING: &str = "[passive]\n";
const TRYING: &str = "[passive]\ntrials = true\n";
/// Each connection sends one segment a tick.
const TICK: Duration = Duration::from_millis(50);
/// Linux waits this much longer than the RTT before it sends data again.
const MIN_TIMEOUT: Duration = Duration::from_millis(200);
const SYN_TIMEOUT: Duration = Duration::from_secs(1);
/// A client gives up on an attempt or a stalled connection after this long.
const PATIENCE: Duration = Duration::from_secs(3);

/// What a link does to TCP alone.
#[derive(Clone, Copy, Default)]
struct Treatment {
    rtt: Duration,
    /// The share of connections that get nothing through.
    dead: f64,
    loss: f64,
}

/// Opens one connection after another to its host.
#[derive(Clone, Copy)]
struct Client {
    host: Ipv4Addr,
    /// What the host does to connections by link a, in place of the link.
    tampering: Option<Treatment>,
    /// The host answers by no link.
    is_absent: bool,
    /// The kernel can put its connections on trial.
    is_markable: bool,
    next_start: Time,
    connection: Option<Connection>,
}

#[derive(Clone, Copy)]
struct Connection {
    id: FlowId,
    tried_on: Option<LinkId>,
    /// From 0 to 1. It is dead on a link whose `dead` is higher.
    luck: f64,
    is_open: bool,
    segments_left: u32,
    waiting_since: Option<Time>,
    repeats: u32,
    unreported: Seen,
    reported_at: Time,
}

struct World {
    site: Site,
    links: [Treatment; 2],
    clients: Vec<Client>,
    /// The length of each connection, in segments.
    lengths: std::ops::Range<u32>,
    random: Random,
    opened: u32,
    opened_on_trial: u32,
}

impl World {
    /// BGP prefers a. Probes and traffic take 20 ms by it, and 25 ms by b.
    fn new(more: &str, clients: u8, seed: u64) -> Self {
        let mut world = Self {
            site: Site::new("", more),
            links: Default::default(),
            clients: Vec::new(),
            lengths: 30..70,
            random: Random::seed_from_u64(seed),
            opened: 0,
            opened_on_trial: 0,
        };
        world.set_rtts([20, 25]);
        world.site.watch(follows_overrides, "203.0.113.1");
        world.site.learn_both(PREFIX);
        world.add_clients(1..=clients, |_| {});
        world
    }

    /// No probe is answered. Traffic takes 80 ms by a, and 20 ms by b.
    fn silent(more: &str, seed: u64) -> Self {
        let mut world = Self::new(more, 30, seed);
        world.set_rtts([80, 20]);
        world.site.rtts = [DEAD; 3];
        world.site.replies.clear();
        world
    }

    fn set_rtts(&mut self, rtts: [u64; 2]) {
        for (link, rtt) in rtts.into_iter().enumerate() {
            self.site.rtts[link] = rtt;
            self.links[link].rtt = Duration::from_millis(rtt);
        }
    }

    fn add_clients(&mut self, hosts: impl IntoIterator<Item = u8>, change: impl Fn(&mut Client)) {
        for last in hosts {
            let host = Ipv4Addr::new(198, 18, 1, last);
            let next_start = self.site.now + Duration::from_millis(self.random.random_range(0..300));
            let mut client =
                Client { host, tampering: None, is_absent: false, is_markable: true, next_start, connection: None };
            change(&mut client);
            self.clients.push(client);
        }
    }

    fn exit(&self) -> LinkId {
        self.site.steered_to(PREFIX.parse().unwrap()).unwrap_or(A)
    }

    fn destination(&self) -> DestinationView<'_> {
        self.site.engine.view().destination(FIRST)
    }

    fn is_trying(&self) -> bool {
        self.site.trial_routes.iter().any(|route| route.one_in.is_some())
    }

    fn conclusions(&self) -> Vec<Conclusion> {
        let ended = self.site.notices.iter().filter_map(|notice| match notice {
            Notice::TrialEnded(_, conclusion) => Some(**conclusion),
            _ => None,
        });
        ended.collect()
    }

    fn outcomes(&self) -> Vec<Outcome> {
        self.conclusions().iter().map(|conclusion| conclusion.finding.outcome).collect()
    }

    fn run(&mut self, seconds: u64) {
        self.time_until(seconds, |_| false);
    }

    /// `None` if it does not hold within so many seconds.
    fn time_until(&mut self, seconds: u64, holds: impl Fn(&Self) -> bool) -> Option<Duration> {
        let start = self.site.now;
        while self.site.now - start < Duration::from_secs(seconds) {
            if holds(self) {
                return Some(self.site.now - start);
            }
            self.site.run_for(TICK);
            let mut clients = std::mem::take(&mut self.clients);
            let observations = clients.iter_mut().filter_map(|client| self.step(client)).collect();
            self.clients = clients;
            self.site.give(Event::Observed(observations));
        }
        None
    }

    fn open(&mut self, client: &Client) -> Connection {
        let trial = self.site.trial_routes.iter().find_map(|route| Some((route.link, route.one_in?)));
        let picked = trial.filter(|(_, one_in)| client.is_markable && self.random.random_ratio(1, *one_in));
        self.opened += 1;
        self.opened_on_trial += u32::from(picked.is_some());
        Connection {
            id: FlowId(self.opened.into()),
            tried_on: picked.map(|(link, _)| link),
            luck: self.random.random(),
            is_open: false,
            segments_left: self.random.random_range(self.lengths.clone()),
            waiting_since: None,
            repeats: 0,
            unreported: Seen { attempted: true, ..Seen::default() },
            reported_at: self.site.now,
        }
    }

    fn step(&mut self, client: &mut Client) -> Option<Observation> {
        let now = self.site.now;
        if now < client.next_start {
            return None;
        }
        let mut connection = client.connection.take().unwrap_or_else(|| self.open(client));
        let waited = now - connection.waiting_since.unwrap_or(now);
        let repeats_syn = !connection.is_open && waited >= SYN_TIMEOUT * (connection.repeats + 1);
        connection
            .tried_on
            .take_if(|link| repeats_syn || self.site.trial_routes.iter().all(|route| route.link != *link));
        let link = connection.tried_on.unwrap_or(self.exit());
        let treatment = client.tampering.filter(|_| link == A).unwrap_or(self.links[link.index()]);

        let seen = &mut connection.unreported;
        seen.repeated_attempts += u32::from(repeats_syn);
        connection.repeats += u32::from(repeats_syn);
        if client.is_absent || connection.luck < treatment.dead {
            connection.waiting_since.get_or_insert(now);
            if connection.is_open && waited >= (treatment.rtt + MIN_TIMEOUT) * ((2 << connection.repeats) - 1) {
                connection.repeats += 1;
                seen.stall = Some(Stall { repeats: connection.repeats, waited });
            }
        } else {
            let rtt = treatment.rtt + Duration::from_micros(self.random.random_range(0..2_000));
            let resent = u32::from(connection.is_open && self.random.random_bool(treatment.loss));
            seen.rtt = Some(RttSamples { count: 1, min: rtt, mean: rtt });
            seen.answered |= !connection.is_open;
            seen.progressed |= connection.is_open;
            seen.sent += u32::from(connection.is_open) + resent;
            seen.resent += resent;
            connection.is_open = true;
            connection.segments_left -= 1;
            connection.waiting_since = None;
            connection.repeats = 0;
        }

        let is_over = connection.segments_left == 0 || waited >= PATIENCE;
        let is_urgent = repeats_syn || seen.stall.is_some();
        let is_due = is_urgent || is_over || now - connection.reported_at >= REPORT_INTERVAL;
        let seen = if is_due { std::mem::take(seen) } else { Seen::default() };
        if is_due {
            connection.reported_at = now;
        }
        if is_over {
            client.next_start = now + Duration::from_millis(self.random.random_range(0..300));
        } else {
            client.connection = Some(connection);
        }
        (seen != Seen::default()).then(|| observation(now, client.host, link, connection.id, seen))
    }
}

fn observation(at: Time, host: Ipv4Addr, link: LinkId, flow: FlowId, seen: Seen) -> Observation {
    Observation { at, host: host.into(), link, flow, dscp: Dscp(0), sees_replies: true, seen }
}

/// The median and the longest of what `time` gives for so many seeds.
fn over_seeds(what: &str, seeds: u64, time: impl Fn(u64) -> Option<Duration>) -> (Duration, Duration) {
    let mut times: Vec<Duration> =
        (0..seeds).map(|seed| time(seed).unwrap_or_else(|| panic!("not with seed {seed}"))).collect();
    times.sort();
    let (median, longest) = (times[times.len() / 2], times[times.len() - 1]);
    println!("{what}: a median of {median:?}, at worst {longest:?}, in {seeds} runs");
    (median, longest)
}
