//! Opening inputs, and writing outputs whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

/// Its name for messages, and its bytes. `-` is standard input.
pub fn open(path: &Path) -> anyhow::Result<(String, Box<dyn Read>)> {
    if path == Path::new("-") {
        return Ok(("standard input".to_owned(), Box::new(io::stdin())));
    }
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    Ok((name, Box::new(file)))
}

/// Fails if the output of `flag` is one of the inputs, under whatever name.
pub fn spare_inputs(flag: &str, output: Option<&PathBuf>, inputs: [Option<&PathBuf>; 2]) -> anyhow::Result<()> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|found| found.is_file()).map(|found| (found.dev(), found.ino()));
    let Some(written) = output.and_then(|path| identity(path)) else { return Ok(()) };
    for input in inputs.into_iter().flatten() {
        let read = identity(if input == Path::new("-") { Path::new("/dev/stdin") } else { input });
        ensure!(read != Some(written), "{flag} would overwrite the input {}", input.display());
    }
    Ok(())
}

pub fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let fill = |file: &File| {
        let mut out = BufWriter::new(file);
        write(&mut out).and_then(|()| out.flush())
    };
    let replace = || {
        let existing = path.metadata().ok();
        // A pipe or a device is written to, not replaced.
        if existing.as_ref().is_some_and(|found| !found.is_file()) {
            return fill(&File::create(path)?);
        }
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let permissions = existing.map_or(Permissions::from_mode(0o666), |found| found.permissions());
        let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(path.parent().unwrap_or(&path));
        // Its own error would name the draft, which the user never sees.
        let draft = draft.map_err(|error| error.kind())?;
        fill(draft.as_file())?;
        draft.persist(path).map(drop).map_err(|failure| failure.error)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}
