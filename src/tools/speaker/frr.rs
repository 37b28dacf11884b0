//! FRR's neighbours, from `show running-config`.

use std::collections::BTreeMap;
use std::process::Command;

use ipnet::IpNet;

use super::{Channel, Control, Export, Neighbour, Software, Speaker};
use crate::base::units::{Family, PerFamily};
use crate::tools::external;

/// Route maps that are followed from one neighbour's. They may call each other in a circle.
const MAX_CALLED_MAPS: usize = 64;

fn show(control: &Control, what: &str) -> anyhow::Result<String> {
    let mut command = Command::new("vtysh");
    if let Some(directory) = &control.socket {
        command.arg("--vty_socket").arg(directory);
    } else if let Some(pathspace) = &control.pathspace {
        command.args(["-N", pathspace]);
    }
    external::ask(command.args(["-d", "bgpd", "-c", what]))
}

pub fn export(control: &Control, peer: &Neighbour, prefix: IpNet) -> Option<Export> {
    let family = Family::of_prefix(prefix);
    let question = format!("show bgp {} unicast {prefix} json", family.to_string().to_lowercase());
    let route: serde_json::Value = serde_json::from_str(&show(control, &question).ok()?).ok()?;
    // With ADD-PATH toward any neighbour, each path has its own list.
    let mut lists = route["paths"].as_array()?.iter().chain([&route]).map(|holder| &holder["advertisedTo"]);
    lists
        .any(|list| list.get(&peer.name).is_some())
        .then(|| Export::Frr { route_maps: peer.export_maps[family].clone() })
}

pub fn ask(control: Control) -> anyhow::Result<Speaker> {
    let show = |what: &str| show(&control, what);
    let configuration = show("show running-config")?;
    let instance = Instance::parse(&configuration);
    // The configuration need not name the identifier.
    let instances: serde_json::Value = serde_json::from_str(&show("show bgp vrfs json")?).unwrap_or_default();
    let router_id = instances["vrfs"]["default"]["routerId"].as_str().and_then(|id| id.parse().ok());
    let sessions: serde_json::Value = serde_json::from_str(&show("show bgp neighbors json")?).unwrap_or_default();
    let mut neighbours = instance.neighbours();
    for neighbour in &mut neighbours {
        let session = &sessions[&neighbour.name];
        add_session(neighbour, session);
        // With `remote-as auto`, only the session tells.
        neighbour.is_internal |= neighbour.asn == instance.asn;
    }
    Ok(Speaker { software: Software::Frr, asn: instance.asn, router_id, neighbours, control })
}

/// Adds what only the running session tells: an unnumbered neighbour's address, and the AS of an `external` one.
fn add_session(neighbour: &mut Neighbour, session: &serde_json::Value) {
    let address = session["bgpNeighborAddr"].as_str().and_then(|address| address.parse().ok());
    let asn = session["remoteAs"].as_u64().and_then(|asn| u32::try_from(asn).ok());
    neighbour.address = neighbour.address.or(address);
    neighbour.asn = neighbour.asn.or(asn.filter(|asn| *asn != 0));
    neighbour.is_established = session["bgpState"] == "Established";
}

/// The words that follow `neighbor NAME` on each line.
type Statements<'a> = Vec<Vec<&'a str>>;

/// A neighbour or a peer group, as it is written.
#[derive(Clone, Default)]
struct Peer<'a> {
    general: Statements<'a>,
    by_family: PerFamily<Statements<'a>>,
}

/// `router bgp` of the default VRF.
#[derive(Default)]
struct Instance<'a> {
    asn: Option<u32>,
    is_ipv4_opt_in: bool,
    peers: BTreeMap<&'a str, Peer<'a>>,
    /// The highest weight that each route map sets.
    weights: BTreeMap<&'a str, u32>,
    /// The route maps that each one calls.
    calls: BTreeMap<&'a str, Vec<&'a str>>,
}

#[derive(Clone, Copy)]
enum Section<'a> {
    General,
    Family(Family),
    OtherFamily,
    RouteMap(&'a str),
    Elsewhere,
}

