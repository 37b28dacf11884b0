//! The planner for providers' offers.

mod experiment;
mod flags;
mod paths;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show every path to another AS that is worth buying, from what each AS offers
    Offers(paths::Options),
    /// Compare the searches of `plan offers` on random offers and requests
    OffersExperiment(experiment::Options),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Offers(options) => paths::run(&options),
        Command::OffersExperiment(options) => experiment::run(&options),
    }
}
