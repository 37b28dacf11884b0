//! Received UPDATE messages, with the error handling of RFC 7606.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::validate::{self, Verdict};
use super::{Fault, Notification, Reader, unicast};
use crate::base::units::Family;
use crate::engine::routes::attributes::{Attribute, code};
use crate::engine::routes::{Attributes, Capabilities, Nlri, Update};

/// What routers assume when an iBGP route has no LOCAL_PREF.
const DEFAULT_LOCAL_PREF: u32 = 100;

/// The prefixes of one family with their next hop.
struct Reach {
    /// `None` if it is missing or unreadable.
    next_hop: Option<IpAddr>,
    link_local: Option<Ipv6Addr>,
    prefixes: Vec<Nlri>,
}

impl Update {
    /// An error ends the session; it is given only when the prefixes themselves cannot be trusted.
    pub fn parse(body: &[u8], agreed: &Capabilities) -> Result<Self, Notification> {
        Self::parse_with_next_hop(body, agreed, None)
    }

    /// `implied` is the next hop of the IPv4 routes in a message that has no NEXT_HOP.
    pub fn parse_with_next_hop(
        body: &[u8],
        agreed: &Capabilities,
        implied: Option<IpAddr>,
    ) -> Result<Self, Notification> {
        let mut reader = Reader(body);
        let (withdrawn, list) = reader.sized(true).zip(reader.sized(true)).ok_or(Fault::MalformedAttributeList)?;
        let plain = |bytes| prefixes(bytes, Family::V4, agreed).ok_or(Fault::InvalidNetworkField);
        let mut update = Self { withdrawn: plain(withdrawn)?, ..Self::default() };
        update.end_of_rib = (body.len() == 4).then_some(Family::V4);
        let mut plain_reach = Reach { next_hop: implied, link_local: None, prefixes: plain(reader.0)? };
        let mut multiprotocol_reach = None;

        let mut local_pref = DEFAULT_LOCAL_PREF;
        let mut med = None;
        let mut carried = Vec::with_capacity(list.len());
        let mut originator = None;
        let mut seen = [false; 256];
        let mut rest = Reader(list);
        while !rest.is_empty() {
            let claimed = rest.0.get(1).copied().unwrap_or_default();
            let multiprotocol = matches!(claimed, code::MP_REACH | code::MP_UNREACH);
            let attribute = Attribute::read(&mut rest);
            let repeated = std::mem::replace(&mut seen[usize::from(claimed)], true);
            if multiprotocol && (repeated || attribute.is_none()) {
                return Err(Fault::MalformedAttributeList.into());
            }
            let Some(attribute) = attribute else {
                update.malformed = Some(claimed);
                break;
            };
            if repeated {
                continue;
            }
            match validate::check(attribute) {
                Verdict::Carry(flags) => Attribute { flags, ..attribute }.write(&mut carried),
                Verdict::TreatAsWithdraw => update.malformed = Some(claimed),
                Verdict::Consume | Verdict::Discard => {}
            }
            let mut value = Reader(attribute.value);
            let unreadable = Fault::OptionalAttributeError;
            match claimed {
                code::NEXT_HOP => plain_reach.next_hop = value.u32().map(|bits| Ipv4Addr::from(bits).into()),
                code::ORIGINATOR_ID => originator = value.u32().map(Ipv4Addr::from),
                code::MED => med = value.u32(),
                code::LOCAL_PREF => local_pref = value.u32().unwrap_or(local_pref),
                code::MP_REACH => multiprotocol_reach = mp_reach(value, agreed).ok_or(unreadable)?,
                code::MP_UNREACH => update.read_mp_unreach(value, agreed).ok_or(unreadable)?,
                _ => {}
            }
        }

        // Section 5.2: a fault may have hidden the very prefixes that would have to be withdrawn.
        if update.malformed.is_some() && reader.is_empty() && !seen[usize::from(code::MP_REACH)] {
            return Err(Fault::MalformedAttributeList.into());
        }
        let missing = [code::ORIGIN, code::AS_PATH].into_iter().find(|code| !seen[usize::from(*code)]);
        let reaches = [Some(plain_reach), multiprotocol_reach];
        for reach in reaches.into_iter().flatten().filter(|reach| !reach.prefixes.is_empty()) {
            update.end_of_rib = None;
            match (reach.next_hop, update.malformed.or(missing)) {
                (Some(next_hop), None) => {
                    let attributes = Attributes {
                        next_hop,
                        link_local: reach.link_local,
                        local_pref,
                        med,
                        originator,
                        carried: carried[..].into(),
                    };
                    // There is seldom a second, and a small block is quicker to allocate.
                    update.announced.reserve_exact(1);
                    update.announced.push((attributes, reach.prefixes));
                }
                (_, fault) => {
                    update.malformed = fault.or(Some(code::NEXT_HOP));
                    update.withdrawn.extend(reach.prefixes);
                }
            }
        }
        Ok(update)
    }

