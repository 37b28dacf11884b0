//! The systemd units, and what they expect of the programs. `tests/vm` runs them under a real systemd.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use routepilot::lab::locate;

use super::*;

/// Each with the highest exposure that `systemd-analyze security` may find, from 0 to 100.
const UNITS: [(&str, u8); 3] =
    [("routepilot.service", 30), ("routepilot-reflect.service", 22), ("routepilot-coop-server.service", 16)];
/// The units' `RestartPreventExitStatus`.
const PERMANENT: i32 = 78;

#[test]
fn systemd_accepts_the_units_and_finds_them_tight() -> Outcome {
    let directory = tempfile::tempdir()?;
    for (name, exposure) in UNITS {
        let text = fs::read_to_string(format!("{}/systemd/{name}", env!("CARGO_MANIFEST_DIR")))?;
        let unit = directory.path().join(name);
        fs::write(&unit, text.replace("/usr/bin/routepilot", PROGRAM))?;
        let analyze = |arguments: &[&str]| -> anyhow::Result<_> {
            Ok(Command::new(locate("systemd-analyze")?).args(arguments).arg(&unit).output()?)
        };
        let verified = analyze(&["verify", "--man=no"])?;
        let remarks = String::from_utf8(verified.stderr)?;
        assert!(verified.status.success() && !remarks.contains("routepilot"), "{remarks}");
        let rated = analyze(&["security", "--offline=yes", &format!("--threshold={exposure}")])?;
        assert!(rated.status.success(), "{}", String::from_utf8_lossy(&rated.stdout));
    }
    Ok(())
}

#[test]
fn the_reflector_and_the_price_server_tell_systemd_when_they_serve_and_when_they_never_will() -> Outcome {
    let lab = lab(&[V4])?;
    let systemd = UnixDatagram::bind(lab.path("notify"))?;
    systemd.set_read_timeout(Some(PATIENCE))?;
    let key = lab.path("shared.key");
    let file = lab.path("coop-server.toml");
    let example = include_str!("../../examples/coop/coop-server.toml")
        .replace("examples/", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/"))
        .replace("/etc/routepilot/acme.key", &key.to_string_lossy());
    let reflector = |listen: &str| {
        let mut command = Command::new(PROGRAM);
        command.args(["reflect", "--listen", listen, "--allow", V4, "--key-file"]).arg(&key);
        command
    };
    let price_server = |listen: &str| {
        fs::write(&file, example.replace("[::]:8621", listen)).unwrap();
        let mut command = Command::new(PROGRAM);
        command.args(["coop-server", "-c"]).arg(&file);
        command
    };
    for service in [&reflector as &dyn Fn(&str) -> Command, &price_server] {
        let status = |listen| -> anyhow::Result<_> {
            Ok(lab.edge.output(service(listen).env("NOTIFY_SOCKET", lab.path("notify")), "")?.status.code())
        };
        fs::write(&key, "too short")?;
        assert_eq!(status("127.0.0.1:8621")?, Some(PERMANENT));
        fs::write(&key, "long enough to be a key")?;
        // The address may yet come up.
        assert_eq!(status("192.0.2.1:8621")?, Some(1));

        let mut command = service("127.0.0.1:8621");
        command.env("NOTIFY_SOCKET", lab.path("notify"));
        let _running = lab.edge.start(&mut command, &lab.path("service.log"))?;
        let mut message = [0; 64];
        let length = systemd.recv(&mut message)?;
        assert_eq!(str::from_utf8(&message[..length])?.trim(), "READY=1");
    }
    Ok(())
}
