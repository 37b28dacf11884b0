//! How a command's failure is told: on standard error, and by the exit status.

use std::fmt;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::daemon::logging;

/// `EX_CONFIG` of `sysexits.h`. The unit names it in `RestartPreventExitStatus`.
const BAD_CONFIGURATION: u8 = 78;

/// A failure of the daemon that will recur until the operator changes something.
#[derive(Debug)]
pub struct Permanent(pub anyhow::Error);

impl fmt::Display for Permanent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for Permanent {}

pub fn report(error: &anyhow::Error) -> ExitCode {
    // The journal files a line at priority `info` unless it begins with another, and 3 is `err`.
    let priority = if logging::stderr_is_the_journal() { "<3>" } else { "" };
    for line in format!("error: {error:#}").lines() {
        let _ = writeln!(io::stderr(), "{priority}{line}");
    }
    // Scripts rely on status 1, so only a service manager is told the difference.
    let is_supervised = std::env::var_os("NOTIFY_SOCKET").is_some();
    if is_supervised && error.is::<Permanent>() { ExitCode::from(BAD_CONFIGURATION) } else { ExitCode::FAILURE }
}
