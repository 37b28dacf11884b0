//! Inbound steering, with a real BGP router beyond the providers that chooses the way back to the site.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};

use anyhow::Context;
use nix::sys::signal::Signal;
use routepilot::lab::first_host;

use super::*;

const OWN: [&str; 2] = ["203.0.113.0/24", "2001:db8:ffff::/64"];
const UNMEASURED: [&str; 2] = ["198.18.100.0/24", "2001:db8:64::/48"];
const SOFTWARE: [Software; 2] = [Software::Bird, Software::Frr];
/// The operator's own, as a provider shows them.
const COMMUNITIES: [&str; 2] = ["(65000,7)", "(65000, 5, 5)"];

/// Fields drop in order: the lab goes last.
struct Site {
    router: Router,
    _world: Router,
    host: Host,
    config: String,
    software: Software,
    lab: Lab,
}

/// How much of the printed set-up the router has.
#[derive(Clone, Copy, PartialEq)]
enum SetUp {
    Whole,
    /// No export policy calls it.
    Uncalled,
    /// It was printed before the file had `[inbound]`.
    Older,
}

impl Site {
    /// `inbound` goes into that table.
    fn build(software: Software, set_up: SetUp, inbound: &str) -> anyhow::Result<Self> {
        let lab = lab(&[V4, V6, UNMEASURED[0], UNMEASURED[1]])?;
        impair(&lab, "a", Impairment::delay_ms(20))?;
        let world = lab.start_world_router()?;
        let host = customer(&lab)?;
        let probes = "[probe]\nsource = [\"203.0.113.1\", \"2001:db8:ffff::1\"]\n";
        let targets = ["198.18.1.2", "198.18.1.3", "2001:db8:1::2", "2001:db8:1::3"];
        let link_keys = format!("targets = {targets:?}\ncapacity = \"1Gbit/s\"\ninterface");
        let links = lab.config(&[V4, V6]).replace("interface", &link_keys);
        let older = format!("{links}{QUICK}{probes}[load]\ninterval = \"1s\"\n");
        let caps = "max-changes-per-hour = 20\nmax-changes-per-day = 20";
        let config = format!("{older}[inbound]\nprefixes = {OWN:?}\n{caps}\n{inbound}");
        let printed = lab.router_config(software, if set_up == SetUp::Older { &older } else { &config })?;
        let file = match software {
            Software::Bird => bird_file(&lab, &printed, set_up == SetUp::Whole),
            Software::Frr => frr_file(&lab, &printed, set_up == SetUp::Whole),
        };
        let router = Router::start_from(software, &lab.edge, &lab.path("edge"), &file)?;
        let site = Self { router, _world: world, host, config, software, lab };
        site.await_plain()?;
        await_exits(&site.lab, "a", PATIENCE)?;
        Ok(site)
    }

    /// What a provider has of the site's prefixes, one entry for each.
    fn learned(&self, link: &str) -> Vec<String> {
        let all = self.lab.provider(link).learned().unwrap_or_default();
        let entry = |prefix| {
            let mut lines = all.lines().skip_while(|line| !line.starts_with(prefix));
            let first = lines.next()?;
            Some(
                lines.take_while(|line| line.starts_with('\t')).fold(first.to_owned(), |entry, line| entry + line)
                    + "\t",
            )
        };
        OWN.into_iter().filter_map(entry).collect()
    }

    /// Waits until a provider has so many of the prefixes with all these parts, and no others.
    fn await_learned(&self, link: &str, count: usize, parts: &[&str]) -> Outcome {
        let mut learned = Vec::new();
        let waited = wait_until(&format!("{link} has {count} prefixes with {parts:?}"), PATIENCE, || {
            learned = self.learned(link);
            learned.len() == count
                && learned.iter().all(|entry| parts.iter().chain(&COMMUNITIES).all(|part| entry.contains(part)))
        });
        waited.with_context(|| {
            format!("{:?}: {learned:?}\n{}\n{}", self.software, self.router.paths(OWN[0]), self.log())
        })?;
        let has_signal = |entry: &String| entry.contains("(65000, 2107") || entry.contains("(65535,65281)");
        assert!(!learned.iter().any(has_signal), "a signal's community has reached {link}: {learned:?}");
        Ok(())
    }

    fn await_plain(&self) -> Outcome {
        ["a", "b"].into_iter().try_for_each(|link| self.await_learned(link, 2, &["as_path: 65000\t"]))
    }

    fn await_way_back(&self, link: &str) -> Outcome {
        let is_taken = |own| {
            self.lab.far.route_toward(&first_host(own)).is_some_and(|route| route.contains(&format!("back-{link}")))
        };
        wait_until(&format!("the world replies by {link}"), PATIENCE, || OWN.into_iter().all(is_taken))
            .with_context(|| self.log())
            .map(drop)
    }

