//! Stored files that cannot be used are moved out of the way, and never overwritten.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

/// A fault that returns at every start must not fill the directory.
const MAX_COPIES: u32 = 1_000;

/// Whether something other than a file has this name, such as a directory, a symbolic link to
/// nothing, or a FIFO, which would block whoever opens it.
pub fn exists_but_is_no_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok() && !path.is_file()
}

/// Renames `path` to `PATH.LABEL-N`, with the lowest number that is free, and gives that name.
pub fn set_aside(path: &Path, label: &str) -> io::Result<PathBuf> {
    for number in 1..=MAX_COPIES {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".{label}-{number}"));
        if fs::symlink_metadata(&name).is_err() {
            fs::rename(path, &name)?;
            return Ok(name.into());
        }
    }
    Err(io::Error::other(format!("{MAX_COPIES} files are set aside already")))
}
