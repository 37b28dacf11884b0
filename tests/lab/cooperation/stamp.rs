//! Our sender and our reflector, each against stamp-suite, open and authenticated.

use anyhow::Context;

use super::*;

/// Without `nodad` it would be tentative for a moment, in which nothing could bind to it.
const FAR_ADDRESS: &str = "address add 2001:db8:1::1/128 dev lo nodad";

fn stamp_suite(key: Option<&Path>) -> Command {
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/bin/stamp-suite");
    assert!(program.is_file(), "there is no {}: scripts/test installs it", program.display());
    let mut command = with_priority(&program);
    if let Some(key) = key {
        command.args(["--auth-mode", "A", "--hmac-key-file"]).arg(key);
    }
    command
}

/// `rules` are the edge's, in the words of nftables.
fn our_sender_is_answered(authenticated: bool, rules: &str) -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    lab.edge.run("nft", &["-f", "-"], rules)?;
    impair(&lab, "a", two_way(15, 60))?;
    impair(&lab, "b", two_way(18, 5))?;
    lab.far.ip(FAR_ADDRESS)?;
    let key = authenticated.then(|| key_file(&lab, 1)).transpose()?;
    let reflector = |address: &str| {
        let mut command = stamp_suite(key.as_deref());
        command.args(["--is-reflector", "--stateful-reflector", "--local-addr", address]);
        let process = lab.far.start(&mut command, &lab.path(&format!("{address}.log")))?;
        let listens = || lab.far.run("ss", &["-uln"], "").is_ok_and(|sockets| sockets.contains(address));
        wait_until("the reflector listens", PATIENCE, listens).with_context(|| process.log()).map(|_| process)
    };
    let _reflectors = [reflector("198.18.1.1")?, reflector("2001:db8:1::1")?];
    let config = lab.kernel_config(&[V4, V6]).replace("targets =", "peer = \"vendor\"\nclasses = \"video\"\ntargets =")
        + QUICK
        + "[[class]]\nname = \"video\"\ndscp = \"AF41\"\nsize = 1000\n[[peer]]\nname = \"vendor\"\nsynchronised = true\n"
        + &key.as_ref().map(|key| format!("key-file = {key:?}\n")).unwrap_or_default();
    let daemon = lab.start_daemon(&config)?;
    let is_true = |status: &Value| {
        let delays =
            [(0, 15.0), (1, 18.0)].map(|(link, delay)| is_near(&status["paths"][link]["one_way_delay_ms"], delay));
        status["method"] == "stamp" && is_measured(status) && delays == [true; 2] && status["paths"][0]["loss"] == 0.0
    };
    [V4, V6].into_iter().try_for_each(|prefix| {
        await_status(&daemon, prefix, |status| is_true(status) && is_true(&status["classes"][0])).map(drop)
    })
}

#[test]
fn our_sender_measures_one_way_delay_with_another_open_reflector() -> Outcome {
    our_sender_is_answered(false, "")
}

#[test]
fn our_sender_measures_one_way_delay_with_another_authenticated_reflector() -> Outcome {
    our_sender_is_answered(true, "")
}

#[test]
fn our_sender_reads_replies_that_the_edges_filter_drops() -> Outcome {
    let rules = "add table inet test
                 add chain inet test filter { type filter hook prerouting priority 0; }
                 add rule inet test filter udp sport 862 drop";
    our_sender_is_answered(false, rules)
}

#[test]
fn our_reflector_answers_another_sender_but_only_from_allowed_prefixes_and_with_the_key() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", two_way(30, 10))?;
    lab.far.ip(FAR_ADDRESS)?;
    let (key, wrong) = (key_file(&lab, 1)?, key_file(&lab, 2)?);
    let reflector = |port: &str, key: Option<&Path>| {
        let mut command = Command::new(PROGRAM);
        command.args(["reflect", "--listen", &format!("[::]:{port}"), "--allow", "100.64.1.0/24,2001:db8:f1::/64"]);
        if let Some(key) = key {
            command.arg("--key-file").arg(key);
        }
        let process = lab.far.start(&mut command, &lab.path(&format!("{port}.log")))?;
        await_log(&process, "reflecting").map(|()| process)
    };
    let _reflectors = [reflector("862", None)?, reflector("863", Some(&key))?];
    for (from, to, port, key, answers) in [
        ("100.64.1.2", "198.18.1.1", "862", None, 10),
        ("2001:db8:f1::2", "2001:db8:1::1", "862", None, 10),
        ("100.64.1.2", "198.18.7.7", "863", Some(&*key), 10),
        ("2001:db8:f1::2", "2001:db8:1::1", "863", Some(&*key), 10),
        ("100.64.1.2", "198.18.1.1", "863", Some(&*wrong), 0),
        ("203.0.113.1", "198.18.1.1", "862", None, 0),
    ] {
        let mut command = stamp_suite(key);
        command.args(["-S", from, "-r", to, "-p", port, "-c", "10", "-d", "20", "-L", "2", "--output-format", "json"]);
        let (mut summary, delays) = (Value::Null, [("forward_min_ms", 30.0), ("reverse_min_ms", 10.0)]);
        // One busy spell can hold up all ten probes. Every round must get its answers all the same.
        let measured = wait_until("the delays are true", PATIENCE, || {
            let output = lab.edge.output(&mut command, "").unwrap();
            let text = String::from_utf8_lossy(&output.stdout);
            summary = serde_json::from_str(text.lines().last().unwrap_or_default()).unwrap_or_default();
            assert!(summary.is_object(), "{}", String::from_utf8_lossy(&output.stderr));
            assert_eq!(summary["packets_received"], answers, "{from} to port {port}: {summary}");
            answers == 0 || delays.iter().all(|(way, delay)| is_near(&summary["owd"][way], *delay))
        });
        measured.with_context(|| format!("{from} to port {port}: {summary}"))?;
    }
    Ok(())
}
