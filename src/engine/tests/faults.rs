//! Random schedules of faults, with the safety rules checked after every step against what the
//! routers and the network really did. `ROUTEPILOT_SCHEDULES=10000` runs more than the usual few.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::base::units::PerFamily;
use crate::engine::inbound::tests::{origin, touches, withheld_by};
use crate::engine::inbound::{InboundEvent, InboundNotice};

const PREFIXES: [&str; 3] = [PREFIX, "198.18.2.0/24", "198.18.3.0/24"];
const LINKS: usize = 3;
const MAX_OVERRIDES: usize = 2;
const CHANGE_RATE: usize = 2;
const PROBE_RATE: usize = 40;
/// The policy's `stale-after`, and the two slots that may pass before it is next looked at.
const STALE: Duration = Duration::from_secs(14);
const OWN: &str = "203.0.113.0/24";
const CHANGES_AN_HOUR: usize = 8;
/// How long a reply proves a link, the benefit of the doubt, and a second for a reply under way.
const PROOF: Duration = Duration::from_secs(16 + 10 + 1);

struct World {
    site: Site,
    random: Random,
    enforcing: bool,
    switch: &'static str,
    /// By router: what it has agreed, while its session is up.
    sessions: [Option<Capabilities>; 2],
    /// By prefix and link. Link c is on the second router.
    offered: BTreeMap<(IpNet, usize), Attributes>,
    /// The inbound faults have a generator of their own, so that each seed keeps its other faults.
    inbound_random: Random,
    /// By router: whether it originates the site's prefix.
    originates: [bool; 2],
    /// By link: when it last carried packets, and whether it has a carrier.
    last_alive: [Time; LINKS],
    has_carrier: [bool; LINKS],
}

fn router_of(link: usize) -> RouterId {
    RouterId(u8::from(link == 2))
}

fn gateway(link: usize) -> String {
    format!("100.64.{}.1", link + 1)
}

