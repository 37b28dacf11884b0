//! What the systemd unit will refuse the daemon, although it works when root runs it by hand.

mod account;
mod unit;

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use account::Account;
use nix::unistd::{AccessFlags, Uid};
use unit::Hidden;
pub use unit::Unit;

use super::{Check, Findings};
use crate::config::Config;

const DROP_IN: &str = "run `systemctl edit routepilot`, and add under [Service]";
/// The kernel's default for `net.ipv4.ip_unprivileged_port_start`, which holds for IPv6 too.
const FIRST_UNPRIVILEGED_PORT: u16 = 1_024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    NoStart,
    /// The daemon runs, without some of what the file asks for.
    Impaired,
}

struct Refusal {
    effect: Effect,
    message: String,
    fix: String,
}

/// A refusal is a fault where the unit runs this file, and otherwise a warning.
pub fn check(findings: &mut Findings, config: &Config, file: &Path, daemon_runs: bool) {
    let unit = Unit::find();
    let is_units_file = unit.config_file().is_some_and(|own| real_path(&own) == real_path(file));
    let is_in_use = is_units_file && (unit.is_running() || !daemon_runs);
    let refusals = Sandbox::examine(&unit, config, file);
    if refusals.is_empty() {
        let caveat = if Uid::effective().is_root() { "" } else { "; only root can check their permissions" };
        findings.on(Check::Sandbox, "").ok(format!("the systemd unit allows every file and port{caveat}"));
    }
    for Refusal { message, fix, .. } in refusals {
        let topic = findings.on(Check::Sandbox, "");
        if is_in_use {
            topic.broken(message, fix);
        } else {
            topic.warning(format!("if the systemd unit is to run this file: {message}"), fix);
        }
    }
}

/// Only the refusals that keep the daemon from starting.
pub fn check_start(findings: &mut Findings, unit: &Unit, config: &Config, file: &Path) {
    let mut refusals = Sandbox::examine(unit, config, file);
    refusals.retain(|refusal| refusal.effect == Effect::NoStart);
    if refusals.is_empty() {
        findings.on(Check::Sandbox, "").ok(format!("the systemd unit can start with {}", file.display()));
    }
    for Refusal { message, fix, .. } in refusals {
        findings.on(Check::Sandbox, "").broken(message, fix);
    }
}

struct Sandbox<'a> {
    unit: &'a Unit,
    account: Account,
    refusals: Vec<Refusal>,
}

impl<'a> Sandbox<'a> {
    fn examine(unit: &'a Unit, config: &Config, file: &Path) -> Vec<Refusal> {
        let mut sandbox = Self { unit, account: Account::of(unit), refusals: Vec::new() };
        sandbox.check_inputs(config, file);
        sandbox.check_outputs(config);
        sandbox.check_ports(config);
        sandbox.refusals
    }

    fn refuse(&mut self, effect: Effect, message: String, fix: String) {
        // Several peers may share a key file.
        if self.refusals.iter().all(|known| known.message != message) {
            self.refusals.push(Refusal { effect, message, fix });
        }
    }

    fn check_inputs(&mut self, config: &Config, file: &Path) {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        self.check_input("the configuration", &file, AccessFlags::R_OK, Effect::NoStart);
        for key in config.key_files() {
            let path = self.unit.resolve(key.path());
            // systemd provides these itself, and only while the unit runs.
            if !path.starts_with("/run/credentials") {
                self.check_key(&path);
            }
        }
        if let Some(hook) = &config.monitoring.on_event {
            self.check_command(Path::new(&hook.program));
        }
    }

    fn check_key(&mut self, path: &Path) {
        self.check_input("the key file", path, AccessFlags::R_OK, Effect::NoStart);
        let Err(error) = crate::config::Key::load(path) else { return };
        // What this process may not read may well be for the daemon's eyes alone.
        let cause = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
        if cause != Some(std::io::ErrorKind::PermissionDenied) {
            let fix = "write the key there as one line, or correct `key-file`".to_owned();
            self.refuse(Effect::NoStart, format!("{error:#}"), fix);
        }
    }

    fn check_command(&mut self, path: &Path) {
        if path.try_exists().is_ok_and(|exists| !exists) {
            let message = format!("the event command {} does not exist", path.display());
            return self.refuse(Effect::Impaired, message, "install it, or correct on-event.command".to_owned());
        }
        self.check_input("the event command", path, AccessFlags::R_OK | AccessFlags::X_OK, Effect::Impaired);
    }

    fn check_input(&mut self, what: &str, path: &Path, access: AccessFlags, effect: Effect) {
        let (verb, mode, home) = match access.contains(AccessFlags::X_OK) {
            true => ("run", 750, "/usr/local/bin"),
            false => ("read", 640, "/etc/routepilot"),
        };
        let shown = path.display();
        if let Some(hidden) = self.hidden(path) {
            let message = format!("the unit's {} hides {what} {shown} from the daemon", hidden.setting());
            self.refuse(effect, message, format!("move it to {home}"));
        } else if self.account.is_denied(path, access) {
            let user = &self.account.name;
            let message = format!("the user {user} cannot {verb} {what} {shown}");
            let fix = format!(
                "run `chgrp {user} {shown}` and `chmod {mode} {shown}`, and let that user into the directories above it"
            );
            self.refuse(effect, message, fix);
        }
    }

    /// Both a symbolic link and what it points at must be in sight.
    fn hidden(&self, path: &Path) -> Option<Hidden> {
        self.unit.hides(path).or_else(|| self.unit.hides(&real_path(path)))
    }

