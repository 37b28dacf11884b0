//! The link that the connections of each public address stay on.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::base::units::{Family, LinkId, LinkSet, PerFamily};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Owners {
    /// An address that several links use needs no keeping.
    pub known: BTreeMap<IpAddr, LinkSet>,
    /// The link of all other addresses, where it alone carries traffic untranslated.
    pub untranslated: PerFamily<Option<LinkId>>,
}

impl Owners {
    pub fn link_of(&self, address: IpAddr) -> Option<LinkId> {
        self.known.get(&address).map_or(self.untranslated[Family::of(address)], |links| links.sole())
    }

    /// In order, and with no overlap.
    pub fn ranges_of(&self, link: LinkId, family: Family) -> Vec<RangeInclusive<u128>> {
        let known = self.known.iter().filter(|(address, _)| Family::of(**address) == family);
        let (own, others): (Vec<_>, Vec<_>) = known.partition(|(_, links)| links.sole() == Some(link));
        if self.untranslated[family] != Some(link) {
            return own.into_iter().map(|(address, _)| bits(*address)..=bits(*address)).collect();
        }
        let last = if family == Family::V4 { u32::MAX.into() } else { u128::MAX };
        let mut ranges = Vec::new();
        let mut next = 0;
        for taken in others.into_iter().map(|(address, _)| bits(*address)) {
            if next < taken {
                ranges.push(next..=taken - 1);
            }
            if taken == last {
                return ranges;
            }
            next = taken + 1;
        }
        ranges.push(next..=last);
        ranges
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn the_link_that_does_not_translate_gets_every_address_that_no_other_uses() {
        let [a, b] = [LinkId(0), LinkId(1)];
        let mut owners = Owners::default();
        for (number, links) in [(0, vec![b]), (5, vec![a]), (7, vec![a, b]), (8, vec![b]), (u32::MAX, vec![b])] {
            owners.known.insert(Ipv4Addr::from_bits(number).into(), links.into_iter().collect());
        }
        assert_eq!(owners.ranges_of(a, Family::V4), [5..=5]);
        owners.untranslated[Family::V4] = Some(a);
        assert_eq!(owners.ranges_of(a, Family::V4), [1..=6, 9..=u128::from(u32::MAX - 1)]);
        assert_eq!(owners.link_of(Ipv4Addr::from_bits(6).into()), Some(a));
        assert_eq!(owners.link_of(Ipv4Addr::from_bits(7).into()), None);
        assert!(owners.ranges_of(a, Family::V6).is_empty());
    }
}
