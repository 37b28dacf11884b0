//! An exchange with a route server and three members, beside one transit provider.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use routepilot::lab::exchange::{Capture, Exchange, LANS, Member};
use routepilot::lab::first_host;

use super::*;

/// Destinations, by who announces them besides the transit provider.
const OF_B: u8 = 1;
const OF_C: u8 = 2;
/// BGP prefers b, though c is faster.
const OF_B_AND_C: u8 = 3;
const OF_NOBODY: u8 = 4;
/// Member d is a direct peer, and a little slower than transit.
const OF_D: u8 = 5;

fn both(number: u8) -> [String; 2] {
    [format!("198.18.{number}.0/24"), format!("2001:db8:{number}::/48")]
}

fn routes(numbers: &[(u8, usize)]) -> Vec<(String, usize)> {
    numbers.iter().flat_map(|(number, prepends)| both(*number).map(|prefix| (prefix, *prepends))).collect()
}

/// Fields drop in order.
struct Site {
    daemon: Daemon,
    _router: Router,
    /// Of b, c and d.
    members: Vec<Member>,
    captures: Vec<Capture>,
    _exchange: Exchange,
    lab: Lab,
}

impl Site {
    /// `link` gives the keys of the link that is on the exchange.
    fn start(software: Software, link: &str) -> anyhow::Result<Self> {
        let lab = Lab::build(Path::new(PROGRAM), 4, &[])?;
        lab.far.ip("route replace 203.0.113.0/24 dev from-a\nroute replace 2001:db8:ffff::/64 dev from-a")?;
        let mut exchange = Exchange::build(&lab)?;
        let mut members = Vec::new();
        let mut captures = Vec::new();
        for (name, delay) in [("b", 35), ("c", 5), ("d", 62)] {
            impair(&lab, name, Impairment::delay_ms(delay))?;
            let provider = lab.provider(name);
            lab.edge.ip(&format!("link del wan-{name}"))?;
            members.push(exchange.admit(&lab, &provider.host, provider.asn(), name == "d")?);
            captures.push(Capture::start(&provider.host)?);
        }
        impair(&lab, "a", Impairment::delay_ms(50))?;
        members[0].announce(&routes(&[(OF_B, 0), (OF_B_AND_C, 0)]))?;
        members[1].announce(&routes(&[(OF_C, 0), (OF_B_AND_C, 1)]))?;
        members[2].announce(&routes(&[(OF_D, 0)]))?;
        let prefixes: Vec<String> = (OF_B..=OF_D).flat_map(both).collect();
        for prefix in &prefixes {
            lab.provider("a").announce(prefix, 3)?;
        }

        let usual = lab.config(&prefixes.iter().map(String::as_str).collect::<Vec<_>>());
        let [second_link, destinations] =
            ["[[link]]\nname = \"b\"", "[[destination]]"].map(|text| usual.find(text).unwrap());
        let config = format!(
            "{}[[link]]\nname = \"ix\"\ninterface = \"wan-ix\"\n{link}\n{}{QUICK}hold-time = \"2s\"\n",
            &usual[..second_link],
            &usual[destinations..]
        );
        let addition =
            Exchange::edge_config(software, &Vec::from_iter(&members)) + &lab.router_config(software, &config)?;
        let router = Router::start(software, &lab.edge, &lab.path("edge"), &[lab.provider("a")], &addition)?;
        for (number, asns) in
            [(OF_B, "65002"), (OF_C, "65003"), (OF_B_AND_C, "65003"), (OF_NOBODY, "65001"), (OF_D, "65004")]
        {
            for prefix in both(number) {
                wait_until(&format!("{asns} offers {prefix}"), PATIENCE, || router.paths(&prefix).contains(asns))?;
            }
        }
        let daemon = lab.start_daemon(&config)?;
        Ok(Self { daemon, _router: router, members, captures, _exchange: exchange, lab })
    }

