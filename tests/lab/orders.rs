//! `reload`, `explain`, `pin` and `drain`, and the state that outlasts a restart.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use routepilot::lab::locate;

use super::*;

const PROMPT_POLICY: &str = "hold-time = \"1s\"\nrecovery-time = \"1s\"\n";

#[test]
fn a_reload_keeps_sessions_windows_and_overrides_and_a_bad_file_is_refused() -> Outcome {
    let (second, file) = ("198.18.2.0/24", "routepilot.toml");
    let lab = Lab::build(Path::new(PROGRAM), 3, &[V4, second])?;
    for (link, rtt) in [("a", 80), ("b", 30), ("c", 28)] {
        impair(&lab, link, Impairment::delay_ms(rtt))?;
    }
    let whole = lab.config(&[V4, second]) + QUICK;
    let without = |config: &str, sign: &str| {
        config.split("\n\n").filter(|table| !table.contains(sign)).collect::<Vec<_>>().join("\n\n")
    };
    let (_router, daemon) = start(&lab, Software::Bird, &without(&without(&whole, "wan-c"), second))?;
    let before = await_status(&daemon, V4, |status| is_measured(status) && status["steered"] == true)?;

    for (bad, complaint) in
        [(whole.replace("slot", "slott"), "did you mean `slot`?"), (whole.replace("65000", "65009"), "takes a restart")]
    {
        fs::write(lab.path(file), bad)?;
        assert!(daemon.ask(&["reload"]).unwrap_err().to_string().contains(complaint));
        assert_eq!(daemon.destination(second), Value::Null);
    }
    fs::write(lab.path(file), &whole)?;
    daemon.ask(&["reload"])?;
    let after = daemon.destination(V4);
    assert!(
        after["paths"][0]["samples"].as_u64() >= before["paths"][0]["samples"].as_u64() && after["active"] == "b",
        "{after}"
    );
    await_status(&daemon, second, |status| status["steered"] == true && status["paths"][2]["state"] == "up")?;
    assert_eq!(daemon.moves().len(), 2, "{}", daemon.process.log());

    fs::write(lab.path(file), without(&whole, "wan-b") + "[probe]\nmethod = \"echo\"\n")?;
    daemon.process.signal(Signal::SIGHUP)?;
    lab.await_exit(V4, "c", PATIENCE)?;
    await_status(&daemon, V4, |status| {
        status["method"] == "echo" && is_measured(status) && status["paths"][0]["loss"] == 0.0
    })?;
    wait_until("the old link's table is gone", PATIENCE, || {
        lab.edge.ip("rule\nroute show table all").is_ok_and(|all| !all.contains("21001"))
    })?;
    assert_eq!(daemon.process.log().matches("established").count(), 1);
    Ok(())
}

#[test]
fn pins_and_drains_take_effect_outlast_a_restart_and_expire() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let config = lab.config(&[V4, V6]) + QUICK + PROMPT_POLICY;
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    await_status(&daemon, V4, |status| status["steered"] == true)?;
    await_exits(&lab, "b", PATIENCE)?;
    let explanation = daemon.json(&["explain", "198.18.1.99"])?;
    assert_eq!(
        (&explanation["decided_by"], &explanation["verdicts"][1]["verdict"]),
        (&"better-path".into(), &"chosen".into())
    );
    assert!(daemon.ask(&["explain", V4])?.contains("its RTT must fall below"), "{}", daemon.ask(&["explain", V4])?);
    for (order, complaint) in [
        (&["pin", V4, "z"][..], "there is no link z"),
        (&["pin", "10.0.0.0/8", "a"], "not a destination"),
        (&["unpin", V4], "not pinned"),
    ] {
        assert!(daemon.ask(order).unwrap_err().to_string().contains(complaint));
    }

    daemon.ask(&["pin", V4, "a"])?;
    lab.await_exit(V4, "a", PROMPTLY)?;
    drop(daemon);
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V6, |status| status["steered"] == true)?;
    assert_eq!(await_status(&daemon, V4, is_measured)?["active"], "a");
    // A pin is no reason to keep a dead path.
    lab.provider("a").impair(V4, Impairment::BLACK_HOLE)?;
    lab.await_exit(V4, "b", PATIENCE)?;
    lab.provider("a").impair(V4, Impairment::delay_ms(80))?;
    lab.await_exit(V4, "a", PATIENCE)?;
    daemon.ask(&["unpin", V4])?;
    await_exits(&lab, "b", PATIENCE)?;

    daemon.ask(&["drain", "b", "--for", "8s"])?;
    assert!(daemon.ask(&["drain", "a"]).unwrap_err().to_string().contains("last link"));
    await_exits(&lab, "a", PROMPTLY)?;
    drop(daemon);
    let daemon = lab.start_daemon(&config)?;
    wait_until("the drain expires", PATIENCE, || daemon.process.log().contains("the drain of link b has expired"))?;
    await_exits(&lab, "b", PATIENCE)
}

#[test]
fn steering_goes_on_with_a_damaged_state_file_on_a_full_disk() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK + "[record]\n";
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let script = r#"mkdir -p "$1"; mount -t tmpfs -o size=256k tmpfs "$1"; echo '{"version":1,"pi' >"$1/state.json"
        cat /dev/zero >"$1/ballast" 2>/dev/null; shift; exec "$@""#;
    let mut command = Command::new(locate("unshare")?);
    command.args(["--mount", "sh", "-c", script, "sh"]).arg(lab.path("run/state")).arg(PROGRAM);
    let daemon = lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), &config)?;
    await_status(&daemon, V4, |status| status["steered"] == true)?;
    assert!(daemon.ask(&["pin", V4, "a"])?.contains("could not be saved"));
    lab.await_exit(V4, "a", PROMPTLY)?;
    wait_until("it says so", PATIENCE, || daemon.process.log().contains("cannot record"))?;

    let state =
        Path::new(&format!("/proc/{}/root", daemon.process.id())).join(lab.path("run/state").strip_prefix("/")?);
    assert_eq!(fs::read_to_string(state.join("state.json.damaged-1"))?.trim(), r#"{"version":1,"pi"#);
    fs::remove_file(state.join("ballast"))?;
    let holds = |file: &str| fs::read_to_string(state.join(file)).is_ok_and(|text| text.contains(V4));
    wait_until("both are written after all", PATIENCE, || holds("state.json") && holds("trace.csv")).map(drop)
}
