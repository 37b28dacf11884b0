//! `doctor` on a healthy box and on real faults, with the daemon and without.

use std::process::Command;

use routepilot::lab::locate;

use super::*;

struct Report(Value);

fn doctor_with(lab: &Lab, mut command: Command, config: &str) -> anyhow::Result<Report> {
    let file = lab.path("doctor.toml");
    std::fs::write(&file, config)?;
    let output = lab.edge.output(command.args(["doctor", "--json", "-c"]).arg(file), "")?;
    anyhow::ensure!(!output.stdout.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
    let report = Report(serde_json::from_slice(&output.stdout)?);
    assert_eq!(output.status.success(), report.with("broken").is_empty());
    assert!(report.all().all(|finding| (finding["verdict"] == "ok") == finding["fix"].is_null()));
    Ok(report)
}

fn doctor(lab: &Lab, config: &str) -> anyhow::Result<Report> {
    doctor_with(lab, Command::new(PROGRAM), config)
}

impl Report {
    fn all(&self) -> impl Iterator<Item = &Value> {
        self.0["findings"].as_array().into_iter().flatten()
    }

    /// Each as `check subject: message; fix`.
    fn with(&self, verdict: &str) -> Vec<String> {
        let line = |finding: &Value| {
            let [check, subject, message, fix] =
                ["check", "subject", "message", "fix"].map(|key| finding[key].as_str().unwrap_or_default());
            format!("{check} {subject}: {message}; {fix}")
        };
        self.all().filter(|finding| finding["verdict"] == verdict).map(line).collect()
    }

    #[track_caller]
    fn has(&self, verdict: &str, parts: &[&str]) -> &Self {
        let found = self.with(verdict).iter().any(|line| parts.iter().all(|part| line.contains(part)));
        assert!(found, "nothing {verdict} with {parts:?} in {:#}", self.0);
        self
    }

    /// The warnings leave out `sandbox`, as the unit would refuse any lab's temporary directory.
    #[track_caller]
    fn counts(&self, broken: usize, warnings: usize) -> &Self {
        let warned = self.with("warning").iter().filter(|line| !line.starts_with("sandbox ")).count();
        assert_eq!((self.with("broken").len(), warned), (broken, warnings), "{:#}", self.0);
        self
    }
}

fn rules_and_tables(lab: &Lab) -> anyhow::Result<String> {
    let show = |family| lab.edge.run("ip", &[family, "-batch", "-"], "rule show\nroute show table all proto 210");
    Ok(show("-4")? + &show("-6")?)
}

fn routed() -> anyhow::Result<(Router, String, Lab)> {
    let lab = lab(&[V4, V6])?;
    let config = lab.config(&[V4, V6]) + QUICK;
    let router = lab.start_settled_router(Software::Bird, &config)?;
    Ok((router, config, lab))
}

fn steering(lab: &Lab, config: &str) -> anyhow::Result<Daemon> {
    let daemon = lab.start_daemon(config)?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["steered"] == true && is_measured(status))?;
    }
    Ok(daemon)
}

#[test]
fn a_healthy_box_passes_with_and_without_the_daemon_and_is_left_as_it_was() -> Outcome {
    let (_router, config, lab) = routed()?;
    let assert_healthy = |warnings| -> Outcome {
        let before = rules_and_tables(&lab)?;
        let report = doctor(&lab, &config)?;
        report.counts(0, warnings).has("ok", &["add-path 203.0.113.1"]);
        for family in ["IPv4", "IPv6"] {
            report.has("ok", &["probe-route b", family, "wan-b"]).has("ok", &["target b: 1 of 1", family]);
        }
        assert_eq!(rules_and_tables(&lab)?, before);
        Ok(())
    };
    assert_healthy(1)?;
    let daemon = steering(&lab, &config)?;
    assert_healthy(0)?;

    // A file that names another socket hides the daemon, whose rules and session must be safe still.
    let (before, log) = (rules_and_tables(&lab)?, daemon.process.log());
    doctor(&lab, &config.replace("control.sock", "other.sock"))?.counts(1, 0).has("broken", &["another routepilot"]);
    assert_eq!(rules_and_tables(&lab)?, before);
    let since = &daemon.process.log()[log.len()..];
    assert!(!since.contains("WARN") && !since.contains("ERROR"), "{since}");
    await_exits(&lab, "b", PROMPTLY)
}

