//! Asks another program, such as `birdc` or `systemctl`, within limits of time and size.

use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};

/// A router that is loading a full table answers within this, and the default hold time is longer.
const PATIENCE: Duration = Duration::from_secs(4);
/// Room for a configuration with several hundred thousand lines of prefix lists.
const MAX_BYTES: u64 = 32 << 20;

/// What the command prints on standard output.
pub fn ask(command: &mut Command) -> anyhow::Result<String> {
    let program = command.get_program().display().to_string();
    // An ordinary user's PATH lacks the folders that hold `birdc`.
    let mut path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin".into());
    path.push(":/usr/local/sbin:/usr/sbin:/sbin");
    command.env("PATH", path).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
    let output = child.stdout.take().context("it has no standard output")?;
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = sender.send(output.take(MAX_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes));
    });
    let answer = match receiver.recv_timeout(PATIENCE) {
        Ok(Ok(bytes)) if bytes.len() as u64 <= MAX_BYTES => Ok(bytes),
        Ok(Ok(_)) => Err(anyhow!("the answer of {program} is over the limit of {} MiB", MAX_BYTES >> 20)),
        Ok(Err(error)) => Err(anyhow!("cannot read the answer of {program}: {error}")),
        Err(_) => Err(anyhow!("{program} does not answer")),
    };
    if answer.is_err() {
        let _ = child.kill();
    }
    let status = child.wait()?;
    let answer = answer?;
    ensure!(status.success(), "{program} failed, with {status}");
    Ok(String::from_utf8_lossy(&answer).into_owned())
}

/// The value of an option on a command line: `-s VALUE`, `-sVALUE`, `--name VALUE` or `--name=VALUE`.
pub fn option<'a>(arguments: &[&'a str], name: &str) -> Option<&'a str> {
    arguments.iter().enumerate().find_map(|(place, argument)| match argument.strip_prefix(name)? {
        "" => arguments.get(place + 1).copied(),
        joined if name.starts_with("--") => joined.strip_prefix('='),
        joined => Some(joined.strip_prefix('=').unwrap_or(joined)),
    })
}
