//! `routepilot cleanup`.

use std::io::{self, Write};

use super::ConfigFile;
use crate::net::kernel::cleanup;

pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    let config = file.load().ok();
    if config.is_none() {
        let path = file.path();
        let _ = writeln!(io::stderr(), "cleaning up without {}; `routepilot check` shows its fault", path.display());
    }
    cleanup::run(config.as_ref())
}
