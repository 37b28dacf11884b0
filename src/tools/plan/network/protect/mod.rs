//! Primary and backup paths that survive any single failure, and the bandwidth to reserve for them
//! (Balon, chapter 9). Setting them up is left to the routers.

mod ledger;
mod pair;
mod placing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use placing::Placer;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::Progress;
use super::case::{Case, Demand};
use super::failure::Failure;
use super::graph::{EdgeId, Rate};
use crate::base::input::values::keywords;
use crate::engine::control::Random;

keywords! {
    /// Who switches to a backup.
    pub enum Repair {
        /// The router before the failure, to a detour around it.
        Local = "local",
        /// The first router, to one path that avoids the whole primary.
        EndToEnd = "end-to-end",
    }
}

keywords! {
    /// Whose bandwidth a backup may count on.
    pub enum Sharing {
        None = "none",
        /// That of backups for other failures.
        BackupBackup = "backup-backup",
        /// Also that of primaries which the same failure diverts.
        PrimaryBackup = "primary-backup",
    }
}

keywords! {
    /// What there was no room for.
    pub enum Refusal {
        Primary = "no-room-for-primary",
        Backup = "no-room-for-backup",
    }
}

/// In the order of Balon's table 9.6, where each reserves less than the one before.
pub const SCHEMES: [(Repair, Sharing); 4] = [
    (Repair::Local, Sharing::BackupBackup),
    (Repair::Local, Sharing::PrimaryBackup),
    (Repair::EndToEnd, Sharing::BackupBackup),
    (Repair::EndToEnd, Sharing::PrimaryBackup),
];

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub repair: Repair,
    pub sharing: Sharing,
    /// Refuse nothing, so that the reservations tell what capacity is needed.
    pub ignore_capacity: bool,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Backup {
    pub path: Vec<EdgeId>,
    /// The failures that it carries the traffic through.
    pub protects: Vec<Failure>,
}

#[derive(Clone, Debug)]
pub struct Paths {
    pub primary: Vec<EdgeId>,
    pub backups: Vec<Backup>,
    /// The links and inner routers of the primary that no backup avoids.
    pub exposed: Vec<Failure>,
}

pub struct Request<'a> {
    pub demand: &'a Demand,
    pub level: u8,
    pub outcome: Result<Paths, Refusal>,
}

pub struct Protection<'a> {
    /// In the order of the demands.
    pub requests: Vec<Request<'a>>,
    /// By edge.
    pub primary: Vec<Rate>,
    pub reserved: Vec<Rate>,
    /// By preemption level, then by edge: what preempting that level frees once all less important ones
    /// are gone (9.4). The levels add up to `reserved`.
    pub by_level: BTreeMap<u8, Vec<Rate>>,
}

impl Protection<'_> {
    /// What backups add to the reservations, as a share of those for primaries (9.7.1).
    pub fn oversubscription(&self) -> f64 {
        let [primary, reserved] = [&self.primary, &self.reserved].map(|rates| rates.iter().sum::<Rate>());
        if primary > 0.0 { (reserved - primary) / primary } else { 0.0 }
    }
}

/// Important demands are placed first, which is where preemption would have put them in the end. Within a
/// level the large go first, so that the small can share their backups; the seed orders equal ones.
pub fn plan<'a>(case: &'a Case, settings: Settings, progress: Progress<'_>) -> Protection<'a> {
    let demands = case.demands.iter().filter(|demand| demand.uses_the_network());
    let mut queue: Vec<_> = demands.enumerate().map(|(place, demand)| (case.level(demand), demand, place)).collect();
    queue.shuffle(&mut Random::seed_from_u64(settings.seed));
    queue.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.rate.total_cmp(&a.1.rate)));

    let edges = case.graph.edge_ids();
    let mut placer = Placer::new(&case.graph, settings);
    let (mut requests, mut by_level) = (BTreeMap::new(), BTreeMap::new());
    let mut reserved = vec![0.0; case.graph.edges.len()];
    for equals in queue.chunk_by(|a, b| a.0 == b.0) {
        for &(level, demand, place) in equals {
            progress(format_args!("demand {} of {}", requests.len() + 1, queue.len()));
            requests.insert(place, Request { demand, level, outcome: placer.place(demand) });
        }
        let before = std::mem::replace(&mut reserved, edges.clone().map(|edge| placer.ledger.reserved(edge)).collect());
        by_level.insert(equals[0].0, reserved.iter().zip(before).map(|(now, before)| now - before).collect());
    }
    let primary = edges.map(|edge| placer.ledger.primary(edge)).collect();
    Protection { requests: requests.into_values().collect(), primary, reserved, by_level }
}
