//! The log as a tool for debugging.

use super::*;

#[test]
fn one_prefixs_failover_can_be_followed_from_the_first_loss_to_the_update() -> Outcome {
    let lab = Lab::build(Path::new(PROGRAM), 2, &[V4, V6])?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4, V6]) + QUICK + "min-gain = \"200ms\"\n"))?;
    await_status(&daemon, V4, is_measured)?;
    await_status(&daemon, V6, is_measured)?;
    assert!(!daemon.process.log().contains("DEBUG"));
    assert!(daemon.ask(&["log-level", "warn", "--prefix", V4]).is_err());
    daemon.ask(&["log-level", "debug", "--prefix", V4])?;

    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    await_exits(&lab, "b", PATIENCE)?;
    wait_until("the move is confirmed", PATIENCE, || daemon.process.log().contains("the kernel follows"))?;
    let log = daemon.process.log();
    let mut lines = log.lines().filter(|line| line.contains(V4));
    for step in
        ["by a: a probe was lost", "burst", "traffic leaves this path: path-down", "UPDATE", "the kernel follows"]
    {
        assert!(lines.any(|line| line.contains("DEBUG") && line.contains(step)), "no {step:?} in its place:\n{log}");
    }
    assert!(!log.lines().any(|line| line.contains("DEBUG") && line.contains(V6)), "{log}");

    daemon.ask(&["log-level", "error"])?;
    assert!(daemon.ask(&["log-level"])?.contains("error"));
    let before = daemon.process.log().len();
    std::fs::write(lab.path("routepilot.toml"), lab.config(&[V4]) + "nonsense = 1")?;
    assert!(daemon.ask(&["reload"]).is_err());
    let after = daemon.process.log().split_off(before);
    assert!(after.contains("ERROR the old configuration stays") && !after.contains("INFO"), "{after}");
    Ok(())
}

#[test]
fn kernel_steering_shows_people_no_router_but_keeps_the_one_in_the_json() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    let daemon = lab.start_daemon(&(lab.kernel_config(&[V4]) + QUICK))?;
    lab.await_exit(V4, "b", PATIENCE)?;
    for text in [daemon.process.log(), daemon.ask(&["status"])?] {
        assert!(!text.contains("0.0.0.0") && !text.contains("established"), "{text}");
    }
    let router = &daemon.json(&["status"])?["routers"][0];
    assert!(router["address"] == "0.0.0.0" && router["state"] == "established", "{router}");
    Ok(())
}
