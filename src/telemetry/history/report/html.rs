//! The report as one HTML file, which has no script and fetches nothing.

use plotters::prelude::*;

use super::worth::Worth;
use super::{Report, Section};
use crate::base::svg::{self, COLOURS};
use crate::telemetry::history::incident::utc;
use crate::telemetry::history::reader::Reader;
use crate::telemetry::history::series::{self, LinkPoint, Point};

const HEAD: &str = include_str!("head.html");
const INCIDENTS_LISTED: u32 = 50;

/// A chart's title, and its figure.
type Chart = (&'static str, fn(&LinkPoint) -> Option<f64>);
const CHARTS: [Chart; 4] = [
    ("Delay behind the fastest link, in ms", |link| link.lag_ms),
    ("Loss, in %, counting paths that were down", |link| link.lost.map(|share| share * 100.0)),
    ("Traffic for which the link was best, in %", |link| link.best.map(|share| share * 100.0)),
    ("Outbound load, in Mbit/s", |link| link.load_bps.map(|load| load as f64 / 1e6)),
];

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn section(Section { title, sentences, table }: &Section) -> String {
    let mut html = format!("<h2>{title}</h2>\n");
    html.extend(sentences.iter().map(|sentence| format!("<p>{}</p>\n", escaped(sentence))));
    if let Some(table) = table {
        html += "<div><table>\n";
        for (place, row) in table.rows().iter().enumerate() {
            let tag = if place == 0 { "th" } else { "td" };
            let cells: String = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell))).collect();
            html += &format!("<tr>{cells}</tr>\n");
        }
        html += "</table></div>\n";
    }
    html
}

pub fn document(reader: &Reader, report: &Report) -> anyhow::Result<String> {
    let mut html = HEAD.to_owned();
    if let Some(worth) = &report.worth {
        html.extend(worth.sections().iter().map(section));
        html += &over_time(reader, worth)?;
    }
    let nothing = report.rows.is_empty().then(|| "Nothing was recorded in that time.".to_owned());
    let table = nothing.is_none().then(|| report.rows.table());
    let title = "Links, with every destination weighing the same";
    Ok(html + &section(&Section { title, sentences: Vec::from_iter(nothing), table }) + "</html>\n")
}

fn over_time(reader: &Reader, worth: &Worth) -> anyhow::Result<String> {
    let points = series::of_site(reader, &worth.span)?;
    let mut html = "<h2>Over time, in UTC</h2>\n".to_owned();
    for chart in CHARTS {
        html.extend(draw(&points, chart)?);
    }
    let incidents = reader.incidents(&worth.span, None, INCIDENTS_LISTED)?;
    if !incidents.incidents.is_empty() {
        let more = (incidents.more > 0).then(|| format!("{} older ones are not listed.", incidents.more));
        html +=
            &section(&Section { title: "Incidents", sentences: Vec::from_iter(more), table: Some(incidents.table()) });
    }
    Ok(html)
}

/// `None` if there is nothing to draw. A line breaks where nothing was recorded.
fn draw(points: &[Point<LinkPoint>], (title, figure): Chart) -> anyhow::Result<Option<String>> {
    let values = points.iter().flat_map(|point| point.links.values()).filter_map(figure);
    let Some(highest) = values.filter(|value| value.is_finite()).reduce(f64::max) else { return Ok(None) };
    let (Some(first), Some(last)) = (points.first(), points.last()) else { return Ok(None) };
    let links: std::collections::BTreeSet<&String> = points.iter().flat_map(|point| point.links.keys()).collect();
    let font = ("sans-serif", 16);
    let picture = svg::draw((960, 240), |canvas| {
        let (plot, legend) = canvas.split_horizontally(820);
        let mut chart = ChartBuilder::on(&plot)
            .caption(title, ("sans-serif", 18))
            .margin(8)
            .x_label_area_size(24)
            .y_label_area_size(56)
            .build_cartesian_2d(first.start_ms as f64..last.end_ms as f64 + 1.0, 0.0..highest.max(0.1) * 1.05)?;
        let time = |time_ms: &f64| utc(*time_ms as i64).get(5..16).unwrap_or_default().to_owned();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(6)
            .y_labels(5)
            .label_style(font)
            .x_label_formatter(&time)
            .draw()?;
        for ((place, link), colour) in (0..).zip(&links).zip(COLOURS[1..].iter().cycle()) {
            let value = |point: &Point<LinkPoint>| figure(point.links.get(*link)?).filter(|value| value.is_finite());
            let follows = |a: &Point<LinkPoint>, b: &Point<LinkPoint>| {
                value(a).and(value(b)).is_some()
                    && b.start_ms.saturating_sub(a.end_ms) < a.end_ms.saturating_sub(a.start_ms)
            };
            for run in points.chunk_by(follows) {
                let ends = |point| value(point).map(|y| [(point.start_ms as f64, y), (point.end_ms as f64, y)]);
                chart.draw_series(LineSeries::new(run.iter().filter_map(ends).flatten(), colour.stroke_width(2)))?;
            }
            let y = 36 + 22 * place;
            legend.draw(&Rectangle::new([(0, y), (14, y + 14)], colour.filled()))?;
            legend.draw(&Text::new(link.as_str(), (22, y + 1), font))?;
        }
        Ok(())
    })?;
    Ok(Some(picture))
}
