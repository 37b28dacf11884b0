//! The nftables table that tags the packets of kept connections, and notes the links' public addresses.
//!
//! Like that of the classes, it goes when the daemon dies and stops when it hangs (safety rule 6).

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use netlink_packet_netfilter::conntrack::Status;
use socket2::Socket;

use super::addresses::{Interfaces, MAX_ADDRESSES, Seen};
use super::owners::Owners;
use super::tag;
use crate::base::units::{Family, LinkId, LinkSet};
use crate::config::{Config, Kernel};
use crate::net::kernel::interface;
use crate::net::kernel::marking::{self, ALIVE, FIRST, LINKS};
use crate::net::kernel::nftables::{self, Direction, Meta, Set, Step, Transaction};
use crate::net::kernel::survey::client::Netlink;

const ARRIVING: &str = "arriving";
const LOCAL: &str = "local";
const LEAVING: &str = "leaving";
/// After every chain of the operator's. Conntrack confirms a connection at `i32::MAX`.
const LAST: i32 = i32::MAX - 1;
/// How long a link counts as using an address after its last new connection. Until then, an address
/// that has moved to another link counts as shared.
const SEEN_FOR: Duration = Duration::from_secs(3_600);

/// Of untranslated sources, one that is no link's is evidence enough. This leaves room for the link's own.
const MAX_UNTRANSLATED: u32 = 256;

/// One family of one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exit {
    pub link: LinkId,
    pub family: Family,
    pub interface: String,
    pub filters_strictly: bool,
    shares_interface: bool,
    /// A tag leads to the link's gateway, and an exchange has none.
    has_gateway: bool,
}

impl Exit {
    /// The addresses whose connections stay on it.
    fn kept(&self) -> String {
        format!("kept{}_{}", self.link.0, self.family).to_lowercase()
    }

    /// The addresses that its new connections were given.
    fn seen(&self) -> String {
        format!("seen{}_{}", self.link.0, self.family).to_lowercase()
    }

    /// Some of the addresses that its new connections kept.
    fn passed(&self) -> String {
        format!("passed{}_{}", self.link.0, self.family).to_lowercase()
    }
}

/// What the rules are made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    numbers: Kernel,
    hold_time: Duration,
    has_classes: bool,
    pub exits: Vec<Exit>,
    /// The links' own networks, which are reached without a gateway.
    networks: BTreeSet<IpNet>,
}

impl Layout {
    pub fn of(config: &Config, interfaces: &Interfaces) -> Self {
        let mut exits = Vec::new();
        for (id, link) in config.live_links() {
            let sharing = config.live_links().filter(|(_, other)| other.interface == link.interface);
            let shares_interface = sharing.count() > 1;
            for family in Family::BOTH.into_iter().filter(|family| link.carries(*family)) {
                let filters_strictly = family == Family::V4 && interface::filters_strictly(&link.interface);
                exits.push(Exit {
                    link: id,
                    family,
                    interface: link.interface.clone(),
                    filters_strictly,
                    shares_interface,
                    has_gateway: !link.is_exchange(),
                });
            }
        }
        Self {
            numbers: config.kernel,
            hold_time: config.bgp.hold_time,
            has_classes: !config.classes.is_empty(),
            exits,
            networks: interfaces.networks(),
        }
    }

    pub fn strict_interfaces(&self) -> Vec<&str> {
        self.exits.iter().filter(|exit| exit.filters_strictly).map(|exit| exit.interface.as_str()).collect()
    }

    fn table_name(&self) -> String {
        format!("routepilot{}_nat", self.numbers.protocol)
    }

    fn build(&self, changes: &mut Transaction) {
        marking::add_table(changes, self.exits.iter().map(|exit| &exit.interface));
        changes.add_chain(LEAVING, "filter", libc::NF_INET_POST_ROUTING, LAST);
        changes.add_chain(ARRIVING, "filter", libc::NF_INET_PRE_ROUTING, LAST);
        // Before the classes' chain, which leaves a tagged packet alone, and whose marks look like a probe's.
        changes.add_chain(LOCAL, "route", libc::NF_INET_LOCAL_OUT, marking::PRIORITY - 1);
        for exit in &self.exits {
            let length = marking::address_length(exit.family) as u32;
            changes.add_set(&exit.kept(), Set::Ranges(length));
            changes
                .add_set(&exit.seen(), Set::SeenAddresses { length, limit: MAX_ADDRESSES as u32, timeout: SEEN_FOR });
            changes.add_set(&exit.passed(), Set::SeenAddresses { length, limit: MAX_UNTRANSLATED, timeout: SEEN_FOR });
            note_addresses(changes, exit);
        }
        self.add_exceptions(changes);
        for exit in self.exits.iter().filter(|exit| exit.filters_strictly) {
            for direction in Direction::BOTH {
                self.tag_incoming(changes, exit, direction);
            }
        }
        // After those rules, as this host's own addresses lie in the links' networks.
        self.except_networks(changes);
        for exit in &self.exits {
            for direction in Direction::BOTH {
                self.tag_outgoing(changes, exit, direction);
            }
        }
        self.remove_tags(changes);
    }

