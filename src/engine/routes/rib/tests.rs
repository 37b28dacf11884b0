use std::collections::{BTreeMap, BTreeSet, HashSet};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::table::MAX_PATHS_PER_PREFIX;
use super::*;

const FIRST: RouterId = RouterId(0);
const SECOND: RouterId = RouterId(1);

fn attributes(number: u32) -> Attributes {
    Attributes::local([100, 64, 1, 1].into(), number)
}

fn host(number: u32) -> Nlri {
    Nlri { prefix: IpAddr::from(number.to_be_bytes()).into(), path_id: 0 }
}

/// Gives the router `count` paths, each with its own attributes.
fn fill(rib: &mut Rib, router: RouterId, first_set: u32, count: usize) {
    for number in 0..count as u32 {
        rib.insert(router, &[host(number)], attributes(first_set + number));
    }
}

#[test]
fn shares_equal_attributes_across_updates_and_routers() {
    let mut rib = Rib::new(2);
    rib.insert(FIRST, &[host(1)], attributes(7));
    rib.insert(SECOND, &[host(2)], attributes(7));
    assert!(Arc::ptr_eq(&rib.exact(host(1).prefix)[0].attributes, &rib.exact(host(2).prefix)[0].attributes));
}

#[test]
fn frees_a_set_once_its_last_route_and_its_last_holder_are_gone() {
    let mut rib = Rib::new(1);
    rib.insert(FIRST, &[host(1), host(2)], attributes(7));
    let held = rib.exact(host(1).prefix).remove(0).attributes;
    let watched = Arc::downgrade(&held);
    rib.remove(FIRST, host(1));
    assert_eq!(watched.strong_count(), 2);
    rib.insert(FIRST, &[host(2)], attributes(8));
    assert_eq!(*held, attributes(7));
    drop(held);
    assert_eq!(watched.strong_count(), 0);
}

#[test]
fn ignores_paths_beyond_the_limit_and_keeps_no_set_for_them() {
    let mut rib = Rib::new(1);
    for path_id in 0..MAX_PATHS_PER_PREFIX as u32 + 5 {
        rib.insert(FIRST, &[Nlri { path_id, ..host(1) }], attributes(path_id));
    }
    assert_eq!(rib.size(FIRST), Size { prefixes: 1, paths: MAX_PATHS_PER_PREFIX });
    assert_eq!(rib.sets.count(), MAX_PATHS_PER_PREFIX);
    rib.insert(FIRST, &[host(1)], attributes(999));
    assert_eq!(*rib.exact(host(1).prefix)[0].attributes, attributes(999));
}

#[test]
fn hides_a_forgotten_table_at_once_and_frees_it_in_slices() {
    let mut rib = Rib::new(1);
    fill(&mut rib, FIRST, 0, 2 * SWEEP_PATHS + 1);
    rib.forget(FIRST);
    assert_eq!(rib.size(FIRST), Size::default());
    assert_eq!(rib.within("0.0.0.0/0".parse().unwrap()).next(), None);
    for left in [SWEEP_PATHS + 1, 1] {
        assert!(rib.sweep());
        assert_eq!(rib.sets.count(), left);
    }
    assert!(!rib.sweep());
    assert_eq!(rib.sets.count(), 0);
}

#[test]
fn a_flapping_session_piles_up_nothing_even_without_sweeps() {
    let mut rib = Rib::new(1);
    for session in 0..20 {
        fill(&mut rib, FIRST, session * 100, 100);
        rib.forget(FIRST);
        assert_eq!(rib.sets.count(), 100);
        assert_eq!(rib.retired.len(), 1);
    }
}

/// The same routes in a plain map, searched from end to end.
#[derive(Default)]
struct Model(BTreeMap<IpNet, Vec<Route>>);

