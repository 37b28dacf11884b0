//! The history and its report, HTTP, the page, and the event command.

use std::fs;
use std::process::Command;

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

/// Gives the document as drawn. ROUTEPILOT_SCREENSHOTS names a folder in which to keep a picture.
fn browse(lab: &Lab, name: &str, fragment: &str) -> anyhow::Result<String> {
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                 --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars \
                 --window-size=1200,905 --virtual-time-budget=3000 --dump-dom";
    let mut arguments: Vec<String> = flags.split(' ').map(str::to_owned).collect();
    arguments.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
    arguments.extend(std::env::var("ROUTEPILOT_SCREENSHOTS").map(|folder| format!("--screenshot={folder}/{name}.png")));
    arguments.extend([format!("--user-data-dir={}", lab.path("browser").display()), format!("{SERVER}/#{fragment}")]);
    lab.edge.run("chromium", &arguments, "")
}

#[test]
fn the_page_shows_links_destinations_charts_and_moves() -> Outcome {
    let prefixes = [V4, "198.18.2.0/24", V6];
    let lab = lab(&prefixes)?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&prefixes) + QUICK + WATCHED))?;
    await_exits(&lab, "b", PATIENCE)?;
    lab.provider("b").impair(V4, Impairment::delay_ms(200))?;
    lab.await_exit(V4, "a", PATIENCE)?;
    await_status(&daemon, V4, is_measured)?;
    wait_until("the chart has some length", PATIENCE, || {
        get(&lab, "/rtt", &[]).is_ok_and(|chart| chart.matches("time_ms").count() >= 50)
    })?;
    let page = browse(&lab, "page", "")?;
    for part in
        ["<b>Link a</b>", "href=\"#2001:db8:1::/48\"", "class=\"series\" d=\"M", "class=\"move\"", "<td>b → a</td>"]
    {
        assert!(page.contains(part), "no {part} in {page}");
    }
    let page = browse(&lab, "destination", V6)?;
    assert!(page.contains(&format!("RTT to {V6}")) && page.contains("class=\"series\" d=\"M"), "{page}");
    assert!(!page.contains("<td>198.18.2.0/24</td>"), "{page}");
    Ok(())
}

#[test]
fn the_page_shows_ten_thousand_destinations_a_few_at_a_time() -> Outcome {
    let lab = lab(&[])?;
    let prefixes: Vec<_> = (0..10_000).map(|n| format!("198.18.{}.{}/30", n / 64, n % 64 * 4)).collect();
    let tables = prefixes
        .iter()
        .map(|p| format!("[[destination]]\nprefix = \"{p}\"\ntargets = [\"{}\"]\n", p.trim_end_matches("/30")));
    let _daemon =
        lab.start_daemon(&(lab.config(&[]) + "[http]\n[probe]\nmax-rate = 100\n" + &tables.collect::<String>()))?;
    wait_until("the status is served", PATIENCE, || get(&lab, "/status.json", &[]).is_ok())?;
    let page = browse(&lab, "large", "")?;
    assert!(page.contains("10000 found · page 1 of 400"), "{page}");
    assert_eq!(page.matches("href=\"#198.18.").count(), 25);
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
