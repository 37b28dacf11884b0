//! A real `coop-server` at each provider.

use std::fs;
use std::net::UdpSocket;

use nix::sys::signal::Signal;

use super::*;

/// Link a takes 30 ms and b 50, so by RTT alone the traffic is on a.
fn site(keys: [u8; 2]) -> anyhow::Result<(Lab, Router, Daemon)> {
    let lab = lab(&[V4])?;
    impair(&lab, "a", Impairment::delay_ms(30))?;
    impair(&lab, "b", Impairment::delay_ms(50))?;
    let mut config = lab.config(&[V4]) + QUICK + "hold-time = \"1s\"\nprice-wait = \"1s\"\n";
    for ((link, number), key) in [("a", 1), ("b", 2)].into_iter().zip(keys) {
        let coop = format!(
            "{{ server = \"100.64.{number}.1:8621\", name = \"acme\", key-file = {:?} }}",
            key_file(&lab, key)?
        );
        config = config.replace(&format!("\"wan-{link}\"\n"), &format!("\"wan-{link}\"\ncoop = {coop}\n"));
    }
    let (router, daemon) = start(&lab, Software::Bird, &config)?;
    Ok((lab, router, daemon))
}

/// Each provider has one exit of 1 Gbit/s, and the key with its number.
fn server(lab: &Lab, link: &str, [load, exit, customer]: [&str; 3]) -> anyhow::Result<Process> {
    let (provider, file) = (lab.provider(link), lab.path(&format!("coop-{link}.toml")));
    let (asn, key) = (provider.asn(), key_file(lab, (provider.asn() - 65_000) as u8)?);
    fs::write(
        &file,
        format!(
            "listen = \"[::]:8621\"\nasn = {asn}\nlifetime = \"15s\"\n{load}\ninterval = \"500ms\"\n\
             [[exit]]\nname = \"north\"\ncapacity = \"1Gbit/s\"\n{exit}\n\
             [[customer]]\nname = \"acme\"\nkey-file = {key:?}\n{customer}\n"
        ),
    )?;
    provider.host.start(Command::new(PROGRAM).args(["coop-server", "-c"]).arg(&file), &file.with_extension("log"))
}

fn set_load(lab: &Lab, link: &str, megabits: &str) -> Outcome {
    fs::write(lab.path("next"), format!("customer,prefix,exit,rate_mbps\n,0.0.0.0/0,north,{megabits}\n"))?;
    Ok(fs::rename(lab.path("next"), lab.path(&format!("{link}.csv")))?)
}

pub fn server_with_file(lab: &Lab, link: &str, megabits: &str) -> anyhow::Result<Process> {
    set_load(lab, link, megabits)?;
    server(lab, link, [&format!("load-file = {:?}", lab.path(&format!("{link}.csv"))), "", ""])
}

fn await_prices(daemon: &Daemon, prices: [Option<f64>; 2]) -> Outcome {
    let is_so = |status: &Value| [0, 1].map(|link| status["paths"][link]["price"].as_f64()) == prices;
    await_status(daemon, V4, |status| is_measured(status) && is_so(status)).map(drop)
}

#[test]
fn a_raised_price_moves_a_prefix_and_a_killed_server_harms_nothing() -> Outcome {
    let (lab, _router, daemon) = site([1, 2])?;
    let [a, _b] = [server_with_file(&lab, "a", "410")?, server_with_file(&lab, "b", "410")?];
    await_prices(&daemon, [Some(0.2); 2])?;
    assert_eq!(daemon.moves().len(), 0);
    set_load(&lab, "a", "860")?;
    lab.await_exit(V4, "b", PATIENCE)?;
    assert!(daemon.moves()[0].contains("the price is 0.45 on a and 0.20 on b"), "{:?}", daemon.moves());
    await_log(&a, "the target utilisation is 41 %")?;

    a.signal(Signal::SIGKILL)?;
    await_prices(&daemon, [None, Some(0.2)])?;
    lab.await_exit(V4, "a", PATIENCE)?;
    // Plain RTT steering it is, and no price keeps traffic in a black hole.
    let _a = server_with_file(&lab, "a", "0")?;
    await_prices(&daemon, [Some(0.0), Some(0.2)])?;
    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    lab.await_exit(V4, "b", PROMPTLY)?;
    assert_eq!((daemon.moves().len(), daemon.process.log().matches("session with router").count()), (3, 1));
    Ok(())
}

#[test]
fn a_wrong_key_harms_nothing_and_prices_lapse_with_the_load_file() -> Outcome {
    let (lab, _router, daemon) = site([7, 2])?;
    let [a, b] = [server_with_file(&lab, "a", "990")?, server_with_file(&lab, "b", "0")?];
    await_log(&daemon.process, "no session with the COOP server of link a: authentication failed")?;
    await_log(&a, "refused a session from 100.64.1.2: authentication failed")?;
    await_prices(&daemon, [None, Some(0.0)])?;
    let links = daemon.json(&["status"])?["links"].clone();
    assert_eq!([&links[0]["coop"]["state"], &links[1]["coop"]["state"]], ["down", "established"]);
    let doctor = lab.edge.output(Command::new(PROGRAM).args(["doctor", "-c"]).arg(lab.path("routepilot.toml")), "")?;
    assert!(String::from_utf8(doctor.stdout)?.contains("no session with its COOP server: authentication failed"));

    set_load(&lab, "b", "plenty")?;
    await_log(&b, "line 2: rate_mbps \"plenty\" is not a number")?;
    await_prices(&daemon, [None, None])?;
    assert_eq!(daemon.moves().len(), 0);
    impair(&lab, "a", Impairment::delay_ms(120))?;
    lab.await_exit(V4, "b", PATIENCE).map(drop)
}

#[test]
fn the_server_prices_by_the_load_that_flow_records_show() -> Outcome {
    let (lab, _router, daemon) = site([1, 2])?;
    let flows = "[flows]\nlisten = \"127.0.0.1:2055\"\nexporters = \"127.0.0.1\"";
    let a = server(&lab, "a", [flows, "next-hop = \"192.0.2.1\"", "sources = \"203.0.113.0/24\""])?;
    let _b = server_with_file(&lab, "b", "230")?;
    await_log(&a, "no flow record from the exporters names an exit")?;
    await_prices(&daemon, [None, Some(0.1)])?;
    // NetFlow v5: a header, and one record of 100 MB from 192.0.2.9 to 198.18.9.1 by 192.0.2.1.
    let exporter = lab.provider("a").host.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    let record = [[192, 0, 2, 9], [198, 18, 9, 1], [192, 0, 2, 1], [0; 4], [0, 0, 0, 1], 100_000_000_u32.to_be_bytes()];
    let datagram = [&[0, 5, 0, 1][..], &[0; 20], record.as_flattened(), &[0; 24]].concat();
    wait_until("the prefix moves", PATIENCE, || {
        exporter.send_to(&datagram, "127.0.0.1:2055").is_ok() && lab.exit(V4).as_deref() == Some("b")
    })?;
    assert!(daemon.moves()[0].contains("the price is"), "{:?}", daemon.moves());
    Ok(())
}
