//! Steering through BIRD and FRR, judged by the kernel's forwarding table.

use nix::sys::signal::Signal;

use super::*;

/// Runs each of these functions against both routers.
macro_rules! on_both_routers {
    ($($test:ident),+ $(,)?) => {
        mod bird { $(#[test] fn $test() -> super::Outcome { super::$test(super::Software::Bird) })+ }
        mod frr { $(#[test] fn $test() -> super::Outcome { super::$test(super::Software::Frr) })+ }
    };
}

on_both_routers! {
    moves_a_slow_prefix_on_default_settings_and_leaves_a_fast_one,
    withdraws_override_when_provider_withdraws_prefix,
    plain_bgp_returns_when_the_daemon_ends_or_hangs,
    providers_learn_no_override_not_even_a_more_specific,
    observe_mode_announces_nothing,
    a_restarted_router_gets_the_overrides_back,
    does_not_steer_without_add_path,
    tcp_md5_admits_only_the_right_password,
    steers_by_med_where_the_attributes_tie,
}

fn has_override(router: &Router, prefix: &str) -> bool {
    let paths = router.paths(prefix);
    paths.contains("(65000, 21072, 1)") || paths.contains("65000:21072:1")
}

fn steered(software: Software) -> anyhow::Result<(Router, Daemon, String, Lab)> {
    let lab = lab(&[V4, V6])?;
    let config = lab.config(&[V4, V6]) + QUICK;
    let (router, daemon) = start(&lab, software, &config)?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["steered"] == true && status["bgp"] == "a")?;
    }
    await_exits(&lab, "b", PATIENCE)?;
    Ok((router, daemon, config, lab))
}

fn moves_a_slow_prefix_on_default_settings_and_leaves_a_fast_one(software: Software) -> Outcome {
    let (fast, all) = (["198.18.2.0/24", "2001:db8:2::/48"], [V4, V6, "198.18.2.0/24", "2001:db8:2::/48"]);
    let lab = lab(&all)?;
    for prefix in fast {
        lab.provider("a").impair(prefix, Impairment::delay_ms(10))?;
    }
    let config = lab.config(&all);
    let router = lab.start_settled_router(software, &config)?;
    let daemon = lab.start_daemon(&config)?;
    await_exits(&lab, "b", PATIENCE)?;
    for prefix in fast {
        assert_eq!(await_status(&daemon, prefix, is_measured)?["steered"], false);
        assert_eq!((lab.exit(prefix).as_deref(), has_override(&router, prefix)), (Some("a"), false));
    }
    assert!(has_override(&router, V4) && has_override(&router, V6));
    assert_eq!(daemon.moves().len(), 2, "{}", daemon.process.log());

    let status = daemon.json(&["status"])?;
    assert_eq!(
        (&status["version"], &status["mode"], &status["links"][0]["state"]),
        (&1.into(), &"enforce".into(), &"up".into())
    );
    let session = &status["routers"][0];
    assert_eq!(
        (&session["state"], &session["prefixes"], &session["paths"]),
        (&"established".into(), &4.into(), &8.into())
    );
    let route = &daemon.json(&["routes", V6])?[1];
    assert_eq!(
        (&route["link"], &route["next_hop"], &route["local_pref"]),
        (&"b".into(), &"2001:db8:f2::1".into(), &100.into())
    );
    assert_eq!(route["as_path"], serde_json::json!([65002, 65002]));
    Ok(())
}

fn withdraws_override_when_provider_withdraws_prefix(software: Software) -> Outcome {
    let (router, _daemon, _, lab) = steered(software)?;
    for prefix in [V4, V6] {
        lab.provider("b").withdraw(prefix)?;
        lab.await_exit(prefix, "a", PROMPTLY)?;
        assert!(!has_override(&router, prefix));
        lab.provider("b").announce(prefix, 1)?;
    }
    await_exits(&lab, "b", PATIENCE)
}

fn plain_bgp_returns_when_the_daemon_ends_or_hangs(software: Software) -> Outcome {
    let (_router, mut daemon, config, lab) = steered(software)?;
    for (signal, patience) in
        [(Signal::SIGKILL, PROMPTLY), (Signal::SIGTERM, PROMPTLY), (Signal::SIGSTOP, 4 * PROMPTLY)]
    {
        await_exits(&lab, "b", PATIENCE)?;
        daemon.process.signal(signal)?;
        await_exits(&lab, "a", patience)?;
        if signal != Signal::SIGSTOP {
            daemon.process.await_exit(PATIENCE)?;
            daemon = lab.start_daemon(&config)?;
        }
    }
    daemon.process.signal(Signal::SIGCONT)?;
    await_exits(&lab, "b", PATIENCE)
}

fn providers_learn_no_override_not_even_a_more_specific(software: Software) -> Outcome {
    let (covers, specifics) = (["198.18.128.0/17", "2001:db8:40::/42"], ["198.18.200.0/24", "2001:db8:41::/48"]);
    let lab = lab(&[V4, V6, covers[0], covers[1]])?;
    let config =
        lab.config(&[V4, V6, specifics[0], specifics[1]]).replace("[bgp]", "[bgp]\nmore-specifics = true") + QUICK;
    let (router, _daemon) = start(&lab, software, &config)?;
    for prefix in [V4, V6, specifics[0], specifics[1]] {
        wait_until("it is overridden", PATIENCE, || has_override(&router, prefix))?;
    }
    // The policy really exports everything: these later routes cross the edge to the other provider.
    for (from, to, sentinel) in
        [("b", "a", "198.19.1.0/24"), ("b", "a", "2001:db8:7::/48"), ("a", "b", "198.19.2.0/24")]
    {
        lab.provider(from).announce(sentinel, 0)?;
        wait_until("it is exported", PATIENCE, || {
            lab.provider(to).learned().is_ok_and(|routes| routes.contains(sentinel))
        })?;
    }
    for link in ["a", "b"] {
        let learned = lab.provider(link).learned()?;
        assert!(!["21072", specifics[0], specifics[1]].iter().any(|sign| learned.contains(sign)), "{learned}");
    }
    Ok(())
}

fn observe_mode_announces_nothing(software: Software) -> Outcome {
    let lab = lab(&[V4, V6])?;
    let (router, daemon) = start(&lab, software, &(lab.config(&[V4, V6]).replace("mode = \"enforce\"", "") + QUICK))?;
    for prefix in [V4, V6] {
        let status = await_status(&daemon, prefix, |status| {
            is_measured(status) && status["wanted"] == "b" && status["bgp"] == "a"
        })?;
        assert_eq!((&status["active"], &status["steered"]), (&"a".into(), &false.into()));
        lab.await_exit(prefix, "a", PROMPTLY)?;
        assert!(!has_override(&router, prefix));
        assert!(daemon.process.log().contains(&format!("would move {prefix} from a to b")));
    }
    Ok(())
}

fn a_restarted_router_gets_the_overrides_back(software: Software) -> Outcome {
    let (router, daemon, config, lab) = steered(software)?;
    drop(router);
    // A killed router leaves its routes in the kernel.
    lab.edge.ip(&format!("route delete {V4}\nroute delete {V6}"))?;
    await_status(&daemon, V4, |status| status["obstacle"] == "no-session")?;
    let router = lab.start_router(software, &lab.router_config(software, &config)?)?;
    wait_until("both are overridden", PATIENCE, || has_override(&router, V4) && has_override(&router, V6))?;
    await_exits(&lab, "b", PROMPTLY)
}

fn does_not_steer_without_add_path(software: Software) -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK;
    let full = lab.router_config(software, &config)?;
    let blind: Vec<_> = full.lines().filter(|line| !line.contains("add paths") && !line.contains("addpath")).collect();
    let router = lab.start_router(software, &(blind.join("\n") + "\n"))?;
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V4, |status| {
        is_measured(status) && status["obstacle"] == "no-add-path" && status["bgp"] == "a"
    })?;
    assert!(!has_override(&router, V4));
    assert!(daemon.ask(&["status"])?.contains("enable ADD-PATH"));
    Ok(())
}