    /// Ends both tagging chains early for the packets that are never tagged.
    fn add_exceptions(&self, changes: &mut Transaction) {
        let tag_bits = tag::MASK.to_ne_bytes();
        for chain in [ARRIVING, LOCAL] {
            changes.add_rule(chain, &[Step::Load(Meta::Family), Step::IsNotIn(ALIVE), Step::Accept]);
            changes
                .add_rule(chain, &[Step::Load(Meta::Mark), Step::Mask(&tag_bits), Step::IsNot(&[0; 4]), Step::Accept]);
        }
        // A probe leaves by its own link (safety rule 8).
        for link in self.exits.iter().map(|exit| exit.link).collect::<LinkSet>().iter() {
            let mark = self.numbers.mark_of(link).to_ne_bytes();
            changes.add_rule(LOCAL, &[Step::Load(Meta::Mark), Step::Is(&mark), Step::Accept]);
        }
    }

    /// A host on a link's own network is not to be sent to any gateway.
    fn except_networks(&self, changes: &mut Transaction) {
        for network in &self.networks {
            let family = Family::of_prefix(*network);
            let is_on_network = [
                Step::Load(Meta::Family),
                Step::Is(&[marking::number(family)]),
                marking::load_destination(family),
                Step::Mask(&octets(network.netmask())),
                Step::Is(&octets(network.network())),
                Step::Accept,
            ];
            changes.add_rule(ARRIVING, &is_on_network);
            changes.add_rule(LOCAL, &is_on_network);
        }
    }

