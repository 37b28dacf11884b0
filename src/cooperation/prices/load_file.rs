//! A provider's traffic from a file: `customer,prefix,exit,rate_mbps`.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use ipnet::IpNet;

use super::{Flow, FlowId, MAX_FLOWS};
use crate::base::input::csv::CsvReader;
use crate::base::input::document::suggest;
use crate::base::units::{BitRate, LinkId};
use crate::config::provider::Provider;

// Positions among the headings that `read` asks for.
const CUSTOMER: usize = 0;
const PREFIX: usize = 1;
const EXIT: usize = 2;
const RATE: usize = 3;

pub fn open(path: &Path, provider: &Provider) -> anyhow::Result<Vec<Flow>> {
    let name = path.display().to_string();
    read(&name, File::open(path).with_context(|| format!("cannot read {name}"))?, provider)
}

pub fn read(name: &str, source: impl Read + 'static, provider: &Provider) -> anyhow::Result<Vec<Flow>> {
    let mut file = CsvReader::new(name, source, ["customer", "prefix", "exit", "rate_mbps"])?;
    let customers = Vec::from_iter(provider.customers.iter().map(|customer| customer.name.as_str()));
    let exits = Vec::from_iter(provider.exits.iter().map(|exit| exit.name.as_str()));
    let mut flows = Vec::new();
    while file.next_row()? {
        ensure!(flows.len() < MAX_FLOWS, file.error(format!("the file is over the limit of {MAX_FLOWS} rows")));
        let megabits = file.number(RATE)?.filter(|rate| (0.0..=1e9).contains(rate));
        let megabits = megabits.ok_or_else(|| file.invalid(RATE, "is not a number of Mbit/s from 0 up"))?;
        let find = |column, names: &[&str]| {
            let cell = file.get(column);
            let found = names.iter().position(|name| name.eq_ignore_ascii_case(cell));
            found.ok_or_else(|| file.invalid(column, format!("is not known: {}", suggest(cell, names.iter().copied()))))
        };
        let customer = (!file.get(CUSTOMER).is_empty()).then(|| find(CUSTOMER, &customers)).transpose()?;
        let prefix = file.get(PREFIX).parse().ok().filter(|prefix: &IpNet| *prefix == prefix.trunc());
        let prefix = prefix.ok_or_else(|| file.invalid(PREFIX, "is not a prefix, such as 198.18.1.0/24"))?;
        let exit = LinkId(find(EXIT, &exits)? as u8);
        flows.push(Flow { id: FlowId { prefix, customer }, exit, rate: BitRate(megabits * 1e6) });
    }
    // More likely cut short than true, and it would make every exit free.
    ensure!(!flows.is_empty(), "{name} has no rows; for no traffic, give one with a rate of 0");
    Ok(flows)
}
