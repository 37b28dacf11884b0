//! Packet trains through a token bucket. `scripts/bench capacity` measures how near they come.

use routepilot::lab::Bottleneck;

use super::probing::{capture, capture_times};
use super::*;

/// Slow enough that a busy machine's delays are small beside a train's spread.
const NARROW: Bottleneck = Bottleneck { megabits: 2, burst: 16_000 };

fn measure(daemon: &Daemon, prefix: &str, link: &str) -> anyhow::Result<Value> {
    let mut report = daemon.json(&["capacity", prefix, "--link", link])?;
    assert!(report["links"][0]["bytes_sent"].as_u64() <= report["max_bytes"].as_u64(), "{report}");
    Ok(report["links"][0].take())
}

/// This tells the bucket's rate from its burst's, and from the way back's.
fn assert_near(link: &Value, bottleneck: Bottleneck) {
    let ratio = link["capacity_bps"].as_f64().unwrap_or_default() / 1e6 / f64::from(bottleneck.megabits);
    assert!((0.7..1.3).contains(&ratio), "{link}");
}

fn assert_unknown(link: &Value, words: &str) {
    assert!(link["capacity_bps"].is_null() && link["unknown"].as_str().unwrap().contains(words), "{link}");
}

#[test]
fn echo_trains_find_a_bottleneck_behind_a_small_mtu_within_the_stated_bytes_and_admit_heeds_it() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let chain = lab.lengthen("a", 2)?;
    chain.narrow(1, NARROW)?;
    chain.host(1).ip("link set internet mtu 1400")?;
    firewall(&lab, "iifname from-b icmp type echo-request limit rate over 1/second burst 3 packets drop")?;
    let capture = capture(&lab, "a", "greater 1000")?;
    let config = lab.kernel_config(&[V4]).replace("enforce", "observe") + QUICK + "[probe]\nmax-rate = 120\n";
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V4, is_measured)?;
    let admit = |rate| daemon.json(&["admit", V4, "--rate", rate]).map(|answer| answer["link"].clone());
    daemon.ask(&["pin", V4, "a"])?;
    assert_eq!(admit("10Mbit/s")?, "a");
    let plan = daemon.json(&["capacity", V4, "--dry-run"])?;
    assert!(capture_times(&capture).is_empty());

    let report = daemon.json(&["capacity", V4])?;
    let [a, b] = [0, 1].map(|link| &report["links"][link]);
    assert_near(a, NARROW);
    assert_unknown(b, "limits its replies");
    assert_eq!([admit("1Mbit/s")?, admit("10Mbit/s")?], ["a", "b"]);

    let times = capture_times(&capture);
    let sent = a["bytes_sent"].as_u64().unwrap() as usize;
    assert!(
        (1_400 * times.len()..=1_500 * times.len()).contains(&sent) && Some(sent as u64) <= plan["max_bytes"].as_u64(),
        "{a}"
    );
    // A quarter of the cap.
    assert!(times.windows(31).all(|run| run[30] - run[0] > 0.9), "{times:?}");
    assert!(daemon.ask(&["capacity", V4, "--link", "c"]).unwrap_err().to_string().contains("no link named \"c\""));
    Ok(())
}

#[test]
fn a_narrower_way_back_makes_echoes_unknown_while_a_reflector_still_tells_the_way_out() -> Outcome {
    let wide = Bottleneck { megabits: 8, burst: 4_000 };
    let reflected = "2001:db8:2::/48";
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let chain = lab.lengthen("a", 2)?;
    chain.narrow(1, wide)?;
    chain.narrow_way_back(2, NARROW)?;
    lab.far.ip("address add 2001:db8:2::1/128 dev lo nodad")?;
    let key = cooperation::key_file(&lab, 1)?;
    let mut reflect = Command::new(PROGRAM);
    reflect.args(["reflect", "--listen", "[::]:862", "--allow", "2001:db8::/32", "--key-file"]).arg(&key);
    let _reflector = lab.far.start(&mut reflect, &lab.path("reflector.log"))?;
    let peer = format!("peer = \"far\"\n[[peer]]\nname = \"far\"\nkey-file = {key:?}\n");
    let daemon = lab.start_daemon(&(lab.kernel_config(&[reflected]) + &peer + QUICK))?;
    await_status(&daemon, reflected, |status| status["method"] == "stamp")?;

    assert_near(&measure(&daemon, reflected, "a")?, wide);
    assert_unknown(&measure(&daemon, V4, "a")?, "the way back seems");
    Ok(())
}

#[test]
fn ipv6_echo_trains_find_a_bottleneck_at_half_load_and_notice_the_way_back() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let [a, b] = [lab.lengthen("a", 2)?, lab.lengthen("b", 2)?];
    a.narrow(1, Bottleneck { megabits: 5, ..NARROW })?;
    let _traffic = a.load(1, 2.5)?;
    b.narrow_way_back(1, Bottleneck { megabits: 5, ..NARROW })?;
    let daemon = lab.start_daemon(&lab.kernel_config(&[]))?;
    assert_near(&measure(&daemon, V6, "a")?, Bottleneck { megabits: 5, ..NARROW });
    assert_unknown(&measure(&daemon, V6, "b")?, "the way back seems");
    Ok(())
}
