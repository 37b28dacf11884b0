//! Starting on whatever an earlier run left, cleaning up after a crash, and failing for good.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::process::Output;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use routepilot::lab::locate;
use serde_json::json;

use super::*;

fn plain_lab() -> anyhow::Result<Lab> {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    fs::create_dir_all(lab.path("run/state"))?;
    Ok(lab)
}

fn with_protocol(config: &str, protocol: u8) -> String {
    config.replace("steer = true", &format!("steer = true\nprotocol = {protocol}"))
}

fn stop(mut daemon: Daemon) -> Outcome {
    daemon.process.signal(Signal::SIGTERM)?;
    let status = daemon.process.await_exit(PATIENCE)?;
    let log = daemon.process.log();
    assert!(status.success() && !log.contains("panicked"), "{log}");
    Ok(())
}

fn crash(mut daemon: Daemon) -> Outcome {
    daemon.process.signal(Signal::SIGKILL)?;
    daemon.process.await_exit(PATIENCE).map(drop)
}

/// The rules and routes that have this protocol number.
fn installed(lab: &Lab, protocol: u8) -> anyhow::Result<Vec<String>> {
    let show = |family| lab.edge.run("ip", &[family, "-batch", "-"], "rule show\nroute show table all");
    let all = show("-4")? + &show("-6")?;
    Ok(all.lines().filter(|line| line.contains(&format!("proto {protocol}"))).map(str::to_owned).collect())
}

fn cleanup(lab: &Lab) -> anyhow::Result<Output> {
    lab.edge.output(Command::new(PROGRAM).args(["cleanup", "-c"]).arg(lab.path("routepilot.toml")), "")
}

#[test]
fn a_saved_pin_to_a_link_that_has_lost_the_family_does_not_stop_the_start() -> Outcome {
    let lab = lab(&[V6])?;
    let config = lab.config(&[V6]) + QUICK;
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    daemon.ask(&["pin", V6, "b"])?;
    stop(daemon)?;

    let daemon = lab.start_daemon(&config.replace(", \"2001:db8:f2::1\"", ""))?;
    await_status(&daemon, V6, |status| status["active"] == "a" && status["paths"][0]["samples"].as_u64() >= Some(16))?;
    stop(daemon)?;
    assert!(fs::read_to_string(lab.path("run/state/state.json"))?.contains(V6));
    Ok(())
}

/// A meter for the month that begins on 1 January 2027, with every figure at its limit.
fn extreme_meter() -> Value {
    let first = 1_798_761_600 / 300;
    let open = json!({"number": first, "bits": u64::MAX, "observed_ms": 0});
    let intervals = json!({"start": first, "end": first + 31 * 288});
    let month = json!({"intervals": intervals, "closed": 2, "peaks": [u64::MAX, u64::MAX], "open": open});
    json!({"billing_day": 1, "month": month, "left": month})
}

fn metered(config: &str) -> String {
    let contract = "capacity = \"100Mbit/s\"\ncommit = \"10Mbit/s\"\ninterface =";
    config.replace("interface =", contract) + QUICK + "[load]\ninterval = \"1s\"\n"
}

#[test]
fn odd_orders_and_meters_are_kept_and_steering_goes_on() -> Outcome {
    let lab = plain_lab()?;
    let state = json!({
        "version": 1,
        "pins": {
            V4: {"link": "gone", "until": u64::MAX},
            V6: {"link": "a", "until": 0},
            "198.18.1.77/24": {"link": "", "until": null},
            "0.0.0.0/0": {"link": "a", "until": null},
        },
        "drains": {"a": {"until": u64::MAX}, "gone": {"until": null}, "": {"until": 1}},
        "meters": {"a": extreme_meter(), "b": {"billing_day": 28}, "gone": extreme_meter()},
    });
    fs::write(lab.path("run/state/state.json"), state.to_string())?;
    let daemon = lab.start_daemon(&metered(&lab.kernel_config(&[V4, V6])))?;
    await_exits(&lab, "b", PATIENCE)?;
    assert_eq!(daemon.json(&["status"])?["links"][0]["drained"], true);
    daemon.ask(&["explain", V4])?;
    stop(daemon)?;
    let saved: Value = serde_json::from_slice(&fs::read(lab.path("run/state/state.json"))?)?;
    assert_eq!(saved["pins"][V4]["link"], "gone");

    // No command drains the last link, but removing another from the file has that effect.
    let state = json!({"version": 1, "pins": {}, "drains": {"a": {}, "b": {}}, "meters": {}});
    fs::write(lab.path("run/state/state.json"), state.to_string())?;
    let daemon = lab.start_daemon(&metered(&lab.kernel_config(&[V4])))?;
    await_status(&daemon, V4, is_measured)?;
    assert!(lab.exit(V4).is_some());
    stop(daemon)
}

