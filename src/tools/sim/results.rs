//! A scenario's figures, gathered over its seeds.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::api::rounded;
use crate::base::table::{Table, or_dash};

/// What one seed gave for one variant in one case. A figure's name ends in its unit.
#[derive(Debug, PartialEq)]
pub struct Observation {
    pub case: String,
    pub variant: String,
    pub figures: Vec<(&'static str, f64)>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub mean: f64,
    /// Half the width of the mean's 95 % confidence interval, by the normal approximation.
    pub ci95: f64,
    min: f64,
    max: f64,
    /// The seeds that gave this figure.
    seeds: usize,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub case: String,
    pub variant: String,
    pub figures: BTreeMap<&'static str, Spread>,
}

#[derive(Debug, Serialize)]
pub struct Results {
    version: u32,
    pub title: String,
    seeds: usize,
    pub rows: Vec<Row>,
    #[serde(skip)]
    names: Vec<&'static str>,
}

/// The distinct items, in the order in which they first appear.
pub fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

impl Spread {
    fn of(values: &[f64]) -> Option<Self> {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0).max(1.0);
        Some(Self {
            min: rounded(values.iter().copied().reduce(f64::min)?),
            max: rounded(values.iter().copied().reduce(f64::max)?),
            mean: rounded(mean),
            ci95: rounded(1.96 * (variance / count).sqrt()),
            seeds: values.len(),
        })
    }
}

impl Results {
    pub fn of(title: &str, seeds: usize, observations: Vec<Observation>) -> Self {
        let names = distinct(observations.iter().flat_map(|seen| seen.figures.iter().map(|(name, _)| *name)));
        let row = |(case, variant): (&String, &String)| {
            let own = observations
                .iter()
                .filter(|seen| seen.case == *case && seen.variant == *variant)
                .flat_map(|seen| &seen.figures);
            let values = |wanted| {
                own.clone()
                    .filter(|(name, value)| *name == wanted && value.is_finite())
                    .map(|(_, value)| *value)
                    .collect::<Vec<_>>()
            };
            let figures = names.iter().filter_map(|name| Some((*name, Spread::of(&values(*name))?))).collect();
            Row { case: case.clone(), variant: variant.clone(), figures }
        };
        let rows = distinct(observations.iter().map(|seen| (&seen.case, &seen.variant))).into_iter().map(row).collect();
        Self { version: 1, title: title.to_owned(), seeds, rows, names }
    }

    pub fn figure_names(&self) -> impl Iterator<Item = &'static str> {
        self.names.iter().copied()
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = [100.0, 10.0].into_iter().take_while(|limit| self.mean.abs() < *limit).count();
        write!(f, "{:.decimals$} ± {:.decimals$}", self.mean, self.ci95)
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&[&["case", "variant"], &self.names[..]].concat());
        for row in &self.rows {
            let figures: Vec<String> = self.names.iter().map(|name| or_dash(row.figures.get(name))).collect();
            table.row(
                &[&row.case, &row.variant]
                    .into_iter()
                    .chain(&figures)
                    .map(|cell| cell as &dyn fmt::Display)
                    .collect::<Vec<_>>(),
            );
        }
        write!(f, "{}\nMeans of {} seeds, with 95 % confidence intervals\n\n{table}", self.title, self.seeds)
    }
}
