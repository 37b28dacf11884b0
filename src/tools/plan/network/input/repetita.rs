//! Graphs and demands in the format of REPETITA (Gay, Schaus and Vissicchio).

use std::ops::Range;

use anyhow::ensure;

use super::rows::{Field, Source};
use super::{MAX_RATE, MIN_CAPACITY, Names};
use crate::tools::plan::network::case::Demand;
use crate::tools::plan::network::graph::{Edge, Graph, Node, NodeId, Weight};

const MAX_NODES: usize = 1_000;
const MAX_EDGES: usize = 6_000;
const MAX_DEMANDS: usize = 250_000;
pub const MAX_WEIGHT: Weight = 1_000_000_000;

/// A graph's file, kept so that it can be written again with nothing changed but weights.
pub struct GraphFile {
    text: String,
    /// By edge: where its weight stands, and what it is.
    weights: Vec<(Range<usize>, Weight)>,
}

impl GraphFile {
    pub fn with_weights(&self, weights: &[Weight]) -> String {
        let (mut text, mut copied) = (String::new(), 0);
        for ((span, _), weight) in self.weights.iter().zip(weights).filter(|((_, old), new)| old != *new) {
            text += &self.text[copied..span.start];
            text += &weight.to_string();
            copied = span.end;
        }
        text + &self.text[copied..]
    }
}

pub fn graph(source: &Source) -> anyhow::Result<(Graph, GraphFile)> {
    let mut rows = source.rows();
    let mut nodes = Vec::new();
    for [label, x, y] in rows.section("NODES", ["label", "x", "y"], MAX_NODES)? {
        nodes.push(Node { label: label.label()?, place: (x.number(-1e18..=1e18)?, y.number(-1e18..=1e18)?) });
    }
    ensure!(!nodes.is_empty(), "{} has no nodes", source.name);
    let names = Names::of(&nodes);
    let (mut edges, mut weights) = (Vec::new(), Vec::new());
    let headings = ["label", "src", "dest", "weight", "bw", "delay"];
    for [label, from, to, weight, capacity, delay] in rows.section("EDGES", headings, MAX_EDGES)? {
        let edge = Edge {
            label: label.label()?,
            from: node(from, &names)?,
            to: Some(node(to, &names)?),
            weight: metric(weight)?,
            capacity: capacity.number(MIN_CAPACITY..=MAX_RATE)?,
            neighbor_as: None,
        };
        // No objective has a use for propagation delay, but a row with a bad one may be askew.
        delay.number(0.0..=1e18)?;
        weights.push((weight.span(), edge.weight));
        edges.push(edge);
    }
    rows.end()?;
    Ok((Graph::new(nodes, edges), GraphFile { text: source.text.clone(), weights }))
}

/// Each with the number of its line.
pub fn demands(source: &Source, names: &Names) -> anyhow::Result<Vec<(Demand, usize)>> {
    let mut rows = source.rows();
    let mut demands = Vec::new();
    for [label, from, to, rate] in rows.section("DEMANDS", ["label", "src", "dest", "bw"], MAX_DEMANDS)? {
        let (from, to, rate) = (node(from, names)?, node(to, names)?, rate.number(0.0..=MAX_RATE)?);
        demands.push((Demand { label: label.label()?, from, to, rate }, label.line()));
    }
    rows.end()?;
    Ok(demands)
}

/// The format numbers its nodes, so here a number is never a label.
fn node(field: Field<'_>, names: &Names) -> anyhow::Result<NodeId> {
    let found = if field.text.parse::<i64>().is_ok() { names.by_number(field.text) } else { names.find(field.text) };
    found.map_err(|help| field.invalid(format!("is an unknown node: {help}")))
}

fn metric(field: Field<'_>) -> anyhow::Result<Weight> {
    let number = field.text.parse::<f64>().ok();
    let whole = number.filter(|number| number.fract() == 0.0 && (1.0..=MAX_WEIGHT.into()).contains(number));
    whole
        .map(|number| number as Weight)
        .ok_or_else(|| field.invalid(format!("is not a whole number from 1 to {MAX_WEIGHT}")))
}