#[test]
fn names_the_earlier_rule_that_captures_probes() -> Outcome {
    let (_router, config, lab) = routed()?;
    let _daemon = steering(&lab, &config)?;
    lab.edge.ip("route add default via 100.64.1.1 table 7\nrule add priority 50 fwmark 0x200/0x200 table 7")?;
    doctor(&lab, &config)?.counts(0, 1).has("warning", &["probe-route b", "priority 50", "wan-a"]);

    lab.edge.ip("route replace default via 100.64.2.9 table 7")?;
    lab.edge.run("ip", &["-6", "rule", "add", "priority", "60", "to", V6, "prohibit"], "")?;
    doctor(&lab, &config)?
        .has("broken", &["probe-route b", "IPv4 rule at priority 50", "via 100.64.2.9", "rule-priority below 50"])
        .has("broken", &["probe-route a", "IPv6 rule at priority 60"]);
    Ok(())
}

#[test]
fn finds_clashing_numbers_and_leaves_the_other_programs_rules() -> Outcome {
    let (_router, config, lab) = routed()?;
    lab.edge.ip("rule add priority 900 fwmark 0x5200 table 7\nroute add default via 100.64.1.1 table 21001")?;
    let before = rules_and_tables(&lab)?;
    doctor(&lab, &config)?
        .counts(2, 1)
        .has("broken", &["numbers a", "priority 900", "kernel.mark"])
        .has("broken", &["numbers b", "table 21001", "kernel.table"]);
    assert_eq!(rules_and_tables(&lab)?, before);
    doctor(&lab, &(config + "[kernel]\nmark = 0x6200\ntable = 22000\n"))?.counts(0, 1);
    Ok(())
}

#[test]
fn tells_a_wrong_gateway_from_one_that_ignores_echo() -> Outcome {
    let (_router, config, lab) = routed()?;
    lab.provider("a").host.sysctl("ipv4/icmp_echo_ignore_all", "1")?;
    doctor(&lab, &config.replace("100.64.2.1", "100.64.2.9").replace("2001:db8:f2::1", "2001:db8:f9::1"))?
        .counts(2, 2)
        .has("warning", &["router-setup", "belong to no link: b4, b6"])
        .has("ok", &["gateway a", "answers ARP, though not echo"])
        .has("broken", &["gateway b", "100.64.2.9 answers neither"])
        .has("broken", &["gateway b", "2001:db8:f9::1 is on no network of wan-b"]);
    lab.edge.ip("link set wan-a down")?;
    doctor(&lab, &config.replace("wan-b", "wan-x"))?
        .has("broken", &["interface a", "ip link set wan-a up"])
        .has("broken", &["interface b", "no interface wan-x"]);
    Ok(())
}

#[test]
fn strict_rp_filter_is_broken_with_a_probe_source_until_the_fix_is_applied() -> Outcome {
    let (_router, config, lab) = routed()?;
    lab.edge.sysctl("ipv4/conf/all/rp_filter", "1")?;
    doctor(&lab, &config)?.counts(0, 3).has("warning", &["rp-filter b"]).has("ok", &["target b: 1 of 1 IPv4"]);
    let config = config + "[probe]\nsource = \"203.0.113.1\"\n";
    doctor(&lab, &config)?
        .has("broken", &["rp-filter b", "net/ipv4/conf/wan-b/rp_filter=2"])
        .has("ok", &["target b: 1 of 1 IPv4"]);
    ["a", "b"].iter().try_for_each(|link| lab.edge.sysctl(&format!("ipv4/conf/wan-{link}/rp_filter"), "2"))?;
    doctor(&lab, &config)?.counts(0, 1);
    Ok(())
}

#[test]
fn reports_a_black_hole_on_its_own_link_only() -> Outcome {
    let (_router, config, lab) = routed()?;
    let daemon = steering(&lab, &config)?;
    lab.provider("a").impair(V4, Impairment::BLACK_HOLE)?;
    lab.provider("a").host.ip(&format!("route add unreachable {V6}"))?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| status["paths"][0]["state"] == "down")?;
    }
    doctor(&lab, &config)?
        .counts(0, 3)
        .has("warning", &["target a: 0 of 1 IPv4", "198.18.1.1"])
        .has("warning", &["target a: 0 of 1 IPv6"])
        .has("warning", &["target a", "the daemon cannot reach", V4]);
    Ok(())
}