fn config(enforcing: bool, switch: &str) -> String {
    let destinations: String = PREFIXES[1..]
        .iter()
        .map(|p| format!("[[destination]]\nprefix = \"{p}\"\ntargets = \"{}\"\n", p.replace("0/24", "1")))
        .collect();
    let text = format!(
        "mode = \"{}\"\n{MINIMAL}{destinations}[[link]]\nname = \"c\"\ninterface = \"wan-c\"\ngateway = \"100.64.3.1\"\n\
         [[bgp.router]]\naddress = \"203.0.113.9\"\n[probe]\nmax-rate = {PROBE_RATE}\n\
         [policy.default]\nswitch = \"{switch}\"\nslot = \"2s\"\nprobes-per-slot = 4\nstale-after = \"10s\"\nhold-time = \"2s\"\nrecovery-time = \"2s\"\n\
         [inbound]\nprefixes = \"{OWN}\"\ndrain-time = \"3s\"\nmax-changes-per-hour = {CHANGES_AN_HOUR}\nmax-changes-per-day = 48",
        if enforcing { "enforce" } else { "observe" }
    );
    let caps = format!("[bgp]\nmax-overrides = {MAX_OVERRIDES}\nmax-change-rate = {CHANGE_RATE}");
    text.replace("[bgp]", &caps).replace("gateway", "capacity = \"1Gbit/s\"\ngateway")
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let switch = *["choose-best", "choose-good", "choose-best-choose-good", "sociable", "cumulative"]
            .choose(&mut random)
            .unwrap();
        let mut site = Site::of(&config(true, switch));
        site.connect(RouterId(1), ADD_PATH);
        let mut world = Self {
            site,
            random,
            enforcing: true,
            switch,
            sessions: [Some(ADD_PATH); 2],
            offered: BTreeMap::new(),
            inbound_random: Random::seed_from_u64(!seed),
            originates: [false; 2],
            last_alive: [Time::ZERO; LINKS],
            has_carrier: [true; LINKS],
        };
        world.set_origin(ROUTER, true);
        world.set_origin(RouterId(1), true);
        for n in 0..9 {
            world.offer(PREFIXES[n / LINKS], n % LINKS, 100);
        }
        world
    }

    fn offer(&mut self, prefix: &str, link: usize, local_pref: u32) {
        if self.sessions[router_of(link).index()].is_some() {
            let length = self.random.random_range(1..=3);
            let path = with_local_pref(local_pref, path(&gateway(link), &vec![65_001 + link as u32; length], &[]));
            self.offered.insert((prefix.parse().unwrap(), link), path.clone());
            self.site.learn_from(router_of(link), prefix, path);
        }
    }

    fn set_origin(&mut self, router: RouterId, is_present: bool) {
        if self.sessions[router.index()].is_none() {
            return;
        }
        self.originates[router.index()] = is_present;
        if is_present {
            self.site.learn_from(router, OWN, origin(self.site.engine.view().config(), 200, &[]));
        } else {
            let withdrawn = vec![nlri(OWN, "192.0.0.8")];
            self.site.event(router, RouterEvent::Update(Update { withdrawn, ..Update::default() }));
        }
    }

    fn strike_inbound(&mut self) {
        let link = self.inbound_random.random_range(0..LINKS);
        let flip = self.inbound_random.random_bool(0.4);
        let links: LinkSet = LinkId::all(LINKS).filter(|_| self.inbound_random.random_bool(0.3)).collect();
        match self.inbound_random.random_range(0..10) {
            0 => self.set_origin(router_of(link), !flip),
            1 | 2 => self.set_origin(router_of(link), true),
            3 => self.site.give(Event::Inbound(InboundEvent::Drained(links))),
            _ => {}
        }
    }

    fn note_living_links(&mut self) {
        for link in (0..LINKS).filter(|link| self.site.rtts[*link] != DEAD) {
            self.last_alive[link] = self.site.now;
        }
    }

    fn strike(&mut self) {
        let (prefix, link) = (*PREFIXES.choose(&mut self.random).unwrap(), self.random.random_range(0..LINKS));
        let (router, now, id, flip) =
            (router_of(link), self.site.now, LinkId(link as u8), self.random.random_bool(0.4));
        match self.random.random_range(0..20) {
            0..4 => self.offer(prefix, link, 100),
            4 => self.offer(prefix, link, if flip { 250 } else { 400 }),
            5 | 6 => {
                self.offered.remove(&(prefix.parse().unwrap(), link));
                self.site.event(
                    router,
                    RouterEvent::Update(Update { withdrawn: vec![nlri(prefix, &gateway(link))], ..Update::default() }),
                );
            }
            7..11 => self.site.rtts[link] = *[10, 40, 90, 350, DEAD].choose(&mut self.random).unwrap(),
            11 => self.site.rtts = [if flip { DEAD } else { 40 }; LINKS],
            12 => {
                self.has_carrier[link] = !flip;
                self.site.give(Event::Carrier { link: id, is_present: !flip });
            }
            13 => {
                self.offered.retain(|(_, link), _| router_of(*link) != router);
                self.originates[router.index()] = false;
                self.site.disconnect(router);
                let both_ways = Capabilities { sends_paths: PerFamily([true; 2]), ..ADD_PATH };
                self.sessions[router.index()] = *[None, Some(PLAIN), Some(ADD_PATH), Some(both_ways), Some(both_ways)]
                    .choose(&mut self.random)
                    .unwrap();
                if let Some(agreed) = self.sessions[router.index()] {
                    self.site.connect(router, agreed);
                }
                for n in (0..9).filter(|n| router_of(n % LINKS) == router) {
                    self.offer(PREFIXES[n / LINKS], n % LINKS, 100);
                }
            }
            14 => self.site.now = now + Duration::from_secs(self.random.random_range(1..20)),
            15 => self.site.give(Event::Pins(flip.then(|| (prefix.parse().unwrap(), id)).into_iter().collect())),
            16 => self.site.give(Event::Drained(flip.then_some(id).into_iter().collect())),
            17 => {
                self.enforcing = !self.enforcing || !flip;
                self.site.give(Event::Reload(Arc::new(parse(config(self.enforcing, self.switch)).unwrap())));
            }
            _ => {
                let destination = self.site.engine.view().find(prefix.parse().unwrap()).unwrap().id;
                self.site.balance(destination, [(id, BitRate(self.random.random_range(0.0..1e9)))]);
            }
        }
    }

    /// `settled`: the engine has just had time to look at the clock.
    fn check(&self, settled: bool) -> Result<(), &'static str> {
        let rule = |holds: bool, name| if holds { Ok(()) } else { Err(name) };
        let site = &self.site;
        for ((router, prefix), held) in site.announced.iter().chain(&site.backups) {
            let link =
                (0..LINKS).find(|link| gateway(*link) == held.next_hop.to_string()).ok_or("2: no link's next hop")?;
            let paths = || self.offered.iter().filter(|((other, _), _)| other == prefix);
            let sees_all = |router: RouterId| {
                self.sessions[router.index()].is_some_and(|agreed| agreed.receives_paths[Family::V4])
            };
            rule(held.has_large_community(marker(65_000)), "1: no marker")?;
            rule(
                self.offered.get(&(*prefix, link)).is_some_and(|path| path.as_path().eq(held.as_path())),
                "2: not offered",
            )?;
            rule(
                held.local_pref <= 299 && paths().all(|(_, path)| path.local_pref < held.local_pref),
                "3: the operator's policy",
            )?;
            rule(sees_all(*router), "5: no full view")?;
            rule(self.enforcing, "10: observe mode")?;

            let entry = site.engine.view().find(*prefix).ok_or("no destination")?;
            let (waits, is_primary) =
                (entry.obstacle() == Some(Obstacle::ChangeCap), site.announced.get(&(*router, *prefix)) == Some(held));
            let standing = |path: &Attributes| (std::cmp::Reverse(path.local_pref), path.as_path().count());
            let own = standing(&self.offered[&(*prefix, link)]);
            let bgps_choice = paths().all(|((_, other), path)| *other == link || standing(path) > own);
            let has_backup = site.backups.keys().any(|(_, other)| other == prefix);
            rule(!(is_primary && bgps_choice) || has_backup || waits, "4: BGP chooses it already")?;
            let heard = site.heard.get(prefix).is_some_and(|heard| site.now - *heard <= STALE + Duration::from_secs(3));
            rule(heard || waits || !settled, "7: stale")?;
        }
        for ((router, prefix), signal) in &site.signals {
            let is_whole = |router: RouterId| {
                self.originates[router.index()]
                    && self.sessions[router.index()].is_some_and(|agreed| agreed.receives_paths[Family::V4])
            };
            let is_refuge = |link: usize| {
                let carries = is_whole(router_of(link)) && self.offered.keys().any(|(_, other)| *other == link);
                let works = self.has_carrier[link] && (!settled || site.now - self.last_alive[link] <= PROOF);
                carries && works && !touches(signal, &site.engine.view().config().links[link])
            };
            rule(prefix.to_string() == OWN, "14: not a listed prefix")?;
            rule(is_whole(*router), "14: not originated")?;
            rule((0..LINKS).any(is_refuge), "14: no provider is left")?;
            rule(self.enforcing, "10: a signal in observe mode")?;
        }
        let first = site.announced.keys().filter(|(router, _)| *router == ROUTER).count();
        rule(first <= MAX_OVERRIDES && site.announced.len() - first <= MAX_OVERRIDES, "9: too many overrides")
    }

    /// The rules that concern a whole run.
    fn check_history(&self) -> Result<(), &'static str> {
        let within_cap =
            |times: &[Time], cap: usize| times.windows(cap + 1).all(|run| run[cap] - run[0] >= Duration::from_secs(1));
        let unfounded = self.site.notices.iter().any(|output| match output {
            Notice::Moved(moved, _) => {
                let by_choice =
                    !matches!(moved.reason.code(), "stale" | "route-withdrawn" | "carrier-lost" | "path-down");
                by_choice && moved.to_quality.is_none()
            }
            _ => false,
        });
        let is_new_step = |notice: &&Notice| match notice {
            Notice::Inbound(news) => {
                matches!(**news, InboundNotice::Changed(change) if change.step.is_some() && change.link == A)
            }
            _ => false,
        };
        if self.site.notices.iter().filter(is_new_step).count() > CHANGES_AN_HOUR {
            return Err("9: too many changes of announcements");
        }
        match (within_cap(&self.site.probes, PROBE_RATE), within_cap(&self.site.new_overrides, CHANGE_RATE), unfounded)
        {
            (false, ..) => Err("9: too many probes"),
            (_, false, _) => Err("9: too many changes"),
            (.., true) => Err("7: a move without evidence"),
            _ => Ok(()),
        }
    }
}

