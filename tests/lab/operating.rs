//! The daemon as a service: privileges, systemd, what it leaves behind, and the demo.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use routepilot::lab::locate;

use super::*;

const NOBODY: u32 = 65_534;

fn kernel_state(lab: &Lab) -> anyhow::Result<String> {
    let show = |arguments: &str| lab.edge.run("ip", &arguments.split(' ').collect::<Vec<_>>(), "");
    ["-4 rule", "-6 rule", "-4 route show table all", "-6 route show table all"].into_iter().map(show).collect()
}

/// The program, run as `user` with these capabilities and no others.
fn as_user(lab: &Lab, user: u32, capabilities: &str) -> anyhow::Result<Command> {
    // The build directory may be closed to other users. `cp` makes the copy, because a file that
    // we held open for writing while another test forks could not be executed.
    if !lab.path("routepilot").exists() {
        assert!(Command::new("cp").arg(PROGRAM).arg(lab.path("routepilot")).status()?.success());
    }
    let mut command = Command::new(locate("setpriv")?);
    command.args([
        format!("--reuid={user}"),
        format!("--regid={user}"),
        "--clear-groups".to_owned(),
        "--no-new-privs".to_owned(),
    ]);
    command.args(["--inh-caps", "--ambient-caps", "--bounding-set"].map(|set| format!("{set}=-all{capabilities}")));
    command.arg(lab.path("routepilot"));
    Ok(command)
}

fn complaint(lab: &Lab, command: &mut Command) -> anyhow::Result<String> {
    let output = lab.edge.output(command, "")?;
    assert_eq!(output.status.code(), Some(1));
    Ok(String::from_utf8(output.stderr)?)
}

#[test]
fn cleans_up_at_exit_and_after_a_crash_and_touches_nothing_else() -> Outcome {
    let lab = lab(&[])?;
    lab.edge.ip("rule add priority 210 fwmark 7 table 7\nroute add default via 100.64.1.1 table 7")?;
    let config = lab.config(&[V4, V6]) + QUICK;
    drop(lab.start_daemon(&config).and_then(|daemon| await_status(&daemon, V4, is_measured))?);
    assert!(kernel_state(&lab)?.contains("fwmark 0x5201 lookup 21001"));

    let mut daemon = lab.start_daemon(&(config + "[kernel]\nmark = 0x900\ntable = 900\nrule-priority = 90\n"))?;
    await_status(&daemon, V6, is_measured)?;
    let running = kernel_state(&lab)?;
    assert!(running.contains("90:\tfrom all fwmark 0x901 lookup 901") && !running.contains("2100"), "{running}");
    daemon.process.signal(Signal::SIGTERM)?;
    assert!(daemon.process.await_exit(PATIENCE)?.success());
    let after = kernel_state(&lab)?;
    assert!(
        !after.contains("proto 210") && !after.contains("table 90") && !lab.path("run/control.sock").exists(),
        "{after}"
    );
    assert!(after.contains("fwmark 0x7 lookup 7") && after.contains("table 7"), "{after}");
    Ok(())
}

#[test]
fn refuses_numbers_in_use_and_a_second_daemon() -> Outcome {
    let lab = lab(&[])?;
    let (config, file) = (lab.config(&[V4]) + QUICK, lab.path("second.toml"));
    let second = |config: &str| {
        fs::write(&file, config)?;
        complaint(&lab, Command::new(PROGRAM).args(["run", "-c"]).arg(&file))
    };
    for (clash, advice) in [
        ("rule {} fwmark 0x5201 table 9", "kernel.mark"),
        ("route {} default via 100.64.1.1 table 21000", "kernel.table"),
    ] {
        lab.edge.ip(&clash.replace("{}", "add"))?;
        assert!(second(&config)?.contains(advice));
        lab.edge.ip(&clash.replace("{}", "delete"))?;
    }
    let daemon = lab.start_daemon(&config)?;
    assert!(second(&config)?.contains("already running"));
    assert!(second(&config.replace("/run/", "/other/"))?.contains("already running"));
    await_status(&daemon, V4, is_measured).map(drop)
}

#[test]
fn runs_as_an_ordinary_user_with_two_capabilities_and_tells_systemd() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let (config, file) = (lab.config(&[V4, V6]) + QUICK, lab.path("routepilot.toml"));
    fs::create_dir(lab.path("run"))?;
    chown(lab.path("run"), Some(NOBODY), Some(NOBODY))?;
    fs::write(&file, &config)?;
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644))?;
    for (held, missing) in [(",+net_admin", "CAP_NET_RAW"), (",+net_raw", "CAP_NET_ADMIN")] {
        assert!(complaint(&lab, as_user(&lab, NOBODY, held)?.args(["run", "-c"]).arg(&file))?.contains(missing));
    }

    let systemd = UnixDatagram::bind(lab.path("notify"))?;
    systemd.set_read_timeout(Some(PATIENCE))?;
    chown(lab.path("notify"), Some(NOBODY), None)?;
    let mut command = as_user(&lab, NOBODY, ",+net_raw,+net_admin")?;
    command.env("NOTIFY_SOCKET", lab.path("notify"));
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let _daemon = lab.start_daemon_with(&lab.edge, command, &file, &config)?;
    for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message)?;
        assert_eq!(str::from_utf8(&message[..length])?.trim(), expected);
    }
    await_exits(&lab, "b", PATIENCE)?;

    assert_eq!(fs::metadata(lab.path("run/control.sock"))?.permissions().mode() & 0o777, 0o600);
    assert!(complaint(&lab, as_user(&lab, NOBODY - 1, "")?.args(["status", "-c"]).arg(&file))?.contains("only root"));
    assert!(lab.edge.output(as_user(&lab, NOBODY - 1, "")?.args(["check", "-c"]).arg(&file), "")?.status.success());
    assert!(complaint(&lab, as_user(&lab, NOBODY, "")?.arg("demo"))?.contains("run it as root"));
    Ok(())
}

