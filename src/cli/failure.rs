//! How a command's failure is told: on standard error, and by the exit status.

use std::fmt;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::daemon::logging;

/// `EX_CONFIG` of `sysexits.h`. Each unit names it in `RestartPreventExitStatus`.
const BAD_CONFIGURATION: u8 = 78;

/// A failure of a service that will recur until the operator changes something.
#[derive(Debug)]
struct Permanent(anyhow::Error);

impl fmt::Display for Permanent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for Permanent {}

/// Marks a failure to read a configuration or a key as permanent, unless it may pass.
pub fn while_loading(error: anyhow::Error) -> anyhow::Error {
    match error_number(&error) {
        // The file may be sound: the box was unable to read it just now.
        Some(libc::EIO | libc::ENOMEM | libc::EMFILE | libc::ENFILE | libc::ESTALE | libc::ETIMEDOUT) => error,
        _ => Permanent(error).into(),
    }
}

/// Marks a service's failure as permanent if its settings ask for what it may not do.
pub fn while_serving(error: anyhow::Error) -> anyhow::Error {
    match error_number(&error) {
        // They name a port or a directory that we may not use.
        Some(libc::EACCES | libc::EROFS) => Permanent(error).into(),
        // An address that is not up yet, or a lock that `doctor` holds, mends itself.
        _ => error,
    }
}

fn error_number(error: &anyhow::Error) -> Option<i32> {
    error.downcast_ref::<io::Error>()?.raw_os_error()
}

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
