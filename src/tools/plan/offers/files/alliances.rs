//! Alliances as CSV: one member a row.

use std::collections::HashMap;
use std::io::Read;

use anyhow::{bail, ensure};

use crate::base::input::csv::CsvReader;
use crate::tools::plan::offers::alliances::{Alliance, Alliances};
use crate::tools::plan::offers::market::Market;

const MEMBER: usize = 0;
const NAME: usize = 1;

pub fn read(name: &str, source: impl Read + 'static, market: &Market) -> anyhow::Result<Alliances> {
    let mut csv = CsvReader::from_spreadsheet(name, source, ["as", "alliance"])?;
    let mut list: Vec<Alliance> = Vec::new();
    let (mut by_name, mut by_member) = (HashMap::new(), HashMap::new());
    while csv.next_row()? {
        let member = market.node(super::asn(&csv, MEMBER)?).ok_or_else(|| csv.invalid(MEMBER, "is in no offer"))?;
        let name = csv.get(NAME);
        ensure!(!name.contains(char::REPLACEMENT_CHARACTER), csv.invalid(NAME, "is not UTF-8; save the file as UTF-8"));
        let usable = (1..=64).contains(&name.chars().count()) && !name.contains(char::is_control);
        ensure!(usable, csv.invalid(NAME, "is not a name of 1 to 64 characters"));
        // As a spreadsheet groups its rows, whatever their letter case.
        let place = *by_name.entry(name.to_lowercase()).or_insert_with(|| {
            list.push(Alliance { name: name.to_owned(), members: Vec::new() });
            list.len() - 1
        });
        match by_member.insert(member, place) {
            None => list[place].members.push(member),
            Some(earlier) => ensure!(
                earlier == place,
                csv.invalid(MEMBER, format!("is already in \"{}\"; an AS joins one alliance", list[earlier].name))
            ),
        }
    }
    ensure!(!list.is_empty(), "{name} has no alliances below its header");
    // Most often a second spelling of another's name.
    if let Some(Alliance { name: alliance, members }) = list.iter().find(|alliance| alliance.members.len() == 1) {
        let member = market.asn(members[0]);
        bail!("{name}: \"{alliance}\" has {member} as its only member; check its spelling, or leave the row out");
    }
    Ok(Alliances::new(market, list))
}
