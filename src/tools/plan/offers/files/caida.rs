//! CAIDA's AS relationships: `provider|customer|-1` and `peer|peer|0`, with `#` comments. Serial-2 files
//! add a field that says how the link was seen.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, anyhow, bail, ensure};

use crate::base::input::text::{self, excerpt};
use crate::tools::plan::offers::amounts::Asn;

const MAX_LINE_BYTES: usize = 1 << 20;
/// Several times the Internet's.
const MAX_LINKS: usize = 5_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Relationship {
    pub ases: [Asn; 2],
    /// The first AS is the second's provider, not its peer.
    pub is_transit: bool,
}

pub fn read(name: &str, source: impl Read) -> anyhow::Result<Vec<Relationship>> {
    let unreadable = || format!("cannot read {name}");
    let mut source = BufReader::new(text::decode(source).with_context(unreadable)?);
    let (mut links, mut line) = (Vec::new(), String::new());
    for number in 1_u64.. {
        line.clear();
        if source.by_ref().take(MAX_LINE_BYTES as u64 + 4).read_line(&mut line).with_context(unreadable)? == 0 {
            break;
        }
        let compressed = number == 1 && (line.starts_with("BZh") || line.starts_with('\x1f'));
        ensure!(!compressed, "{name} is compressed; unpack it, or pipe it in: bzcat FILE | routepilot … --caida -");
        let at_line = |problem| anyhow!("{name}, line {number}: {problem}");
        ensure!(line.len() <= MAX_LINE_BYTES, at_line(format!("the line is over the limit of {MAX_LINE_BYTES} bytes")));
        for row in line.split('\r').map(str::trim).filter(|row| !row.is_empty() && !row.starts_with('#')) {
            ensure!(links.len() < MAX_LINKS, at_line(format!("the file is over the limit of {MAX_LINKS} links")));
            links.push(relationship(row).map_err(|problem| at_line(problem.to_string()))?);
        }
    }
    ensure!(!links.is_empty(), "{name} has no relationships, such as 64496|64497|-1");
    Ok(links)
}

fn relationship(row: &str) -> anyhow::Result<Relationship> {
    let fields: Vec<&str> = row.splitn(4, '|').map(str::trim).collect();
    let [first, second, kind, ..] = fields[..] else {
        bail!("\"{}\" is neither provider|customer|-1 nor peer|peer|0", excerpt(row));
    };
    let asn = |text: &str| text.parse::<Asn>().map_err(|complaint| anyhow!("\"{}\" {complaint}", excerpt(text)));
    let ases = [asn(first)?, asn(second)?];
    ensure!(ases[0] != ases[1], "{} is linked to itself", ases[0]);
    ensure!(matches!(kind, "-1" | "0"), "the relationship \"{}\" is neither -1 (transit) nor 0 (peers)", excerpt(kind));
    Ok(Relationship { ases, is_transit: kind == "-1" })
}