#[test]
fn a_damaged_state_file_is_set_aside_whole() -> Outcome {
    let lab = plain_lab()?;
    let with_meter = |meter: &str| format!(r#"{{"version":1,"pins":{{}},"drains":{{}},"meters":{{"a":{meter}}}}}"#);
    let files = [
        String::new(),
        "\0".repeat(4_096),
        format!(r#"{{"version":1,"pins":{}"#, "[".repeat(100_000)),
        r#"{"version":1,"pins":{},"drains":{"a":{"until":-1}},"meters":{}}"#.to_owned(),
        r#"{"version":1,"pins":{},"drains":{"a":{"until":1e400}},"meters":{}}"#.to_owned(),
        with_meter(r#"{"billing_day":0}"#),
        with_meter(r#"{"billing_day":NaN}"#),
        with_meter(&extreme_meter().to_string().replace("\"number\":5995872", &format!("\"number\":{}", i64::MIN))),
    ];
    for (number, file) in (1..).zip(files) {
        fs::write(lab.path("run/state/state.json"), &file)?;
        let daemon = lab.start_daemon(&metered(&lab.kernel_config(&[V4])))?;
        daemon.ask(&["drain", "a"])?;
        stop(daemon)?;
        assert_eq!(fs::read_to_string(lab.path(&format!("run/state/state.json.damaged-{number}")))?, file);
    }
    Ok(())
}

#[test]
fn a_directory_fifo_or_dangling_link_in_place_of_any_file_is_kept_and_stops_nothing() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4]) + QUICK + "[record]\n";
    let places = [
        ("state/state.json", "state/state.json.damaged-1"),
        ("state/state.new", "state/state.new.damaged-1"),
        ("state/history.sqlite", "state/history.sqlite.aside-1"),
        ("state/trace.csv", "state/trace.csv"),
        ("control.sock", "control.sock.aside-1"),
    ];
    let run = lab.path("run");
    for kind in ["directory", "FIFO", "link"] {
        fs::remove_dir_all(&run)?;
        fs::create_dir_all(run.join("state"))?;
        for (name, _) in places {
            match kind {
                "directory" => fs::create_dir(run.join(name))?,
                "FIFO" => mkfifo(&run.join(name), Mode::S_IRWXU)?,
                _ => symlink(lab.path("not/mounted"), run.join(name))?,
            }
        }
        let daemon = lab.start_daemon(&config)?;
        assert!(!daemon.ask(&["pin", V4, "b"])?.contains("could not be saved"), "{kind}");
        lab.await_exit(V4, "b", PATIENCE)?;
        wait_until("the trace is refused", PATIENCE, || daemon.process.log().contains("cannot record"))?;
        stop(daemon)?;
        for (_, kept) in places {
            let found = fs::symlink_metadata(run.join(kept))?.file_type();
            assert!(found.is_dir() || found.is_fifo() || found.is_symlink(), "{kind} {kept}");
        }
        assert!(run.join("state/state.json").is_file() && run.join("state/history.sqlite").is_file(), "{kind}");
    }
    Ok(())
}

#[test]
fn unreadable_files_a_locked_history_and_a_stale_socket_stop_nothing() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4]) + QUICK + "[record]\n";
    stop(lab.start_daemon(&config)?)?;
    let history = rusqlite::Connection::open(lab.path("run/state/history.sqlite"))?;
    history.execute_batch("BEGIN EXCLUSIVE")?;
    drop(UnixListener::bind(lab.path("run/control.sock"))?);
    for name in ["state.json", "state.new", "trace.csv"] {
        let path = lab.path("run/state").join(name);
        fs::write(&path, "private")?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o000))?;
    }
    // Without these capabilities, root is refused such files like any other user.
    let mut command = Command::new(locate("setpriv")?);
    command.args(["--bounding-set", "-dac_override,-dac_read_search", "--inh-caps", "-all", PROGRAM]);
    let daemon = lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), &config)?;
    assert!(!daemon.ask(&["pin", V4, "b"])?.contains("could not be saved"));
    lab.await_exit(V4, "b", PATIENCE)?;
    stop(daemon)?;
    for name in ["state.json.damaged-1", "trace.csv"] {
        assert_eq!(fs::read_to_string(lab.path("run/state").join(name))?, "private");
    }
    assert!(!lab.path("run/state/history.sqlite.aside-1").exists());
    Ok(())
}

#[test]
fn a_file_at_the_control_socket_is_moved_only_if_it_is_named_as_a_socket() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4]);
    fs::write(lab.path("run/control.sock"), "left")?;
    stop(lab.start_daemon(&config)?)?;
    assert_eq!(fs::read_to_string(lab.path("run/control.sock.aside-1"))?, "left");

    fs::write(lab.path("run/notes"), "mine")?;
    let refusal = lab.start_daemon(&config.replace("control.sock", "notes")).err().expect("a refusal");
    assert!(refusal.to_string().contains("not a socket"), "{refusal}");
    assert_eq!(fs::read_to_string(lab.path("run/notes"))?, "mine");
    Ok(())
}