    /// The provider that a real packet to `prefix` goes to.
    fn carrier(&self, prefix: &str) -> Option<&'static str> {
        let route = self.lab.edge.route_toward(&first_host(prefix))?;
        let gateway = route.split_whitespace().skip_while(|word| *word != "via").nth(1)?;
        // Routers may install a member's link-local address.
        let holds = |name: &&str| {
            self.lab.provider(name).host.ip("address show").is_ok_and(|text| text.contains(&format!(" {gateway}/")))
        };
        ["a", "b", "c", "d"].into_iter().find(holds)
    }

    fn await_carriers(&self, expected: &[(u8, &str)]) -> Outcome {
        for (number, name) in expected {
            for prefix in both(*number) {
                let waited =
                    wait_until(&format!("{name} carries {prefix}"), PATIENCE, || self.carrier(&prefix) == Some(name));
                waited.map_err(|error| anyhow::anyhow!("{error}\n{}", self.daemon.process.log()))?;
            }
        }
        Ok(())
    }

    /// The destinations that a member has had packets for since the last call, in each family.
    fn probed_by(&self, member: usize) -> [BTreeSet<u8>; 2] {
        let seen: BTreeSet<IpAddr> = self.captures[member].take();
        let was_seen = |prefix: &str| seen.iter().any(|address| prefix.parse::<IpNet>().unwrap().contains(address));
        [0, 1].map(|family| (OF_B..=OF_D).filter(|number| was_seen(&both(*number)[family])).collect())
    }

    fn moves_of(&self, number: u8) -> Vec<String> {
        let concerns = |line: &String| both(number).iter().any(|prefix| line.contains(prefix));
        self.daemon.moves().into_iter().filter(concerns).collect()
    }
}

fn in_both_families(numbers: &[u8]) -> [BTreeSet<u8>; 2] {
    [0, 1].map(|_| numbers.iter().copied().collect())
}

fn steers_among_members_and_probes_each_only_for_what_it_announces(software: Software) -> Outcome {
    let site = Site::start(software, &format!("exchange = {LANS:?}"))?;
    site.await_carriers(&[(OF_B_AND_C, "c"), (OF_B, "b"), (OF_C, "c"), (OF_NOBODY, "a"), (OF_D, "d")])?;
    for (prefix, address) in both(OF_B_AND_C).iter().zip(&site.members[1].addresses) {
        let status = await_status(&site.daemon, prefix, |status| is_measured(status) && status["installed"] == true)?;
        let path = &status["paths"][1];
        assert_eq!(path["member"], serde_json::json!({ "address": address, "asn": 65_003 }));
        assert!(path["rtt_ms"].as_f64() < Some(30.0) && path["contenders"].as_array().unwrap().len() == 2, "{status}");
        let named = format!("member {address} (AS65003)");
        for text in [site.daemon.ask(&["status"])?, site.daemon.ask(&["explain", prefix])?, site.daemon.process.log()] {
            assert!(text.contains(&named), "{text}");
        }
    }
    for prefix in both(OF_D) {
        await_status(&site.daemon, &prefix, is_measured)?;
    }
    for prefix in both(OF_NOBODY) {
        assert_eq!(site.daemon.destination(&prefix)["paths"].as_array().unwrap().len(), 1);
    }

    // One member's failure moves its own prefixes, to transit or to the next member.
    impair(&site.lab, "c", Impairment::BLACK_HOLE)?;
    site.await_carriers(&[(OF_C, "a"), (OF_B_AND_C, "b")])?;
    assert_eq!(site.daemon.json(&["status"])?["links"][1]["up"], true);
    assert_eq!([site.moves_of(OF_B), site.moves_of(OF_D)].concat(), [""; 0]);

    // The bias gives way to a clear gain.
    impair(&site.lab, "d", Impairment::delay_ms(120))?;
    site.await_carriers(&[(OF_D, "a")])?;

    assert_eq!(site.probed_by(0), in_both_families(&[OF_B, OF_B_AND_C]));
    assert_eq!(site.probed_by(1), in_both_families(&[OF_C, OF_B_AND_C]));
    assert_eq!(site.probed_by(2), in_both_families(&[OF_D]));

    site.members[0].announce(&routes(&[(OF_B_AND_C, 0)]))?;
    for prefix in both(OF_B) {
        await_status(&site.daemon, &prefix, |status| status["paths"].as_array().is_some_and(|paths| paths.len() == 1))?;
    }
    std::thread::sleep(Duration::from_millis(200));
    site.probed_by(0);
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(site.probed_by(0), in_both_families(&[OF_B_AND_C]));
    assert!(!site.daemon.process.log().contains("undid"), "{}", site.daemon.process.log());
    Ok(())
}