#[test]
fn a_move_reaches_real_journald_with_its_fields() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK;
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    // A journald of our own, with its sockets and files where only it and the daemon see them.
    let script = r#"set -e
        echo 0123456789abcdef0123456789abcdef >"$1/machine-id"; mkdir "$1/journal"
        if [ -e /etc/machine-id ]; then mount --bind "$1/machine-id" /etc/machine-id; fi
        mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/log; mount -t tmpfs tmpfs /dev/shm; mount -t proc proc /proc
        mkdir -p /run/log/journal /run/systemd/journald.conf.d; mount --bind "$1/journal" /run/log/journal
        printf '[Journal]\nReadKMsg=no\nAudit=\nForwardToWall=no\n' >/run/systemd/journald.conf.d/lab.conf
        /lib/systemd/systemd-journald &
        for try in $(seq 100); do [ -S /run/systemd/journal/socket ] || sleep 0.1; done
        shift; exec systemd-cat sh -c 'JOURNAL_STREAM=$(stat -L -c %d:%i /proc/self/fd/2) exec "$@"' sh "$@""#;
    let mut command = Command::new(locate("unshare")?);
    command.args(["--mount", "sh", "-c", script, "sh"]).arg(lab.path("")).arg(PROGRAM);
    let _daemon = lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), &config)?;
    let mut entry = Value::Null;
    wait_until("the journal has the move", PATIENCE, || {
        let mut query = Command::new("journalctl");
        query.arg("-D").arg(lab.path("journal")).args([
            "-o",
            "json",
            "-n",
            "1",
            &format!("PREFIX={V4}"),
            "REASON=better-path",
        ]);
        entry = query.output().ok().and_then(|output| serde_json::from_slice(&output.stdout).ok()).unwrap_or_default();
        !entry.is_null()
    })?;
    assert_eq!((&entry["FROM"], &entry["TO"]), (&"a".into(), &"b".into()));
    assert!(entry["MESSAGE"].as_str().unwrap().starts_with("moved 198.18.1.0/24 from a to b: "), "{entry}");
    Ok(())
}

#[test]
fn a_steady_state_is_silent() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4, V6]) + QUICK))?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["steered"] == true && is_measured(status))?;
    }
    let log = daemon.process.log();
    await_status(&daemon, V4, |status| status["paths"][0]["samples"].as_u64() > Some(100))?;
    assert_eq!(daemon.process.log(), log);
    Ok(())
}

/// The processes that have `directory` on their command line.
fn processes_in(directory: &Path) -> usize {
    let command_lines = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| fs::read(entry.path().join("cmdline")).ok());
    command_lines.filter(|line| String::from_utf8_lossy(line).contains(&*directory.to_string_lossy())).count()
}

#[test]
fn the_demo_routes_around_five_faults_and_leaves_nothing() -> Outcome {
    let directory = tempfile::tempdir()?;
    let output = Command::new(PROGRAM).args(["demo", "--json"]).env("TMPDIR", directory.path()).output()?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let scenes: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    let figure = |scene: usize, period: &str, name: &str| scenes[scene][period][name].as_f64().unwrap();
    assert!(figure(0, "before", "rtt_ms") > figure(0, "after", "rtt_ms"));
    assert!((1..5).all(|scene| figure(scene, "before", "loss") > figure(scene, "after", "loss")), "{scenes:?}");
    assert_eq!((processes_in(directory.path()), fs::read_dir(directory.path())?.count()), (0, 0));
    Ok(())
}

#[test]
fn an_interrupted_demo_leaves_nothing_and_a_killed_one_no_process() -> Outcome {
    let directory = tempfile::tempdir()?;
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut demo = Command::new(PROGRAM)
            .arg("demo")
            .env("TMPDIR", directory.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let started = wait_until("the lab runs", PATIENCE, || processes_in(directory.path()) >= 4);
        kill(Pid::from_raw(demo.id().try_into()?), signal)?;
        assert!(!demo.wait()?.success());
        started?;
        wait_until("its processes are gone", PATIENCE, || processes_in(directory.path()) == 0)?;
        assert!(signal == Signal::SIGKILL || fs::read_dir(directory.path())?.count() == 0);
    }
    Ok(())
}

#[test]
fn a_recording_made_in_observe_mode_replays() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]).replace("enforce", "observe") + QUICK + "[record]\n";
    let (_router, mut daemon) = start(&lab, Software::Bird, &config)?;
    await_status(&daemon, V4, |status| is_measured(status) && status["wanted"] == "b")?;
    daemon.process.signal(Signal::SIGTERM)?;
    daemon.process.await_exit(PATIENCE)?;
    let summary = daemon.json(&["replay", &lab.path("run/state/trace.csv").to_string_lossy()])?;
    assert!(summary["samples"].as_u64() > Some(20), "{summary}");
    assert!((summary["best_in_hindsight"]["mean_rtt_ms"].as_f64().unwrap() - 30.0).abs() < 15.0, "{summary}");
    assert!(summary["controller"]["excess_ms"].as_f64() <= summary["never_move"]["excess_ms"].as_f64(), "{summary}");
    Ok(())
}
