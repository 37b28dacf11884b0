//! The front as an SVG: cost against delay, coloured by upstream.

use std::ops::Range;

use plotters::prelude::*;

use super::amounts::{Asn, as_path};
use super::report::{ListedPath, Report};
use crate::base::svg::{self, COLOURS, Canvas};

const FONT: (&str, u32) = ("sans-serif", 15);
const LINE_HEIGHT: i32 = 22;
/// Beyond this many paths, numbers would hide the points, and the legend lists upstreams instead.
const LEGEND_LINES: usize = 19;

pub fn front(report: &Report) -> anyhow::Result<String> {
    let Report { from, to, search, paths, .. } = report;
    let mut upstreams: Vec<Asn> = paths.iter().map(ListedPath::upstream).collect();
    upstreams.sort_unstable();
    upstreams.dedup();
    // Grey, the first colour, is for the steps and for upstreams that the others do not suffice for.
    let colour = |upstream| {
        *upstreams.binary_search(&upstream).ok().and_then(|place| COLOURS.get(place + 1)).unwrap_or(&COLOURS[0])
    };
    let numbered = paths.len() <= LEGEND_LINES;
    let legend: Vec<(RGBColor, String)> = if numbered {
        (1..)
            .zip(paths)
            .map(|(number, path)| (colour(path.upstream()), format!("{number}: {}", as_path(&path.ases[1..]))))
            .collect()
    } else {
        upstreams.iter().take(LEGEND_LINES).map(|upstream| (colour(*upstream), format!("by {upstream}"))).collect()
    };
    let legend_width = legend.iter().map(|(_, text)| 40 + 9 * text.len() as u32).max().unwrap_or(300);
    svg::draw((680 + legend_width, 480), |canvas| {
        let area = canvas.titled(&format!("Paths from {from} to {to} ({search})"), ("sans-serif", 22))?;
        if let Some(no_path) = &report.no_path {
            let clauses =
                no_path.reason.split("; ").flat_map(|part| part.split(". ")).flat_map(|part| part.split(": "));
            let lines = ["No feasible path"].into_iter().chain(clauses);
            for (row, line) in (1..).zip(lines) {
                area.draw(&Text::new(line, (24, row * LINE_HEIGHT), FONT))?;
            }
            return Ok(());
        }
        let (plot, side) = area.split_horizontally(680);
        let points: Vec<_> =
            paths.iter().map(|path| ((path.delay.number(), path.cost.number()), colour(path.upstream()))).collect();
        scatter(&plot, &points, numbered)?;
        for (row, (colour, text)) in (1..).zip(&legend) {
            side.draw(&Circle::new((8, row * LINE_HEIGHT), 5, colour.filled()))?;
            side.draw(&Text::new(text.as_str(), (20, row * LINE_HEIGHT - 6), FONT))?;
        }
        Ok(())
    })
}

fn scatter(plot: &Canvas<'_>, points: &[((f64, f64), RGBColor)], numbered: bool) -> anyhow::Result<()> {
    let (delays, costs) = (span(points.iter().map(|(at, _)| at.0)), span(points.iter().map(|(at, _)| at.1)));
    let mut chart = ChartBuilder::on(plot)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(90)
        .build_cartesian_2d(delays, costs)?;
    chart.configure_mesh().max_light_lines(0).label_style(FONT).x_labels(7).x_desc("delay").y_desc("cost").draw()?;
    // What the cheapest path within each delay costs.
    let steps = points.windows(2).map(|pair| [pair[0].0, (pair[1].0.0, pair[0].0.1), pair[1].0]);
    chart.draw_series(steps.map(|step| PathElement::new(step, COLOURS[0])))?;
    chart.draw_series(points.iter().map(|(at, colour)| Circle::new(*at, 5, colour.filled())))?;
    let numbers = (1..).zip(points).filter(|_| numbered);
    chart.draw_series(
        numbers.map(|(number, (at, _))| EmptyElement::at(*at) + Text::new(format!("{number}"), (7, -17), FONT)),
    )?;
    Ok(())
}

/// With a margin, also around a single value, and wide enough for ticks to differ.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values.fold((f64::MAX, 0.0_f64), |(low, high), value| (low.min(value), high.max(value)));
    let margin = if high > low { ((high - low) * 0.08).max(high * 1e-6) } else { (high * 0.1).max(1.0) };
    (low - margin).max(0.0)..high + margin
}
