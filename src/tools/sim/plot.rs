//! SVG plots of a scenario's results.

use plotters::prelude::*;

use super::results::{Results, distinct};
use crate::base::svg::{self, COLOURS};

/// One figure as a group of bars for each case, with confidence intervals.
pub fn bars(results: &Results, figure: &str) -> anyhow::Result<String> {
    let cases = distinct(results.rows.iter().map(|row| &row.case));
    let variants = distinct(results.rows.iter().map(|row| &row.variant));
    let spreads = results.rows.iter().filter_map(|row| row.figures.get(figure));
    let (bottom, top) =
        spreads.fold((0.0, 1e-3), |(low, high), spread| (spread.mean.min(low), (spread.mean + spread.ci95).max(high)));
    svg::draw((960, 440), |canvas| {
        let (plot, legend) = canvas.titled(&results.title, ("sans-serif", 22))?.split_horizontally(730);
        let mut chart = ChartBuilder::on(&plot)
            .margin(12)
            .x_label_area_size(30)
            .y_label_area_size(70)
            .build_cartesian_2d(-0.5..cases.len() as f64 - 0.5, bottom * 1.05..top * 1.05)?;
        let case_at = |x: &f64| {
            cases
                .get(x.round() as usize)
                .filter(|_| (x - x.round()).abs() < 1e-6)
                .map_or(String::new(), |case| (*case).clone())
        };
        let font = ("sans-serif", 15);
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh()
            .max_light_lines(0)
            .label_style(font)
            .y_desc(figure)
            .x_labels(2 * cases.len() + 1)
            .x_label_formatter(&case_at)
            .draw()?;

        let width = 0.8 / variants.len() as f64;
        for ((place, variant), colour) in variants.iter().enumerate().zip(COLOURS.iter().cycle()) {
            for row in results.rows.iter().filter(|row| row.variant == **variant) {
                let (Some(spread), Some(case)) =
                    (row.figures.get(figure), cases.iter().position(|case| **case == row.case))
                else {
                    continue;
                };
                let left = case as f64 - 0.4 + width * place as f64;
                chart.draw_series([Rectangle::new(
                    [(left, 0.0), (left + 0.92 * width, spread.mean)],
                    colour.filled(),
                )])?;
                let whisker = [-spread.ci95, spread.ci95].map(|offset| (left + 0.46 * width, spread.mean + offset));
                chart.draw_series([PathElement::new(whisker, BLACK)])?;
            }
            let y = 16 + 22 * place as i32;
            legend.draw(&Rectangle::new([(0, y), (14, y + 14)], colour.filled()))?;
            legend.draw(&Text::new(variant.as_str(), (22, y + 2), font))?;
        }
        Ok(())
    })
}
