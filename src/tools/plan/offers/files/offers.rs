//! Offers as CSV.

use std::io::{self, Read, Write};

use anyhow::ensure;

use crate::base::input::csv::CsvReader;
use crate::tools::plan::offers::amounts::{Asn, Bandwidth, Cost, Delay};
use crate::tools::plan::offers::market::{End, MAX_OFFERS, Offer};

const HEADINGS: [&str; 6] = ["as", "from", "to", "delay", "cost", "bandwidth"];
const SELLER: usize = 0;
const FROM: usize = 1;
const TO: usize = 2;
const DELAY: usize = 3;
const COST: usize = 4;
const BANDWIDTH: usize = 5;

type Csv = CsvReader<6>;

pub fn read(name: &str, source: impl Read + 'static) -> anyhow::Result<Vec<Offer>> {
    let mut csv = Csv::from_spreadsheet(name, source, HEADINGS)?;
    let mut offers = Vec::new();
    while csv.next_row()? {
        ensure!(offers.len() < MAX_OFFERS, csv.error(format!("the file is over the limit of {MAX_OFFERS} offers")));
        let seller = super::asn(&csv, SELLER)?;
        let ends = [end(&csv, FROM, seller)?, end(&csv, TO, seller)?];
        ensure!(ends[0] != ends[1], csv.invalid(TO, "is the same as `from`; an offer joins two different ends"));
        offers.push(Offer {
            seller,
            ends,
            delay: Delay::new(amount(&mut csv, DELAY, Delay::LARGEST)?),
            cost: Cost::new(amount(&mut csv, COST, Cost::LARGEST)?),
            bandwidth: Bandwidth::new(amount(&mut csv, BANDWIDTH, Bandwidth::LARGEST)?),
        });
    }
    csv.rule_out_thousands()?;
    ensure!(!offers.is_empty(), "{name} has no offers below its header");
    Ok(offers)
}

fn end(csv: &Csv, column: usize, seller: Asn) -> anyhow::Result<End> {
    if csv.get(column).eq_ignore_ascii_case("local") {
        return Ok(End::Local);
    }
    let asn = csv.get(column).parse().map_err(|complaint| csv.invalid(column, format!("{complaint}, nor `local`")))?;
    ensure!(asn != seller, csv.invalid(column, "is the AS that makes the offer; write `local` for its own hosts"));
    Ok(End::Neighbour(asn))
}

fn amount(csv: &mut Csv, column: usize, largest: f64) -> anyhow::Result<f64> {
    let number = csv.number(column)?.filter(|number| (0.0..=largest).contains(number));
    number.ok_or_else(|| csv.invalid(column, format!("is not a plain number from 0 to {largest:e}")))
}

pub fn write(offers: &[Offer], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{}", HEADINGS.join(","))?;
    for Offer { seller, ends: [from, to], delay, cost, bandwidth } in offers {
        writeln!(out, "{},{from},{to},{delay},{cost},{bandwidth}", seller.0)?;
    }
    Ok(())
}