    /// A refused connection has gone there and back.
    fn await_traffic(&self) -> Outcome {
        for prefix in [V4, V6, UNMEASURED[0], UNMEASURED[1]] {
            let address = SocketAddr::new(first_host(prefix).parse()?, 9);
            let connect =
                || Ok(TcpStream::connect_timeout(&address, Duration::from_millis(500)).err().map(|error| error.kind()));
            let is_refused = || self.host.enter(connect).is_ok_and(|error| error == Some(ErrorKind::ConnectionRefused));
            wait_until(&format!("{prefix} answers the site's host"), PATIENCE, is_refused)
                .with_context(|| self.log())?;
        }
        Ok(())
    }

    fn start_daemon(&self, config: &str) -> anyhow::Result<Daemon> {
        let daemon = self.lab.start_daemon(config)?;
        for prefix in [V4, V6] {
            await_status(&daemon, prefix, is_measured)?;
        }
        let is_loaded =
            |status: Value| (0..2).all(|own| status["inbound"]["prefixes"][own]["obstacle"] != "no-session");
        wait_until("the router's table is whole", PATIENCE, || daemon.json(&["status"]).is_ok_and(is_loaded))?;
        Ok(daemon)
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.lab.path("routepilot.log")).unwrap_or_default()
    }

    /// What `doctor` finds broken in inbound steering, with the fixes.
    fn faults(&self) -> anyhow::Result<String> {
        let mut command = Command::new(PROGRAM);
        let output =
            self.lab.edge.output(command.args(["doctor", "--json", "-c"]).arg(self.lab.path("routepilot.toml")), "")?;
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let findings = report["findings"].as_array().into_iter().flatten();
        Ok(findings
            .filter(|finding| finding["check"] == "inbound" && finding["verdict"] != "ok")
            .map(Value::to_string)
            .collect())
    }
}

fn bird_file(lab: &Lab, printed: &str, calls_hooks: bool) -> String {
    let mut file = printed.to_owned() + &Router::plain_config(Software::Bird, &[lab.provider("a"), lab.provider("b")]);
    for link in ["a", "a", "b", "b"] {
        let hook = if calls_hooks { format!("if !routepilot_export_{link}() then reject;") } else { String::new() };
        let filter =
            format!("export filter {{ if net != {} && net != {} then reject; {hook} accept; }};", OWN[0], OWN[1]);
        file = file.replacen("export all;", &filter, 1);
    }
    for (version, prefix) in [4, 6].into_iter().zip(OWN) {
        let attributes = "bgp_community.add((65000, 7)); bgp_large_community.add((65000, 5, 5));";
        file +=
            &format!("protocol static own{version} {{ ipv{version}; route {prefix} blackhole {{ {attributes} }}; }}\n");
    }
    file
}

fn frr_file(lab: &Lab, printed: &str, calls_hooks: bool) -> String {
    let mut maps = format!(
        "ip prefix-list own permit {}\nipv6 prefix-list own permit {}\n\
         route-map tag permit 1\n set community 65000:7\n set large-community 65000:5:5\nexit\n",
        OWN[0], OWN[1]
    );
    let mut families = String::new();
    for (place, (version, ip)) in [(4, "ip"), (6, "ipv6")].into_iter().enumerate() {
        families += &format!(" address-family ipv{version} unicast\n  network {} route-map tag\n", OWN[place]);
        for link in ["a", "b"] {
            let hook = if calls_hooks { format!(" call routepilot-export-{link}\n") } else { String::new() };
            maps += &format!("route-map to-{link} permit {version}\n match {ip} address prefix-list own\n{hook}exit\n");
            families += &format!("  neighbor {} route-map to-{link} out\n", lab.provider(link).addresses(1)[place]);
        }
        families += " exit-address-family\n";
    }
    let plain = Router::plain_config(Software::Frr, &[lab.provider("a"), lab.provider("b")]);
    format!("{maps}{plain}router bgp 65000\n{families}exit\n{printed}")
}

