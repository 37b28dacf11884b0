//! The AS path that a sub-graph is built along.

use anyhow::{Context, ensure};

use super::paths;
use super::scope::Scope;
use crate::tools::plan::offers::amounts::Asn;
use crate::tools::plan::offers::graph::Node;
use crate::tools::plan::offers::market::Market;
use crate::tools::plan::offers::request::{Bounds, MOST_ASES};

/// The fewest ASes among the paths that offers exist for, whatever their terms: what BGP would choose.
/// Empty if there is none.
pub fn shortest(market: &Market, ends: [Node; 2]) -> anyhow::Result<Vec<Node>> {
    let found = paths::find(&Scope::unpriced(market, ends), &Bounds::LOOSEST, None)?;
    Ok(found.iter().flat_map(|path| path.ases(market)).filter_map(|asn| market.node(asn)).collect())
}

/// `ases` may be copied from a router: without the first AS, and with prepending.
pub fn given(market: &Market, [source, target]: [Node; 2], ases: &[Asn]) -> anyhow::Result<Vec<Node>> {
    let mut route = vec![source];
    for asn in ases {
        route.push(market.node(*asn).with_context(|| format!("--along has {asn}, which no offer names"))?);
    }
    route.push(target);
    route.dedup();
    ensure!(route.len() <= MOST_ASES.into(), "--along has {} ASes, over the limit of {MOST_ASES}", route.len());
    for (place, pair) in route.windows(2).enumerate() {
        let (from, to) = (market.asn(pair[0]), market.asn(pair[1]));
        ensure!(!route[..place].contains(&pair[1]), "--along visits {to} twice");
        ensure!(
            market.graph().neighbours(pair[0]).any(|neighbour| neighbour == pair[1]),
            "--along goes from {from} to {to}, but they do not each have an offer that ends at the other"
        );
    }
    Ok(route)
}
