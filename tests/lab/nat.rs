//! Translated connections stay on their link while it works, and are let go when it does not.
//!
//! A connection here breaks if its public address changes, and each provider accepts only its own addresses.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::signal::Signal;
use routepilot::lab::{Daemon, Host, Impairment, Lab, Router, Software, first_host, wait_until};
use socket2::{Domain, Socket, Type};

use crate::{Outcome, PATIENCE, PROGRAM, PROMPTLY, QUICK, V4, V6, await_exits, await_status, customer, impair};

/// A destination that the tests leave working.
const OTHER: &str = "198.18.2.0/24";
const MASQUERADE: &str = "oifname { wan-a, wan-b } masquerade";
/// To addresses that are on no interface, and for the site's network only, so that no probe shows them.
const SNAT: &str = "oifname wan-a ip saddr 203.0.113.0/24 snat ip to 100.64.1.77
                    oifname wan-b ip saddr 203.0.113.0/24 snat ip to 100.64.2.77
                    oifname wan-a ip6 saddr 2001:db8:ffff::/64 snat ip6 to 2001:db8:f1::77
                    oifname wan-b ip6 saddr 2001:db8:ffff::/64 snat ip6 to 2001:db8:f2::77";
/// Many round trips, also on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(3);
const EF: u32 = 46 << 2;

/// A wait with a timeout also ends when one of the lab's child processes does.
fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// Both ends of a connection, over TCP or UDP.
struct Connection {
    client: Socket,
    server: Socket,
    /// The client's address as the server sees it.
    public: IpAddr,
}

impl Connection {
    /// The client sends from `source` to `called`, and the server listens on `listening`.
    fn open(
        kind: Type,
        (client, source): (&Host, Option<IpAddr>),
        called: IpAddr,
        (server, listening): (&Host, IpAddr),
        class: u32,
    ) -> anyhow::Result<Self> {
        let open = |address: Option<IpAddr>| {
            let socket = Socket::new(Domain::for_address(SocketAddr::new(called, 0)), kind, None)?;
            socket.set_freebind_v4(true)?;
            socket.set_read_timeout(Some(TIMEOUT))?;
            if called.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }?;
            if let Some(address) = address {
                socket.bind(&SocketAddr::new(address, 0).into())?;
            }
            Ok(socket)
        };
        let client = client.enter(|| open(source))?;
        let mut server = server.enter(|| open(Some(listening)))?;
        let called = SocketAddr::new(called, server.local_addr()?.as_socket().context("a port")?.port());
        if kind == Type::STREAM {
            server.listen(1)?;
            client.connect_timeout(&called.into(), TIMEOUT).with_context(|| format!("cannot connect to {called}"))?;
            server = uninterrupted(|| server.accept())?.0;
        } else {
            client.connect(&called.into())?;
            client.send(b"x")?;
            server.connect(&uninterrupted(|| server.peek_sender())?)?;
            server.read_exact(&mut [0])?;
        }
        let public = server.peer_addr()?.as_socket().context("an address")?.ip();
        let connection = Self { client, server, public };
        connection.exchange()?;
        Ok(connection)
    }

    fn exchange(&self) -> Outcome {
        for (mut from, mut to) in [(&self.client, &self.server), (&self.server, &self.client)] {
            let carried = from.write_all(b"x").and_then(|()| to.read_exact(&mut [0]));
            carried.with_context(|| {
                format!("the {:?} connection of {} is broken", self.client.r#type().ok(), self.public)
            })?;
        }
        Ok(())
    }

    fn link(&self) -> &'static str {
        let public = self.public.to_string();
        if public.starts_with("100.64.1.") || public.starts_with("2001:db8:f1:") { "a" } else { "b" }
    }

    fn is_tracked_by(&self, edge: &Host) -> bool {
        let port = self.client.local_addr().unwrap().as_socket().unwrap().port();
        let server_port = self.server.local_addr().unwrap().as_socket().unwrap().port();
        let table = edge.run("cat", &["/proc/net/nf_conntrack"], "").unwrap();
        table.contains(&format!("sport={port} dport={server_port} "))
    }
}

/// Fields drop in order: the lab goes last.
struct Site {
    _router: Option<Router>,
    lan: Host,
    config: String,
    lab: Lab,
}