    /// Tags a packet of the exit's connections that is about to leave by another link. What the
    /// operator routes by no link at all is left alone (safety rule 12).
    fn tag_outgoing(&self, changes: &mut Transaction, exit: &Exit, direction: Direction) {
        let confirmed = Status::Confirmed.bits().to_ne_bytes();
        let is_kept = [
            Step::Load(Meta::Family),
            Step::Is(&[marking::number(exit.family)]),
            Step::LoadDirection,
            Step::Is(&[direction as u8]),
            Step::LoadDestinationOf(direction.opposite(), exit.family),
            Step::IsIn(&exit.kept()),
            // A connection's first packet follows the routes.
            Step::LoadStatus,
            Step::Mask(&confirmed),
            Step::Is(&confirmed),
        ];
        let name = nftables::interface_name(&exit.interface);
        // Links on one interface cannot be told apart here, so their packets are always tagged.
        let strays: &[Step<'_>] =
            if exit.shares_interface { &[Step::IsIn(LINKS)] } else { &[Step::IsNot(&name), Step::IsIn(LINKS)] };
        let tagging = set_tag(tag::of_link(self.numbers, exit.link));
        changes.add_rule(ARRIVING, &[&is_kept[..], &[Step::LoadMarkedRoute], strays, &tagging].concat());
        changes.add_rule(LOCAL, &[&is_kept[..], &[Step::Load(Meta::OutputName)], strays, &tagging].concat());
        if self.has_classes {
            // It is on its link so far, and no class may take it away.
            let is_unmarked = [Step::Load(Meta::Mark), Step::Is(&[0; 4])];
            changes.add_rule(LOCAL, &[&is_kept[..], &is_unmarked, &set_tag(tag::of_daemon(self.numbers))].concat());
        }
    }

    /// Tags a packet to the exit's addresses that the strict filter would expect on another link.
    fn tag_incoming(&self, changes: &mut Transaction, exit: &Exit, direction: Direction) {
        let name = nftables::interface_name(&exit.interface);
        let would_be_dropped = [
            Step::Load(Meta::InputName),
            Step::Is(&name),
            Step::Load(Meta::Family),
            Step::Is(&[marking::number(exit.family)]),
            Step::LoadDirection,
            Step::Is(&[direction as u8]),
            Step::LoadDestinationOf(direction, exit.family),
            Step::IsIn(&exit.kept()),
            Step::LoadRouteBack,
            Step::IsNot(&name),
            Step::IsIn(LINKS),
        ];
        changes.add_rule(ARRIVING, &[&would_be_dropped[..], &set_tag(tag::of_link(self.numbers, exit.link))].concat());
    }

    /// As soon as the packet has been routed.
    fn remove_tags(&self, changes: &mut Transaction) {
        let untagging = [
            Step::Load(Meta::Mark),
            Step::Mask(&tag::DAEMON_MASK.to_ne_bytes()),
            Step::Is(&tag::of_daemon(self.numbers).to_ne_bytes()),
            Step::Load(Meta::Mark),
            Step::Replace { mask: tag::MASK, bits: 0 },
            Step::Store(Meta::Mark),
        ];
        for (chain, hook, priority) in [
            ("untag_forwarded", libc::NF_INET_FORWARD, FIRST),
            ("untag_received", libc::NF_INET_LOCAL_IN, FIRST),
            ("untag_local", libc::NF_INET_LOCAL_OUT, marking::PRIORITY + 1),
        ] {
            changes.add_chain(chain, "filter", hook, priority);
            changes.add_rule(chain, &untagging);
        }
    }
}

fn set_tag(bits: u32) -> [Step<'static>; 4] {
    [Step::Load(Meta::Mark), Step::Replace { mask: tag::MASK, bits }, Step::Store(Meta::Mark), Step::Accept]
}

/// Notes the public address of each new connection that leaves, or is translated on its way in.
fn note_addresses(changes: &mut Transaction, exit: &Exit) {
    for (chain, interface, mask, status, direction, set) in [
        (LEAVING, Meta::OutputName, Status::SrcNat, Status::SrcNat, Direction::Reply, exit.seen()),
        (LEAVING, Meta::OutputName, Status::SrcNat, Status::empty(), Direction::Reply, exit.passed()),
        (ARRIVING, Meta::InputName, Status::DstNat, Status::DstNat, Direction::Original, exit.seen()),
    ] {
        let noting = [
            Step::LoadStatus,
            Step::Mask(&(Status::Confirmed | mask).bits().to_ne_bytes()),
            Step::Is(&status.bits().to_ne_bytes()),
            Step::Load(interface),
            Step::Is(&nftables::interface_name(&exit.interface)),
            Step::Load(Meta::Family),
            Step::Is(&[marking::number(exit.family)]),
            Step::LoadDestinationOf(direction, exit.family),
            Step::AddTo(&set),
        ];
        changes.add_rule(chain, &noting);
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

pub fn read_seen(netfilter: &mut Netlink, layout: &Layout) -> io::Result<Seen> {
    let mut seen = Seen::default();
    for exit in &layout.exits {
        for (set, found) in [(exit.seen(), &mut seen.translated), (exit.passed(), &mut seen.untranslated)] {
            for address in nftables::read_addresses(netfilter, &layout.table_name(), &set)? {
                found.entry(address).or_default().set(exit.link, true);
            }
        }
    }
    Ok(seen)
}

/// The kernel removes the table when this is dropped. After an error it is of no further use.
pub struct Table {
    socket: Socket,
    layout: Option<Layout>,
    owners: Owners,
    carrier: LinkSet,
}

impl Table {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: nftables::open()?, layout: None, owners: Owners::default(), carrier: LinkSet::default() })
    }

    /// Replaces the rules if the layout has changed. No packet passes between the old and the new.
    pub fn build(&mut self, layout: &Layout) -> io::Result<()> {
        if self.layout.as_ref() == Some(layout) {
            return Ok(());
        }
        let mut changes = Transaction::on(&layout.table_name());
        if self.layout.is_some() {
            changes.delete_table();
        }
        layout.build(&mut changes);
        self.fill(&mut changes, layout);
        marking::keep_alive(&mut changes, layout.hold_time);
        self.layout = Some(layout.clone());
        changes.commit(&self.socket)
    }

    /// Keeps the connections of these addresses for the next hold time, on the links with `carrier`.
    pub fn renew(&mut self, layout: &Layout, owners: Owners, carrier: LinkSet) -> io::Result<()> {
        let mut changes = Transaction::on(&layout.table_name());
        if owners != self.owners || carrier != self.carrier {
            self.owners = owners;
            self.carrier = carrier;
            self.fill(&mut changes, layout);
        }
        marking::keep_alive(&mut changes, layout.hold_time);
        changes.commit(&self.socket)
    }

    fn fill(&self, changes: &mut Transaction, layout: &Layout) {
        for exit in &layout.exits {
            changes.empty_set(&exit.kept());
            if exit.has_gateway && self.carrier.contains(exit.link) {
                let ranges = self.owners.ranges_of(exit.link, exit.family);
                let elements = ranges.iter().flat_map(|range| marking::range_elements(exit.family, range, None));
                changes.add_elements(&exit.kept(), elements);
            }
        }
    }
}
