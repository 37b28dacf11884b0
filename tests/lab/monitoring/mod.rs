//! The history and its report, HTTP, the page, and the event command.

mod browser;
mod dashboard;
mod incidents;
mod page;

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use routepilot::lab::locate;

use super::*;

const WATCHED: &str = "\n[history]\ninterval = \"200ms\"\n\n[http]\n";
const SERVER: &str = "http://127.0.0.1:9179";

/// The body, and then the status code.
fn get(lab: &Lab, path: &str, options: &[&str]) -> anyhow::Result<String> {
    let url = format!("{SERVER}{path}");
    lab.edge.run("curl", &[&["-s", "--noproxy", "*", "-m", "30", "-w", "#%{http_code}", &url], options].concat(), "")
}

fn await_report(daemon: &Daemon, condition: impl Fn(&Value, &Value) -> bool) -> Outcome {
    let mut last = Value::Null;
    let waited = wait_until("the report is as expected", PATIENCE, || {
        last = daemon.json(&["report", "--since", "1h"]).unwrap_or_default();
        condition(&last["rows"][0], &last["rows"][1])
    });
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}: {last}\n{}", daemon.process.log()))
}

fn await_log(daemon: &Daemon, text: &str) -> Outcome {
    wait_until(text, PATIENCE, || daemon.process.log().contains(text)).map(drop)
}

#[test]
fn reports_moves_gain_and_outages_after_setting_a_damaged_history_aside() -> Outcome {
    let lab = lab(&[V4])?;
    fs::create_dir_all(lab.path("run/state"))?;
    fs::write(lab.path("run/state/history.sqlite"), "damaged".repeat(999))?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK + WATCHED))?;
    lab.await_exit(V4, "b", PATIENCE)?;
    await_report(&daemon, |a, b| a["moves_out"] == 1 && b["moves_in"] == 1 && b["gain_ms"].as_f64() > Some(20.0))?;
    lab.edge.ip("link set wan-b down")?;
    await_report(&daemon, |a, b| a["outages"] == 0 && b["outages"] == 1 && b["down_s"].as_f64() > Some(0.0))?;
    assert_eq!(fs::read_to_string(lab.path("run/state/history.sqlite.aside-1"))?, "damaged".repeat(999));
    assert!(daemon.ask(&["report"])?.contains("IN BOUNDS"));
    assert!(daemon.ask(&["report", "--until", "2001-01-01"])?.contains("Nothing was recorded"));
    drop(daemon);
    let csv = Command::new(PROGRAM).args(["report", "--csv", "-c"]).arg(lab.path("routepilot.toml")).output()?;
    assert_eq!(String::from_utf8(csv.stdout)?.lines().map(|line| line.split(',').count()).collect::<Vec<_>>(), [12; 3]);
    Ok(())
}

#[test]
fn reports_the_gain_on_offer_in_observe_mode() -> Outcome {
    let lab = lab(&[V4])?;
    let (_router, daemon) =
        start(&lab, Software::Bird, &(lab.config(&[V4]).replace("enforce", "observe") + QUICK + WATCHED))?;
    await_report(&daemon, |_, b| b["gain_ms"].is_null() && b["gain_on_offer_ms"].as_f64() > Some(20.0))
}

#[test]
fn steers_on_a_full_disk_and_writes_the_backlog_once_there_is_room() -> Outcome {
    let lab = lab(&[V4])?;
    let (config, state) = (lab.config(&[V4]) + QUICK + WATCHED, lab.path("run/state"));
    fs::create_dir_all(&state)?;
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let mut command = Command::new(locate("unshare")?);
    let script = r#"mount -t tmpfs -o size=256k none "$0" && fallocate -l 256KiB "$0/filler" && exec "$@""#;
    command.args(["--mount", "sh", "-c", script]).arg(&state).arg(PROGRAM);
    let daemon = lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), &config)?;
    await_log(&daemon, "cannot write the history")?;
    lab.await_exit(V4, "b", PATIENCE)?;
    assert!(get(&lab, "/metrics", &[])?.contains("routepilot_history_failing 1"));
    let inside = format!("/proc/{}/root{}", daemon.process.id(), state.display());
    fs::remove_file(format!("{inside}/filler"))?;
    await_log(&daemon, "is being written again")?;
    wait_until("the move is on record", PATIENCE, || {
        fs::copy(format!("{inside}/history.sqlite"), state.join("history.sqlite")).is_ok()
            && daemon.json(&["report"]).is_ok_and(|report| report["rows"][1]["moves_in"] == 1)
    })?;
    Ok(())
}