impl<'a> Instance<'a> {
    fn parse(configuration: &'a str) -> Self {
        let mut instance = Self::default();
        let mut section = Section::Elsewhere;
        for line in configuration.lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            section = if line.starts_with(' ') { instance.read(section, &words) } else { instance.begin(&words) };
        }
        instance
    }

    fn begin(&mut self, words: &[&'a str]) -> Section<'a> {
        match *words {
            ["router", "bgp", asn] | ["router", "bgp", asn, "as-notation", _] => {
                self.asn = parse_asn(asn);
                Section::General
            }
            ["route-map", name, "permit", ..] => Section::RouteMap(name),
            _ => Section::Elsewhere,
        }
    }

    /// Takes an indented line, and tells which section the next one is in.
    fn read(&mut self, section: Section<'a>, words: &[&'a str]) -> Section<'a> {
        match (section, words) {
            (Section::General, ["address-family", "ipv4", "unicast"]) => return Section::Family(Family::V4),
            (Section::General, ["address-family", "ipv6", "unicast"]) => return Section::Family(Family::V6),
            (Section::General, ["address-family", ..]) => return Section::OtherFamily,
            (Section::Family(_) | Section::OtherFamily, ["exit-address-family"]) => return Section::General,
            (Section::General, ["no", "bgp", "default", "ipv4-unicast"]) => self.is_ipv4_opt_in = true,
            (Section::General, ["neighbor", name, rest @ ..]) => {
                self.peers.entry(name).or_default().general.push(rest.to_vec());
            }
            (Section::Family(family), ["neighbor", name, rest @ ..]) => {
                self.peers.entry(name).or_default().by_family[family].push(rest.to_vec());
            }
            (Section::Family(family), ["no", "neighbor", name, "activate"]) => {
                self.peers.entry(name).or_default().by_family[family].push(vec!["no", "activate"]);
            }
            (Section::RouteMap(name), ["set", "weight", weight]) => {
                let highest = self.weights.entry(name).or_default();
                *highest = weight.parse().unwrap_or(0).max(*highest);
            }
            (Section::RouteMap(name), ["call", other]) => self.calls.entry(name).or_default().push(other),
            _ => {}
        }
        section
    }

    fn neighbours(&self) -> Vec<Neighbour> {
        let is_group = |peer: &Peer<'_>| peer.general.iter().any(|words| *words == ["peer-group"]);
        let members = self.peers.iter().filter(|(_, peer)| !is_group(peer));
        members.map(|(name, peer)| self.neighbour(name, &self.with_group(peer))).collect()
    }

    /// Its own statements come first, so that they win over its group's.
    fn with_group(&self, peer: &Peer<'a>) -> Peer<'a> {
        let mut whole = peer.clone();
        if let Some(group) = value(&peer.general, "peer-group").and_then(|name| self.peers.get(name)) {
            whole.general.extend_from_slice(&group.general);
            for family in Family::BOTH {
                whole.by_family[family].extend_from_slice(&group.by_family[family]);
            }
        }
        whole
    }

    fn neighbour(&self, name: &str, peer: &Peer<'_>) -> Neighbour {
        let address = name.parse().ok();
        let remote = value(&peer.general, "remote-as").unwrap_or_default();
        let asn = if remote == "internal" { self.asn } else { parse_asn(remote) };
        let interface = if address.is_some() { value(&peer.general, "interface") } else { Some(name) };
        let description = peer.general.iter().find_map(|words| words.strip_prefix(&["description"]));
        Neighbour {
            name: name.to_owned(),
            description: description.unwrap_or_default().join(" "),
            address,
            interface: interface.map(str::to_owned),
            asn,
            is_internal: asn == self.asn,
            is_established: false,
            // It is on by default for an unnumbered neighbour.
            has_extended_next_hop: address.is_none()
                || peer.general.iter().any(|words| *words == ["capability", "extended-nexthop"]),
            channels: PerFamily(Family::BOTH.map(|family| self.channel(family, &peer.by_family[family]))),
            export_maps: PerFamily::from_fn(|family| self.export_maps(&peer.by_family[family])),
        }
    }

    fn export_maps(&self, statements: &Statements<'_>) -> Vec<String> {
        let own = statements.iter().find_map(|words| match words[..] {
            ["route-map", name, "out"] => Some(name.to_owned()),
            _ => None,
        });
        let mut maps = Vec::from_iter(own);
        for place in 0..MAX_CALLED_MAPS {
            let called = maps.get(place).and_then(|name| self.calls.get(name.as_str()));
            maps.extend(called.into_iter().flatten().map(|name| (*name).to_owned()));
        }
        maps
    }

    fn channel(&self, family: Family, statements: &Statements<'_>) -> Option<Channel> {
        let has = |wanted: &[&str]| statements.iter().any(|words| words == wanted);
        let is_active = has(&["activate"]) || (family == Family::V4 && !self.is_ipv4_opt_in);
        if !is_active || has(&["no", "activate"]) {
            return None;
        }
        let own_weight = value(statements, "weight").and_then(|weight| weight.parse().ok());
        let mapped_weight = statements.iter().find_map(|words| match words[..] {
            ["route-map", name, "in"] => Some(self.weights.get(name).copied()),
            _ => None,
        });
        Some(Channel {
            precedence: own_weight.max(mapped_weight.flatten()).unwrap_or(0),
            is_reflector_client: Some(has(&["route-reflector-client"])),
            has_unforced_next_hop_self: has(&["next-hop-self"]) && !has(&["next-hop-self", "force"]),
        })
    }
}

/// The word after `keyword`, in the first statement that has it.
fn value<'a>(statements: &Statements<'a>, keyword: &str) -> Option<&'a str> {
    let settings = statements.iter().filter(|words| words.first() != Some(&"description"));
    settings.flat_map(|words| words.windows(2)).find(|pair| pair[0] == keyword).map(|pair| pair[1])
}

/// Plain, or with a dot as in RFC 5396.
fn parse_asn(text: &str) -> Option<u32> {
    let Some((high, low)) = text.split_once('.') else { return text.parse().ok() };
    Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_inherit_from_their_group_and_other_vrfs_are_left_out() {
        let configuration = "\
router bgp 65000
 neighbor CORE peer-group
 neighbor CORE remote-as internal
 neighbor 10.0.0.2 peer-group CORE
 neighbor wan-a interface remote-as external
 !
 address-family ipv4 unicast
  neighbor CORE next-hop-self
  neighbor wan-a route-map PREFER in
 exit-address-family
exit
router bgp 65000 vrf red
 neighbor 10.9.9.9 remote-as 65009
exit
route-map PREFER permit 10
 set weight 70
exit
";
        let neighbours = Instance::parse(configuration).neighbours();
        let [core, provider] = &neighbours[..] else { panic!("{neighbours:?}") };
        assert!(core.is_internal);
        assert!(core.channels[Family::V4].unwrap().has_unforced_next_hop_self);
        assert_eq!(core.channels[Family::V6], None);
        assert!(!provider.is_internal);
        assert_eq!(provider.interface.as_deref(), Some("wan-a"));
        assert_eq!(provider.channels[Family::V4].unwrap().precedence, 70);
    }
}
