//! The address ranges that the mark of a class or a trial applies to.

use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::base::units::{Family, LinkId};
use crate::config::Dscp;

/// How often marks are renewed: a third of the shortest hold time.
pub const MARK_RENEWAL: Duration = Duration::from_secs(1);
/// Routes and destinations inside a prefix, which its marks must leave out.
pub const MAX_HOLES: usize = 256;

/// Packets with this DSCP, to these addresses, leave by this link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassRoute {
    pub dscp: Dscp,
    pub family: Family,
    pub addresses: RangeInclusive<u128>,
    pub link: LinkId,
}

/// For all of `prefix` but its `holes`.
pub fn class_routes(dscp: Dscp, prefix: IpNet, holes: Vec<IpNet>, link: LinkId) -> impl Iterator<Item = ClassRoute> {
    let family = Family::of_prefix(prefix);
    address_ranges(prefix, holes).into_iter().map(move |addresses| ClassRoute { dscp, family, addresses, link })
}

/// Connections to these addresses that a trial put on this link stay on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrialRoute {
    pub family: Family,
    pub addresses: RangeInclusive<u128>,
    pub link: LinkId,
    /// While the trial runs, one in so many new connections joins them.
    pub one_in: Option<u32>,
}

/// For all of `prefix` but its `holes`.
pub fn trial_routes(
    prefix: IpNet,
    holes: Vec<IpNet>,
    link: LinkId,
    one_in: Option<u32>,
) -> impl Iterator<Item = TrialRoute> {
    let family = Family::of_prefix(prefix);
    address_ranges(prefix, holes).into_iter().map(move |addresses| TrialRoute { family, addresses, link, one_in })
}

fn span(prefix: IpNet) -> RangeInclusive<u128> {
    match prefix {
        IpNet::V4(net) => net.network().to_bits().into()..=net.broadcast().to_bits().into(),
        IpNet::V6(net) => net.network().to_bits()..=net.broadcast().to_bits(),
    }
}

/// The addresses of `prefix` that are in none of `holes`.
pub fn address_ranges(prefix: IpNet, mut holes: Vec<IpNet>) -> Vec<RangeInclusive<u128>> {
    holes.sort();
    let (first, last) = span(prefix).into_inner();
    let mut rest = Vec::new();
    let mut next = Some(first);
    for hole in holes.into_iter().map(span) {
        let Some(from) = next.filter(|from| from <= hole.end()) else { continue };
        rest.extend((from < *hole.start()).then(|| from..=hole.start() - 1));
        next = hole.end().checked_add(1);
    }
    rest.extend(next.filter(|from| *from <= last).map(|from| from..=last));
    rest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::testing::seeded(200))]

        #[test]
        fn what_remains_of_a_prefix_is_exactly_the_addresses_in_no_hole(
            holes in prop::collection::vec((any::<u8>(), 121..=128_u8), 0..6),
        ) {
            // At the very end of the address space, where the address after a hole overflows.
            let net = |last: u8, length| IpNet::new(std::net::Ipv6Addr::from_bits(!0xff | u128::from(last)).into(), length);
            let prefix = net(0, 120).unwrap();
            let holes: Vec<IpNet> = holes.into_iter().map(|(last, length)| net(last, length).unwrap().trunc()).collect();
            let expected = span(prefix).filter(|address| !holes.iter().any(|hole| span(*hole).contains(address)));
            prop_assert_eq!(Vec::from_iter(address_ranges(prefix, holes.clone()).into_iter().flatten()), Vec::from_iter(expected));
        }
    }
}
