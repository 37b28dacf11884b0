//! Outages, awkward targets, stalls, clock steps and ill-behaved peers. Measurements stay true or
//! turn unknown, and everything recovers by itself.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;

use super::*;

/// Link a is rightly in use.
fn content(lab: &Lab, daemon: &Daemon) -> Outcome {
    impair(lab, "a", Impairment::delay_ms(25))?;
    await_status(daemon, V4, |status| is_measured(status) && status["active"] == "a").map(drop)
}

fn quiet_lab(prefixes: &[&str]) -> anyhow::Result<Lab> {
    let lab = lab(prefixes)?;
    impair(&lab, "a", Impairment::delay_ms(25))?;
    Ok(lab)
}

/// How many probes have met this fate.
fn probes(daemon: &Daemon, fate: &str) -> u64 {
    daemon.json(&["status"]).unwrap_or_default()["probes"][fate].as_u64().unwrap_or(0)
}

fn assert_undisturbed(daemon: &Daemon) -> Outcome {
    let before = probes(daemon, "answered");
    wait_until("more probes are answered", PATIENCE, || probes(daemon, "answered") > before + 12)?;
    await_true_delays(daemon, V4, [25.0, 30.0])?;
    assert_eq!(daemon.moves(), [""; 0]);
    Ok(())
}

#[test]
fn all_links_down_and_then_one_back() -> Outcome {
    let lab = quiet_lab(&[V4])?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK))?;
    content(&lab, &daemon)?;
    // One step takes both paths away, so that neither is ever the better.
    lab.far.ip("route add blackhole 198.18.1.1/32 table local")?;
    await_status(&daemon, V4, |status| (0..2).all(|link| status["paths"][link]["state"] == "down"))?;
    assert_eq!(daemon.moves(), [""; 0]);
    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    lab.far.ip("route delete blackhole 198.18.1.1/32 table local")?;
    lab.await_exit(V4, "b", PATIENCE)?;

    lab.edge.ip("link set wan-a down\nlink set wan-b down")?;
    await_status(&daemon, V4, |status| status["steered"] == false && status["paths"][1]["state"] == "down")?;
    impair(&lab, "a", Impairment::delay_ms(25))?;
    lab.edge.ip("link set wan-a up")?;
    await_status(&daemon, V4, |status| status["paths"][0]["state"] == "up" && status["active"] == "a").map(drop)
}

#[test]
fn targets_that_limit_their_rate_cause_no_move() -> Outcome {
    let prefixes: Vec<_> = (1..=12).map(|n| format!("198.18.{n}.0/24")).collect();
    let prefixes: Vec<_> = prefixes.iter().map(String::as_str).collect();
    let lab = quiet_lab(&prefixes)?;
    // Each answers 10 of its 16 probes a second. The limit is on every method, or TCP would take over.
    let limit = |prefix| format!("ip daddr {prefix} limit rate over 10/second burst 3 packets drop\n");
    firewall(&lab, &prefixes.iter().map(limit).collect::<String>())?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&prefixes) + QUICK))?;
    // The limiters make this take a minute, however many probes are sent.
    wait_until("many probes were answered", 4 * PATIENCE, || probes(&daemon, "answered") > 12 * 600)?;
    assert!(probes(&daemon, "lost") > 12 * 150, "the limiters must have dropped probes");
    assert!(daemon.moves().is_empty(), "{:#?}", daemon.moves());
    firewall(&lab, "")?;
    await_status(&daemon, V4, |status| is_measured(status) && status["paths"][0]["loss"] == 0.0).map(drop)
}

#[test]
fn a_stop_of_three_seconds_or_beyond_the_hold_time_is_not_loss() -> Outcome {
    let lab = quiet_lab(&[V4])?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK))?;
    content(&lab, &daemon)?;
    for (seconds, sessions) in [(3, 1), (12, 2)] {
        daemon.process.signal(Signal::SIGSTOP)?;
        std::thread::sleep(Duration::from_secs(seconds));
        daemon.process.signal(Signal::SIGCONT)?;
        assert_undisturbed(&daemon)?;
        wait_until("the session is up", PATIENCE, || daemon.process.log().matches("established").count() == sessions)?;
    }
    content(&lab, &daemon)
}

