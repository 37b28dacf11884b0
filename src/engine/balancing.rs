//! Runs a turn of load balancing a slice at a time, and hands its slow search to the driver.

use super::control::balance::Balancer;
use super::control::{BalancePlan, BalanceProblem, Controller};
use super::state::State;
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::Load;

#[derive(Clone, Copy, Debug)]
pub struct LinkReading {
    pub link: LinkId,
    /// What the link may be filled to.
    pub ceiling: Option<BitRate>,
    /// Its traffic to anywhere but the destinations. Negative when their forecasts exceed its load.
    pub background: BitRate,
    /// How many times their forecasts the destinations sent over it since the last reading: 1, or more
    /// after a sudden rise.
    pub scale: f64,
}

#[derive(Debug)]
pub struct BalanceJob {
    problem: BalanceProblem,
    balancer: Balancer,
}

#[derive(Debug)]
pub struct BalanceResult {
    plan: BalancePlan,
    balancer: Balancer,
}

impl BalanceJob {
    /// May take a second.
    pub fn solve(mut self) -> BalanceResult {
        let plan = self.problem.solve(&mut self.balancer);
        BalanceResult { plan, balancer: self.balancer }
    }
}

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Idle,
    Collecting(BalanceProblem),
    Solving,
    Applying(BalancePlan),
}

#[derive(Debug)]
pub struct Balancing {
    stage: Stage,
    /// It remembers its schedule from turn to turn, and is away while a job is being solved.
    balancer: Option<Balancer>,
    read_at: Time,
}

impl Balancing {
    pub fn new(settings: &Load) -> Self {
        Self { stage: Stage::Idle, balancer: Some(Balancer::new(settings.clone())), read_at: Time::ZERO }
    }

    /// The balancer of a job that is out is then not taken back.
    pub fn replace_settings(&mut self, settings: &Load) {
        self.balancer = Some(Balancer::new(settings.clone()));
    }

    /// A turn that is still under way goes on, and sees these loads.
    pub fn on_loads(&mut self, now: Time, readings: Vec<LinkReading>, state: &mut State) {
        let State { config, controller, destinations, .. } = state;
        let mut scales = [1.0; LinkId::LIMIT];
        for LinkReading { link, ceiling, background, scale } in readings.iter().copied() {
            controller.set_link_load(link, ceiling, background, config.load.threshold);
            scales[link.index()] = scale;
        }
        let span = now - std::mem::replace(&mut self.read_at, now);
        for id in destinations.ids() {
            let rises = destinations[id].load.over(now, span).map(|(link, part)| part * (scales[link.index()] - 1.0));
            controller.scale_rate(id, 1.0 + rises.sum::<f64>());
        }
        for reading in readings {
            controller.note_link_reading(now, reading.link);
        }
        if matches!(self.stage, Stage::Idle) && config.links.iter().any(|link| link.capacity.is_some()) {
            self.stage = Stage::Collecting(BalanceProblem::new(config.links.len()));
        }
    }

    pub fn on_result(&mut self, result: BalanceResult) {
        self.balancer.get_or_insert(result.balancer);
        self.stage = Stage::Applying(result.plan);
    }

    pub fn has_work(&self) -> bool {
        matches!(self.stage, Stage::Collecting(_) | Stage::Applying(_))
    }

    /// Works on up to `limit` destinations, and gives the job once it is complete.
    pub fn advance(&mut self, now: Time, controller: &mut Controller, limit: usize) -> Option<BalanceJob> {
        let is_done = match &mut self.stage {
            Stage::Collecting(problem) => controller.collect_balance(now, problem, limit),
            Stage::Applying(plan) => controller.apply_balance(now, plan, limit),
            Stage::Idle | Stage::Solving => false,
        };
        if !is_done {
            return None;
        }
        let Stage::Collecting(problem) = std::mem::take(&mut self.stage) else { return None };
        let balancer = self.balancer.take()?;
        self.stage = Stage::Solving;
        Some(BalanceJob { problem, balancer })
    }
}
