//! Partial loss, short blips and the site's own queue, all on default settings.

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
    await_status(&daemon, V4, is_measured)?;
    Ok((lab, daemon))
}

/// The prefixes that the kernel forwards by b.
fn on_second_link(lab: &Lab) -> anyhow::Result<BTreeSet<String>> {
    let routes = lab.edge.ip("route show dev wan-b root 198.18.0.0/15")?;
    Ok(routes.lines().filter_map(|route| route.split(' ').next()).map(str::to_owned).collect())
}

#[test]
fn most_lossy_paths_are_left_in_seconds() -> Outcome {
    const GROUP: usize = 13;
    // Real loss takes no seed, so these are about twice the simulated medians.
    let limits = [(0.2, 15), (0.05, 60), (0.02, 150)];
    let prefixes = prefixes(GROUP * limits.len());
    let (lab, daemon) = measured_site(&prefixes, [20, 25])?;
    for (group, (loss, _)) in prefixes.chunks(GROUP).zip(limits) {
        for prefix in group {
            lab.provider("a").impair(prefix, Impairment { loss, ..Impairment::delay_ms(20) })?;
        }
    }
    let start = Instant::now();
    for (group, (loss, seconds)) in prefixes.chunks(GROUP).zip(limits) {
        let time_left = Duration::from_secs(seconds).saturating_sub(start.elapsed());
        let waited = wait_until(&format!("most paths that lose {loss} are left"), time_left, || {
            let moved = on_second_link(&lab).unwrap_or_default();
            group.iter().filter(|prefix| moved.contains(*prefix)).count() > GROUP / 2
        });
        assert!(waited.is_ok(), "{waited:?}: {:?} {}", on_second_link(&lab), daemon.json(&["status"])?["probes"]);
    }
    Ok(())
}

#[test]
fn traffic_stays_on_the_faster_link_through_short_blips() -> Outcome {
    const HALF_SECONDS: usize = 240;
    let prefixes = prefixes(30);
    let (lab, daemon) = measured_site(&prefixes, [20, 60])?;
    let mut away = 0;
    for step in 0..HALF_SECONDS {
        let blip = match step % 30 {
            0 => Some(("a", 20)),
            14 => Some(("b", 60)),
            _ => None,
        };
        if let Some((link, _)) = blip {
            impair(&lab, link, Impairment::BLACK_HOLE)?;
        }
        sleep(Duration::from_millis(200));
        if let Some((link, delay)) = blip {
            impair(&lab, link, Impairment::delay_ms(delay))?;
        }
        sleep(Duration::from_millis(300));
        away += on_second_link(&lab)?.len();
    }
    assert!(100 * away <= 3 * HALF_SECONDS * prefixes.len(), "{:#?}", daemon.moves());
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