    fn check_outputs(&mut self, config: &Config) {
        let state_dir = self.unit.resolve(&config.state_dir);
        // The daemon starts without writing there, but it must be able to open or create it.
        let can_open = state_dir.is_dir()
            && self.hidden(&state_dir).is_none()
            && !self.account.is_denied(&state_dir, AccessFlags::R_OK);
        self.check_storage("state-dir", &state_dir, if can_open { Effect::Impaired } else { Effect::NoStart });

        let socket = self.unit.resolve(&config.control_socket);
        let directory = socket.parent().unwrap_or(&socket);
        if self.hidden(directory) == Some(Hidden::Temporary) {
            let message = format!("the unit's PrivateTmp hides control-socket {} from every client", socket.display());
            self.refuse(Effect::Impaired, message, "use a path under /run/routepilot".to_owned());
        } else {
            self.check_directory("control-socket", directory, "/run/routepilot", Effect::NoStart);
        }

        if let Some(record) = &config.record {
            self.check_record(&state_dir.join(&record.file), &state_dir);
        }
    }

    fn check_record(&mut self, file: &Path, state_dir: &Path) {
        let directory = file.parent().unwrap_or(file);
        let refused_before = self.refusals.len();
        if directory != state_dir {
            self.check_storage("record.file", directory, Effect::Impaired);
        }
        if self.refusals.len() > refused_before {
            return;
        }
        let user = &self.account.name;
        let is_created = directory == state_dir || self.unit.managed_directory(directory).as_deref() == Some(directory);
        if !is_created && directory.try_exists().is_ok_and(|exists| !exists) {
            let message = format!("the directory of record.file {} does not exist", file.display());
            self.refuse(Effect::Impaired, message, format!("run `install -d -o {user} {}`", directory.display()));
        } else if file.exists() && self.cannot_write(file, AccessFlags::R_OK | AccessFlags::W_OK) {
            let message = format!("the user {user} cannot write record.file {}", file.display());
            self.refuse(Effect::Impaired, message, format!("run `chown {user} {}`", file.display()));
        }
    }

    /// A directory whose files must outlast the daemon.
    fn check_storage(&mut self, key: &str, directory: &Path, effect: Effect) {
        const HOME: &str = "/var/lib/routepilot";
        if self.unit.deletes_at_stop(&real_path(directory)) {
            let message = format!("what the daemon writes to {} ({key}) is deleted at every stop", directory.display());
            self.refuse(Effect::Impaired, message, format!("use a path under {HOME}"));
        } else {
            self.check_directory(key, directory, HOME, effect);
        }
    }

    fn check_directory(&mut self, key: &str, directory: &Path, home: &str, effect: Effect) {
        let shown = directory.display();
        let user = &self.account.name;
        let create = format!("run `install -d -o {user} {shown}`");
        if let Some(hidden) = self.hidden(directory) {
            let message = format!("the unit's {} hides {shown} ({key}) from the daemon", hidden.setting());
            self.refuse(effect, message, format!("use a path under {home}"));
        } else if self.unit.is_read_only(&real_path(directory)) {
            let message = format!("the unit makes {shown} ({key}) read-only");
            let fix = format!("use a path under {home}; or {create}, then {DROP_IN}: ReadWritePaths={shown}");
            self.refuse(effect, message, fix);
        } else if self.cannot_write(directory, AccessFlags::W_OK | AccessFlags::X_OK) {
            self.refuse(effect, format!("the user {user} cannot write to {shown} ({key})"), create);
        }
    }

    /// Of a path that does not exist yet, the directory in which it would be created is judged.
    fn cannot_write(&self, path: &Path, access: AccessFlags) -> bool {
        // systemd creates such a directory, or hands it over with all that it holds.
        let is_handed_over = self.unit.managed_directory(path).is_some_and(|directory| {
            !directory.metadata().is_ok_and(|found| found.uid() == self.account.user.as_raw())
        });
        let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(path);
        !is_handed_over && self.account.is_denied(existing, access)
    }

    fn check_ports(&mut self, config: &Config) {
        self.check_port("http.listen", config.monitoring.http, Effect::NoStart);
        self.check_port("flows.listen", config.flows.as_ref().map(|flows| flows.listen), Effect::NoStart);
        self.check_port("site.listen", config.site.as_ref().map(|site| site.listen), Effect::NoStart);
        for router in &config.bgp.routers {
            self.check_port("BMP", router.bmp.map(|bmp| bmp.listen), Effect::Impaired);
        }
    }

    fn check_port(&mut self, key: &str, listen: Option<SocketAddr>, effect: Effect) {
        const CAPABILITY: &str = "CAP_NET_BIND_SERVICE";
        let Some(listen) = listen else { return };
        let setting = std::fs::read_to_string("/proc/sys/net/ipv4/ip_unprivileged_port_start").unwrap_or_default();
        let first = setting.trim().parse().unwrap_or(FIRST_UNPRIVILEGED_PORT);
        if (1..first).contains(&listen.port()) && !self.unit.has_capability(CAPABILITY) {
            let message = format!("the daemon may not listen on {listen} ({key}), a port below {first}");
            let lines = format!("AmbientCapabilities={CAPABILITY} and CapabilityBoundingSet={CAPABILITY}");
            self.refuse(effect, message, format!("use a higher port, or {DROP_IN}: {lines}"));
        }
    }
}

/// With symbolic links followed as far as the path exists.
fn real_path(path: &Path) -> PathBuf {
    let resolve = |ancestor: &Path| Some(ancestor.canonicalize().ok()?.join(path.strip_prefix(ancestor).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.to_owned())
}
