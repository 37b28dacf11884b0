//! Commit control: the ceiling that each link may be filled to now, so that the month's bill stays low.

use jiff::Timestamp;

use super::meter::{Meter, Standing};
use crate::base::units::BitRate;

/// The load fits while it is within this part of the ceilings. The rest is for noise, and for the
/// unevenness that the balancer's minimum gain lets stand.
const FITS: f64 = 0.95;
/// A burst goes on until the load is within this part, so that noise does not start and end it in turn.
const FITS_AGAIN: f64 = 0.92;
/// Free intervals that are never planned with: a surge can spend one before the balancer reacts.
const RESERVE: u32 = 12;

#[derive(Clone, Copy, Debug)]
pub struct Contract<'a> {
    /// Zero for a link that is down.
    pub capacity: BitRate,
    /// None for a flat rate.
    pub commit: Option<BitRate>,
    /// Per Mbit/s over the commit.
    pub price: f64,
    pub meter: &'a Meter,
    /// All that the link carries now.
    pub load: BitRate,
}

/// Each link's ceiling, to be given to the balancer as its capacity, unscaled: the balancer's
/// threshold then acts as headroom under the commit.
///
/// A ceiling is the commit, or the higher rate that the month is already sure to be billed at. When
/// the load does not fit under those, the fewest links burst to capacity on their free intervals.
/// The cheapest link is the last to burst and gets just as much more as is needed, also when no free
/// intervals remain; if it is full, the next cheapest takes the rest.
pub fn ceilings(wall: Timestamp, links: &[Contract<'_>]) -> Vec<BitRate> {
    let standings: Vec<_> =
        links.iter().map(|link| link.meter.standing(wall, link.commit.unwrap_or(link.capacity))).collect();
    let mut ceilings: Vec<_> =
        links.iter().zip(&standings).map(|(link, standing)| BitRate(standing.paid.0.min(link.capacity.0))).collect();
    let total: f64 = links.iter().map(|link| link.load.0.max(0.0)).sum();
    let shortfall = |ceilings: &[BitRate], fit: f64| total / fit - ceilings.iter().map(|rate| rate.0).sum::<f64>();

    let mut by_price: Vec<_> = (0..links.len()).filter(|index| links[*index].capacity > ceilings[*index]).collect();
    by_price.sort_by(|a, b| links[*a].price.total_cmp(&links[*b].price));
    let cheapest = by_price.first().copied();

    for _ in links {
        let to_start = shortfall(&ceilings, FITS);
        let to_go_on = shortfall(&ceilings, FITS_AGAIN);
        let offers = (0..links.len()).filter_map(|index| {
            let link = &links[index];
            let standing = standings[index];
            let needed = if link.load > standing.paid { to_go_on } else { to_start };
            let able = standing.bursts > RESERVE && link.capacity > ceilings[index];
            (able && needed > 0.0).then(|| (index, merit(link, standing, needed, Some(index) == cheapest)))
        });
        let Some((index, _)) = offers.reduce(|best, next| if next.1 > best.1 { next } else { best }) else { break };
        // If the free intervals run out, this link is billed at one of its bursts, so keep those low.
        if Some(index) == cheapest && links[index].capacity.0 - ceilings[index].0 >= to_start {
            break;
        }
        ceilings[index] = links[index].capacity;
    }

    for index in by_price {
        let raised = ceilings[index].0 + shortfall(&ceilings, FITS).max(0.0);
        ceilings[index] = BitRate(raised.min(links[index].capacity.0));
    }
    ceilings
}

/// The link of highest merit bursts first. One whose interval is spent costs nothing more, and one
/// that is bursting needs no traffic moved. Then come the fewest links. The cheapest link's
/// intervals are kept for last, when they take the top off its overflow; the others' are used evenly.
fn merit(link: &Contract<'_>, standing: Standing, needed: f64, cheapest: bool) -> impl PartialOrd + use<> {
    let excess = link.load.0 - standing.paid.0;
    let room = link.capacity.0 - standing.paid.0;
    (standing.spent, excess.max(0.0), room.min(needed), !cheapest, standing.bursts)
}