#[test]
fn a_step_of_the_wall_clock_changes_no_figure_and_ends_no_pin() -> Outcome {
    let lab = quiet_lab(&[V4])?;
    let (config, offset) = (lab.config(&[V4]) + QUICK, lab.path("offset"));
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let step =
        |by: &str| std::fs::write(lab.path("next"), by).and_then(|()| std::fs::rename(lab.path("next"), &offset));
    step("+0")?;
    let mut command = with_fake_clock()?;
    command.env("FAKETIME_TIMESTAMP_FILE", &offset);
    let daemon = lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), &config)?;
    content(&lab, &daemon)?;
    daemon.ask(&["pin", V4, "a", "--for", "1h"])?;
    for by in ["+2d", "-2d"] {
        step(by)?;
        (0..3).try_for_each(|_| assert_undisturbed(&daemon))?;
    }
    assert_eq!(daemon.destination(V4)["pinned"], "a");
    assert_eq!(daemon.process.log().matches("established").count(), 1);
    Ok(())
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// Takes the daemon's next connection, and opens a session with ADD-PATH and a 3 s hold time.
fn open_session(listener: &TcpListener) -> anyhow::Result<TcpStream> {
    let mut accepted = None;
    wait_until("the daemon connects", PATIENCE, || {
        accepted = listener.accept().ok();
        accepted.is_some()
    })?;
    let (mut stream, _) = accepted.unwrap();
    let capabilities = [65, 4, 0, 0, 0xfd, 0xe8, 69, 4, 0, 1, 1, 2];
    let open = [&[4, 0xfd, 0xe8, 0, 3, 9, 9, 9, 9, 14, 2, 12][..], &capabilities].concat();
    stream.write_all(&[frame(1, &open), frame(4, &[])].concat())?;
    Ok(stream)
}

#[test]
fn a_peer_that_sends_garbage_or_stops_reading_loses_its_session_and_nothing_else() -> Outcome {
    let lab = lab(&[])?;
    // Small buffers, so that a peer which stops reading soon shows.
    lab.edge.sysctl("ipv4/tcp_wmem", "4096 4096 4096")?;
    lab.edge.sysctl("ipv4/tcp_rmem", "4096 4096 4096")?;
    let listener = lab.edge.enter(|| Ok(TcpListener::bind("203.0.113.1:179")?))?;
    listener.set_nonblocking(true)?;
    let daemon = lab.start_daemon(&(lab.config(&[V4]) + QUICK))?;
    let logs = |words: &str| daemon.process.log().contains(words);

    let mut stream = open_session(&listener)?;
    stream.write_all(b"GET / HTTP/1.1\r\nHost: nowhere\r\n\r\n")?;
    wait_until("it ends the session", PATIENCE, || logs("bad message header"))?;

    let mut stream = open_session(&listener)?;
    for link in [1, 2] {
        let attributes = [0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xe8 + link, 0x40, 3, 4, 100, 64, link, 1];
        // 3,840 bytes of communities, so that few overrides fill the buffers.
        let communities = [&[0xd0, 8, 15, 0][..], &[1; 3_840]].concat();
        let nlri = [0, 0, 0, link, 24, 198, 18, 1];
        stream.write_all(&frame(2, &[&[0, 0, 15, 24][..], &attributes, &communities, &nlri].concat()))?;
    }
    // Each request for a refresh is answered with the override, and none is ever read.
    wait_until("it gives the peer up", PATIENCE, || {
        let _ = stream.write_all(&frame(5, &[0, 1, 0, 1]).repeat(50));
        logs("stopped reading")
    })?;
    let status = await_status(&daemon, V4, is_measured)?;
    assert!(status["paths"][0]["loss"] == 0.0 && status["steered"] == false, "{status}");
    open_session(&listener).map(drop)
}

#[test]
fn clients_that_never_read_or_never_finish_hold_nothing_up() -> Outcome {
    let lab = quiet_lab(&[V4])?;
    // So many destinations that a status does not fit into the socket's buffer.
    let many: Vec<String> = (0..800).map(|n| format!("198.19.{}.{}/30", n / 64, n % 64 * 4)).collect();
    let slow = |prefix: &String| {
        format!(
            "[[destination]]\nprefix = \"{prefix}\"\ntargets = \"{}\"\npolicy = \"slow\"\n",
            prefix.trim_end_matches("/30")
        )
    };
    let config =
        lab.config(&[V4]) + QUICK + "[policy.slow]\nslot = \"1h\"\n" + &many.iter().map(slow).collect::<String>();
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    content(&lab, &daemon)?;
    let client = |request: &[u8]| -> anyhow::Result<UnixStream> {
        let mut stream = UnixStream::connect(lab.path("run/control.sock"))?;
        stream.write_all(request)?;
        Ok(stream)
    };
    let _idlers: Vec<_> =
        (0..20).map(|n| client(if n < 4 { b"{\"command\":\"status\"}\n" } else { b"{" })).collect::<Result<_, _>>()?;
    assert_undisturbed(&daemon)?;
    let mut refusal = [0; 64];
    let length = client(&[b'x'; 5_000])?.read(&mut refusal)?;
    assert!(String::from_utf8_lossy(&refusal[..length]).contains("over the limit of 4096 bytes"));
    Ok(())
}
