//! One destination as a snapshot finds it. Links are *columns*: places in the snapshot's list.

use ipnet::IpNet;
use smallvec::SmallVec;

use crate::base::units::{BitRate, LinkId};
use crate::engine::DestinationView;
use crate::engine::control::PathState;
use crate::engine::steering::Obstacle;

/// What a destination weighs beyond its traffic, so that all count alike where none is measured.
const LEAST_RATE: BitRate = BitRate(1.0);

#[derive(Clone, Copy, Debug, Default)]
pub struct PathReading {
    pub column: usize,
    pub is_down: bool,
    pub is_within_bounds: bool,
    /// In milliseconds.
    pub rtt: Option<f64>,
    pub loss: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub prefix: IpNet,
    pub rate: BitRate,
    /// But for those of which nothing is known.
    pub paths: SmallVec<[PathReading; 2]>,
    pub bgp: Option<usize>,
    /// Where its route leads, and where its traffic goes. They differ in a detour.
    pub forwarding: Option<usize>,
    pub carrying: Option<usize>,
    pub wanted: Option<usize>,
    /// By its policy, whether or not the gain is worth a move.
    pub best: Option<usize>,
    pub is_steered: bool,
    pub obstacle: Option<Obstacle>,
}

impl Reading {
    pub fn of(destination: DestinationView<'_>, column: impl Fn(LinkId) -> Option<usize>) -> Self {
        let mut paths = SmallVec::new();
        // The RTT decides where the policy has no cost, as behind an obstacle.
        let mut best = (f64::INFINITY, f64::INFINITY, None);
        for link in destination.links().iter() {
            let Some(path) = column(link).and_then(|column| PathReading::of(destination, link, column)) else {
                continue;
            };
            if let Some(rtt) = path.rtt {
                let rank = (destination.cost(link), rtt, Some(path.column));
                best = if rank < best { rank } else { best };
            }
            paths.push(path);
        }
        Self {
            prefix: destination.prefix(),
            rate: destination.measured().rate(),
            paths,
            bgp: destination.bgp_best().and_then(&column),
            forwarding: destination.forwarding_link().and_then(&column),
            carrying: destination.carrying_link().and_then(&column),
            wanted: destination.measured().wanted().and_then(&column),
            best: best.2,
            is_steered: destination.override_in_force().is_some(),
            obstacle: destination.obstacle(),
        }
    }

    pub fn path(&self, column: usize) -> Option<&PathReading> {
        self.paths.iter().find(|path| path.column == column)
    }

    /// For one second.
    pub fn weight(&self) -> f64 {
        self.rate.0 + LEAST_RATE.0
    }
}

impl PathReading {
    fn of(destination: DestinationView<'_>, link: LinkId, column: usize) -> Option<Self> {
        let path = destination.path(link);
        let is_down = path.state == PathState::Down;
        (path.state != PathState::Unknown).then(|| Self {
            column,
            is_down,
            is_within_bounds: destination.is_within_bounds(link) == Some(true),
            rtt: path.quality.and_then(|quality| quality.rtt.finite()),
            loss: if is_down { 1.0 } else { path.loss.observed().0 },
        })
    }
}
