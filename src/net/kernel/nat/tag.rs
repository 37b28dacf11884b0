//! The part of the packet mark that leads a kept connection to its link.
//!
//! It is added just before the packet is routed and taken off just after, so the operator's own
//! bits and the rules that read them are not disturbed.

use crate::base::units::LinkId;
use crate::config::Kernel;

/// The top twelve bits, which are the least used by other programs.
pub const MASK: u32 = 0xfff0_0000;
/// The upper half of the tag names the daemon, so that two on one host do not mix up their links.
pub const DAEMON_MASK: u32 = 0xfc00_0000;

/// A tag that names no link, and so changes no route.
pub fn of_daemon(numbers: Kernel) -> u32 {
    let daemon = u32::from(numbers.protocol.saturating_sub(*Kernel::PROTOCOLS.start())) + 1;
    daemon << DAEMON_MASK.trailing_zeros()
}

pub fn of_link(numbers: Kernel, link: LinkId) -> u32 {
    of_daemon(numbers) | (u32::from(link.0) + 1) << MASK.trailing_zeros()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_link_of_every_daemon_has_its_own_tag_inside_the_mask() {
        let mut tags = BTreeSet::from([0]);
        for protocol in Kernel::PROTOCOLS {
            let numbers = Kernel { protocol, ..Kernel::default() };
            assert!(tags.insert(of_daemon(numbers)));
            for link in LinkId::all(LinkId::LIMIT) {
                let tag = of_link(numbers, link);
                assert_eq!(tag & !MASK, 0);
                assert_eq!(tag & DAEMON_MASK, of_daemon(numbers));
                assert!(tags.insert(tag));
            }
        }
    }
}
