//! The rule that `engine` does no I/O, so that the daemon, `replay` and `simulate` get the same from it.

use crate::Fault;
use crate::resolve::Dependency;

/// Each path stands for all below it too. Our own items go by where they are defined.
const FORBIDDEN: &[(&str, &[&str])] = &[
    ("tokio", &["tokio"]),
    ("the operating system", &["nix", "libc", "std::os", "sd_notify"]),
    (
        "a socket",
        &[
            "std::net::TcpListener",
            "std::net::TcpStream",
            "std::net::ToSocketAddrs",
            "std::net::UdpSocket",
            "axum",
            "hyper",
            "hyper_util",
            "rtnetlink",
            "socket2",
            "surge_ping",
        ],
    ),
    (
        "a file",
        &[
            "std::fs",
            "std::io",
            "std::path",
            "rusqlite",
            "tempfile",
            "crate::base::aside",
            "crate::base::input::csv::CsvReader",
            "crate::base::input::document::Document",
            "crate::base::input::text::decode",
            "crate::config::Config::load",
            "crate::config::Config::load_with_keys",
            "crate::config::control_socket",
            "crate::config::key::Key::load",
            "crate::config::key::KeyFile",
            "crate::config::provider::Provider::load",
        ],
    ),
    ("the terminal", &["print", "println", "eprint", "eprintln", "dbg"]),
    ("a process", &["std::process"]),
    ("a thread", &["std::thread"]),
    ("the environment", &["std::env", "jiff::tz::TimeZone::system", "jiff::tz::TimeZone::try_system"]),
    (
        "a clock",
        &[
            "std::time::Instant",
            "std::time::SystemTime",
            "std::time::UNIX_EPOCH",
            "jiff::Timestamp::now",
            "jiff::Zoned::now",
            "crate::base::clock",
        ],
    ),
    (
        "a generator that the system seeds",
        &[
            "rand::fill",
            "rand::make_rng",
            "rand::prelude::ThreadRng",
            "rand::random",
            "rand::random_bool",
            "rand::random_iter",
            "rand::random_range",
            "rand::random_ratio",
            "rand::rng",
            "rand::rngs::SysRng",
            "rand::rngs::ThreadRng",
            "crate::config::key::Key::random",
        ],
    ),
];

/// Each forbidden path, and what it amounts to.
pub fn forbidden() -> impl Iterator<Item = (&'static str, &'static str)> {
    FORBIDDEN.iter().flat_map(|(what, paths)| paths.iter().map(move |path| (*path, *what)))
}

pub fn check(dependencies: &[Dependency]) -> Vec<Fault> {
    let mut faults = Vec::new();
    for dependency in dependencies {
        if dependency.from.get(1).is_none_or(|layer| layer != "engine") {
            continue;
        }
        let used = dependency.to.join("::");
        if let Some((_, what)) = forbidden().find(|(path, _)| reaches(&used, path)) {
            faults.push(Fault::at(dependency, format!("`engine` may not use {what}: {used}")));
        }
    }
    faults
}

fn reaches(used: &str, forbidden: &str) -> bool {
    // Names from another crate's glob cannot be traced, so the glob itself answers for them.
    let foreign_glob = used.strip_suffix('*').filter(|source| !source.starts_with("crate::"));
    let is_below = used.strip_prefix(forbidden).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"));
    is_below || foreign_glob.is_some_and(|source| forbidden.starts_with(source))
}
