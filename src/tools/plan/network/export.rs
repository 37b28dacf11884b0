//! A site file made of what a running daemon answers to `status` and `routes`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::ensure;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::graph::Rate;
use super::input::VERSION;
use crate::api::status::Destination;
use crate::base::input::document::suggest;
use crate::base::units::BitRate;

/// The parts of `status --json` that the export needs.
#[derive(Deserialize)]
pub struct Status {
    links: Vec<Link>,
    destinations: Vec<Destination>,
}

#[derive(Deserialize)]
struct Link {
    name: String,
    capacity_bps: Option<u64>,
}

/// The same of `routes --json`.
#[derive(Deserialize)]
pub struct Route {
    link: Option<String>,
    as_path: Vec<u32>,
    local_pref: u32,
    med: Option<u32>,
}

/// How the daemon's site lies in the graph, which the daemon does not know.
pub struct Placement<'a> {
    /// Where its traffic enters, and where the links are that `exits` does not name.
    pub node: &'a str,
    /// A link and its node.
    pub exits: &'a [(String, String)],
    /// What 1 means in the graph's files.
    pub unit: BitRate,
}

#[derive(Serialize)]
pub struct Export {
    version: u32,
    #[serde(rename = "exit")]
    exits: Vec<Exit>,
    #[serde(rename = "prefix")]
    prefixes: Vec<Prefix>,
    #[serde(skip)]
    unit: BitRate,
    /// What the operator should know is missing.
    #[serde(skip)]
    pub gaps: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Exit {
    name: String,
    node: String,
    capacity: Option<Rate>,
    neighbor_as: Option<u32>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Prefix {
    prefix: IpNet,
    exits: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    backup_exits: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    demand: BTreeMap<String, Rate>,
}

impl Export {
    pub fn of(
        status: &Status,
        placement: &Placement<'_>,
        mut routes: impl FnMut(IpNet) -> anyhow::Result<Vec<Route>>,
    ) -> anyhow::Result<Self> {
        let names = status.links.iter().map(|link| link.name.as_str());
        for (link, _) in placement.exits {
            ensure!(
                names.clone().any(|name| name == link),
                "the daemon has no link `{link}`: {}",
                suggest(link, names)
            );
        }
        let in_unit = |bits: u64| bits as f64 / placement.unit.0;
        let (mut prefixes, mut unrouted) = (Vec::new(), 0);
        let mut neighbors: BTreeMap<String, BTreeSet<u32>> = BTreeMap::new();
        for destination in &status.destinations {
            let routes = routes(destination.prefix)?;
            for (link, first) in routes.iter().filter_map(|route| route.link.clone().zip(route.as_path.first())) {
                neighbors.entry(link).or_default().insert(*first);
            }
            let (exits, backup_exits) = tiers(destination, &routes);
            let demand = destination.rate_bps.map(|rate| (placement.node.to_owned(), in_unit(rate)));
            if exits.is_empty() {
                unrouted += 1;
            } else {
                prefixes.push(Prefix {
                    prefix: destination.prefix,
                    exits,
                    backup_exits,
                    demand: demand.into_iter().collect(),
                });
            }
        }
        let exits = status.links.iter().map(|link| Exit {
            name: link.name.clone(),
            node: placement
                .exits
                .iter()
                .rfind(|(name, _)| *name == link.name)
                .map_or(placement.node, |(_, node)| node)
                .to_owned(),
            capacity: link.capacity_bps.map(in_unit),
            // A link to an exchange has many.
            neighbor_as: neighbors.get(&link.name).filter(|all| all.len() == 1).and_then(|all| all.first().copied()),
        });
        let exits: Vec<_> = exits.collect();
        let unmeasured = status.destinations.iter().any(|destination| destination.rate_bps.is_none());
        let lacking = exits.iter().filter(|exit| exit.capacity.is_none());
        let gaps = lacking
            .map(|exit| format!("link {} has no `capacity`, so it will not count in an objective", exit.name))
            .chain(unmeasured.then(|| "the daemon has no [flows], so the prefixes have no demand".to_owned()))
            .chain((unrouted > 0).then(|| format!("destinations left out as no link offers them: {unrouted}")))
            .collect();
        Ok(Self { version: VERSION, exits, prefixes, unit: placement.unit, gaps })
    }
}

/// The links that carry a destination's traffic unless they fail, and those that then would.
fn tiers(destination: &Destination, routes: &[Route]) -> (BTreeSet<String>, BTreeSet<String>) {
    let best_but = |taken: &BTreeSet<String>| {
        let left = || routes.iter().filter(|route| route.link.as_ref().is_some_and(|link| !taken.contains(link)));
        let standing = |route: &Route| (Reverse(route.local_pref), route.as_path.len());
        let best = left().map(standing).min();
        let level = || left().filter(|route| Some(standing(route)) == best);
        let is_beaten = |route: &Route| {
            level().any(|other| {
                other.as_path.first() == route.as_path.first() && other.med.is_some() && other.med < route.med
            })
        };
        level().filter(|route| !is_beaten(route)).filter_map(|route| route.link.clone()).collect::<BTreeSet<_>>()
    };
    // An override's LOCAL_PREF beats any IGP distance, and without BGP there is no hot potato.
    let exits = match &destination.active {
        Some(active) if destination.steered || routes.is_empty() => BTreeSet::from([active.clone()]),
        _ => best_but(&BTreeSet::new()),
    };
    let backups = match destination.backup.as_ref().filter(|link| !exits.contains(*link)) {
        Some(planned) => BTreeSet::from([planned.clone()]),
        None if routes.is_empty() => {
            let others = destination.paths.iter().filter(|path| path.offered && !exits.contains(&path.link));
            others.map(|path| path.link.clone()).collect()
        }
        None => best_but(&exits),
    };
    (exits, backups)
}

impl fmt::Display for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = toml::to_string(self).map_err(|_| fmt::Error)?;
        write!(f, "# For `routepilot plan --site`. Rates are in units of {}.\n{text}", self.unit)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::tools::plan::network::samples::{graph_text, read};

    fn exported(destination: Value, routes: &Value, node: &str) -> Export {
        let mut whole = json!({"prefix": "198.18.1.0/24", "policy": "default", "steered": false, "discovered": false,
            "rate_share": 1.0, "rate_bps": 2_500_000, "paths": []});
        whole.as_object_mut().unwrap().extend(destination.as_object().unwrap().clone());
        let links = json!([{"name": "a", "capacity_bps": 1_000_000_000}, {"name": "b"}, {"name": "c"}, {"name": "d"}]);
        let status = serde_json::from_value(json!({"links": links, "destinations": [whole]})).unwrap();
        let placement = Placement { node, exits: &[("b".to_owned(), "r2".to_owned())], unit: BitRate(1e6) };
        Export::of(&status, &placement, |_| Ok(serde_json::from_value(routes.clone())?)).unwrap()
    }

    fn routes() -> Value {
        json!([
            {"link": "a", "as_path": [1, 9], "local_pref": 100, "med": 5},
            {"link": "b", "as_path": [2, 9], "local_pref": 100, "med": 50},
            {"link": "c", "as_path": [1, 9], "local_pref": 100, "med": 6},
            {"link": "d", "as_path": [4], "local_pref": 90},
            {"link": null, "as_path": [], "local_pref": 100},
        ])
    }

    #[test]
    fn exits_are_the_links_that_tie_in_bgp_or_the_one_steered_to() {
        let path = |link, offered| json!({"link": link, "state": "up", "offered": offered, "loss": 0.0, "samples": 1});
        for (destination, routes, expected) in [
            (json!({"active": "a"}), routes(), ["ab", "c"]),
            (json!({"active": "d", "steered": true}), routes(), ["d", "ab"]),
            (json!({"active": "d", "steered": true, "backup": "c"}), routes(), ["d", "c"]),
            (
                json!({"active": "a", "paths": [path("a", true), path("b", false), path("c", true)]}),
                json!([]),
                ["a", "c"],
            ),
        ] {
            let prefix = &exported(destination, &routes, "r1").prefixes[0];
            assert_eq!([&prefix.exits, &prefix.backup_exits].map(|links| String::from_iter(links.clone())), expected);
        }
    }

    #[test]
    fn export_reads_back_in_the_graphs_unit_whatever_a_node_is_called() {
        let node = "\"]r1.é'";
        let text = exported(json!({}), &routes(), node).to_string();
        let case = read(&graph_text(&format!("{node} r2 1 9")), "DEMANDS 0", &[&text]).unwrap();
        let exits =
            case.graph.edges[2..4].iter().map(|exit| (case.graph.name(exit.from), exit.capacity, exit.neighbor_as));
        assert_eq!(Vec::from_iter(exits), [(node, 1_000.0, Some(1)), ("r2", f64::INFINITY, Some(2))]);
        assert_eq!(case.aggregates[0].sources[0].1, 2.5);
    }

    #[test]
    fn what_the_daemon_does_not_know_is_told() {
        let gaps = exported(json!({"rate_bps": null}), &json!([]), "r1").gaps.join("\n");
        assert!(
            ["link b has no `capacity`", "no [flows]", "no link offers them: 1"].iter().all(|gap| gaps.contains(gap)),
            "{gaps}"
        );
    }
}