impl Site {
    /// The edge prefers a, while b is 50 ms faster. `translation` holds the edge's rules for source NAT.
    fn build(software: Option<Software>, translation: &str) -> anyhow::Result<Self> {
        let prefixes = [V4, V6, OTHER];
        let (lab, config) = if software.is_some() {
            let lab = crate::lab(&prefixes)?;
            let config = lab.config(&prefixes);
            (lab, config)
        } else {
            let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
            impair(&lab, "a", Impairment::delay_ms(80))?;
            impair(&lab, "b", Impairment::delay_ms(30))?;
            let config = lab.kernel_config(&prefixes);
            (lab, config)
        };
        let config = config + QUICK + "hold-time = \"1s\"\nrecovery-time = \"1s\"\n";
        if !translation.is_empty() {
            add_chain(&lab.edge, "nat hook postrouting priority 100", translation)?;
            for (number, link) in [(1, "a"), (2, "b")] {
                let provider = lab.provider(link);
                for (address, gateway) in provider.addresses(77).iter().zip(provider.addresses(2)) {
                    provider.host.ip(&format!("route add {address} via {gateway}"))?;
                }
                let filter = format!(
                    "iifname customer ip saddr != 100.64.{number}.0/24 drop
                     iifname customer ip6 saddr != 2001:db8:f{number}::/64 drop"
                );
                add_chain(&provider.host, "filter hook forward priority 0", &filter)?;
            }
        }
        let router = software.map(|software| lab.start_settled_router(software, &config)).transpose()?;
        await_exits(&lab, "a", PATIENCE)?;
        Ok(Self { _router: router, lan: customer(&lab)?, config, lab })
    }

    fn start(&self) -> anyhow::Result<Daemon> {
        self.lab.start_daemon(&self.config)
    }

    /// Starts the daemon, and waits for its moves to b.
    fn start_and_move(&self) -> anyhow::Result<Daemon> {
        let daemon = self.start()?;
        self.await_exits(&daemon, "b")?;
        Ok(daemon)
    }

    fn await_exits(&self, daemon: &Daemon, link: &str) -> Outcome {
        await_exits(&self.lab, link, PATIENCE).with_context(|| daemon.process.log())
    }

    fn connect(&self, kind: Type, client: &Host, prefix: &str, class: u32) -> anyhow::Result<Connection> {
        let far = first_host(prefix).parse()?;
        Connection::open(kind, (client, None), far, (&self.lab.far, far), class)
    }

    /// One connection of each family and transport, from the LAN and from the edge itself.
    fn connect_all(&self, link: &str, class: u32) -> anyhow::Result<Vec<Connection>> {
        let mut connections = Vec::new();
        for client in [&self.lan, &self.lab.edge] {
            for prefix in [V4, V6] {
                for kind in [Type::STREAM, Type::DGRAM] {
                    let connection = self.connect(kind, client, prefix, class)?;
                    ensure!(connection.link() == link, "a new connection has the address {}", connection.public);
                    connections.push(connection);
                }
            }
        }
        Ok(connections)
    }

    fn check(&self, daemon: &Daemon, connections: &[Connection]) -> Outcome {
        for connection in connections {
            connection.exchange().with_context(|| format!("{}{}", self.kernel_state(), daemon.process.log()))?;
        }
        Ok(())
    }

    fn await_release(&self, daemon: &Daemon, connections: &[Connection]) -> Outcome {
        let are_gone = || !connections.iter().any(|connection| connection.is_tracked_by(&self.lab.edge));
        wait_until("the translations are deleted", PROMPTLY, are_gone).with_context(|| daemon.process.log())?;
        Ok(())
    }

    fn kernel_state(&self) -> String {
        let commands =
            ["nft list ruleset", "ip -4 rule", "ip -6 rule", "grep . /proc/sys/net/ipv4/conf/*/src_valid_mark"];
        self.lab.edge.run("sh", &["-c", &commands.join("; ")], "").unwrap()
    }

    fn keeps_connections(&self) -> bool {
        let state = self.kernel_state();
        state.contains("routepilot210_nat") || state.contains("/0xfff00000")
    }

    fn filter_strictly(&self) -> Outcome {
        self.lab.edge.sysctl("ipv4/conf/all/rp_filter", "1")
    }
}

/// `kind` is the chain's type, hook and priority.
fn add_chain(host: &Host, kind: &str, rules: &str) -> Outcome {
    let name = kind.replace([' ', '-'], "_");
    let table = format!("table inet operator {{\nchain {name} {{\ntype {kind}\n{rules}\n}}\n}}\n");
    host.run("nft", &["-f", "-"], &table).map(drop)
}

