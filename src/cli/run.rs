//! `routepilot run`.

use std::io;

use tracing::level_filters::LevelFilter;

use super::ConfigFile;
use super::failure::Permanent;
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
    let config = Config::load_with_keys(&file.path()).map_err(|error| match error_number(&error) {
        // The file may be sound: the box was unable to read it just now.
        Some(libc::EIO | libc::ENOMEM | libc::EMFILE | libc::ENFILE | libc::ESTALE | libc::ETIMEDOUT) => error,
        _ => Permanent(error).into(),
    })?;
    daemon::run(config, file.path(), log).map_err(|error| match error_number(&error) {
        // The file names a port or a directory that we may not use.
        Some(libc::EACCES | libc::EROFS) => Permanent(error).into(),
        // An address that is not up yet, or a lock that `doctor` holds, mends itself.
        _ => error,
    })
}

fn error_number(error: &anyhow::Error) -> Option<i32> {
    error.downcast_ref::<io::Error>()?.raw_os_error()
}
