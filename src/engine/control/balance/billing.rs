//! Commit control: the ceiling that each link may be filled to now, so that the month's bill stays low.

use jiff::Timestamp;

use super::history::LoadHistory;
use super::meter::{Meter, Standing};
use super::outlook::Outlook;
use crate::base::units::BitRate;

/// The load fits while it is within this part of the ceilings. The rest is for noise, and for the
/// unevenness that the balancer's minimum gain lets stand.
pub(super) const FITS: f64 = 0.95;
/// A burst goes on until the load is within this part, so that noise does not start and end it in turn.
const FITS_AGAIN: f64 = 0.92;
/// Free intervals that are never planned with: a surge can spend one before the balancer reacts.
const RESERVE: u32 = 12;
/// A link that is still under its commit keeps seven hours more, for a time that the daemon is stopped:
/// plain BGP may then overfill it. They are released over the month's last day or so.
const RESERVE_FOR_A_STOP: u32 = 84;
const RELEASE_ONE_IN: u32 = 4;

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

impl Contract<'_> {
    /// What it may carry for the lowest bill.
    pub(super) fn committed(&self) -> BitRate {
        BitRate(self.commit.map_or(self.capacity.0, |commit| commit.0.min(self.capacity.0)))
    }

    /// The free intervals over `standing.paid` that may be planned with.
    pub(super) fn spare_bursts(&self, standing: Standing) -> u32 {
        let is_within_commit = standing.paid <= self.committed();
        let for_a_stop = if is_within_commit { RESERVE_FOR_A_STOP.min(standing.remaining / RELEASE_ONE_IN) } else { 0 };
        standing.bursts.saturating_sub(RESERVE + for_a_stop)
    }
}

/// Each link's ceiling, to be given to the balancer as its capacity, unscaled: the balancer's
/// threshold then acts as headroom under the commit.
///
/// A ceiling is the commit, or the higher rate that the month is already sure to be billed at. What
/// does not fit under those goes to the cheapest link, and if that is full to the next cheapest. Only at
/// the totals that `history` shows to be the month's highest do links burst on their free intervals.
///
/// That leaves part of the commits unused as headroom, and uses up free intervals. Unless it is forecast
/// to lower the bill, the ceilings are just the commits, and the balancer overfills all links alike.
pub fn ceilings(wall: Timestamp, links: &[Contract<'_>], history: &LoadHistory) -> Vec<BitRate> {
    let paid = |link: &Contract<'_>| BitRate(link.meter.standing(wall, link.committed()).paid.0.min(link.capacity.0));
    let paid: Vec<_> = links.iter().map(paid).collect();
    let total = BitRate(links.iter().map(|link| link.load.0.max(0.0)).sum());
    let outlook = Outlook { wall, links, paid: &paid, history };
    let burst_level = outlook.burst_level();
    if outlook.bill_in_proportion(total).is_some_and(|bill| bill <= outlook.bill_with_bursts(burst_level)) {
        return links.iter().map(Contract::committed).collect();
    }

    let mut ceilings = paid.clone();
    raise_cheapest(links, &mut ceilings, BitRate(total.0.min(burst_level.0)));
    let cheapest = by_price(links, &paid).first().copied();
    for index in bursting(wall, links, outlook.ceilings_at(burst_level), total, cheapest) {
        ceilings[index] = links[index].capacity;
    }
    raise_cheapest(links, &mut ceilings, total);
    ceilings
}

/// The fewest links that must burst to their capacity for `total` to fit under the `planned` ceilings.
fn bursting(
    wall: Timestamp,
    links: &[Contract<'_>],
    mut planned: Vec<BitRate>,
    total: BitRate,
    cheapest: Option<usize>,
) -> Vec<usize> {
    let mut chosen = Vec::new();
    for _ in links {
        let to_start = shortfall(&planned, total, FITS);
        let to_go_on = shortfall(&planned, total, FITS_AGAIN);
        let offers = links.iter().enumerate().filter_map(|(index, link)| {
            let standing = link.meter.standing(wall, planned[index]);
            let needed = if link.load > standing.paid { to_go_on } else { to_start };
            let able = link.spare_bursts(standing) > 0 && link.capacity > planned[index];
            (able && needed > 0.0).then(|| (index, merit(link, standing, needed, Some(index) == cheapest)))
        });
        let Some((index, _)) = offers.reduce(|best, next| if next.1 > best.1 { next } else { best }) else { break };
        // If the free intervals run out, this link is billed at one of its bursts, so keep those low.
        if Some(index) == cheapest && links[index].capacity.0 - planned[index].0 >= to_start {
            break;
        }
        planned[index] = links[index].capacity;
        chosen.push(index);
    }
    chosen
}

/// What the ceilings lack for `total` to be within the part `fit` of them.
fn shortfall(ceilings: &[BitRate], total: BitRate, fit: f64) -> f64 {
    total.0 / fit - ceilings.iter().map(|rate| rate.0).sum::<f64>()
}

/// Raises the ceilings of the cheapest links just so far that `total` fits.
pub(super) fn raise_cheapest(links: &[Contract<'_>], ceilings: &mut [BitRate], total: BitRate) {
    for index in by_price(links, ceilings) {
        let lacking = shortfall(ceilings, total, FITS);
        // Less than a bit a second is rounding, and must not take a link over its commit.
        if lacking >= 1.0 {
            ceilings[index] = BitRate((ceilings[index].0 + lacking).min(links[index].capacity.0));
        }
    }
}

/// The links that have room above their ceilings, the cheapest first.
fn by_price(links: &[Contract<'_>], ceilings: &[BitRate]) -> Vec<usize> {
    let mut indices: Vec<_> = (0..links.len()).filter(|index| links[*index].capacity > ceilings[*index]).collect();
    indices.sort_by(|a, b| links[*a].price.total_cmp(&links[*b].price));
    indices
}

/// The link of highest merit bursts first. One whose interval is spent costs nothing more, and one
/// that is bursting needs no traffic moved. Then come the fewest links. The cheapest link's
/// intervals are kept for last, when they take the top off its overflow; the others' are used evenly.
fn merit(link: &Contract<'_>, standing: Standing, needed: f64, cheapest: bool) -> impl PartialOrd + use<> {
    let excess = link.load.0 - standing.paid.0;
    let room = link.capacity.0 - standing.paid.0;
    (standing.spent, excess.max(0.0), room.min(needed), !cheapest, standing.bursts)
}