fn survives_a_move_and_the_move_back(site: &Site) -> Outcome {
    let before_the_start = site.connect_all("a", 0)?;
    let daemon = site.start_and_move()?;
    site.check(&daemon, &before_the_start)?;
    let on_b = site.connect_all("b", 0)?;

    impair(&site.lab, "b", Impairment::delay_ms(130))?;
    site.await_exits(&daemon, "a")?;
    site.check(&daemon, &on_b)?;
    site.check(&daemon, &before_the_start)?;
    site.connect_all("a", 0)?;
    let log = daemon.process.log();
    assert!(!log.contains("undid") && !log.contains("deleted") && !log.contains("ERROR"), "{log}");
    Ok(())
}

#[test]
fn masqueraded_connections_survive_moves_by_kernel_routes() -> Outcome {
    survives_a_move_and_the_move_back(&Site::build(None, MASQUERADE)?)
}

#[test]
fn connections_with_an_address_of_no_interface_survive_moves_by_bgp() -> Outcome {
    survives_a_move_and_the_move_back(&Site::build(Some(Software::Bird), SNAT)?)
}

#[test]
fn connections_survive_moves_under_a_strict_reverse_path_filter() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    site.filter_strictly()?;
    survives_a_move_and_the_move_back(&site)
}

#[test]
fn untranslated_connections_stay_off_a_link_that_translates() -> Outcome {
    let site = Site::build(None, "oifname wan-b masquerade")?;
    site.lab.provider("a").host.run("nft", &["flush ruleset"], "")?;
    site.lab.far.ip("route replace 203.0.113.0/24 dev from-a\nroute replace 2001:db8:ffff::/64 dev from-a")?;
    let connect = |prefix| site.connect(Type::STREAM, &site.lan, prefix, 0);
    let untranslated = [connect(V4)?, connect(V6)?];
    let daemon = site.start_and_move()?;
    site.check(&daemon, &untranslated)?;
    let on_b = site.connect_all("b", 0)?;

    for prefix in [V4, V6] {
        site.lab.provider("a").impair(prefix, Impairment::BLACK_HOLE)?;
        await_status(&daemon, prefix, |status| status["paths"][0]["state"] == "down")?;
    }
    site.await_release(&daemon, &untranslated)?;
    site.check(&daemon, &on_b)
}

#[test]
fn links_that_translate_to_the_same_address_let_open_connections_move() -> Outcome {
    let site = Site::build(None, "")?;
    add_chain(&site.lab.edge, "nat hook postrouting priority 100", "oifname { wan-a, wan-b } snat ip to 203.0.113.1")?;
    let connection = site.connect(Type::STREAM, &site.lan, V4, 0)?;
    let daemon = site.start_and_move()?;
    add_chain(&site.lab.provider("a").host, "filter hook forward priority 0", "meta l4proto tcp drop")?;
    site.check(&daemon, &[connection])
}

#[test]
fn the_operators_marks_are_kept_along_with_the_connections() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    let edge = &site.lab.edge;
    let marking = "meta l4proto { tcp, udp } ct state new ct mark set 7\nct mark 7 meta mark set ct mark";
    add_chain(edge, "filter hook prerouting priority -150", marking)?;
    add_chain(edge, "route hook output priority -150", marking)?;
    let demand = "meta l4proto { tcp, udp } meta mark != 7 drop\nmeta l4proto { tcp, udp } ct mark != 7 drop";
    for hook in ["forward", "output", "postrouting"] {
        add_chain(edge, &format!("filter hook {hook} priority 0"), demand)?;
    }
    survives_a_move_and_the_move_back(&site)
}

#[test]
fn a_forwarded_ports_replies_leave_by_the_link_that_it_came_by() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    site.filter_strictly()?;
    let forwarding = "iifname wan-a meta l4proto tcp dnat ip to 203.0.113.9
                      iifname wan-a meta l4proto tcp dnat ip6 to 2001:db8:ffff::9";
    add_chain(&site.lab.edge, "nat hook prerouting priority -100", forwarding)?;
    let visit = || {
        let mut visits = Vec::new();
        let public = site.lab.provider("a").addresses(2);
        for ((prefix, public), server) in [V4, V6].into_iter().zip(public).zip(["203.0.113.9", "2001:db8:ffff::9"]) {
            let visitor = (&site.lab.far, Some(first_host(prefix).parse()?));
            visits.push(Connection::open(Type::STREAM, visitor, public.parse()?, (&site.lan, server.parse()?), 0)?);
        }
        anyhow::Ok(visits)
    };
    let before = visit()?;
    let daemon = site.start_and_move()?;
    site.check(&daemon, &before)?;
    visit().map(drop)
}