fn tcp_md5_admits_only_the_right_password(software: Software) -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]).replace("local-address = \"127.0.0.2\"", "password = \"s3cr#t!\"") + QUICK;
    let (_router, daemon) = start(&lab, software, &config)?;
    await_status(&daemon, V4, |status| status["steered"] == true)?;
    drop(daemon);
    let daemon = lab.start_daemon(&config.replace("s3cr", "wr0ng"))?;
    wait_until("it names the likely cause", PATIENCE, || daemon.process.log().contains("TCP-MD5"))?;
    assert!(!daemon.process.log().contains("established"));
    Ok(())
}

fn steers_by_med_where_the_attributes_tie(software: Software) -> Outcome {
    let lab = lab(&[V4])?;
    lab.provider("b").announce(V4, 0)?;
    let config = lab.config(&[V4]).replace("[bgp]", "[bgp]\nsteer-by = \"med\"") + QUICK + "hold-time = \"1s\"\n";
    let (_router, daemon) = start(&lab, software, &config)?;
    // Whichever link the router's tie-break gives, one of the two rounds goes against it.
    for (fast, slow) in [("b", "a"), ("a", "b")] {
        impair(&lab, fast, Impairment::delay_ms(30))?;
        impair(&lab, slow, Impairment::delay_ms(80))?;
        await_status(&daemon, V4, |status| status["active"] == fast && status["med"].is_u64())?;
        lab.await_exit(V4, fast, PROMPTLY)?;
    }
    Ok(())
}

#[test]
fn routes_around_a_black_hole_a_lossy_path_and_a_cut_cable() -> Outcome {
    let prefixes = [V4, V6, "198.18.2.0/24", "198.18.3.0/24"];
    let lab = lab(&prefixes)?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&prefixes) + QUICK))?;
    for prefix in prefixes {
        await_status(&daemon, prefix, |status| is_measured(status) && status["active"] == "a")?;
    }
    lab.provider("a").impair(V4, Impairment::BLACK_HOLE)?;
    lab.provider("a").impair(V6, Impairment::BLACK_HOLE)?;
    lab.provider("a").impair(prefixes[2], Impairment { loss: 0.2, ..Impairment::delay_ms(20) })?;
    await_exits(&lab, "b", PATIENCE)?;
    lab.await_exit(prefixes[2], "b", PATIENCE)?;
    assert_eq!(daemon.destination(V4)["paths"][0]["state"], "down");
    assert_eq!(lab.exit(prefixes[3]).as_deref(), Some("a"));

    lab.provider("a").host.ip("link set customer down")?;
    lab.await_exit(prefixes[3], "b", PROMPTLY)?;
    wait_until("the link is down", PROMPTLY, || {
        daemon.json(&["status"]).is_ok_and(|status| status["links"][0]["state"] == "down")
    })?;
    Ok(())
}
