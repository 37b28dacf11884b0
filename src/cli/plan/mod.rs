//! `routepilot plan`: the offline planners.

mod network;
mod offers;

use clap::Subcommand;

use super::ConfigFile;

#[derive(Subcommand)]
pub enum Plan {
    #[command(flatten)]
    Network(network::Command),
    #[command(flatten)]
    Offers(offers::Command),
}

pub fn run(file: &ConfigFile, plan: Plan) -> anyhow::Result<()> {
    match plan {
        Plan::Network(command) => network::run(file, command),
        Plan::Offers(command) => offers::run(command),
    }
}
