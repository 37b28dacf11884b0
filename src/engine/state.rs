//! The engine's parts. Each owns its state, and none knows of the others.

use std::sync::Arc;

use rand::SeedableRng;

use super::control::{Controller, Random};
use super::destinations::Destinations;
use super::exchange::Exchanges;
use super::health::Health;
use super::inbound::InboundSteering;
use super::incidents::Incidents;
use super::passive::Passive;
use super::routes::Routers;
use super::routes::site::SiteRouting;
use super::steering::{Detours, Overrides};
use super::verify::Verifier;
use crate::base::units::Time;
use crate::config::Config;

#[derive(Debug)]
pub struct State {
    pub config: Arc<Config>,
    pub destinations: Destinations,
    /// Measures, and chooses each destination's link.
    pub controller: Controller,
    pub exchanges: Exchanges,
    pub routers: Routers,
    pub site: SiteRouting,
    pub overrides: Overrides,
    pub inbound: InboundSteering,
    pub verifier: Verifier,
    pub incidents: Incidents,
    pub health: Health,
    pub detours: Detours,
    pub passive: Passive,
}

impl State {
    pub fn new(config: Arc<Config>, now: Time, random: Random) -> Self {
        Self {
            destinations: Destinations::default(),
            exchanges: Exchanges::new(config.probe.max_rate, Random::from_rng(&mut random.clone())),
            health: Health::new(Random::from_rng(&mut random.clone())),
            controller: Controller::new(config.probe.max_rate, random),
            routers: Routers::new(config.bgp.routers.len()),
            site: SiteRouting::default(),
            overrides: Overrides::new(&config.bgp),
            inbound: InboundSteering::default(),
            verifier: Verifier::new(now),
            incidents: Incidents::default(),
            detours: Detours::default(),
            passive: Passive::default(),
            config,
        }
    }
}
