use super::*;
use crate::base::units::{Family, PerFamily};
use crate::config::Config;
use crate::config::tests::parse;
use crate::net::kernel::survey::inventory::{Attachment, DefaultRoute};
use crate::tools::speaker::{Channel, Neighbour, Software};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// Interfaces by name, each with its addresses apart by spaces.
fn inventory(interfaces: &[(&str, &str)]) -> Inventory {
    let attach = |(name, addresses): &(&str, &str)| {
        let networks = addresses.split_whitespace().map(|text| text.parse::<ipnet::IpNet>().unwrap());
        let addresses = networks.map(|network| (network.addr(), network.trunc())).collect();
        Attachment { name: (*name).to_owned(), is_tunnel: name.starts_with("wg"), addresses, index: 0 }
    };
    Inventory { interfaces: interfaces.iter().map(attach).collect(), ..Inventory::default() }
}

fn neighbour(address: &str, asn: u32) -> Neighbour {
    let (address, interface) = address.split_once('%').map_or((address, None), |(bare, name)| (bare, Some(name)));
    Neighbour {
        name: address.to_owned(),
        address: Some(ip(address)),
        interface: interface.map(str::to_owned),
        asn: Some(asn),
        is_internal: asn == 65_000,
        is_established: true,
        has_extended_next_hop: interface.is_some(),
        channels: PerFamily([Some(Channel::default()); 2]),
        ..Neighbour::default()
    }
}

fn default_route(interface: &str, gateway: Option<&str>, is_in_main_table: bool) -> DefaultRoute {
    let hop = FirstHop { interface: interface.to_owned(), gateway: gateway.map(ip) };
    DefaultRoute { family: Family::V4, hop, metric: 0, is_in_main_table }
}

/// What is not attached is reached by 100.64.1.1 on wan-a.
fn drafted(inventory: &Inventory, speakers: &[anyhow::Result<Speaker>]) -> anyhow::Result<String> {
    let first_hop = |_| Some(FirstHop { interface: "wan-a".to_owned(), gateway: Some(ip("100.64.1.1")) });
    Ok(draft_from(&Facts { inventory, speakers, is_root: false, first_hop: &first_hop })?.to_string())
}

fn with_frr(inventory: &Inventory, neighbours: Vec<Neighbour>) -> (Config, String) {
    let speaker = Speaker {
        software: Software::Frr,
        asn: Some(65_000),
        router_id: None,
        neighbours,
        control: Default::default(),
    };
    let text = drafted(inventory, &[Ok(speaker)]).unwrap();
    (parse(&text).expect(&text), text)
}

fn names(config: &Config) -> Vec<&str> {
    config.links.iter().map(|link| link.name.as_str()).collect()
}

#[test]
fn a_providers_sessions_make_one_link_and_other_neighbours_none() {
    let inventory = inventory(&[
        ("docker0", "172.17.0.1/16"),
        ("wan-a", "100.64.1.2/29 2001:db8:f1::2/64"),
        ("lan", "10.0.0.1/24 203.0.113.1/24"),
    ]);
    let provider =
        ["100.64.1.1", "2001:db8:f1::1", "100.64.1.3", "192.0.2.77"].map(|address| neighbour(address, 65_001));
    let others = [neighbour("203.0.113.9", 65_000), neighbour("172.17.0.2", 64_512), neighbour("192.0.2.99", 65_332)];
    let (config, text) = with_frr(&inventory, provider.into_iter().chain(others).collect());
    assert_eq!(names(&config), ["wan-a"]);
    assert_eq!(config.links[0].gateways, ["100.64.1.1", "2001:db8:f1::1"].map(ip));
    assert_eq!(config.links[0].next_hops, ["100.64.1.1", "100.64.1.3", "192.0.2.77", "2001:db8:f1::1"].map(ip));
    assert_eq!(config.bgp.routers[0].address, ip("203.0.113.1"));
    assert!(text.contains("container or virtual machine") && text.contains("AS 65332"), "{text}");
}

