//! The site file: exits, prefixes and their traffic, and preemption levels. Several files add up, so that
//! what daemons export can stay apart from what is written by hand.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::ensure;
use ipnet::IpNet;

use super::{MAX_RATE, MIN_CAPACITY, Names, layout};
use crate::base::input::document::{Parsed, Value, suggest};
use crate::base::input::text::excerpt;
use crate::tools::plan::network::case::{Aggregate, Case, LOWEST_LEVEL, Priority};
use crate::tools::plan::network::graph::{Edge, EdgeId, Graph, NodeId, Rate};
use crate::tools::plan::network::routing::MAX_EXITS_PER_PREFIX;

pub const VERSION: u32 = 1;
const MAX_EXITS: usize = 1_000;
const MAX_AGGREGATES: usize = 5_000;
const MAX_PRIORITIES: usize = 1_000;
/// For the lists that only the size of a file limits.
pub const MAX_ENTRIES: usize = 1_000_000;

#[derive(Default)]
struct Prefix {
    exits: BTreeSet<EdgeId>,
    backup_exits: BTreeSet<EdgeId>,
    sources: Vec<(NodeId, Rate)>,
}

pub struct Site<'a> {
    case: Case,
    names: &'a Names,
    /// Of the demands in all matrices.
    labels: HashSet<&'a str>,
    exits: BTreeMap<String, EdgeId>,
    prefixes: BTreeMap<IpNet, Prefix>,
    has_layout: bool,
}

impl Names {
    /// A label, or a number.
    pub fn node(&self, value: Value<'_>) -> Parsed<NodeId> {
        let found = match value.integer(i64::MIN..=i64::MAX) {
            Ok(number) => self.by_number(&number.to_string()),
            Err(_) => self.find(value.text()?),
        };
        found.map_err(|help| value.invalid("is an unknown node", help))
    }

    /// The node that is the key of `value`.
    pub fn keyed(&self, key: &str, value: Value<'_>) -> Parsed<NodeId> {
        self.find(key.trim()).map_err(|help| value.problem(format!("`{}` is an unknown node", excerpt(key)), help))
    }
}

impl<'a> Site<'a> {
    pub fn new(graph: Graph, names: &'a Names, labels: HashSet<&'a str>) -> Self {
        let case = Case::new(graph, Vec::new());
        Self { case, names, labels, exits: BTreeMap::new(), prefixes: BTreeMap::new(), has_layout: false }
    }

    pub fn add(&mut self, file: Value<'_>) -> Parsed<()> {
        // First, as a newer file may have keys that are unknown here.
        if let Some((_, version)) = file.entries()?.into_iter().find(|(key, _)| key.eq_ignore_ascii_case("version"))
            && version.integer(1..=u32::MAX)? > VERSION
        {
            return Err(
                version.invalid("is newer than this routepilot reads", format!("upgrade it, or use version {VERSION}"))
            );
        }
        let table = file.section(&["version", "exit", "prefix", "ibgp", "priority"])?;
        if ["exit", "prefix", "ibgp", "priority"].iter().all(|key| table.get(key).is_none()) {
            return Err(file.problem("the site file says nothing", "export it again, or leave it out"));
        }
        let all = |key| table.get(key).map_or_else(Vec::new, Value::items);
        for exit in all("exit") {
            self.add_exit(exit)?;
        }
        let mut seen = HashSet::new();
        for prefix in all("prefix") {
            self.add_prefix(prefix, &mut seen)?;
        }
        if let Some(ibgp) = table.get("ibgp") {
            if std::mem::replace(&mut self.has_layout, true) {
                return Err(ibgp.problem("an earlier site file has `ibgp` too", "keep the whole layout in one file"));
            }
            self.case.ibgp = layout::read(ibgp, &self.case.graph, self.names)?;
        }
        for rule in all("priority") {
            if self.case.priorities.len() == MAX_PRIORITIES {
                return Err(rule.problem("one `priority` too many", format!("the limit is {MAX_PRIORITIES}")));
            }
            self.case.priorities.push(priority(rule, self.names, &self.labels)?);
        }
        Ok(())
    }

    fn add_exit(&mut self, value: Value<'_>) -> Parsed<()> {
        let table = value.section(&["name", "node", "capacity", "neighbor-as"])?;
        let name = table.require("name", "name = \"transit-a\"")?;
        let edges = &mut self.case.graph.edges;
        if self.exits.insert(name.name()?, EdgeId(edges.len() as u32)).is_some() {
            return Err(name.invalid("is the name of an earlier exit", "give each exit its own, in all site files"));
        }
        if self.exits.len() > MAX_EXITS {
            return Err(name.invalid("is one exit too many", format!("the limit is {MAX_EXITS}")));
        }
        edges.push(Edge {
            label: name.name()?,
            from: self.names.node(table.require("node", "node = \"<the router's label in the graph>\"")?)?,
            to: None,
            weight: 0,
            capacity: table.optional("capacity", |v| v.number(MIN_CAPACITY..=MAX_RATE))?.unwrap_or(f64::INFINITY),
            neighbor_as: table.optional("neighbor-as", |v| v.integer(1..=u32::MAX))?,
        });
        Ok(())
    }

