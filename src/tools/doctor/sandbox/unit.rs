//! The settings of the systemd unit: as systemd has them, drop-ins included, or else as we ship them.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::config;
use crate::tools::external;

const SHIPPED: &str = include_str!("../../../../systemd/routepilot.service");

/// What `ProtectHome` and `PrivateTmp` apply to.
const HOMES: [&str; 3] = ["/home", "/root", "/run/user"];
const TEMPORARY: [&str; 2] = ["/tmp", "/var/tmp"];
/// The settings for which systemd makes a writable directory, and where.
const MANAGED: [(&str, &str); 4] = [
    ("StateDirectory", "/var/lib"),
    ("RuntimeDirectory", "/run"),
    ("LogsDirectory", "/var/log"),
    ("CacheDirectory", "/var/cache"),
];

pub struct Unit {
    /// Lines of `Key=value`, which a unit file and `systemctl show` have in common.
    settings: String,
    is_installed: bool,
}

/// Why the daemon does not see what the rest of the box has at some path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hidden {
    Home,
    Temporary,
    Inaccessible,
}

impl Hidden {
    pub fn setting(self) -> &'static str {
        match self {
            Self::Home => "ProtectHome",
            Self::Temporary => "PrivateTmp",
            Self::Inaccessible => "InaccessiblePaths",
        }
    }
}

impl Unit {
    pub fn find() -> Self {
        let has_systemd = Path::new("/run/systemd/system").is_dir();
        let shown = has_systemd.then(|| external::ask(Command::new("systemctl").args(["show", "routepilot.service"])));
        match shown {
            Some(Ok(settings)) if settings.lines().any(|line| line == "LoadState=loaded") => {
                Self { settings, is_installed: true }
            }
            _ => Self { settings: SHIPPED.to_owned(), is_installed: false },
        }
    }

    pub fn words(&self, key: &str) -> impl Iterator<Item = &str> {
        let values = self.settings.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='));
        values.flat_map(str::split_whitespace)
    }

    pub fn word(&self, key: &str) -> &str {
        self.words(key).next().unwrap_or_default()
    }

    /// The configuration that the installed unit starts the daemon with.
    pub fn config_file(&self) -> Option<PathBuf> {
        if !self.is_installed {
            return None;
        }
        // The running daemon's arguments have the unit's variables filled in.
        let running = std::fs::read_to_string(format!("/proc/{}/cmdline", self.word("MainPID"))).unwrap_or_default();
        let written: Vec<_> = self.words("ExecStart").take_while(|word| !word.starts_with("ignore_errors=")).collect();
        let has_variables = written.iter().any(|word| word.contains('$'));
        let arguments = if has_variables { running.split('\0').collect() } else { written };
        let named = external::option(&arguments, "-c").or_else(|| external::option(&arguments, "--config"));
        Some(self.resolve(Path::new(named.unwrap_or(config::DEFAULT_PATH))))
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.word("MainPID"), "" | "0")
    }

    /// The absolute path that `path` stands for in the daemon.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        Path::new("/").join(self.word("WorkingDirectory").trim_start_matches(['-', '!'])).join(path)
    }

    pub fn has_capability(&self, name: &str) -> bool {
        let lists = |key| self.words(key).any(|word| word.eq_ignore_ascii_case(name));
        let is_root = matches!(self.word("User"), "" | "0" | "root");
        lists("CapabilityBoundingSet") && (is_root || lists("AmbientCapabilities"))
    }

    pub fn hides(&self, path: &Path) -> Option<Hidden> {
        let is_bound = self.lists("BindPaths", path) || self.lists("BindReadOnlyPaths", path);
        if self.lists("InaccessiblePaths", path) {
            Some(Hidden::Inaccessible)
        } else if self.word("ProtectHome") == "yes" && is_under(path, &HOMES) {
            Some(Hidden::Home)
        } else if is_bound {
            None
        } else if self.word("ProtectHome") == "tmpfs" && is_under(path, &HOMES) {
            Some(Hidden::Home)
        } else if !matches!(self.word("PrivateTmp"), "" | "no") && is_under(path, &TEMPORARY) {
            Some(Hidden::Temporary)
        } else {
            None
        }
    }

    pub fn is_read_only(&self, path: &Path) -> bool {
        if self.managed_directory(path).is_some() || self.lists("ReadWritePaths", path) || self.lists("BindPaths", path)
        {
            return false;
        }
        let is_protected = match self.word("ProtectSystem") {
            "strict" => !is_under(path, &["/dev"]),
            "full" => is_under(path, &["/usr", "/boot", "/etc"]),
            "yes" => is_under(path, &["/usr", "/boot"]),
            _ => false,
        };
        is_protected
            || self.lists("ReadOnlyPaths", path)
            || (self.word("ProtectHome") == "read-only" && is_under(path, &HOMES))
    }

    /// The directory around `path` that systemd creates and gives to the daemon's user.
    pub fn managed_directory(&self, path: &Path) -> Option<PathBuf> {
        let mut all =
            MANAGED.iter().flat_map(|(key, base)| self.words(key).map(move |name| Path::new(base).join(name)));
        all.find(|directory| path.starts_with(directory))
    }

    pub fn deletes_at_stop(&self, path: &Path) -> bool {
        let is_runtime = self.managed_directory(path).is_some_and(|directory| directory.starts_with("/run"));
        let is_preserved = self.word("RuntimeDirectoryPreserve") == "yes";
        (is_runtime && !is_preserved) || self.hides(path) == Some(Hidden::Temporary)
    }

    /// Whether `path` is in a list of paths, or below one of them. A bind mount counts where it is mounted.
    fn lists(&self, key: &str, path: &Path) -> bool {
        self.words(key).any(|entry| {
            let place = entry.split(':').nth(1).unwrap_or(entry);
            path.starts_with(place.trim_start_matches(['-', '+']))
        })
    }
}

fn is_under(path: &Path, directories: &[&str]) -> bool {
    directories.iter().any(|directory| path.starts_with(directory))
}
