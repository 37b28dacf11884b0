//! BIRD's neighbours, from `show protocols all`.

use std::process::Command;

use ipnet::IpNet;

use super::{Channel, Control, Export, Neighbour, Software, Speaker};
use crate::base::units::Family;
use crate::tools::external;

fn show(control: &Control, what: &str) -> anyhow::Result<String> {
    let mut command = Command::new("birdc");
    if let Some(socket) = &control.socket {
        command.arg("-s").arg(socket);
    }
    external::ask(command.args(["-r", "show", what]))
}

pub fn export(control: &Control, peer: &Neighbour, prefix: IpNet) -> Option<Export> {
    let answer = show(control, &format!("route {prefix} export '{}' all", peer.name)).ok()?;
    let lines: Vec<_> = answer.lines().collect();
    let link_key = field(&lines, "routepilot_link").and_then(|key| key.parse().ok());
    answer.contains(&prefix.to_string()).then_some(Export::Bird { link_key })
}

pub fn ask(control: Control) -> anyhow::Result<Speaker> {
    let status = show(&control, "status")?;
    let router_id = status.lines().find_map(|line| line.strip_prefix("Router ID is ")?.trim().parse().ok());
    let protocols = show(&control, "protocols all")?;
    let mut speaker = Speaker { software: Software::Bird, asn: None, router_id, neighbours: Vec::new(), control };
    let lines: Vec<_> = protocols.lines().collect();
    // A protocol is a line at the margin, and the indented ones after it.
    for protocol in lines.chunk_by(|_, next| next.is_empty() || next.starts_with(' ')) {
        if protocol[0].split_whitespace().nth(1) == Some("BGP") {
            speaker.asn = speaker.asn.or_else(|| field(protocol, "Local AS")?.parse().ok());
            speaker.neighbours.push(neighbour(protocol));
        }
    }
    Ok(speaker)
}

fn field<'a>(lines: &[&'a str], name: &str) -> Option<&'a str> {
    lines.iter().find_map(|line| Some(line.trim().strip_prefix(name)?.strip_prefix(':')?.trim()))
}

fn neighbour(protocol: &[&str]) -> Neighbour {
    let mut place = field(protocol, "Neighbor address").unwrap_or_default().split('%');
    let is_established = field(protocol, "BGP state") == Some("Established");
    let mut neighbour = Neighbour {
        name: protocol[0].split_whitespace().next().unwrap_or_default().to_owned(),
        description: field(protocol, "Description").unwrap_or_default().to_owned(),
        address: place.next().and_then(|address| address.parse().ok()),
        interface: place.next().map(str::to_owned),
        asn: field(protocol, "Neighbor AS").and_then(|asn| asn.parse().ok()),
        is_internal: field(protocol, "Neighbor AS") == field(protocol, "Local AS"),
        is_established,
        // BIRD shows capabilities only while the session is up.
        has_extended_next_hop: !is_established || protocol.iter().any(|line| line.trim() == "Extended next hop"),
        ..Neighbour::default()
    };
    let is_reflector_client = field(protocol, "Session").map(|session| session.contains("route-reflector"));
    for channel in protocol.chunk_by(|_, next| !next.trim().starts_with("Channel ")) {
        let family = match channel[0].trim() {
            "Channel ipv4" => Family::V4,
            "Channel ipv6" => Family::V6,
            _ => continue,
        };
        let precedence = field(channel, "Preference").and_then(|number| number.parse().ok()).unwrap_or_default();
        neighbour.channels[family] = Some(Channel { precedence, is_reflector_client, ..Channel::default() });
    }
    neighbour
}