    pub fn prefix_count(&self) -> usize {
        self.withdrawn.len() + self.announced.iter().map(|(_, prefixes)| prefixes.len()).sum::<usize>()
    }

    /// Whether `self` with `later` appended means the same as one after the other. Withdrawals are
    /// applied first, so none may follow an announcement.
    pub fn can_append(&self, later: &Self) -> bool {
        let is_ordinary = |update: &Self| update.malformed.is_none() && update.end_of_rib.is_none();
        is_ordinary(self) && is_ordinary(later) && (self.announced.is_empty() || later.withdrawn.is_empty())
    }

    pub fn append(&mut self, later: Self) {
        self.withdrawn.extend(later.withdrawn);
        self.announced.extend(later.announced);
    }

    fn read_mp_unreach(&mut self, mut value: Reader<'_>, agreed: &Capabilities) -> Option<()> {
        if let Some(family) = unicast(value.u16()?, value.u8()?) {
            self.end_of_rib = value.is_empty().then_some(family);
            self.withdrawn.extend(prefixes(value.0, family, agreed)?);
        }
        Some(())
    }
}

/// `None` if malformed; `Some(None)` for a family that is none of ours.
fn mp_reach(mut value: Reader<'_>, agreed: &Capabilities) -> Option<Option<Reach>> {
    let Some(family) = unicast(value.u16()?, value.u8()?) else { return Some(None) };
    let (next_hop, link_local) = next_hops(value.sized(false)?, family).unzip();
    let _reserved = value.u8()?;
    let prefixes = prefixes(value.0, family, agreed)?;
    // A next hop of a wrong length may have swallowed the prefixes that would have to be withdrawn.
    if next_hop.is_none() && value.is_empty() {
        return None;
    }
    Some(Some(Reach { next_hop, link_local: link_local.flatten(), prefixes }))
}

/// The next hop, and the link-local one that may follow it (RFC 2545 and 8950, section 3).
///
/// An IPv4 route may have an IPv6 next hop whether or not that was agreed: GoBGP sends such routes regardless.
fn next_hops(bytes: &[u8], family: Family) -> Option<(IpAddr, Option<Ipv6Addr>)> {
    let mut hops = Reader(bytes);
    match (family, bytes.len()) {
        (Family::V4, 4) => Some((hops.ipv4()?, None)),
        (_, 16 | 32) => {
            let global = Ipv6Addr::from(hops.array::<16>()?);
            let link_local = hops.array::<16>().map(Ipv6Addr::from);
            // A router with no global address on the link sends `::` in its place.
            let first = link_local.filter(|_| global.is_unspecified()).unwrap_or(global);
            let next_hop = if family == Family::V4 { first.to_canonical() } else { first.into() };
            Some((next_hop, link_local))
        }
        _ => None,
    }
}

fn prefixes(bytes: &[u8], family: Family, agreed: &Capabilities) -> Option<Vec<Nlri>> {
    let mut reader = Reader(bytes);
    let mut all = Vec::new();
    while !reader.is_empty() && agreed.families[family] {
        let path_id = if agreed.receives_paths[family] { reader.u32()? } else { 0 };
        let length = reader.u8()?;
        let significant = reader.bytes(length.div_ceil(8).into())?;
        let mut octets = [0; 16];
        octets.get_mut(..significant.len())?.copy_from_slice(significant);
        let address = match family {
            Family::V4 => IpAddr::from(*octets.first_chunk::<4>()?),
            Family::V6 => IpAddr::from(octets),
        };
        all.push(Nlri { prefix: IpNet::new(address, length).ok()?.trunc(), path_id });
    }
    Some(all)
}