impl Model {
    fn insert(&mut self, router: RouterId, nlri: Nlri, attributes: Attributes) {
        let route = Route { router, path_id: nlri.path_id, attributes: Arc::new(attributes) };
        let routes = self.0.entry(nlri.prefix).or_default();
        match routes.iter_mut().find(|known| known.router == router && known.path_id == nlri.path_id) {
            Some(known) => *known = route,
            None => routes.push(route),
        }
        routes.sort_by_key(|route| route.router);
    }

    fn remove(&mut self, matches: impl Fn(IpNet, &Route) -> bool) {
        for (prefix, routes) in &mut self.0 {
            routes.retain(|route| !matches(*prefix, route));
        }
        self.0.retain(|_, routes| !routes.is_empty());
    }

    fn covering(&self, prefix: IpNet) -> Vec<(IpNet, Vec<Route>)> {
        self.0.clone().into_iter().rev().filter(|(outer, _)| outer.contains(&prefix)).collect()
    }

    fn size(&self, router: RouterId) -> Size {
        let mut prefixes: Vec<&IpNet> = Vec::new();
        for (prefix, routes) in &self.0 {
            prefixes.extend(routes.iter().filter(|route| route.router == router).map(|_| prefix));
        }
        Size { paths: prefixes.len(), prefixes: BTreeSet::from_iter(prefixes).len() }
    }

    fn set_count(&self) -> usize {
        self.0.values().flatten().map(|route| &route.attributes).collect::<HashSet<_>>().len()
    }
}

/// From so few that they often meet and nest.
fn random_nlri(random: &mut Xoshiro256PlusPlus) -> Nlri {
    let first = (random.random_range(0..8) << 5) | random.random_range(0..2_u8);
    let address = if random.random() {
        IpAddr::from([first, 0, 0, 0])
    } else {
        IpAddr::from([u16::from(first) << 8, 0, 0, 0, 0, 0, 0, 0])
    };
    let length = [0, 1, 2, 3, 8, 32][random.random_range(0..6)];
    Nlri { prefix: IpNet::new(address, length).unwrap().trunc(), path_id: random.random_range(0..4) }
}

#[test]
fn agrees_with_a_plain_map_and_keeps_no_set_beyond_its_routes() {
    for seed in 0..20 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut rib = Rib::new(3);
        let mut model = Model::default();
        for _ in 0..600 {
            let router = RouterId(random.random_range(0..3));
            let nlri = random_nlri(&mut random);
            match random.random_range(0..100) {
                0..2 => {
                    rib.forget(router);
                    model.remove(|_, route| route.router == router);
                }
                2..6 => while rib.sweep() {},
                6..55 => {
                    rib.remove(router, nlri);
                    model.remove(|prefix, route| {
                        prefix == nlri.prefix && route.router == router && route.path_id == nlri.path_id
                    });
                }
                _ => {
                    let set = attributes(random.random_range(0..60));
                    let prefixes: Vec<_> = (0..random.random_range(0..4)).map(|_| random_nlri(&mut random)).collect();
                    rib.insert(router, &prefixes, set.clone());
                    for nlri in prefixes {
                        model.insert(router, nlri, set.clone());
                    }
                }
            }
            let prefix = nlri.prefix;
            let inside: Vec<IpNet> = model.0.keys().copied().filter(|inner| prefix.contains(inner)).collect();
            let longest = model.covering(prefix.addr().into()).into_iter().next();
            assert_eq!(rib.exact(prefix), model.0.get(&prefix).cloned().unwrap_or_default(), "seed {seed}");
            assert_eq!(rib.covering(prefix), model.covering(prefix), "seed {seed}");
            assert_eq!(rib.within(prefix).collect::<Vec<_>>(), inside, "seed {seed}");
            assert_eq!(rib.longest_match(prefix.addr()), longest, "seed {seed}");
            assert_eq!(rib.size(router), model.size(router), "seed {seed}");
            if rib.retired.is_empty() {
                assert_eq!(rib.sets.count(), model.set_count(), "seed {seed}");
            }
        }
    }
}
