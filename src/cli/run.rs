//! `routepilot run`.

use tracing::level_filters::LevelFilter;

use super::ConfigFile;
use crate::config::Config;
use crate::daemon;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The least severe lines to log: error, warn or info
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

impl Options {
    pub fn start_log(&self) {
        daemon::logging::start(self.log_level);
    }
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let config = Config::load_with_keys(&file.path())?;
    options.start_log();
    daemon::run(config, file.path())
}