#[test]
fn a_class_that_moves_leaves_its_open_connections_behind() -> Outcome {
    let mut site = Site::build(None, MASQUERADE)?;
    site.config = site.config.replace("targets =", "policy = \"content\"\nclasses = [\"voice\"]\ntargets =");
    site.config += "[policy.content]\nslot = \"1s\"\nswitch = \"choose-good\"\n\
                    [policy.voice]\nslot = \"1s\"\nhold-time = \"1s\"\n\
                    [[class]]\nname = \"voice\"\ndscp = \"EF\"\npolicy = \"voice\"\n";
    let calls = site.connect_all("a", EF)?;
    let daemon = site.start()?;
    for prefix in [V4, V6] {
        let is_by_b = || site.connect(Type::DGRAM, &site.lan, prefix, EF).is_ok_and(|call| call.link() == "b");
        wait_until("new calls leave by b", PATIENCE, is_by_b).with_context(|| daemon.process.log())?;
    }
    site.check(&daemon, &calls)?;
    site.connect_all("a", 0).map(drop)
}

#[test]
fn a_drain_and_a_pin_move_only_new_connections() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    let daemon = site.start_and_move()?;
    let on_b = site.connect_all("b", 0)?;
    daemon.ask(&["drain", "b"])?;
    site.await_exits(&daemon, "a")?;
    let on_a = site.connect_all("a", 0)?;
    site.check(&daemon, &on_b)?;
    daemon.ask(&["undrain", "b"])?;
    for prefix in [V4, V6] {
        daemon.ask(&["pin", prefix, "b"])?;
    }
    site.await_exits(&daemon, "b")?;
    site.check(&daemon, &on_a)
}

#[test]
fn a_vpn_takes_its_traffic_from_a_kept_connection_and_leaves_the_rest() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    let into_the_vpn = site.connect(Type::DGRAM, &site.lan, OTHER, 0)?;
    let kept = site.connect_all("a", 0)?;
    let daemon = site.start_and_move()?;
    site.lab.await_exit(OTHER, "b", PATIENCE)?;
    let edge = &site.lab.edge;
    edge.ip(&format!("route add blackhole {OTHER} table 50\nrule add priority 32765 iif lan lookup 50"))?;
    wait_until("the operator's rule wins", PATIENCE, || into_the_vpn.exchange().is_err())?;
    site.check(&daemon, &kept)?;

    // As wg-quick has it: this shows the overrides to every packet, ahead of all other rules.
    edge.ip("rule add priority 100 lookup main suppress_prefixlength 0")?;
    wait_until("our rules come before it", PROMPTLY, || site.kernel_state().matches("\n99:").count() == 2)?;
    site.check(&daemon, &kept)
}

#[test]
fn a_dead_path_loses_its_translations_and_no_others() -> Outcome {
    let site = Site::build(None, SNAT)?;
    let on_a = site.connect_all("a", 0)?;
    let elsewhere = [site.connect(Type::STREAM, &site.lan, OTHER, 0)?];
    let daemon = site.start_and_move()?;
    let on_b = site.connect_all("b", 0)?;
    for prefix in [V4, V6] {
        site.lab.provider("a").impair(prefix, Impairment::BLACK_HOLE)?;
    }
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["paths"][0]["state"] == "down")?;
    }
    site.await_release(&daemon, &on_a)?;
    assert!(on_b.iter().chain(&elsewhere).all(|connection| connection.is_tracked_by(&site.lab.edge)));
    site.check(&daemon, &on_b)?;
    site.check(&daemon, &elsewhere)?;

    // The client's next segment reaches the far host, whose reset tells it to connect again.
    let mut client = &on_a[0].client;
    client.write_all(b"x")?;
    assert_eq!(
        uninterrupted(|| client.read(&mut [0])).map_err(|error| error.kind()),
        Err(io::ErrorKind::ConnectionReset)
    );
    Ok(())
}

#[test]
fn a_link_without_carrier_loses_its_translations() -> Outcome {
    let site = Site::build(None, SNAT)?;
    let on_a = site.connect_all("a", 0)?;
    let daemon = site.start_and_move()?;
    let on_b = site.connect_all("b", 0)?;
    site.lab.provider("b").host.ip("link set customer down")?;
    site.await_exits(&daemon, "a")?;
    site.await_release(&daemon, &on_b)?;
    assert!(on_a.iter().all(|connection| connection.is_tracked_by(&site.lab.edge)));
    site.check(&daemon, &on_a)
}

