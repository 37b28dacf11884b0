//! Networks for the tests.

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::case::Case;
use super::graph::EdgeId;
use super::input::{self, Source};
use super::objective::{Goal, Objective};
use crate::base::input::document::Document;
use crate::engine::control::Random;

pub const PEAK: Goal = Goal { objective: Objective::MaxUtilization, exit_importance: 1.0 };

pub fn source(name: &str, text: &str) -> Source {
    Source::read(name, text.as_bytes()).unwrap()
}

pub fn read(graph: &str, demands: &str, sites: &[&str]) -> anyhow::Result<Case> {
    let sites: Vec<_> = sites
        .iter()
        .filter(|site| !site.is_empty())
        .map(|site| Document::from_bytes("site.toml", site.as_bytes()).unwrap())
        .collect();
    let read = input::read(&source("net.graph", graph), &[source("net.demands", demands)], &sites, 1.0);
    read.map(|(mut cases, _)| cases.remove(0))
}

/// The text of a graph from links such as `a b 3 10, b c 1 10`: ends, weight and capacity. The edges are
/// labelled `a-b` and `b-a`, and the nodes are in alphabetical order.
pub fn graph_text(links: &str) -> String {
    let links: Vec<Vec<_>> = links.split(',').map(|link| link.split_whitespace().collect()).collect();
    let nodes: std::collections::BTreeSet<_> = links.iter().flat_map(|link| &link[..2]).collect();
    let mut text = format!("NODES {}\nlabel x y\n", nodes.len());
    text.extend(nodes.iter().map(|node| format!("{node} 0 0\n")));
    text += &format!("\nEDGES {}\nlabel src dest weight bw delay\n", 2 * links.len());
    for link in &links {
        let edge = |(from, to)| format!("{from}-{to} {from} {to} {} {} 0\n", link[2], link[3]);
        text.extend([(link[0], link[1]), (link[1], link[0])].map(edge));
    }
    text
}

/// `demands` are such as `a c 5, c b 2`, and are labelled `d0` and on.
pub fn case(links: &str, demands: &str, site: &str) -> Case {
    let rows: Vec<_> =
        demands.split_terminator(',').zip(0..).map(|(demand, place)| format!("d{place} {demand}\n")).collect();
    read(&graph_text(links), &format!("DEMANDS {}\n{}", rows.len(), rows.concat()), &[site]).unwrap()
}

/// A site with an exit `x<node>` of capacity 100 at each of `borders`, and one prefix behind them all.
pub fn site(borders: &str, demand: &str, ibgp: &str) -> String {
    let exits = borders.split(' ').map(|node| format!("{{ name = 'x{node}', node = '{node}', capacity = 100 }},"));
    let names: String = borders.split(' ').map(|node| format!("'x{node}',")).collect();
    let prefix = format!("prefix = '198.18.1.0/24'\nexits = [{names}]\ndemand = {{ {demand} }}");
    format!("exit = [{}]\n[[prefix]]\n{prefix}\n[ibgp]\n{ibgp}\n", exits.collect::<String>())
}

/// Each client's path to its reflector's exit leads through the other client (Griffin and Wilfong).
pub fn looping() -> Case {
    let layout = "reflector = [{ node = 'a', clients = ['c'] }, { node = 'd', clients = ['b'] }]";
    case("a b 1 100, b c 1 100, c d 1 100, a c 5 100, b d 5 100", "", &site("a d", "b = 4, c = 6", layout))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bgp {
    None,
    FullMesh,
    Reflected,
}

/// Connected, with ties, parallel links and now and then a bridge.
pub fn random(seed: u64, bgp: Bgp) -> Case {
    let random = &mut Random::seed_from_u64(seed);
    let count = random.random_range(4..10);
    let pair = |random: &mut Random| {
        let from = random.random_range(0..count);
        (from, (from + random.random_range(1..count)) % count)
    };
    let mut ends: Vec<_> = (1..count).map(|node| (random.random_range(0..node), node)).collect();
    ends.extend((0..random.random_range(1..2 * count)).map(|_| pair(random)));
    let link = |(a, b)| format!("n{a} n{b} {} {}", random.random_range(1..5), 20 * random.random_range(1..6));
    let links: Vec<_> = ends.into_iter().map(link).collect();
    let demand = |_| (pair(random), random.random_range(0.5..12.0));
    let demands: String = (0..3 * count).map(demand).map(|((a, b), rate)| format!("n{a} n{b} {rate},")).collect();
    let borders: Vec<_> = (0..count).sample(random, 3).into_iter().map(|node| format!("n{node}")).collect();
    let mut layout = format!("multipath = {}\n", random.random::<bool>());
    if bgp == Bgp::Reflected {
        let clients = |first| Vec::from_iter((first..count).step_by(2));
        layout += &format!(
            "reflector = [{{ node = 0, clients = {:?} }}, {{ node = 1, clients = {:?} }}]",
            clients(2),
            clients(3)
        );
    }
    let sources: Vec<_> = (0..count).map(|node| format!("n{node} = {}", random.random_range(1..20))).collect();
    let site = if bgp == Bgp::None { String::new() } else { site(&borders.join(" "), &sources.join(", "), &layout) };
    case(&links.join(","), &demands, &site)
}

pub fn edge(case: &Case, label: &str) -> EdgeId {
    case.graph.edge_ids().find(|&edge| case.graph.edges[edge].label == label).expect(label)
}