#[test]
fn cleanup_needs_no_usable_file_and_spares_other_programs() -> Outcome {
    let lab = plain_lab()?;
    lab.edge.ip("route add unreachable default metric 65535 table 7 protocol 240
                 rule add priority 900 fwmark 7 table 7 protocol 240
                 route add 192.0.2.0/24 via 100.64.1.1 protocol 241
                 route add 192.0.2.128/25 via 100.64.1.1 protocol 210")?;
    let others = || -> anyhow::Result<_> { Ok([installed(&lab, 240)?, installed(&lab, 241)?, installed(&lab, 210)?]) };
    let before = others()?;
    let plain = lab.kernel_config(&[V4, V6]) + QUICK;
    let config = with_protocol(&plain, 222);
    let file = lab.path("routepilot.toml");
    let edits = [
        Some(config.clone() + "polcy = \"default\"\n"),
        Some("[[ not TOML".to_owned()),
        Some(with_protocol(&plain, 241).replace("run/state", "run/elsewhere")),
        None,
    ];
    for edit in edits {
        let daemon = lab.start_daemon(&config)?;
        daemon.ask(&["drain", "a"])?;
        await_exits(&lab, "b", PATIENCE)?;
        match &edit {
            Some(text) => fs::write(&file, text)?,
            None => fs::remove_file(&file)?,
        }
        let steering = installed(&lab, 222)?;
        cleanup(&lab)?;
        assert_eq!(installed(&lab, 222)?, steering, "{edit:?}");

        crash(daemon)?;
        let output = cleanup(&lab)?;
        assert!(output.status.success(), "{output:?}");
        assert_eq!(installed(&lab, 222)?, [""; 0], "{edit:?}");
        assert_eq!(lab.exit(V4).as_deref(), Some("a"));
        assert_eq!(others()?, before);
    }
    Ok(())
}

#[test]
fn cleanup_spares_the_daemon_of_a_pair_that_still_runs() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4]).replace("enforce", "observe");
    let numbers = "steer = true\nprotocol = 211\nmark = 0x6200\ntable = 22000";
    let second = config.replace("steer = true", numbers).replace("run/", "second/");
    let _second = lab.start_daemon_with(&lab.edge, Command::new(PROGRAM), &lab.path("second.toml"), &second)?;
    let before = installed(&lab, 211)?;
    assert!(!before.is_empty());
    crash(lab.start_daemon(&config)?)?;
    fs::write(lab.path("routepilot.toml"), "broken")?;
    assert!(cleanup(&lab)?.status.success());
    assert_eq!(installed(&lab, 210)?, [""; 0]);
    // Now it finds nothing but a daemon that runs, and says so.
    assert!(!cleanup(&lab)?.status.success());

    crash(lab.start_daemon(&config)?)?;
    fs::write(lab.path("routepilot.toml"), with_protocol(&config, 211))?;
    assert!(!cleanup(&lab)?.status.success());
    assert_eq!(installed(&lab, 210)?, [""; 0]);
    assert_eq!(installed(&lab, 211)?, before);
    Ok(())
}

#[test]
fn leftovers_under_another_number_or_of_the_first_release_are_removed() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4]);
    crash(lab.start_daemon(&with_protocol(&config, 222))?)?;
    stop(lab.start_daemon(&config)?)?;
    assert_eq!(installed(&lab, 222)?, [""; 0]);

    lab.edge.ip("route add unreachable default metric 65535 table 21000 protocol 210
                 rule add priority 210 fwmark 0x5200 table 21000 protocol 210")?;
    assert!(cleanup(&lab)?.status.success());
    assert_eq!(installed(&lab, 210)?, [""; 0]);
    Ok(())
}

#[test]
fn only_a_service_manager_is_told_that_a_failure_is_permanent() -> Outcome {
    let lab = plain_lab()?;
    let file = lab.path("routepilot.toml");
    let status = |config: &str, is_supervised: bool| -> anyhow::Result<_> {
        fs::write(&file, config)?;
        let mut command = Command::new(PROGRAM);
        command.args(["run", "-c"]).arg(&file).env_remove("NOTIFY_SOCKET");
        if is_supervised {
            command.env("NOTIFY_SOCKET", lab.path("notify"));
        }
        Ok(lab.edge.output(&mut command, "")?.status.code())
    };
    let config = lab.kernel_config(&[V4]);
    let without_key = format!("{config}[[peer]]\nname = \"branch\"\nkey-file = {:?}\n", lab.path("no.key"));
    for invalid in ["nonsense", &without_key] {
        assert_eq!(status(invalid, false)?, Some(1));
        assert_eq!(status(invalid, true)?, Some(78));
    }
    assert!(include_str!("../../systemd/routepilot.service").contains("\nRestartPreventExitStatus=78\n"));
    // The address may yet come up.
    assert_eq!(status(&(config + "[http]\nlisten = \"192.0.2.1:9179\"\n"), true)?, Some(1));
    Ok(())
}
