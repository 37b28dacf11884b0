//! Steering by kernel routes, with no BGP speaker.

use std::process::Command;

use routepilot::lab::locate;

use super::*;

fn plain_lab() -> anyhow::Result<Lab> {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    Ok(lab)
}

fn our_routes(lab: &Lab) -> anyhow::Result<String> {
    let list = |family| lab.edge.run("ip", &[family, "route", "show", "protocol", "210"], "");
    Ok(list("-4")? + &list("-6")?)
}

#[test]
fn routes_follow_the_best_link_and_go_when_the_daemon_stops() -> Outcome {
    let lab = plain_lab()?;
    let mut daemon = lab.start_daemon(&(lab.kernel_config(&[V4, V6]) + QUICK))?;
    assert_eq!(await_installed(&daemon, V4)?["bgp"], "a");
    await_exits(&lab, "b", PATIENCE)?;

    lab.edge.ip(&format!("route delete {V4}"))?;
    await_exits(&lab, "b", PATIENCE)?;

    // What the kernel does by itself needs no route of ours.
    lab.edge.ip("route replace default via 100.64.2.1")?;
    wait_until("the route has gone", PATIENCE, || !our_routes(&lab).unwrap().contains(V4))?;
    assert!(our_routes(&lab)?.contains(V6));

    daemon.process.signal(Signal::SIGTERM)?;
    assert!(daemon.process.await_exit(PATIENCE)?.success());
    assert_eq!(our_routes(&lab)?, "");
    Ok(())
}

#[test]
fn the_operators_routes_and_the_cap_hold() -> Outcome {
    let [exact, covered, other] = ["198.18.2.0/24", "198.19.1.0/24", "198.18.3.0/24"];
    let lab = plain_lab()?;
    let own = [exact, "198.19.0.0/16", "198.18.1.128/25"];
    own.iter().try_for_each(|prefix| lab.edge.ip(&format!("route add {prefix} via 100.64.1.1")).map(drop))?;
    lab.provider("a").impair(other, Impairment::delay_ms(5))?;
    let config =
        lab.kernel_config(&[V4, exact, covered, other]).replace("steer = true", "steer = true\nmax-overrides = 1");
    let daemon = lab.start_daemon(&(config + QUICK))?;
    await_installed(&daemon, V4)?;
    assert_eq!(lab.edge.exit_toward("198.18.1.129").as_deref(), Some("a"));
    for prefix in [exact, covered] {
        assert_eq!(await_status(&daemon, prefix, is_measured)?["obstacle"], "operator-policy");
    }
    lab.provider("a").impair(other, Impairment::delay_ms(80))?;
    await_status(&daemon, other, |status| status["obstacle"] == "override-cap")?;
    assert_eq!(our_routes(&lab)?.lines().count(), 1);

    lab.edge.ip(&format!("route add {V4} via 100.64.1.1"))?;
    assert_eq!(lab.exit(V4).as_deref(), Some("a"));
    await_installed(&daemon, other)?;
    assert!(!our_routes(&lab)?.contains(V4));
    let table = lab.edge.ip("route show")?;
    assert!(own.iter().chain([&V4]).all(|prefix| table.contains(&format!("{prefix} via 100.64.1.1"))), "{table}");
    Ok(())
}

#[test]
fn a_crashs_routes_go_by_cleanup_or_at_the_next_start_and_observing_adds_none() -> Outcome {
    let lab = plain_lab()?;
    let config = lab.kernel_config(&[V4, V6]) + QUICK;
    let cleanup =
        || lab.edge.output(Command::new(PROGRAM).args(["cleanup", "-c"]).arg(lab.path("routepilot.toml")), "");
    let crash = || -> Outcome {
        let mut daemon = lab.start_daemon(&config)?;
        await_exits(&lab, "b", PATIENCE)?;
        assert!(!cleanup()?.status.success());
        daemon.process.signal(Signal::SIGKILL)?;
        daemon.process.await_exit(PATIENCE)?;
        assert_eq!(our_routes(&lab)?.lines().count(), 2);
        Ok(())
    };
    crash()?;
    assert!(cleanup()?.status.success());
    assert_eq!((our_routes(&lab)?.as_str(), lab.edge.ip("rule show")?.contains("fwmark")), ("", false));
    crash()?;
    let daemon = lab.start_daemon(&config.replace("mode = \"enforce\"", ""))?;
    await_status(&daemon, V4, |status| status["wanted"] == "b" && is_measured(status))?;
    assert_eq!(our_routes(&lab)?, "");
    Ok(())
}

#[test]
fn the_demo_runs_without_bird() -> Outcome {
    // In a mount namespace of its own, where BIRD's file is no program.
    let hide = "for bird in $(which -a bird) \"$1\"; do mount --bind /dev/null \"$bird\"; done; exec \"$2\" demo";
    let output = Command::new(locate("unshare")?)
        .args(["--mount", "sh", "-c", hide, "sh"])
        .arg(locate("bird")?)
        .arg(PROGRAM)
        .output()?;
    let printed = String::from_utf8(output.stdout)?;
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(
        printed.contains("steered by kernel routes") && printed.contains("4 of 4 destinations steered"),
        "{printed}"
    );
    Ok(())
}

#[test]
fn a_link_added_by_reload_is_steered_to() -> Outcome {
    let lab = plain_lab()?;
    let whole = lab.kernel_config(&[V4]) + QUICK;
    let one_link = whole.split("\n\n").filter(|table| !table.contains("wan-b")).collect::<Vec<_>>().join("\n\n");
    let daemon = lab.start_daemon(&one_link)?;
    await_status(&daemon, V4, |status| status["active"] == "a")?;
    std::fs::write(lab.path("routepilot.toml"), whole)?;
    daemon.ask(&["reload"])?;
    lab.await_exit(V4, "b", PATIENCE).map(drop)
}