#[test]
fn serves_metrics_that_promtool_accepts_with_health_and_status() -> Outcome {
    let lab = lab(&[V4])?;
    let (router, _daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK + WATCHED))?;
    wait_until("the move shows", PATIENCE, || {
        get(&lab, "/metrics", &[]).is_ok_and(|m| m.contains("routepilot_overrides 1"))
    })?;
    let metrics = get(&lab, "/metrics", &[])? + "\n";
    assert!(metrics.contains("routepilot_moves_total{reason=") && !metrics.contains("198.18"), "{metrics}");
    lab.edge.run("promtool", &["check", "metrics"], &metrics)?;
    let alerts = concat!(env!("CARGO_MANIFEST_DIR"), "/contrib/alerts.yml");
    lab.edge.run("promtool", &["check", "rules", alerts], "")?;
    for word in fs::read_to_string(alerts)?.split(|c: char| !c.is_alphanumeric() && c != '_') {
        assert!(!word.starts_with("routepilot_") || metrics.contains(&format!("# TYPE {word} ")), "no metric {word}");
    }
    assert_eq!(get(&lab, "/health", &[])?, "ok\n#200");
    assert!(get(&lab, "/status.json", &[])?.contains(r#""active":"b""#));
    assert!(get(&lab, "/status.json", &["-X", "POST"])?.ends_with("#405"));
    assert!(get(&lab, "/rtt/nonsense", &[])?.ends_with("#400"));
    assert!(get(&lab, "/", &["-H", "Host: example.org"])?.ends_with("#403"));
    drop(router);
    wait_until("health fails", PATIENCE, || get(&lab, "/health", &[]).is_ok_and(|text| text.ends_with("#503")))?;
    Ok(())
}

#[test]
fn runs_the_command_without_capabilities_and_kills_one_that_hangs() -> Outcome {
    let lab = lab(&[V4])?;
    let script = "echo $ROUTEPILOT_EVENT $ROUTEPILOT_PREFIX $ROUTEPILOT_TO $ROUTEPILOT_LINK $(grep CapPrm /proc/self/status) >>$0; sleep 99";
    let hook = format!(
        "[on-event]\ncommand = [\"/bin/sh\", \"-c\", {script:?}, {:?}]\ntimeout = \"2s\"\n",
        lab.path("events")
    );
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK + &hook))?;
    let await_line = |line: &str| {
        wait_until(line, PATIENCE, || fs::read_to_string(lab.path("events")).is_ok_and(|text| text.contains(line)))
    };
    await_line("session-up CapPrm: 0000000000000000")?;
    await_line(&format!("move {V4} b "))?;
    lab.edge.ip("link set wan-a down")?;
    await_line("link-down a ")?;
    await_log(&daemon, "killed after on-event.timeout")
}

#[test]
fn silent_clients_are_dropped_and_hold_up_nothing() -> Outcome {
    let lab = lab(&[V4])?;
    let (_router, _daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + QUICK + WATCHED))?;
    let connect = |_| Ok(std::net::TcpStream::connect(SERVER.trim_start_matches("http://"))?);
    let mut silent: Vec<_> = lab.edge.enter(|| (0..40).map(connect).collect())?;
    lab.await_exit(V4, "b", PATIENCE)?;
    assert_eq!(get(&lab, "/health", &[])?, "ok\n#200");
    silent[0].set_read_timeout(Some(PATIENCE))?;
    assert_eq!(std::io::Read::read(&mut silent[0], &mut [0])?, 0);
    Ok(())
}
