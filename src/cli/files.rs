//! Opening inputs, and writing outputs whole or not at all.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;

/// Its name for messages, and its bytes. `-` is standard input.
pub fn open(path: &Path) -> anyhow::Result<(String, Box<dyn Read>)> {
    if path == Path::new("-") {
        return Ok(("standard input".to_owned(), Box::new(io::stdin())));
    }
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    Ok((name, Box::new(file)))
}

/// Whether `output` is the file `input`, under whatever name.
pub fn would_overwrite(output: &Path, input: &Path) -> bool {
    let identity =
        |path: &Path| path.metadata().ok().filter(|found| found.is_file()).map(|found| (found.dev(), found.ino()));
    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    identity(output).is_some_and(|written| Some(written) == identity(input))
}

/// Before any long work: that the file of `flag`, if it is given, can be written and is none of the inputs.
pub fn check_output<'a>(
    flag: &str,
    output: Option<&Path>,
    inputs: impl IntoIterator<Item = &'a PathBuf>,
) -> anyhow::Result<()> {
    let Some(path) = output else { return Ok(()) };
    for input in inputs {
        ensure!(!would_overwrite(path, input), "{flag} would overwrite the input {}", input.display());
    }
    ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
    if !is_stream(path) {
        draft(&resolved(path)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

pub fn save(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let fill = |file: &File| {
        let mut out = BufWriter::new(file);
        write(&mut out).and_then(|()| out.flush())
    };
    let replace = || {
        if is_stream(path) {
            return fill(&File::create(path)?);
        }
        let target = resolved(path);
        let draft = draft(&target)?;
        fill(draft.as_file())?;
        draft.as_file().sync_all()?;
        draft.persist(target).map(drop).map_err(io::Error::from)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

pub fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    save(path, |out| out.write_all(text.as_bytes()))
}

/// Such as a pipe or a device, which a new file must not take the place of.
fn is_stream(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_file())
}

/// With symbolic links followed, also where the file is yet to be made.
pub fn resolved(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let by_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(by_folder).unwrap_or(path)
}

fn draft(target: &Path) -> io::Result<NamedTempFile> {
    let permissions = target.metadata().map_or_else(|_| Permissions::from_mode(0o666), |old| old.permissions());
    let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(target.parent().unwrap_or(target));
    // The draft's own name would only confuse.
    draft.map_err(|error| error.kind().into())
}
