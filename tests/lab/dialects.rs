//! Steering through OpenBGPD and GoBGP, set up from `router-config`'s own output. They install no
//! kernel routes here, so their own tools are the judge.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;
use routepilot::lab::{Process, locate};

use super::*;

/// An edge router that exports everything to both providers.
trait Speaker {
    const NAME: &str;
    fn start(lab: &Lab, addition: &str) -> anyhow::Result<Process>;
    /// The best path to `prefix`, as JSON.
    fn best(lab: &Lab, prefix: &str) -> Option<Value>;
}

/// The address and AS of each provider's end of a session.
fn neighbours(lab: &Lab) -> impl Iterator<Item = (String, u32)> {
    let providers = ["a", "b"].map(|link| lab.provider(link));
    providers.into_iter().flat_map(|provider| provider.addresses(1).map(|address| (address, provider.asn())))
}

fn version(address: &str) -> u8 {
    if address.contains(':') { 6 } else { 4 }
}

struct OpenBgpd;

impl Speaker for OpenBgpd {
    const NAME: &str = "openbgpd";

    fn start(lab: &Lab, addition: &str) -> anyhow::Result<Process> {
        let file = lab.path("bgpd.conf");
        let mut text = format!("AS 65000\nrouter-id 203.0.113.1\nfib-update no\nsocket {:?}\n", lab.path("bgpd.sock"));
        for (address, asn) in neighbours(lab) {
            text += &format!("neighbor {address} {{\n remote-as {asn}\n passive\n}}\n");
        }
        fs::write(&file, text + "allow from ebgp\nallow to ebgp\n" + addition)?;
        fs::set_permissions(&file, fs::Permissions::from_mode(0o600))?;
        // It confines itself to a folder below /run, so it gets a /run of its own.
        let script = "mount -t tmpfs tmpfs /run && mkdir /run/openbgpd && exec \"$@\"";
        let mut command = Command::new(locate("unshare")?);
        command.args(["--mount", "sh", "-c", script, "sh"]).arg(locate("bgpctl")?.with_file_name("bgpd"));
        lab.edge.start(command.args(["-d", "-v", "-f"]).arg(file), &lab.path("bgpd.log"))
    }

    fn best(lab: &Lab, prefix: &str) -> Option<Value> {
        let socket = lab.path("bgpd.sock");
        let shown =
            lab.edge.run("bgpctl", &["-j", "-s", socket.to_str()?, "show", "rib", "detail", prefix], "").ok()?;
        let shown: Value = serde_json::from_str(&shown).ok()?;
        shown["rib"].as_array()?.iter().find(|path| path["best"] == true).cloned()
    }
}

struct GoBgp;

impl Speaker for GoBgp {
    const NAME: &str = "gobgp";

    fn start(lab: &Lab, addition: &str) -> anyhow::Result<Process> {
        let file = lab.path("gobgpd.conf");
        let mut text = "[global.config]\nas = 65000\nrouter-id = \"203.0.113.1\"\n".to_owned();
        for (address, asn) in neighbours(lab) {
            text += &format!(
                "[[neighbors]]\nconfig = {{ neighbor-address = \"{address}\", peer-as = {asn} }}\n\
                 transport = {{ config = {{ passive-mode = true }} }}\n"
            );
        }
        fs::write(&file, text + addition)?;
        let mut command = Command::new(locate("gobgpd")?);
        command.args(["--pprof-disable", "--api-hosts", "127.0.0.1:50051", "-p", "-f"]).arg(file);
        lab.edge.start(&mut command, &lab.path("gobgpd.log"))
    }

    fn best(lab: &Lab, prefix: &str) -> Option<Value> {
        let family = format!("ipv{}", version(prefix));
        let shown =
            lab.edge.run("gobgp", &["-u", "127.0.0.1", "-j", "global", "rib", "-a", &family, prefix], "").ok()?;
        let shown: Value = serde_json::from_str(&shown).ok()?;
        shown[prefix].as_array()?.iter().find(|path| path["best"] == true).cloned()
    }
}

fn await_best<S: Speaker>(lab: &Lab, prefix: &str, link: &str, overridden: bool, patience: Duration) -> Outcome {
    let next_hop = format!("\"{}\"", lab.provider(link).addresses(1)[usize::from(version(prefix) == 6)]);
    let mut best = String::new();
    let waited = wait_until(&format!("the best path to {prefix} is by {link}"), patience, || {
        best = S::best(lab, prefix).unwrap_or_default().to_string();
        let marked = best.contains("65000:21072:1") || best.contains("\"LocalData1\":21072");
        best.contains(&next_hop) && marked == overridden
    });
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}: {best}"))
}