fn survives_a_two_way_outage(software: Software) -> Outcome {
    let site = Site::build(software, SetUp::Whole, "")?;
    let daemon = site.start_daemon(&site.config)?;
    site.await_way_back("a")?;
    site.await_traffic()?;
    assert_eq!(site.faults()?, "");

    let black_hole = "table inet test {\nchain forward {\ntype filter hook forward priority 0; policy drop\n}\n}\n";
    site.lab.provider("a").host.run("nft", &["-f", "-"], black_hole)?;
    site.await_learned("a", 0, &[])?;
    site.await_way_back("b")?;
    site.await_traffic()?;
    site.await_learned("b", 2, &["as_path: 65000\t"])?;
    let status = daemon.json(&["status"])?;
    assert_eq!(status["inbound"]["prefixes"][1]["links"][0]["step"], "withhold", "{status}");

    daemon.process.signal(Signal::SIGSTOP)?;
    site.await_plain()?;
    daemon.process.signal(Signal::SIGCONT)?;
    site.await_learned("a", 0, &[])?;
    let is_saved = || {
        let state = std::fs::read(site.lab.path("run/state/state.json")).unwrap_or_default();
        serde_json::from_slice::<Value>(&state).is_ok_and(|state| state["announcements"][OWN[0]]["changes"][2].is_u64())
    };
    wait_until("the three changes have reached the disk", PATIENCE, is_saved).with_context(|| site.log())?;
    daemon.process.signal(Signal::SIGKILL)?;
    site.await_plain()?;

    // Withheld, lost in the hang, withheld again, and lost in the crash.
    drop(daemon);
    let status = site.lab.start_daemon(&site.config)?.json(&["status"])?;
    assert!(status["inbound"]["prefixes"][0]["changes"].as_u64() >= Some(4), "{}", status["inbound"]);
    Ok(())
}

#[test]
fn a_two_way_outage_is_survived_and_plain_announcements_outlive_the_daemon_on_bird() -> Outcome {
    survives_a_two_way_outage(Software::Bird)
}

#[test]
fn a_two_way_outage_is_survived_and_plain_announcements_outlive_the_daemon_on_frr() -> Outcome {
    survives_a_two_way_outage(Software::Frr)
}

#[test]
fn each_step_reaches_its_provider_and_no_signal_community_does() -> Outcome {
    let load = "load = \"approve\"\nmax-prepends = 0\nsettle-time = \"2s\"\ndrain-time = \"1h\"\n\
                [[inbound.provider]]\nlink = \"a\"\ncommunities = [\"65001:80\", \"65001:1:2\"]\n";
    for software in SOFTWARE {
        let site = Site::build(software, SetUp::Whole, load)?;
        // The replies to the probes are more than that.
        let config = site.config.replacen("1Gbit/s", "100bit/s", 1);
        let daemon = site.start_daemon(&config)?;
        let reload = |config: &str| {
            std::fs::write(site.lab.path("routepilot.toml"), config)?;
            daemon.ask(&["reload"])
        };
        wait_until("a step is proposed", PATIENCE, || site.log().contains("waits for `routepilot approve`"))?;
        // So that the step is not judged and undone before it has been seen.
        let config = config.replace("settle-time = \"2s\"", "settle-time = \"1h\"");
        reload(&config)?;
        daemon.ask(&["approve", "a"])?;
        let has_communities = |entry: &String| entry.contains("(65001,80)") && entry.contains("(65001, 1, 2)");
        wait_until("a has its communities", PATIENCE, || site.learned("a").iter().any(has_communities))?;

        daemon.ask(&["drain", "a", "--all"])?;
        site.await_learned("a", 2, &["as_path: 65000 65000 65000 65000\t", "(65535,0)"])?;
        site.await_learned("b", 2, &["as_path: 65000\t"])?;
        site.await_way_back("b")?;
        site.await_traffic()?;
        reload(&config.replace("drain-time = \"1h\"", "drain-time = \"1s\""))?;
        assert_eq!(daemon.ask(&["drain", "a", "--all", "--wait", "1min"])?, "the traffic has left a\n");
        site.await_learned("a", 0, &[])?;

        match software {
            Software::Bird => site.router.ask("disable own6")?,
            Software::Frr => site
                .router
                .ask(&format!("configure\nrouter bgp 65000\naddress-family ipv6 unicast\nno network {}", OWN[1]))?,
        };
        site.await_learned("b", 1, &[OWN[0]])?;
        daemon.ask(&["undrain", "a"])?;
        site.await_learned("a", 1, &[OWN[0], "as_path: 65000\t"])?;
    }
    Ok(())
}

#[test]
fn without_the_printed_filter_nothing_changes_and_doctor_says_so() -> Outcome {
    for (software, set_up, complaint) in [
        (Software::Bird, SetUp::Older, "lacks the filter"),
        (Software::Bird, SetUp::Uncalled, "if !routepilot_export_a() then reject;"),
        (Software::Frr, SetUp::Older, "call routepilot-export-a"),
    ] {
        let site = Site::build(software, set_up, "")?;
        let daemon = site.start_daemon(&site.config)?;
        daemon.ask(&["drain", "a", "--all"])?;
        let expected = if set_up == SetUp::Older { "but the router lacks the filter" } else { "told the router to" };
        wait_until("the daemon has reacted", PATIENCE, || site.log().contains(expected)).with_context(|| site.log())?;
        let faults = site.faults()?;
        assert!(faults.contains(complaint), "{faults}");
        site.await_plain()?;
    }
    Ok(())
}
