//! Classes, cooperating sites, STAMP against another implementation, and providers' prices.

mod classes;
pub mod prices;
mod sites;
mod stamp;

use std::path::PathBuf;

use routepilot::lab::Process;

use super::*;

/// A file with a key of its own for each `number`.
pub fn key_file(lab: &Lab, number: u8) -> anyhow::Result<PathBuf> {
    let file = lab.path(&format!("{number}.key"));
    std::fs::write(&file, format!("{number:02x}").repeat(32) + "\n")?;
    std::fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
    Ok(file)
}

fn await_log(process: &Process, text: &str) -> Outcome {
    let waited = wait_until(&format!("the log says \"{text}\""), PATIENCE, || process.log().contains(text));
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}:\n{}", process.log()))
}

fn two_way(out: u64, back: u64) -> Impairment {
    Impairment { return_delay: Duration::from_millis(back), ..Impairment::delay_ms(out) }
}

fn is_near(figure: &Value, expected: f64) -> bool {
    figure.as_f64().is_some_and(|figure| (figure - expected).abs() <= 3.0)
}
