//! The loaded topology as SVG, in the manner of a network weather map: each edge is an arrow from its
//! router to the middle of the link.

mod layout;

use std::collections::HashMap;

use layout::Point;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::graph::{EdgeId, Graph, Rate};
use crate::base::svg::{self, COLOURS, Canvas};

const MARGIN: Point = (170.0, 150.0);
const EXIT_LENGTH: f64 = 80.0;
/// Between parallel links.
const LANE: f64 = 26.0;
/// Only so many of the fullest edges bear their figure.
const LABELLED: usize = 40;
/// Each up to a utilisation. The width tells them apart without colour too.
const CLASSES: [(f64, &str, RGBColor, u32); 5] = [
    (0.0, "idle", COLOURS[0], 1),
    (0.5, "to 50 %", COLOURS[6], 3),
    (0.8, "to 80 %", COLOURS[1], 4),
    (1.0 + 1e-9, "to 100 %", COLOURS[2], 6),
    (f64::INFINITY, "overloaded", COLOURS[4], 9),
];

/// `loads` are by edge.
pub fn draw(graph: &Graph, loads: &[Rate], title: &str, seed: u64) -> anyhow::Result<String> {
    let width = (210.0 * (graph.nodes.len() as f64).sqrt()).max(620.0);
    let size = (width, 0.65 * width);
    let places: Vec<_> =
        layout::places(graph, size, seed).into_iter().map(|(x, y)| (x + MARGIN.0, y + MARGIN.1)).collect();
    let arrows = arrows(graph, &places, (MARGIN.0 + size.0 / 2.0, MARGIN.1 + size.1 / 2.0));
    let utilization = |edge: EdgeId| loads[edge] / graph.edges[edge].capacity;
    let mut edges: Vec<_> = graph.edge_ids().collect();
    edges.sort_by(|a, b| utilization(*a).total_cmp(&utilization(*b)));

    let bottom = size.1 + 2.0 * MARGIN.1;
    svg::draw(((size.0 + 2.0 * MARGIN.0) as u32, bottom as u32), |canvas| {
        canvas.draw(&Text::new(title, (16, 12), ("sans-serif", 22)))?;
        for (place, (_, name, colour, width)) in (0..).zip(CLASSES) {
            let (x, y) = (16 + 130 * place, bottom as i32 - 18);
            canvas.draw(&PathElement::new([(x, y), (x + 28, y)], colour.stroke_width(width)))?;
            canvas.draw(&Text::new(name, (x + 34, y - 6), ("sans-serif", 15)))?;
        }
        for &edge in &edges {
            let (_, _, colour, width) =
                CLASSES.into_iter().find(|class| utilization(edge) <= class.0).unwrap_or(CLASSES[0]);
            arrow(canvas, arrows[edge], colour, width)?;
        }
        for (rank, &id) in edges.iter().rev().enumerate() {
            let ((from, to), edge) = (arrows[id], &graph.edges[id]);
            if utilization(id) > 0.0 && (rank < LABELLED || edge.to.is_none()) {
                label(canvas, between(from, to, 0.55), &format!("{:.0} %", 100.0 * utilization(id)), 13)?;
            }
            if edge.to.is_none() {
                label(canvas, between(from, to, 1.25), &edge.label, 15)?;
            }
        }
        for (node, place) in graph.nodes.iter().zip(&places) {
            canvas.draw(&Circle::new(pixel(*place), 6, BLACK.filled()))?;
            label(canvas, (place.0, place.1 - 17.0), &node.label, 16)?;
        }
        Ok(())
    })
}

/// The start and the tip of each edge. Exits fan out away from the `centre`.
fn arrows(graph: &Graph, places: &[Point], centre: Point) -> Vec<(Point, Point)> {
    let mut counts: HashMap<_, (f64, f64)> = HashMap::new();
    for edge in &graph.edges {
        counts.entry((edge.from, edge.to)).or_default().1 += 1.0;
    }
    let arrows = graph.edges.iter().map(|edge| {
        let (seen, all) = counts.entry((edge.from, edge.to)).or_default();
        let (start, lane) = (places[edge.from], *seen - (*all - 1.0) / 2.0);
        *seen += 1.0;
        let Some(to) = edge.to else {
            let angle = (start.1 - centre.1).atan2(start.0 - centre.0) + lane * (3.0 / *all).min(0.8);
            return (start, (start.0 + EXIT_LENGTH * angle.cos(), start.1 + EXIT_LENGTH * angle.sin()));
        };
        // Both directions of a link must bend to the same side.
        let (x, y) = direction(places[edge.from.min(to)], places[edge.from.max(to)]);
        let middle = between(start, places[to], 0.5);
        (start, (middle.0 - y * lane * LANE, middle.1 + x * lane * LANE))
    });
    arrows.collect()
}

fn arrow(canvas: &Canvas<'_>, (from, tip): (Point, Point), colour: RGBColor, width: u32) -> anyhow::Result<()> {
    let ((x, y), half) = (direction(from, tip), 3.0 + 0.7 * f64::from(width));
    let base = (tip.0 - 2.0 * half * x, tip.1 - 2.0 * half * y);
    canvas.draw(&PathElement::new([from, base].map(pixel), colour.stroke_width(width)))?;
    let corners = [tip, (base.0 - half * y, base.1 + half * x), (base.0 + half * y, base.1 - half * x)];
    Ok(canvas.draw(&Polygon::new(corners.map(pixel), colour.filled()))?)
}

/// On a white ground, so that it can be read over a line.
fn label(canvas: &Canvas<'_>, at: Point, text: &str, size: u32) -> anyhow::Result<()> {
    let half = (0.25 * f64::from(size) * text.chars().count() as f64 + 1.0, 0.45 * f64::from(size));
    let corners = [(at.0 - half.0, at.1 - half.1), (at.0 + half.0, at.1 + half.1)];
    canvas.draw(&Rectangle::new(corners.map(pixel), WHITE.mix(0.85).filled()))?;
    let style = TextStyle::from(("sans-serif", size).into_font()).pos(Pos::new(HPos::Center, VPos::Center));
    Ok(canvas.draw(&Text::new(text, pixel(at), style))?)
}

fn between(from: Point, to: Point, share: f64) -> Point {
    (from.0 + (to.0 - from.0) * share, from.1 + (to.1 - from.1) * share)
}

fn direction(from: Point, to: Point) -> Point {
    let length = (to.0 - from.0).hypot(to.1 - from.1).max(1e-9);
    ((to.0 - from.0) / length, (to.1 - from.1) / length)
}

fn pixel((x, y): Point) -> (i32, i32) {
    (x.round() as i32, y.round() as i32)
}