    fn add_prefix(&mut self, value: Value<'_>, seen: &mut HashSet<IpNet>) -> Parsed<()> {
        let table = value.section(&["prefix", "exits", "backup-exits", "demand"])?;
        let written = table.require("prefix", "prefix = \"198.18.1.0/24\"")?;
        if !seen.insert(written.prefix()?) {
            return Err(written.invalid("is given twice in this file", "join the two entries"));
        }
        let exit = |value: Value<'_>| {
            let (name, known) = (value.text()?, self.exits.keys().map(String::as_str));
            let help =
                || if self.exits.is_empty() { "add an [[exit]]".to_owned() } else { suggest(&excerpt(name), known) };
            self.exits.get(name).copied().ok_or_else(|| value.invalid("is an unknown exit", help()))
        };
        let prefix = self.prefixes.entry(written.prefix()?).or_default();
        prefix.exits.extend(table.require("exits", "exits = [\"transit-a\"]")?.list(MAX_EXITS_PER_PREFIX, exit)?);
        for backup in table.get("backup-exits").map_or_else(Vec::new, Value::items) {
            prefix.backup_exits.insert(exit(backup)?);
        }
        if let Some(both) = prefix.exits.intersection(&prefix.backup_exits).next() {
            let message = format!("`{}` is both an exit and a backup exit", self.case.graph.edges[*both].label);
            return Err(table.at("backup-exits").problem(message, "keep it in one of the lists"));
        }
        if prefix.exits.len().max(prefix.backup_exits.len()) > MAX_EXITS_PER_PREFIX {
            return Err(written.invalid("has too many exits", format!("the limit is {MAX_EXITS_PER_PREFIX}")));
        }
        if let Some(demand) = table.get("demand") {
            let help = "give the traffic by the router where it enters, as in demand = { r1 = 500, r2 = 80 }";
            for (key, rate) in demand.entries().map_err(|_| demand.invalid("names no router", help))? {
                prefix.sources.push((self.names.keyed(key, rate)?, rate.number(0.0..=MAX_RATE)?));
            }
        }
        Ok(())
    }

    /// Joins the prefixes that have the same exits.
    pub fn finish(mut self) -> anyhow::Result<Case> {
        let (mut places, mut rates) = (HashMap::new(), Vec::<BTreeMap<NodeId, Rate>>::new());
        let aggregates = &mut self.case.aggregates;
        for (prefix, Prefix { exits, backup_exits, sources }) in self.prefixes {
            let key: (Vec<_>, Vec<_>) = (exits.into_iter().collect(), backup_exits.into_iter().collect());
            let place = *places.entry(key).or_insert_with_key(|key| {
                let (exits, backup_exits) = key.clone();
                aggregates.push(Aggregate { prefixes: Vec::new(), exits, backup_exits, sources: Vec::new() });
                rates.push(BTreeMap::new());
                aggregates.len() - 1
            });
            ensure!(
                place < MAX_AGGREGATES,
                "the prefixes have over {MAX_AGGREGATES} different sets of exits, the limit"
            );
            aggregates[place].prefixes.push(prefix);
            for (node, rate) in sources.into_iter().filter(|(_, rate)| *rate > 0.0) {
                *rates[place].entry(node).or_default() += rate;
            }
        }
        for (aggregate, rates) in aggregates.iter_mut().zip(rates) {
            aggregate.sources.extend(rates);
        }
        Ok(self.case)
    }
}

fn priority(value: Value<'_>, names: &Names, known: &HashSet<&str>) -> Parsed<Priority> {
    let table = value.section(&["level", "demands", "from", "to"])?;
    let label = |value: Value<'_>| match value.text()? {
        label if known.contains(label) => Ok(label.to_owned()),
        _ => Err(value.invalid("is an unknown demand", "give a label from the file of --demands")),
    };
    let nodes = |key| table.optional(key, |list| list.list(MAX_ENTRIES, |node| names.node(node)));
    let mut labels = table.optional("demands", |list| list.list(MAX_ENTRIES, label))?;
    for labels in labels.iter_mut() {
        labels.sort_unstable();
    }
    let level = table.require("level", "level = 0")?.integer(0..=LOWEST_LEVEL)?;
    Ok(Priority { level, labels, from: nodes("from")?, to: nodes("to")? })
}