#[test]
fn unnumbered_neighbours_get_stand_ins_sources_and_an_ipv6_session() {
    let inventory = inventory(&[("lo", "203.0.113.1/32 2001:db8:ffff::1/128"), ("wan-a", ""), ("wan-b", "")]);
    let (config, _) =
        with_frr(&inventory, vec![neighbour("fe80::1%wan-a", 65_001), neighbour("fe80::1%wan-b", 65_002)]);
    for (link, stand_in) in config.links.iter().zip(["100::a", "100::b"]) {
        assert!(link.sends_ipv4_by_ipv6);
        assert_eq!(link.stand_in(), Some(ip(stand_in)));
        assert_eq!(link.sources, ["203.0.113.1", "2001:db8:ffff::1"].map(ip));
    }
    assert_eq!(config.bgp.routers[0].address, ip("2001:db8:ffff::1"));
}

#[test]
fn many_networks_or_a_route_server_on_one_lan_are_an_exchange() {
    let mut inventory = inventory(&[("lan", "203.0.113.1/24"), ("ix0", "192.0.2.200/24")]);
    let members = |count| (1..=count).map(|host| neighbour(&format!("192.0.2.{host}"), 64_600 + host)).collect();
    let is_exchange = |(config, _): (Config, String)| config.links.len() == 1 && config.links[0].is_exchange();
    assert_eq!(names(&with_frr(&inventory, members(2)).0), ["ix0", "ix0-2"]);
    assert!(with_frr(&inventory, members(150)).1.contains("exchange = [\"192.0.2.0/24\"]\nsource = \"203.0.113.1\""));
    let named = Neighbour { description: "Route-Server 1".to_owned(), ..neighbour("192.0.2.1", 64_601) };
    assert!(is_exchange(with_frr(&inventory, vec![named])));
    assert!(!is_exchange(with_frr(&inventory, members(1))));
    inventory.router_gateways.extend(["192.0.2.7", "192.0.2.8"].map(|member| ("ix0".to_owned(), ip(member))));
    assert!(is_exchange(with_frr(&inventory, members(1))));
}

#[test]
fn hostile_names_stay_text() {
    let interface = "a\"'\\#]";
    let description = "x\nmode = \"enforce\"\r\u{1b}[2J\u{7f}".to_owned();
    let hostile = Neighbour { name: "\n[kernel]".to_owned(), description, ..neighbour("100.64.1.1", 65_001) };
    let (config, text) = with_frr(&inventory(&[(interface, "100.64.1.2/30")]), vec![hostile]);
    assert_eq!((config.links[0].interface.as_str(), names(&config)), (interface, vec!["link"]));
    assert_eq!(config.mode, crate::config::Mode::Observe);
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text}");
}

#[test]
fn more_providers_than_the_file_takes_are_cut_and_named() {
    let addresses: Vec<String> = (0..100).map(|net| format!("100.64.{net}.2/30")).collect();
    let neighbours = (0..100).map(|net| neighbour(&format!("100.64.{net}.1"), 65_001 + net)).collect();
    let (config, text) = with_frr(&inventory(&[("wan", &addresses.join(" "))]), neighbours);
    assert_eq!(config.links.len(), 32);
    assert!(text.contains("the limit is 32 links") && text.contains("Further notes"), "{text}");
}

#[test]
fn default_routes_make_links_but_a_vpns_does_not() {
    let mut inventory = inventory(&[("wg0", "10.9.0.2/32")]);
    inventory.default_routes = vec![
        default_route("ppp0", None, true),
        default_route("wg0", None, false),
        default_route("lte", Some("192.168.1.1"), false),
        default_route("eth0", Some("192.168.1.1"), true),
        default_route("eth0", Some("192.168.1.2"), true),
    ];
    let config = parse(drafted(&inventory, &[]).unwrap()).unwrap();
    assert_eq!(names(&config), ["ppp0", "lte", "eth0", "eth0-2"]);
    assert_eq!(config.links.iter().map(|link| link.has_auto_gateway).collect::<Vec<_>>(), [true, true, false, false]);
}

#[test]
fn with_no_uplink_it_fails_and_says_why() {
    let error = drafted(&inventory(&[]), &[]).unwrap_err().to_string();
    assert!(error.contains("found no uplink") && error.contains("sudo routepilot init"), "{error}");
    let error = drafted(&inventory(&[]), &[Err(anyhow::anyhow!("birdc does not answer"))]).unwrap_err();
    assert!(error.to_string().contains("birdc does not answer"), "{error}");
}
