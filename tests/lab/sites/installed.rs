//! Announced is not installed.

use super::*;

/// Runs BIRD with `sound` replaced by `faulty` in its file, and then mends it.
fn is_undone_until_mended(sound: &str, faulty: &str) -> Outcome {
    let lab = lab(&[V4, V6])?;
    let config = lab.config(&[V4, V6]) + QUICK;
    let addition = lab.router_config(Software::Bird, &config)?;
    assert!(addition.contains(sound), "{addition}");
    let broken = addition.replace(sound, faulty);
    let router = lab.start_router(Software::Bird, &broken)?;
    let daemon = lab.start_daemon(&config)?;
    for prefix in [V4, V6] {
        let status = await_undone(&daemon, prefix)?;
        assert!(status["problem"].as_str().unwrap().contains("is not installed"), "{status}");
        assert_eq!(lab.exit(prefix).as_deref(), Some("a"));
        wait_until("the override is withdrawn", PROMPTLY, || !router.paths(prefix).contains("21072"))?;
    }
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(daemon.process.log().matches("is not installed").count(), 2, "{}", daemon.process.log());

    let file = lab.path("edge/bird.conf");
    std::fs::write(&file, std::fs::read_to_string(&file)?.replace(&broken, &addition))?;
    router.ask("configure")?;
    daemon.ask(&["reload"])?;
    for prefix in [V4, V6] {
        assert_eq!(await_installed(&daemon, prefix)?["problem"], Value::Null);
    }
    await_exits(&lab, "b", PROMPTLY)
}

#[test]
fn undoes_an_override_whose_local_pref_the_router_rewrites() -> Outcome {
    is_undone_until_mended("import all;", "import filter { bgp_local_pref = 50; accept; };")
}

#[test]
fn undoes_an_override_whose_next_hop_the_router_cannot_resolve() -> Outcome {
    is_undone_until_mended("protocol direct routepilot_hops {", "protocol direct routepilot_hops { interface \"lan\";")
}

#[test]
fn more_overrides_than_one_round_takes_are_all_read_back() -> Outcome {
    let prefixes: Vec<_> = (0..1_200).map(|n| format!("198.18.{}.{}/30", n / 60, n % 60 * 4)).collect();
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    let mut config = lab.kernel_config(&[]);
    for prefix in &prefixes {
        config += &format!("[[destination]]\nprefix = \"{prefix}\"\ntargets = \"{}\"\n", prefix.replace("/30", ""));
    }
    let daemon = lab.start_daemon(&config)?;
    wait_until("every override is seen installed", PATIENCE, || {
        std::thread::sleep(Duration::from_millis(500));
        let status = daemon.json(&["status"]).unwrap();
        status["destinations"].as_array().unwrap().iter().filter(|d| d["installed"] == true).count() == prefixes.len()
    })?;
    assert!(!daemon.process.log().contains("is not installed"), "{}", daemon.process.log());
    Ok(())
}
