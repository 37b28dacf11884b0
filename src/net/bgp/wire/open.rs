//! OPEN and its capabilities (RFC 4271, 4760, 5492, 6793, 7911, 8654, 8950 and 9072).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Fault, Kind, Notification, Reader, afi_safi, frame, unicast};
use crate::base::units::{Family, PerFamily};
use crate::engine::routes::Capabilities;

const AS_TRANS: u16 = 23_456;
const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGES: u8 = 6;
const FOUR_BYTE_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const RECEIVE: u8 = 1;
const SEND: u8 = 2;
/// The entry for IPv4 unicast routes with an IPv6 next hop (RFC 8950, section 4).
const IPV4_BY_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];
/// The version, AS number, hold time and identifier, which come before the parameters.
const FIXED_FIELDS: usize = 9;
/// In place of the first parameter's type, it says that lengths take two bytes (RFC 9072, section 2).
const EXTENDED_PARAMETERS: u8 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: u32,
    pub hold_time: Duration,
    pub identifier: Ipv4Addr,
    pub capabilities: Capabilities,
}

impl Open {
    /// There is no way to offer graceful restart, under which a router would keep the overrides
    /// of a dead daemon (safety rule 6).
    pub fn encode(&self) -> Vec<u8> {
        let mut list = vec![ROUTE_REFRESH, 0, FOUR_BYTE_AS, 4];
        list.extend(self.asn.to_be_bytes());
        let mut add_path = Vec::new();
        let Capabilities { families, sends_paths, receives_paths, extended_next_hop, extended_messages } =
            self.capabilities;
        for family in Family::BOTH.into_iter().filter(|family| families[*family]) {
            let [high, low, safi] = afi_safi(family);
            list.extend([MULTIPROTOCOL, 4, high, low, 0, safi]);
            let directions = (u8::from(receives_paths[family]) * RECEIVE) | (u8::from(sends_paths[family]) * SEND);
            if directions != 0 {
                add_path.extend([high, low, safi, directions]);
            }
        }
        if !add_path.is_empty() {
            list.extend([ADD_PATH, add_path.len() as u8]);
            list.extend(add_path);
        }
        if extended_next_hop {
            list.extend([EXTENDED_NEXT_HOP, IPV4_BY_IPV6.len() as u8]);
            list.extend(IPV4_BY_IPV6);
        }
        if extended_messages {
            list.extend([EXTENDED_MESSAGES, 0]);
        }
        let mut body = vec![4];
        body.extend(u16::try_from(self.asn).unwrap_or(AS_TRANS).to_be_bytes());
        body.extend((self.hold_time.as_secs() as u16).to_be_bytes());
        body.extend(self.identifier.octets());
        body.extend([list.len() as u8 + 2, CAPABILITIES, list.len() as u8]);
        body.extend(list);
        frame(Kind::Open, &body)
    }

    /// A peer without 4-byte AS numbers is refused: its AS paths could not be repeated intact.
    pub fn parse(body: &[u8]) -> Result<Self, Notification> {
        let malformed = Fault::MalformedOpen;
        let mut reader = Reader(body);
        let [version, _, _, high, low] = reader.array().ok_or(malformed)?;
        if version != 4 {
            return Err(Fault::UnsupportedVersion.with(&[0, 4]));
        }
        let identifier = Ipv4Addr::from(reader.u32().ok_or(malformed)?);
        let (asn, capabilities) = read_parameters(reader)?;
        let asn = asn.ok_or_else(|| Fault::UnsupportedCapability.with(&[FOUR_BYTE_AS, 4, 0, 0, 0, 0]))?;
        Ok(Self {
            asn,
            hold_time: Duration::from_secs(u16::from_be_bytes([high, low]).into()),
            identifier,
            capabilities,
        })
    }
}

/// The 4-byte AS number, if there is one, and the capabilities.
fn read_parameters(mut reader: Reader<'_>) -> Result<(Option<u32>, Capabilities), Fault> {
    let malformed = Fault::MalformedOpen;
    let wide = matches!(reader.0, [1..=255, EXTENDED_PARAMETERS, ..]);
    if wide {
        reader.skip(2);
    }
    let mut parameters = Reader(reader.sized(wide).filter(|_| reader.is_empty()).ok_or(malformed)?);
    let mut asn = None;
    let mut multiprotocol = false;
    let mut capabilities = Capabilities::default();
    while let Some(kind) = parameters.u8() {
        let mut list = Reader(parameters.sized(wide).ok_or(malformed)?);
        if kind != CAPABILITIES {
            return Err(Fault::UnsupportedParameter);
        }
        while let Some(code) = list.u8() {
            let mut value = Reader(list.sized(false).ok_or(malformed)?);
            match code {
                FOUR_BYTE_AS => asn = Some(value.u32().ok_or(malformed)?),
                MULTIPROTOCOL => {
                    let [high, low, _, safi] = value.array().ok_or(malformed)?;
                    multiprotocol = true;
                    if let Some(family) = unicast(u16::from_be_bytes([high, low]), safi) {
                        capabilities.families[family] = true;
                    }
                }
                ADD_PATH => capabilities.read_add_path(value),
                EXTENDED_NEXT_HOP => capabilities.extended_next_hop |= value.0.as_chunks().0.contains(&IPV4_BY_IPV6),
                EXTENDED_MESSAGES => capabilities.extended_messages = true,
                _ => {}
            }
        }
    }
    capabilities.families[Family::V4] |= !multiprotocol;
    Ok((asn, capabilities))
}

impl Capabilities {
    /// Those in the body of an OPEN between two other speakers, whom we need not accept.
    pub fn offered_in(open: &[u8]) -> Option<Self> {
        let parameters = Reader(open.get(FIXED_FIELDS..)?);
        read_parameters(parameters).ok().map(|(_, capabilities)| capabilities)
    }

    fn read_add_path(&mut self, mut value: Reader<'_>) {
        while let Some([high, low, safi, directions]) = value.array() {
            if let (Some(family), 1..=3) = (unicast(u16::from_be_bytes([high, low]), safi), directions) {
                self.sends_paths[family] = directions & SEND != 0;
                self.receives_paths[family] = directions & RECEIVE != 0;
            }
        }
    }

    /// What holds on a session between `self` and `peer`, seen from `self`.
    pub fn agree(self, peer: Self) -> Self {
        let families = PerFamily::from_fn(|f| self.families[f] && peer.families[f]);
        Self {
            families,
            sends_paths: PerFamily::from_fn(|f| families[f] && self.sends_paths[f] && peer.receives_paths[f]),
            receives_paths: PerFamily::from_fn(|f| families[f] && self.receives_paths[f] && peer.sends_paths[f]),
            extended_next_hop: families[Family::V4] && self.extended_next_hop && peer.extended_next_hop,
            extended_messages: self.extended_messages && peer.extended_messages,
        }
    }
}