#[test]
fn no_schedule_of_faults_breaks_a_safety_rule() {
    let schedules = std::env::var("ROUTEPILOT_SCHEDULES").map_or(40, |count| count.parse().unwrap());
    let (mut overrides, mut with_backups) = (0, 0);
    let mut withheld = 0;
    // In seed 379, BGP leaves a pinned link whose measurements have gone stale.
    for seed in (0..schedules).chain([379]) {
        let mut world = World::new(seed);
        for step in 0..60 {
            world.note_living_links();
            world.strike();
            world.strike_inbound();
            assert_eq!(world.check(false), Ok(()), "seed {seed}, step {step}");
            let seconds = *[0, 0, 1, 1, 2, 4, 9].choose(&mut world.random).unwrap();
            world.site.run(seconds);
            world.note_living_links();
            assert_eq!(world.check(seconds > 0), Ok(()), "seed {seed}, step {step}");
            with_backups += world.site.backups.len();
            let config = world.site.engine.view().config();
            withheld +=
                world.site.signals.values().filter(|signal| !withheld_by(signal, config).is_empty()).count() as u64;
        }
        assert_eq!(world.check_history(), Ok(()), "seed {seed}");
        overrides += world.site.new_overrides.len() as u64;
    }
    assert!(
        overrides > 5 * schedules && with_backups > 0 && withheld > schedules,
        "the schedules must exercise the rules: {overrides}, {with_backups}, {withheld}"
    );
}
