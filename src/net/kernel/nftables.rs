//! Writes nf_tables transactions, and commits them over netlink.
//!
//! The numbers are those of `linux/netfilter/nf_tables.h`. Running `nft` would not do: a table that
//! is to vanish with the daemon must belong to a socket of the daemon's own.

use std::io::{self, Read};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use netlink_packet_netfilter::nftables::{
    DataAttribute, ListAttribute, NfTablesMessage, SetElementAttribute, SetElementList, SetElementMessage,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Socket, Type};

use super::survey::client::Netlink;
use crate::base::units::Family;

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
const NESTED: u16 = 0x8000;
const INET: u8 = 1;
/// The one register that our rules use.
const REGISTER: u32 = 1;
/// Of one message, whose list of elements must stay under 64 KiB.
const MAX_ELEMENTS: usize = 512;

pub const LABEL_BYTES: usize = 16;
/// Conntrack's labels, one bit each.
pub type Labels = [u8; LABEL_BYTES];

/// Netlink attributes, end to end.
#[derive(Clone, Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend([(4 + value.len() as u16).to_ne_bytes(), kind.to_ne_bytes()].as_flattened().iter().chain(value));
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn number(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    fn nested(self, kind: u16, inner: &Self) -> Self {
        self.bytes(kind | NESTED, &inner.0)
    }

    fn data(self, kind: u16, value: &[u8]) -> Self {
        self.nested(kind, &new().bytes(1, value))
    }

    fn list(self, kind: u16, items: &[Self]) -> Self {
        self.nested(kind, &items.iter().fold(new(), |list, item| list.nested(1, item)))
    }
}

fn new() -> Attributes {
    Attributes::default()
}

#[derive(Clone, Copy)]
pub enum Meta {
    Mark = 3,
    InputName = 6,
    OutputName = 7,
    Family = 15,
    /// Of the transport header.
    Protocol = 16,
}

/// Which way a packet goes in its connection.
#[derive(Clone, Copy)]
pub enum Direction {
    Original = 0,
    Reply = 1,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Original, Self::Reply];

    pub fn opposite(self) -> Self {
        match self {
            Self::Original => Self::Reply,
            Self::Reply => Self::Original,
        }
    }
}