#[test]
fn finds_a_missing_router_a_wrong_as_and_missing_add_path() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK;
    doctor(&lab, &config)?.counts(1, 1).has("broken", &["session 203.0.113.1", "refused"]);
    let blind = lab.router_config(Software::Bird, &config)?.replace("add paths", "# add paths");
    let _router = lab.start_router(Software::Bird, &blind)?;
    doctor(&lab, &config)?.counts(1, 1).has("broken", &["add-path 203.0.113.1", "router-config"]);
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V4, |status| status["obstacle"] == "no-add-path")?;
    doctor(&lab, &config)?.has("broken", &["add-path 203.0.113.1"]);
    drop(daemon);
    wait_until("the router takes a session again", PATIENCE, || {
        let report = doctor(&lab, &config.replace("asn = 65000", "asn = 65009"));
        report.is_ok_and(|report| report.with("broken").iter().any(|line| line.contains(" AS")))
    })?;
    Ok(())
}

#[test]
fn without_capabilities_it_names_them_and_checks_what_it_can() -> Outcome {
    let lab = lab(&[V4])?;
    let mut command = Command::new(locate("setpriv")?);
    command.args(["--bounding-set", "-net_raw,-net_admin", "--inh-caps", "-all", PROGRAM]);
    doctor_with(&lab, command, &lab.config(&[V4]))?
        .counts(1, 1)
        .has("broken", &["privileges", "CAP_NET_ADMIN and CAP_NET_RAW"])
        .has("ok", &["gateway b"]);
    Ok(())
}

#[test]
fn warns_of_all_that_the_unit_would_refuse_and_fails_none_of_it() -> Outcome {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    let config = lab.kernel_config(&[V4]);
    let defaults: String =
        config.lines().filter(|line| !line.contains("/run/")).flat_map(|line| [line, "\n"]).collect();
    let socket = format!("control-socket = {:?}\n", lab.path("run/control.sock"));
    let refused = "[record]\nfile = \"/var/tmp/trace.csv\"\n\
                   [http]\nlisten = \"127.0.0.1:80\"\n\
                   [flows]\nlisten = \"127.0.0.1:2055\"\nexporters = [\"127.0.0.1\"]\n\
                   [on-event]\ncommand = [\"/etc/passwd\"]\n\
                   [[peer]]\nname = \"branch\"\nkey-file = \"/home/nobody/branch.key\"\n";
    let report = doctor(&lab, &format!("{socket}state-dir = \"/srv/routepilot\"\n{defaults}{refused}"))?;
    report
        .has("warning", &["sandbox", "/srv/routepilot (state-dir) read-only", "ReadWritePaths=/srv/routepilot"])
        .has("warning", &["sandbox", "/var/tmp (record.file) is deleted at every stop"])
        .has("warning", &["sandbox", "127.0.0.1:80 (http.listen)", "AmbientCapabilities=CAP_NET_BIND_SERVICE"])
        .has("warning", &["sandbox", "cannot run the event command /etc/passwd"])
        .has("warning", &["sandbox", "ProtectHome hides the key file"]);
    assert_eq!(report.with("broken"), [""; 0]);
    assert!(!report.with("warning").concat().contains("flows.listen"));
    Ok(())
}

/// The router's side as version 0.1.0 printed it, for IPv4.
const FIRST_BIRD_SETUP: &str = "protocol bgp routepilot {
    local 203.0.113.1 as 65000; neighbor 127.0.0.2 as 65000; passive; error wait time 1, 5;
    ipv4 { import all; export where source = RTS_BGP; add paths tx; next hop keep; };
}\n";
const FIRST_FRR_SETUP: &str = "router bgp 65000
 neighbor 127.0.0.2 remote-as 65000
 neighbor 127.0.0.2 description routepilot
 neighbor 127.0.0.2 passive
 address-family ipv4 unicast
  neighbor 127.0.0.2 activate
  neighbor 127.0.0.2 addpath-tx-all-paths
 exit-address-family
exit\n";