#[test]
fn an_ipv6_next_hop_that_gobgp_passes_on_ends_no_session() -> Outcome {
    const OTHER: &str = "198.19.1.0/24";
    let lab = lab(&[V4])?;
    let daemon = lab.start_daemon(&(lab.config(&[V4]) + QUICK))?;
    let _router = GoBgp::start(&lab, &daemon.ask(&["router-config", GoBgp::NAME])?)?;
    await_best::<GoBgp>(&lab, V4, "b", true, PATIENCE)?;
    lab.edge.run("gobgp", &["-u", "127.0.0.1", "global", "rib", "add", OTHER, "nexthop", "2001:db8:aa::2"], "")?;
    wait_until("the route is seen", PATIENCE, || {
        daemon.json(&["routes", OTHER]).is_ok_and(|routes| routes[0]["next_hop"] == "2001:db8:aa::2")
    })?;
    await_best::<GoBgp>(&lab, V4, "b", true, PROMPTLY)?;
    assert!(!daemon.process.log().contains("ended"), "{}", daemon.process.log());
    Ok(())
}

fn overrides_win_stay_at_home_and_go<S: Speaker>() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let config = lab.config(&[V4, V6]) + QUICK;
    let daemon = lab.start_daemon(&config)?;
    let router = S::start(&lab, &daemon.ask(&["router-config", S::NAME])?)?;
    let await_both = |link, overridden, patience| {
        let waited = [V4, V6].into_iter().try_for_each(|to| await_best::<S>(&lab, to, link, overridden, patience));
        waited.map_err(|error| anyhow::anyhow!("{error}\n{}\n{}", router.log(), daemon.process.log()))
    };
    // Until a's sessions are up, b is BGP's own choice.
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["steered"] == true && status["bgp"] == "a")
            .map_err(|error| anyhow::anyhow!("{error}\n{}", router.log()))?;
    }
    await_both("b", true, PATIENCE)?;

    // An override repeats b's path, so a is the provider that it could leak to. Later routes do get there.
    for sentinel in ["198.19.1.0/24", "2001:db8:7::/48"] {
        lab.provider("b").announce(sentinel, 0)?;
        wait_until("it is exported", PATIENCE, || lab.provider("a").learned().is_ok_and(|all| all.contains(sentinel)))?;
    }
    for link in ["a", "b"] {
        let learned = lab.provider(link).learned()?;
        assert!(!learned.contains("21072"), "{learned}");
    }

    [V4, V6].into_iter().try_for_each(|prefix| lab.provider("b").withdraw(prefix))?;
    await_both("a", false, PROMPTLY)?;
    [V4, V6].into_iter().try_for_each(|prefix| lab.provider("b").announce(prefix, 1))?;
    await_both("b", true, PATIENCE)?;

    daemon.process.signal(Signal::SIGKILL)?;
    await_both("a", false, PROMPTLY)
}

#[test]
fn through_openbgpd_overrides_win_stay_at_home_and_go() -> Outcome {
    overrides_win_stay_at_home_and_go::<OpenBgpd>()
}

#[test]
fn through_gobgp_overrides_win_stay_at_home_and_go() -> Outcome {
    overrides_win_stay_at_home_and_go::<GoBgp>()
}

fn takes_the_other_settings<S: Speaker>(router_settings: &str) -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]).replace("[bgp]", "[bgp]\nsteer-by = \"med\"");
    let daemon = lab.start_daemon(&config.replace("[[bgp.router]]", &format!("[[bgp.router]]\n{router_settings}")))?;
    let router = S::start(&lab, &daemon.ask(&["router-config", S::NAME])?)?;
    let waited = wait_until("the session is up", PATIENCE, || {
        daemon.json(&["status"]).is_ok_and(|status| status["routers"][0]["state"] == "established")
    });
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}\n{}\n{}", router.log(), daemon.process.log()))
}

#[test]
fn openbgpd_takes_a_password_a_port_and_med() -> Outcome {
    takes_the_other_settings::<OpenBgpd>("password = \"a#$b'{\"\nport = 1790")
}

#[test]
fn gobgp_takes_a_password_and_med() -> Outcome {
    takes_the_other_settings::<GoBgp>("password = \"a#$b'{\"")
}

/// What the comment in its set-up says, and the proof that the first test could see a leak.
#[test]
fn gobgp_exports_an_override_but_for_the_policy() -> Outcome {
    let lab = lab(&[V4])?;
    let daemon = lab.start_daemon(&(lab.config(&[V4]) + QUICK))?;
    let addition = daemon.ask(&["router-config", GoBgp::NAME])?.replace("export-policy-list =", "#");
    let _router = GoBgp::start(&lab, &addition)?;
    wait_until("it leaks", PATIENCE, || lab.provider("a").learned().is_ok_and(|all| all.contains("21072"))).map(drop)
}
