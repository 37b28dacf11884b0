//! Each kind of fault, planted in a small tree, is caught; and what only looks like one is not.

use std::path::Path;

use crate::tree::Tree;
use crate::{Rule, cycles, faults, order, purity};

const SOUND: &[(&str, &str)] = &[
    ("src/lib.rs", "mod base; mod config; mod engine; mod net; mod daemon; mod tools; pub use tools::Lab;"),
    ("src/base.rs", "pub mod clock { pub struct Clock; } pub struct Time;"),
    ("src/config.rs", "mod key { pub struct Key; } pub use key::Key; pub struct Config;"),
    ("src/engine/mod.rs", "mod a; mod b; mod c; pub use a::A; pub use b::*; pub struct Shared;"),
    ("src/engine/a.rs", "pub struct A;"),
    ("src/engine/b/mod.rs", "mod inner; pub struct B;"),
    ("src/engine/b/inner.rs", ""),
    ("src/engine/c.rs", "pub struct C;"),
    ("src/net.rs", "pub use crate::base::Time; pub struct Socket;"),
    ("src/daemon.rs", "use crate::{engine::A, net::Socket}; pub struct Daemon;"),
    ("src/tools.rs", "use crate::engine::B; pub struct Lab;"),
];

/// The faults of the sound tree, once each of `plants` is the second line of its file.
fn faults_with(rule: Rule, plants: &[(&str, &str)]) -> Vec<String> {
    let read = |file: &Path| {
        let (name, sound) = SOUND.iter().find(|(name, _)| Path::new(name) == file)?;
        let plant = plants.iter().find(|(planted, _)| planted == name).map_or("", |(_, text)| text);
        Some(format!("{sound}\n{plant}"))
    };
    faults(&Tree::parse(&read), rule)
}

const A: &str = "src/engine/a.rs";
const INSIDE_B: &str = "src/engine/b/inner.rs";
const C: &str = "src/engine/c.rs";

#[track_caller]
fn assert_caught(rule: Rule, plants: &[(&str, &str)], expected: &str) {
    let found = faults_with(rule, plants);
    assert!(found.iter().any(|fault| fault.starts_with(expected)), "{plants:?} gave {found:#?}");
}

#[track_caller]
fn assert_sound(plants: &[(&str, &str)]) {
    for rule in [order::check, cycles::check, purity::check] {
        assert_eq!(faults_with(rule, plants), [""; 0], "{plants:?}");
    }
}

#[test]
fn a_fault_names_its_file_its_line_and_the_rule() {
    assert_sound(&[]);
    assert_eq!(
        faults_with(order::check, &[(A, "use crate::{\nbase::Time,\nnet::Socket,\n};")]),
        ["src/engine/a.rs:4: `engine` may not import from `net`, which is above it: crate::net::Socket"]
    );
}

#[test]
fn an_upward_import_is_caught_however_it_is_written() {
    for plant in [
        "use crate::net::Socket as Other;",
        "use crate::net::{self};",
        "use crate::net::*;",
        "use super::super::net::Socket;",
        "use self::super::super::net::Socket;",
        "use crate::net::Time;",
        "use crate as root; type T = root::net::Socket;",
        "use crate::*; type T = net::Socket;",
        "struct S(Vec<crate::net::Socket>);",
        "fn f() { use crate::net::Socket; }",
        "fn f() { crate::net::Socket::open(); }",
        "fn f() { assert!(matches!(x, Some(crate::net::Socket))); }",
        "macro_rules! m { () => { use $crate::{base::Time, net::Socket}; } }",
        "#[derive(Args)] struct S { #[arg(value_parser = crate::net::parse)] field: u8 }",
        "mod inline { use super::super::super::net::Socket; }",
        "#[cfg(not(test))] use crate::net::Socket;",
        "#[cfg(any(test, fuzzing))] use crate::net::Socket;",
    ] {
        assert_caught(order::check, &[(A, plant)], "src/engine/a.rs:2: `engine` may not import from `net`");
    }
    assert_caught(order::check, &[(A, "use crate::Lab;")], "src/engine/a.rs:2: `engine` may not import from `tools`");
}

#[test]
fn the_daemon_and_the_tools_may_not_use_each_other() {
    let expected = "src/daemon.rs:2: `daemon` may not import from `tools`, which is beside it";
    assert_caught(order::check, &[("src/daemon.rs", "use crate::tools::Lab;")], expected);
    let expected = "src/tools.rs:2: `tools` may not import from `daemon`, which is beside it";
    assert_caught(order::check, &[("src/tools.rs", "use crate::daemon::Daemon;")], expected);
}