#[test]
fn tells_a_bird_with_the_first_setup_what_to_change() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK;
    let router = lab.start_router(Software::Bird, FIRST_BIRD_SETUP)?;
    doctor(&lab, &config)?
        .counts(0, 2)
        .has("warning", &["router-setup 203.0.113.1", "would lose", "`rr client;`", "router-config bird"]);
    drop(router);

    let others = "protocol bgp core { local as 65000; neighbor 203.0.113.7 as 65000; passive; ipv4; }
        protocol bgp shop { local as 65000; neighbor 203.0.113.8 as 64999; passive; ipv4 { import all; export all; }; }
        protocol bgp dear { local as 65000; neighbor 100.64.1.77 as ASN; passive;
            ipv4 { preference 150; import all; export none; }; }\n"
        .replace("ASN", &lab.provider("a").asn().to_string());
    let router = lab.start_router(Software::Bird, &(FIRST_BIRD_SETUP.to_owned() + &others))?;
    doctor(&lab, &config)?
        .counts(0, 4)
        .has("warning", &["its iBGP neighbours (core) lose every steered prefix"])
        .has("warning", &["provider dear has preference 150, above routepilot's 100"])
        .has("warning", &["belong to no link: shop;", "NO_EXPORT"]);
    drop(router);

    let mended = FIRST_BIRD_SETUP.replace("passive;", "passive; rr client; allow local as;");
    let _router = lab.start_router(Software::Bird, &mended)?;
    let client = ["router-setup", "BIRD 100.64.1.2 in AS 65000 has routepilot as a route-reflector client"];
    doctor(&lab, &config)?.counts(0, 1).has("ok", &client);
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V4, is_measured)?;
    doctor(&lab, &config)?.has("ok", &client);
    Ok(())
}

#[test]
fn tells_an_frr_with_the_first_setup_what_to_change() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]) + QUICK;
    let others = "router bgp 65000
 neighbor CORE peer-group
 neighbor CORE remote-as internal
 neighbor CORE passive
 neighbor 203.0.113.7 peer-group CORE
 neighbor 203.0.113.8 remote-as 64999
 neighbor 203.0.113.8 passive
 address-family ipv4 unicast
  neighbor CORE activate
  neighbor CORE next-hop-self
  neighbor 100.64.1.1 weight 50
 exit-address-family
exit\n";
    let router = lab.start_router(Software::Frr, &(FIRST_FRR_SETUP.to_owned() + others))?;
    wait_until("FRR has read its file", PATIENCE, || router.paths(V4).contains("weight 50"))?;
    doctor(&lab, &config)?
        .counts(0, 5)
        .has("warning", &["(203.0.113.7) lose every", "`neighbor 127.0.0.2 route-reflector-client`", "allowas-in"])
        .has("warning", &["`neighbor 203.0.113.7 next-hop-self force`"])
        .has("warning", &["provider 100.64.1.1 has weight 50, above routepilot's 0"])
        .has("warning", &["belong to no link: 203.0.113.8;"]);

    router.ask(
        "configure terminal\nrouter bgp 65000\nno neighbor 203.0.113.8\naddress-family ipv4 unicast
         neighbor 127.0.0.2 route-reflector-client\nneighbor 127.0.0.2 allowas-in
         neighbor CORE next-hop-self force\nno neighbor 100.64.1.1 weight",
    )?;
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V4, |status| status["steered"] == true && is_measured(status))?;
    doctor(&lab, &config)?.counts(0, 0).has("ok", &["FRR 100.64.1.2 in AS 65000 has routepilot as a route-reflector"]);
    Ok(())
}

#[test]
fn says_what_to_check_by_hand_on_a_router_that_it_cannot_ask() -> Outcome {
    let lab = lab(&[V4])?;
    // The providers' BIRDs run on the same machine, but in other namespaces.
    let config = lab.config(&[V4]);
    doctor(&lab, &config)?.has("ok", &["router-setup", "not examined, as no BIRD or FRR", "by hand"]);
    let remote = config.replace("address = \"203.0.113.1\"\nlocal-address = \"127.0.0.2\"", "address = \"100.64.1.1\"");
    doctor(&lab, &remote)?.has("ok", &["router-setup 100.64.1.1", "another box", "route-reflector client"]);
    Ok(())
}