#[test]
fn a_link_that_withdraws_the_prefix_keeps_no_connection_to_it() -> Outcome {
    let site = Site::build(Some(Software::Frr), MASQUERADE)?;
    let on_a = site.connect_all("a", 0)?;
    let daemon = site.start_and_move()?;
    site.check(&daemon, &on_a)?;
    for prefix in [V4, V6] {
        site.lab.provider("a").withdraw(prefix)?;
    }
    site.await_release(&daemon, &on_a)
}

#[test]
fn keeping_ends_with_a_hung_daemon_and_cleanup_removes_what_a_dead_one_left() -> Outcome {
    let site = Site::build(None, SNAT)?;
    site.filter_strictly()?;
    let untouched = site.kernel_state();
    let connection = site.connect(Type::DGRAM, &site.lan, V4, 0)?;
    let mut daemon = site.start_and_move()?;
    connection.exchange()?;
    daemon.process.signal(Signal::SIGSTOP)?;
    wait_until("the connection follows the route", PATIENCE, || connection.exchange().is_err())?;

    daemon.process.signal(Signal::SIGKILL)?;
    daemon.process.await_exit(PATIENCE)?;
    assert!(site.kernel_state().contains("wan-a/src_valid_mark:210"));
    let mut cleanup = Command::new(PROGRAM);
    cleanup.args(["cleanup", "-c"]).arg(site.lab.path("routepilot.toml"));
    assert!(site.lab.edge.output(&mut cleanup, "")?.status.success());
    assert_eq!(site.kernel_state(), untouched);

    let mut daemon = site.start()?;
    wait_until("connections are kept again", PROMPTLY, || site.keeps_connections())?;
    daemon.process.signal(Signal::SIGTERM)?;
    daemon.process.await_exit(PATIENCE)?;
    assert_eq!(site.kernel_state(), untouched);
    Ok(())
}

#[test]
fn the_units_capabilities_are_enough() -> Outcome {
    let site = Site::build(None, MASQUERADE)?;
    site.filter_strictly()?;
    let on_a = site.connect_all("a", 0)?;
    let mut command = Command::new("unshare");
    let confined =
        "mount --bind -o ro /proc/sys /proc/sys && exec setpriv --bounding-set=-all,+net_raw,+net_admin \"$@\"";
    command.args(["--mount", "sh", "-c", confined, "sh", PROGRAM]);
    let daemon =
        site.lab.start_daemon_with(&site.lab.edge, command, &site.lab.path("routepilot.toml"), &site.config)?;
    site.await_exits(&daemon, "b")?;
    site.check(&daemon, &on_a)?;
    impair(&site.lab, "a", Impairment::BLACK_HOLE)?;
    await_status(&daemon, V6, |status| status["paths"][0]["state"] == "down")?;
    site.await_release(&daemon, &on_a)
}

#[test]
fn observe_mode_keeps_nothing() -> Outcome {
    let mut site = Site::build(None, MASQUERADE)?;
    site.config = site.config.replace("mode = \"enforce\"", "mode = \"observe\"");
    let daemon = site.start()?;
    await_status(&daemon, V4, crate::is_measured)?;
    assert!(!site.keeps_connections(), "{}", site.kernel_state());
    Ok(())
}

#[test]
fn the_operator_can_turn_the_keeping_off() -> Outcome {
    let mut site = Site::build(None, MASQUERADE)?;
    site.config = site.config.replace("[kernel]", "[kernel]\nkeep-connections = false");
    let _daemon = site.start_and_move()?;
    assert!(!site.keeps_connections(), "{}", site.kernel_state());
    Ok(())
}

#[test]
fn a_site_gains_no_tracking_until_it_has_nat() -> Outcome {
    let site = Site::build(None, "")?;
    let edge = &site.lab.edge;
    let daemon = site.start_and_move()?;
    assert_eq!(edge.run("cat", &["/proc/sys/net/netfilter/nf_conntrack_count"], "")?.trim(), "0");
    assert!(!site.keeps_connections());

    add_chain(edge, "filter hook forward priority 0", "ct state invalid drop")?;
    await_status(&daemon, V4, crate::is_measured)?;
    std::thread::sleep(PROMPTLY);
    assert!(!site.keeps_connections());

    add_chain(edge, "nat hook postrouting priority 100", MASQUERADE)?;
    wait_until("connections are kept", PROMPTLY, || site.keeps_connections()).map(drop)
}
