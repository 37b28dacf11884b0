//! Word of long work, on standard error: one line that changes on a terminal, and a few in a log.

use std::fmt::Arguments;
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::tools::plan::network::Progress;

/// Work that ends sooner says nothing.
const QUIET: Duration = Duration::from_secs(1);
/// Between updates: often enough to look alive.
const ON_TERMINAL: Duration = Duration::from_millis(200);
/// Between updates, where each stays as a line of its own.
const IN_LOG: Duration = Duration::from_secs(5);
const ERASE_LINE: &str = "\r\x1b[K";

pub fn showing<T>(work: impl FnOnce(Progress<'_>) -> T) -> T {
    let start = Instant::now();
    let is_watched = io::stderr().is_terminal();
    let due = Mutex::new(QUIET);
    let (before, after, pause) = if is_watched { (ERASE_LINE, "", ON_TERMINAL) } else { ("", "\n", IN_LOG) };
    let outcome = work(&|state: Arguments<'_>| {
        let elapsed = start.elapsed();
        // If another thread has the lock, that one reports.
        if let Ok(mut due) = due.try_lock()
            && elapsed >= *due
        {
            *due = elapsed + pause;
            let _ = write!(io::stderr(), "{before}{} s: {state}{after}", elapsed.as_secs());
        }
    });
    if due.into_inner().unwrap_or_else(PoisonError::into_inner) > QUIET {
        let _ = write!(io::stderr(), "{before}");
    }
    outcome
}
