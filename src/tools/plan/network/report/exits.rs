//! The exit that each router takes for each aggregate of prefixes.

use std::collections::BTreeMap;
use std::fmt;

use ipnet::IpNet;
use serde::Serialize;

use super::{Figure, some_of};
use crate::base::table::Table;
use crate::tools::plan::network::graph::Rate;
use crate::tools::plan::network::routing::Routing;

#[derive(Serialize)]
pub struct Exits {
    deflections: usize,
    deflections_across_as: usize,
    loops: usize,
    unsettled: usize,
    /// Traffic that ends in a loop, or at a router without a route.
    lost: Rate,
    aggregates: Vec<Aggregate>,
}

#[derive(Serialize)]
struct Aggregate {
    prefixes: Vec<IpNet>,
    exits: Vec<String>,
    demand: Rate,
    settled: bool,
    /// The routers on a forwarding loop.
    looping: Vec<String>,
    routers: Vec<Router>,
}

#[derive(Serialize)]
struct Router {
    node: String,
    chosen: Vec<String>,
    /// Where its packets really leave.
    taken: Vec<String>,
    deflected: bool,
}

impl Exits {
    pub fn of(routing: &Routing<'_>) -> Self {
        let graph = &routing.case.graph;
        let aggregates = routing.case.aggregates.iter().map(|aggregate| {
            let forwarding = routing.forwarding(&aggregate.exits);
            let routers = graph.node_ids().map(|node| Router {
                node: graph.name(node).to_owned(),
                chosen: graph.labels(forwarding.chosen(node)),
                taken: graph.labels(forwarding.taken(node)),
                deflected: forwarding.is_deflected(node),
            });
            Aggregate {
                prefixes: aggregate.prefixes.clone(),
                exits: graph.labels(aggregate.exits.iter().copied()),
                demand: aggregate.sources.iter().fold(0.0, |sum, (_, rate)| sum + rate),
                settled: forwarding.settled,
                looping: forwarding.looping.iter().map(|&node| graph.name(node).to_owned()).collect(),
                routers: routers.collect(),
            }
        });
        let anomalies = routing.anomalies();
        Self {
            deflections: anomalies.deflections,
            deflections_across_as: anomalies.deflections_across_as,
            loops: anomalies.loops,
            unsettled: anomalies.unsettled,
            lost: routing.lost(None),
            aggregates: aggregates.collect(),
        }
    }

    /// A line for each thing that makes these weights unfit for use.
    pub fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for aggregate in &self.aggregates {
            let prefixes = some_of(&aggregate.prefixes, 2);
            if !aggregate.looping.is_empty() {
                faults.push(format!("Forwarding loop for {prefixes}, among {}.", some_of(&aggregate.looping, 10)));
            }
            if !aggregate.settled {
                faults.push(format!("BGP has no single stable choice for {prefixes}: the reflectors disagree."));
            }
        }
        faults.extend((self.lost > 0.0).then(|| format!("Traffic of {} reaches no exit.", Figure(self.lost))));
        faults
    }
}

impl fmt::Display for Exits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.aggregates.is_empty() {
            return Ok(());
        }
        let list = |exits: &[String]| if exits.is_empty() { "-".to_owned() } else { exits.join(" ") };
        let mut table = Table::new(&["PREFIXES", "DEMAND", "CHOSEN", "TAKEN", "BY ROUTERS"]);
        for aggregate in &self.aggregates {
            let mut alike: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for router in &aggregate.routers {
                alike.entry((&router.chosen, &router.taken, router.deflected)).or_default().push(&router.node);
            }
            let mut lead = [some_of(&aggregate.prefixes, 1), Figure(aggregate.demand).to_string()];
            for ((chosen, taken, deflected), nodes) in alike {
                let [prefixes, demand] = std::mem::take(&mut lead);
                let taken = list(taken) + if deflected { " (deflected)" } else { "" };
                table.row(&[&prefixes, &demand, &list(chosen), &taken, &some_of(&nodes, 8)]);
            }
        }
        write!(f, "\n{table}")?;
        writeln!(f, "Deflections: {}, of which to another AS: {}", self.deflections, self.deflections_across_as)?;
        for fault in self.faults().iter() {
            writeln!(f, "{fault}")?;
        }
        Ok(())
    }
}
