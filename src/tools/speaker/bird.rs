//! BIRD's neighbours, from `show protocols all`.

use std::path::Path;
use std::process::Command;

use super::{Channel, Neighbour, Software, Speaker};
use crate::base::units::Family;
use crate::tools::external;

/// Without `socket`, `birdc` uses its default.
pub fn ask(socket: Option<&Path>) -> anyhow::Result<Speaker> {
    let show = |what: &str| {
        let mut command = Command::new("birdc");
        if let Some(socket) = socket {
            command.arg("-s").arg(socket);
        }
        external::ask(command.args(["-r", "show", what]))
    };
    let status = show("status")?;
    let router_id = status.lines().find_map(|line| line.strip_prefix("Router ID is ")?.trim().parse().ok());
    let protocols = show("protocols all")?;
    let mut speaker = Speaker { software: Software::Bird, asn: None, router_id, neighbours: Vec::new() };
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
