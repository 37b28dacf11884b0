//! `routepilot run`.

use tracing::level_filters::LevelFilter;

use super::{ConfigFile, failure};
use crate::config::Config;
use crate::daemon;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The least severe lines to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

impl Options {
    pub fn start_log(&self) -> daemon::logging::Log {
        daemon::logging::start(self.log_level)
    }
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let log = options.start_log();
    let config = Config::load_with_keys(&file.path()).map_err(failure::while_loading)?;
    daemon::run(config, file.path(), log).map_err(failure::while_serving)
}
