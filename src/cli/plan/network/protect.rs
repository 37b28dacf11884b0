//! `routepilot plan protect`.

use super::files::Files;
use super::{keyword, progress};
use crate::tools::plan::network::protect::{self, Repair, Settings, Sharing};
use crate::tools::plan::network::report::protect::{Reservations, Scheme};
use crate::tools::plan::network::routing::Routing;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
    /// A detour around each hop, or one path beside the whole primary
    #[arg(long, default_value_t = Repair::Local, value_parser = keyword::<Repair>(|_| true))]
    backup: Repair,
    /// Whose bandwidth a backup may count on; primary-backup includes backup-backup
    #[arg(long, default_value_t = Sharing::PrimaryBackup, value_parser = keyword::<Sharing>(|_| true))]
    sharing: Sharing,
    /// Reject no demand, and show the capacity that all of them need
    #[arg(long)]
    ignore_capacity: bool,
    /// Also sum up both kinds of backup with both kinds of sharing
    #[arg(long)]
    compare: bool,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let case = options.files.read_one()?;
    let case = Routing::new(&case, &case.graph.weights()).frozen()?;
    let Options { backup, sharing, ignore_capacity, .. } = *options;
    let settings = Settings { repair: backup, sharing, ignore_capacity, seed: options.files.seed };
    let (protection, comparison) = progress::showing(|progress| {
        let schemes = protect::SCHEMES.into_iter().filter(|_| options.compare).map(|(repair, sharing)| {
            let settings = Settings { repair, sharing, ..settings };
            Scheme::of(&case.graph, settings, &protect::plan(&case, settings, progress))
        });
        (protect::plan(&case, settings, progress), schemes.collect())
    });
    options.files.draw(&case.graph, &protection.reserved, "Reserved for primaries and backups")?;
    options.files.format.print(&Reservations::of(&case.graph, settings, &protection, comparison))
}