/// One step of a rule. A step that does not match ends the rule.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Load(Meta),
    LoadHeader {
        offset: u32,
        length: u32,
    },
    LoadTransportHeader {
        offset: u32,
        length: u32,
    },
    LoadValue(&'a [u8]),
    LoadRandom {
        below: u32,
    },
    /// The name of the interface by which the packet would be routed without a mark.
    LoadRoute,
    /// The same, with the mark that it has now.
    LoadMarkedRoute,
    /// The name of the interface by which an answer to the packet would be routed.
    LoadRouteBack,
    /// Of the packet in its connection. Like the next four, this makes the kernel track connections.
    LoadDirection,
    LoadStatus,
    LoadLabels,
    /// Gives the connection those that are loaded. None can be taken away.
    AddLabels,
    /// The address that the connection's packets in this direction are sent to, before translation.
    LoadDestinationOf(Direction, Family),
    /// What kind of address the source is, on the interface that the packet is routed to.
    LoadSourceKind,
    Mask(&'a [u8]),
    /// Gives the bits of `mask` in a mark these values.
    Replace {
        mask: u32,
        bits: u32,
    },
    Is(&'a [u8]),
    IsNot(&'a [u8]),
    IsIn(&'a str),
    IsNotIn(&'a str),
    LookUp(&'a str),
    /// Adds to a set of [`Set::SeenAddresses`], or restarts the element's timeout.
    AddTo(&'a str),
    Store(Meta),
    /// Ends the chain. Other chains still see the packet.
    Accept,
    /// Goes on in a plain chain, and does not come back.
    GoTo(&'a str),
}

impl Step<'_> {
    fn attributes(&self) -> Attributes {
        let first = new().number(1, REGISTER);
        let (name, data) = match *self {
            Self::Load(key) => ("meta", first.number(2, key as u32)),
            Self::Store(key) => ("meta", new().number(2, key as u32).number(3, REGISTER)),
            Self::LoadHeader { offset, length } => ("payload", first.number(2, 1).number(3, offset).number(4, length)),
            Self::LoadTransportHeader { offset, length } => {
                ("payload", first.number(2, 2).number(3, offset).number(4, length))
            }
            Self::LoadValue(value) => ("immediate", first.data(2, value)),
            Self::LoadRandom { below } => ("numgen", first.number(2, below).number(3, 1)),
            Self::LoadRoute => ("fib", first.number(2, 2).number(3, 2)),
            Self::LoadMarkedRoute => ("fib", first.number(2, 2).number(3, 2 | 4)),
            Self::LoadRouteBack => ("fib", first.number(2, 2).number(3, 1)),
            Self::LoadDirection => ("ct", first.number(2, 1)),
            Self::LoadStatus => ("ct", first.number(2, 2)),
            Self::LoadLabels => ("ct", first.number(2, 13)),
            Self::AddLabels => ("ct", new().number(2, 13).number(4, REGISTER)),
            Self::LoadDestinationOf(direction, family) => {
                let key = if family == Family::V4 { 20 } else { 22 };
                ("ct", first.number(2, key).bytes(3, &[direction as u8]))
            }
            Self::LoadSourceKind => ("fib", first.number(2, 3).number(3, 1 | 16)),
            Self::Mask(mask) => {
                let sized = first.number(2, REGISTER).number(3, mask.len() as u32);
                ("bitwise", sized.data(4, mask).data(5, &vec![0; mask.len()]))
            }
            Self::Replace { mask, bits } => {
                let sized = first.number(2, REGISTER).number(3, 4);
                ("bitwise", sized.data(4, &(!mask).to_ne_bytes()).data(5, &bits.to_ne_bytes()))
            }
            Self::Is(value) => ("cmp", first.number(2, 0).data(3, value)),
            Self::IsNot(value) => ("cmp", first.number(2, 1).data(3, value)),
            Self::IsIn(set) => ("lookup", new().text(1, set).number(2, REGISTER)),
            Self::IsNotIn(set) => ("lookup", new().text(1, set).number(2, REGISTER).number(5, 1)),
            Self::AddTo(set) => ("dynset", new().text(1, set).number(3, 1).number(4, REGISTER)),
            Self::Accept => {
                let verdict = new().nested(2, &new().number(1, libc::NF_ACCEPT.cast_unsigned()));
                ("immediate", new().number(1, 0).nested(2, &verdict))
            }
            Self::GoTo(chain) => {
                let verdict = new().nested(2, &new().number(1, libc::NFT_GOTO.cast_unsigned()).text(2, chain));
                ("immediate", new().number(1, 0).nested(2, &verdict))
            }
            Self::LookUp(map) => ("lookup", new().text(1, map).number(2, REGISTER).number(3, REGISTER)),
        };
        new().text(1, name).nested(2, &data)
    }
}

#[derive(Clone, Copy)]
pub enum Set {
    InterfaceNames,
    /// Its elements expire.
    Families,
    /// A map, from ranges of addresses of this many bytes.
    Marks(u32),
    /// Ranges of addresses of this many bytes.
    Ranges(u32),
    /// Addresses that rules add, and that expire.
    SeenAddresses {
        length: u32,
        limit: u32,
        timeout: Duration,
    },
}

pub enum Element {
    Plain(Vec<u8>),
    Expiring(Vec<u8>, Duration),
    /// The first address of a range, and its mark.
    From(Vec<u8>, u32),
    /// The first address after a range.
    Until(Vec<u8>),
}

impl Element {
    fn attributes(&self) -> Attributes {
        match self {
            Self::Plain(key) => new().data(1, key),
            Self::Expiring(key, after) => new().data(1, key).bytes(4, &(after.as_millis() as u64).to_be_bytes()),
            Self::From(key, mark) => new().data(1, key).data(2, &mark.to_ne_bytes()),
            Self::Until(key) => new().data(1, key).number(3, 1),
        }
    }
}

/// Changes to one table, which take effect together or not at all.
pub struct Transaction {
    table: Attributes,
    bytes: Vec<u8>,
}

impl Transaction {
    pub fn on(table: &str) -> Self {
        let mut transaction = Self { table: new().text(1, table), bytes: Vec::new() };
        transaction.push(BATCH_BEGIN, 0, &new());
        transaction
    }

    fn push(&mut self, kind: u16, flags: i32, attributes: &Attributes) {
        let (length, flags) = (20 + attributes.0.len() as u32, (libc::NLM_F_REQUEST | flags) as u16);
        let header = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        self.bytes.extend([&header.concat()[..], &[INET, 0], &SUBSYSTEM.to_be_bytes(), &attributes.0].concat());
    }

    fn add(&mut self, kind: u16, more: impl FnOnce(Attributes) -> Attributes) {
        self.push(SUBSYSTEM << 8 | kind, libc::NLM_F_CREATE | libc::NLM_F_APPEND, &more(self.table.clone()));
    }

    /// The kernel removes it when the socket closes, and lets nobody else change it.
    pub fn add_owned_table(&mut self) {
        self.add(0, |table| table.number(2, 2));
    }

    pub fn delete_table(&mut self) {
        self.push(SUBSYSTEM << 8 | 2, 0, &self.table.clone());
    }

    pub fn add_chain(&mut self, name: &str, kind: &str, hook: i32, priority: i32) {
        let hook = new().number(1, hook.cast_unsigned()).number(2, priority.cast_unsigned());
        self.add(3, |table| table.text(3, name).nested(4, &hook).text(7, kind));
    }

    /// One that only other chains lead to.
    pub fn add_plain_chain(&mut self, name: &str) {
        self.add(3, |table| table.text(3, name));
    }

    pub fn add_rule(&mut self, chain: &str, steps: &[Step<'_>]) {
        self.add(6, |table| table.text(2, chain).list(4, &Vec::from_iter(steps.iter().map(Step::attributes))));
    }

    pub fn add_set(&mut self, name: &str, set: Set) {
        // The types and byte orders are for `nft list`; the kernel needs only the lengths.
        let in_host_order = |what: u8| [&[what, 4][..], &1_u32.to_ne_bytes()].concat();
        let of_addresses = |set: Attributes, length| set.number(4, if length == 4 { 7 } else { 8 }).number(5, length);
        let id = self.bytes.len() as u32;
        self.add(9, |table| {
            let named = table.text(2, name).number(10, id);
            match set {
                Set::InterfaceNames => {
                    named.number(4, 41).number(5, libc::IFNAMSIZ as u32).bytes(13, &in_host_order(0))
                }
                Set::Families => named.number(3, 0x10).number(4, 2).number(5, 1),
                Set::Ranges(length) => of_addresses(named.number(3, 0x4), length),
                Set::SeenAddresses { length, limit, timeout } => {
                    let keyed = of_addresses(named.number(3, 0x10 | 0x20), length);
                    keyed.nested(9, &new().number(1, limit)).bytes(11, &(timeout.as_millis() as u64).to_be_bytes())
                }
                Set::Marks(length) => {
                    let keyed = of_addresses(named.number(3, 0x4 | 0x8), length);
                    keyed.number(6, 19).number(7, 4).bytes(13, &in_host_order(1))
                }
            }
        });
    }

    pub fn empty_set(&mut self, name: &str) {
        self.push(SUBSYSTEM << 8 | 14, 0, &self.table.clone().text(2, name));
    }

    pub fn add_elements(&mut self, set: &str, elements: impl IntoIterator<Item = Element>) {
        for some in Vec::from_iter(elements.into_iter().map(|element| element.attributes())).chunks(MAX_ELEMENTS) {
            self.add(12, |table| table.text(2, set).list(3, some));
        }
    }

    /// After an error, the socket may hold more of them and is of no further use.
    pub fn commit(mut self, mut socket: &Socket) -> io::Result<()> {
        self.push(BATCH_END, 0, &new());
        // Refused in a user namespace, where the default size has to do.
        let _ = setsockopt(socket, sockopt::SndBufForce, &self.bytes.len().max(1 << 18));
        socket.send(&self.bytes)?;
        // The kernel has done the work by now, and answers only what failed.
        let mut answer = [0; 20];
        match socket.read(&mut answer) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            Err(error) => Err(error),
            Ok(_) => {
                Err(io::Error::from_raw_os_error(-i32::from_ne_bytes([answer[16], answer[17], answer[18], answer[19]])))
            }
        }
    }
}

/// As a rule or a set holds it.
pub fn interface_name(name: &str) -> Vec<u8> {
    name.bytes().chain(std::iter::repeat(0)).take(libc::IFNAMSIZ).collect()
}

/// The elements of a set of addresses.
pub fn read_addresses(netfilter: &mut Netlink, table: &str, set: &str) -> io::Result<Vec<IpAddr>> {
    let header = NetfilterHeader::new(NetfilterProtoFamily::Inet, 0, 0);
    let attributes = vec![SetElementList::Table(table.to_owned()), SetElementList::Set(set.to_owned())];
    let request = NetfilterMessage::new(header, NfTablesMessage::GetSetElement(SetElementMessage { attributes }));
    let mut addresses = Vec::new();
    netfilter.dump(request, |message| {
        if let NetfilterMessageInner::NfTables(NfTablesMessage::NewSetElement(found)) = message.inner {
            for attribute in found.attributes {
                if let SetElementList::Elements(elements) = attribute {
                    addresses.extend(elements.iter().filter_map(address_of));
                }
            }
        }
        ControlFlow::Continue(())
    })?;
    Ok(addresses)
}

fn address_of(element: &ListAttribute<SetElementAttribute>) -> Option<IpAddr> {
    let ListAttribute::Element(attributes) = element else { return None };
    attributes.iter().find_map(|attribute| match attribute {
        SetElementAttribute::Key(DataAttribute::Value(key)) => rtnetlink::packet_core::parse_ip(key).ok(),
        _ => None,
    })
}

pub fn open() -> io::Result<Socket> {
    Socket::new(libc::AF_NETLINK.into(), Type::RAW.nonblocking(), Some(libc::NETLINK_NETFILTER.into()))
}