#[test]
fn bird_steers_among_members_and_probes_each_only_for_what_it_announces() -> Outcome {
    steers_among_members_and_probes_each_only_for_what_it_announces(Software::Bird)
}

#[test]
fn frr_steers_among_members_and_probes_each_only_for_what_it_announces() -> Outcome {
    steers_among_members_and_probes_each_only_for_what_it_announces(Software::Frr)
}

#[test]
fn a_trace_goes_by_each_member_that_announces_the_prefix_and_by_no_other() -> Outcome {
    let site = Site::start(Software::Bird, &format!("exchange = {LANS:?}"))?;
    let [shared, of_nobody, no_destination] = [&both(OF_B_AND_C)[1], &both(OF_NOBODY)[0], "198.18.77.0/24"];
    // A member's own replies need a way back to the site's addresses, which the probes come from.
    let [edge_v4, edge_v6] = Exchange::edge_addresses();
    for name in ["b", "c", "d"] {
        let back = format!("route add 203.0.113.0/24 via {edge_v4}\nroute add 2001:db8:ffff::/64 via {edge_v6}");
        site.lab.provider(name).host.ip(&back)?;
    }
    site.members[2].announce(&routes(&[(OF_D, 0), (77, 0)]))?;
    site.await_carriers(&[(OF_B_AND_C, "c")])?;
    wait_until("d's new route is known", PATIENCE, || {
        site.daemon.ask(&["routes", no_destination]).is_ok_and(|routes| routes.contains("65004"))
    })?;
    let [shared, of_nobody, no_destination] = traceroute::traces(&site.daemon, [shared, of_nobody, no_destination]);
    for (link, member) in [
        (&shared["links"][1], &site.members[1].addresses[1]),
        (&shared["links"][2], &site.members[0].addresses[1]),
        (&no_destination["links"][1], &site.members[2].addresses[0]),
    ] {
        assert!(
            link["member"] == *member && link["hops"][0]["address"] == *member && link["reached"] == true,
            "{link}"
        );
    }
    assert_eq!(of_nobody["links"][1]["problem"], "the exchange does not offer the prefix");
    assert_eq!(site.probed_by(0), in_both_families(&[OF_B, OF_B_AND_C]));
    assert_eq!(site.probed_by(2), in_both_families(&[OF_D]));
    Ok(())
}

#[test]
fn a_path_is_probed_by_its_own_next_hop_where_that_is_on_the_link() -> Outcome {
    let link = "gateway = [\"100.64.200.2\", \"2001:db8:fe::2\"]\nsource = [\"203.0.113.1\", \"2001:db8:ffff::1\"]\n\
                next-hop = [\"100.64.200.2\", \"2001:db8:fe::2\", \"100.64.200.3\", \"2001:db8:fe::3\"]";
    let site = Site::start(Software::Bird, link)?;
    for prefix in both(OF_C) {
        site.lab.provider("b").impair(&prefix, Impairment::BLACK_HOLE)?;
    }
    for prefix in both(OF_C) {
        let status = await_status(&site.daemon, &prefix, is_measured)?;
        assert!(status["paths"][1]["rtt_ms"].as_f64() < Some(30.0) && status["active"] == "ix", "{status}");
    }
    assert_eq!(site.moves_of(OF_C), [""; 0]);
    Ok(())
}
