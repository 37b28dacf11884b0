//! What this process may do, and who may read the configuration.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Context;

use super::{Check, Findings};
use crate::config::Config;

/// With their bits in `linux/capability.h`.
const NEEDED: [(&str, u32); 2] = [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13)];

/// Whether we may send probes and install rules.
pub fn check(findings: &mut Findings, config: &Config, file: &Path, daemon_runs: bool) -> anyhow::Result<bool> {
    let status = fs::read_to_string("/proc/self/status").context("cannot read /proc/self/status")?;
    let held = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let held = held.context("/proc/self/status shows no capabilities")?;
    let missing: Vec<_> = NEEDED.iter().filter(|(_, bit)| held >> bit & 1 == 0).map(|(name, _)| *name).collect();
    let topic = findings.on(Check::Privileges, "");
    let lack = format!("this process lacks {}", missing.join(" and "));
    if missing.is_empty() {
        topic.ok("this process has CAP_NET_ADMIN and CAP_NET_RAW");
    } else if daemon_runs {
        topic.warning(format!("{lack}, so it sends no echo requests"), "run `routepilot doctor` as root");
    } else {
        topic.broken(
            format!("{lack}: it could not run the daemon, and checks neither probes nor sessions"),
            "run it as root; the systemd unit gives the daemon both capabilities",
        );
    }

    let secret = config.bgp.routers.iter().any(|router| router.password.is_some());
    if secret && fs::metadata(file).is_ok_and(|found| found.permissions().mode() & 0o004 != 0) {
        findings.on(Check::Privileges, "").warning(
            format!("{} holds a password, and every user may read it", file.display()),
            "give the file the group `routepilot` and mode 640",
        );
    }
    Ok(missing.is_empty())
}