#[test]
fn a_module_outside_the_layers_is_caught() {
    let plants = [("src/lib.rs", "mod extra { use crate::base::Time; }")];
    assert_caught(order::check, &plants, "src/lib.rs:2: `extra` is in no layer");
}

#[test]
fn test_code_is_exempt() {
    for plant in [
        "#[cfg(test)] use crate::net::Socket;",
        "#[cfg(test)] mod tests;",
        "#[cfg(test)] mod tests { use std::fs; }",
        "#[cfg(all(test, unix))] fn f() { std::thread::yield_now(); }",
        "impl A { #[cfg(test)] fn f(_: crate::daemon::Daemon) {} }",
    ] {
        assert_sound(&[(A, plant)]);
    }
}

#[test]
fn a_cycle_is_caught_at_both_ends_also_through_the_parents_reexports() {
    for (there, back) in [
        ("use super::b::B;", "use crate::engine::a::A;"),
        ("use super::B;", "use crate::engine::A;"),
        ("use super::*; fn f(_: B) {}", "fn f() { log!(super::super::A); }"),
    ] {
        let plants = [(A, there), (INSIDE_B, back)];
        let rule = "modules may not form a cycle";
        assert_caught(cycles::check, &plants, &format!("{A}:2: {rule}: engine::a -> engine::b -> engine::a"));
        assert_caught(cycles::check, &plants, &format!("{INSIDE_B}:2: {rule}: engine::b -> engine::a -> engine::b"));
    }
}

#[test]
fn a_longer_cycle_and_one_among_layers_are_caught() {
    let plants = [(A, "use super::B;"), (INSIDE_B, "use crate::engine::c::C;"), (C, "use super::A;")];
    let expected = "src/engine/c.rs:2: modules may not form a cycle: engine::c -> engine::a -> engine::b -> engine::c";
    assert_caught(cycles::check, &plants, expected);
    let expected = "src/base.rs:2: modules may not form a cycle: base -> net -> base";
    assert_caught(cycles::check, &[("src/base.rs", "use crate::net::Socket;")], expected);
}

#[test]
fn the_parents_own_items_and_variables_make_no_cycle() {
    let parent = ("src/engine/mod.rs", "fn f(_: A, _: B) {}");
    assert_sound(&[parent, (A, "use super::{B, Shared};"), (INSIDE_B, "use crate::engine::Shared;")]);
    assert_sound(&[(A, "use super::c::C;"), (C, "use super::*; fn f(a: Shared) -> Shared { a }")]);
}

#[test]
fn every_kind_of_io_in_the_engine_is_caught() {
    for (plant, what) in [
        ("use tokio::sync::mpsc;", "tokio"),
        ("#[tokio::main] async fn f() {}", "tokio"),
        ("use std::net::{IpAddr, UdpSocket};", "a socket"),
        ("use std::net::*;", "a socket"),
        ("use socket2::Socket;", "a socket"),
        ("use nix::unistd;", "the operating system"),
        ("const E: i32 = ::libc::EINTR;", "the operating system"),
        ("fn f() { std::fs::read(name); }", "a file"),
        ("use std::io::Write;", "a file"),
        ("use crate::config::Config; fn f() { Config::load(name); }", "a file"),
        ("fn f() { crate::config::Key::load(name); }", "a file"),
        ("fn f() { println!(); }", "the terminal"),
        ("use std::process::Command;", "a process"),
        ("fn f() { std::thread::spawn(f); }", "a thread"),
        ("fn f() { std::env::var(name); }", "the environment"),
        ("use std::time; fn f() { info!(at = ?time::Instant::now()); }", "a clock"),
        ("use std::time::SystemTime as Wall;", "a clock"),
        ("use crate::base::clock::Clock;", "a clock"),
        ("use jiff::Timestamp; fn f() { Timestamp::now(); }", "a clock"),
        ("fn f() { <jiff::Timestamp>::now(); }", "a clock"),
        ("fn f() { rand::random::<u8>(); }", "a generator that the system seeds"),
        ("use rand::make_rng;", "a generator that the system seeds"),
    ] {
        assert_caught(purity::check, &[(INSIDE_B, plant)], &format!("{INSIDE_B}:2: `engine` may not use {what}: "));
    }
}

#[test]
fn the_engine_may_use_plain_values_and_other_layers_may_do_io() {
    let values = "use std::net::{IpAddr, SocketAddr}; use std::time::Duration; use rand::{RngExt, SeedableRng};
        use crate::config::Config; fn f(libc: i64) { jiff::Timestamp::from_second(libc); }";
    assert_sound(&[(A, values), ("src/net.rs", "use tokio::net::UdpSocket; use std::time::Instant;")]);
}
