//! The files that the planner reads.

pub mod alliances;
pub mod caida;
pub mod offers;

use super::amounts::Asn;
use crate::base::input::csv::CsvReader;

fn asn<const N: usize>(csv: &CsvReader<N>, column: usize) -> anyhow::Result<Asn> {
    csv.get(column).parse().map_err(|complaint| csv.invalid(column, complaint))
}
