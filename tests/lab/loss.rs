//! Partial loss, short blips, shared fate and the site's own queue, all on default settings.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::Instant;

use super::*;

fn prefixes(count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("198.18.{number}.0/24")).collect()
}

/// The daemon steers the kernel, whose default route is by a. Returns once all paths are measured.
fn measured_site(prefixes: &[String], delays: [u64; 2]) -> anyhow::Result<(Lab, Daemon)> {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(delays[0]))?;
    impair(&lab, "b", Impairment::delay_ms(delays[1]))?;
    lab.edge.ip("route replace default via 100.64.1.1")?;
    let prefixes: Vec<&str> = prefixes.iter().map(String::as_str).collect();
    let daemon = lab.start_daemon(&lab.kernel_config(&prefixes))?;
    await_status(&daemon, V4, |status| status["paths"][1]["samples"].as_u64() >= Some(8))?;
    Ok((lab, daemon))
}

/// The prefixes that the kernel forwards by b.
fn on_second_link(lab: &Lab) -> anyhow::Result<BTreeSet<String>> {
    let routes = lab.edge.ip("route show dev wan-b root 198.18.0.0/15")?;
    Ok(routes.lines().filter_map(|route| route.split(' ').next()).map(str::to_owned).collect())
}

#[test]
fn a_lossy_path_is_left_for_a_slower_clean_one() -> Outcome {
    const GROUP: usize = 12;
    let prefixes = prefixes(3 * GROUP);
    let (lab, daemon) = measured_site(&prefixes, [20, 25])?;
    let groups: Vec<&[String]> = prefixes.chunks(GROUP).collect();
    for (group, loss) in groups.iter().zip([0.2, 0.05]) {
        for prefix in *group {
            lab.provider("a").impair(prefix, Impairment { loss, ..Impairment::delay_ms(20) })?;
        }
    }
    let moved_of = |group: &[String]| {
        let moved = on_second_link(&lab).unwrap_or_default();
        group.iter().filter(|prefix| moved.contains(*prefix)).count()
    };
    let waited = wait_until("most lossy paths are left", 3 * PATIENCE, || {
        groups[..2].iter().all(|group| moved_of(group) > GROUP / 2)
    });
    let moves = daemon.moves();
    assert!(waited.is_ok() && moved_of(groups[2]) == 0, "{moves:#?}");
    assert!(moves.iter().any(|line| line.contains(" probes while b lost ")), "{moves:#?}");
    Ok(())
}

#[test]
fn traffic_stays_on_the_faster_link_through_short_blips() -> Outcome {
    const ROUNDS: usize = 6;
    let prefixes = prefixes(30);
    let (lab, daemon) = measured_site(&prefixes, [20, 60])?;
    for (link, delay) in [("a", 20), ("b", 60)].repeat(ROUNDS) {
        impair(&lab, link, Impairment::BLACK_HOLE)?;
        sleep(Duration::from_millis(200));
        impair(&lab, link, Impairment::delay_ms(delay))?;
        sleep(Duration::from_millis(2_800));
    }
    // Sooner than `recovery-time` would let them.
    let waited = wait_until("most are on a", 4 * PROMPTLY, || on_second_link(&lab).is_ok_and(|moved| moved.len() <= 3));
    assert!(waited.is_ok(), "{:#?}", daemon.moves());
    Ok(())
}

#[test]
fn a_providers_outage_is_one_incident_in_the_log() -> Outcome {
    let prefixes = prefixes(40);
    let prefixes: Vec<&str> = prefixes.iter().map(String::as_str).collect();
    let lab = lab(&prefixes)?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    let (_router, daemon) = start(&lab, Software::Bird, &lab.config(&prefixes))?;
    await_status(&daemon, V4, |status| status["paths"][1]["state"] == "up")?;
    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    wait_until("all have left a", PATIENCE, || on_second_link(&lab).is_ok_and(|moved| moved.len() == prefixes.len()))?;
    wait_until("the incident is logged", PATIENCE, || daemon.process.log().contains("incident"))?;
    let log = daemon.process.log();
    assert_eq!((log.matches("WARN incident in AS65001 by a: ").count(), daemon.moves().len()), (1, 10), "{log}");
    Ok(())
}

#[test]
fn an_upload_that_fills_either_uplink_is_not_chased_back_and_forth() -> Outcome {
    // 480 kbit/s, for longer than the first move and the longest hold after it.
    const PACKETS_A_SECOND: u32 = 48;
    const SECONDS: u32 = 50;
    let (lab, daemon) = measured_site(&prefixes(1), [20, 20])?;
    let shaper: Vec<_> = "qdisc add dev internet root tbf rate 400kbit burst 3000 latency 400ms".split(' ').collect();
    for link in ["a", "b"] {
        lab.provider(link).host.run("tc", &shaper, "")?;
    }
    let upload = lab.edge.enter(|| Ok(UdpSocket::bind("203.0.113.1:0")?))?;
    let start = Instant::now();
    for sent in 1..=PACKETS_A_SECOND * SECONDS {
        upload.send_to(&[0; 1_200], "198.18.1.9:9")?;
        sleep((Duration::from_secs(sent.into()) / PACKETS_A_SECOND).saturating_sub(start.elapsed()));
    }
    let log = daemon.process.log();
    assert_eq!(daemon.moves().len(), 1, "{log}");
    assert_eq!(log.matches("stays on b: the delay followed it there").count(), 1, "{log}");
    assert!(daemon.ask(&["explain", V4])?.contains("the site's own load"));
    Ok(())
}
