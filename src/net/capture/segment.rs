//! What the analysis needs of a TCP header.

use std::net::SocketAddr;
use std::num::NonZeroU16;

use etherparse::{IpNumber, TcpHeaderSlice};

use crate::base::bytes::Reader;
use crate::config::Dscp;
use crate::net::headers::Ip;

// The kinds of option (RFC 9293, section 3.2, and RFC 2018).
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const SEGMENT_SIZE: u8 = 2;
const SACK: u8 = 5;

/// A place in a connection's stream of bytes. Places wrap, so only near ones can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence(pub u32);

impl Sequence {
    pub fn plus(self, bytes: u32) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    /// Negative if `other` is the later.
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0).cast_signed()
    }

    pub fn is_after(self, other: Self) -> bool {
        self.since(other) > 0
    }
}

#[derive(Clone, Debug)]
pub struct Segment<'a> {
    pub header: TcpHeaderSlice<'a>,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub dscp: Dscp,
    pub identification: u16,
    /// Bytes of data.
    pub length: u32,
    /// With offload, the data goes on the wire in pieces of this size.
    pub piece: Option<NonZeroU16>,
}

impl<'a> Segment<'a> {
    pub fn read(ip: &Ip<'a>, piece: Option<NonZeroU16>) -> Option<Self> {
        if ip.protocol != IpNumber::TCP {
            return None;
        }
        let header = TcpHeaderSlice::from_slice(ip.body).ok()?;
        Some(Self {
            from: SocketAddr::new(ip.source, header.source_port()),
            to: SocketAddr::new(ip.destination, header.destination_port()),
            dscp: ip.dscp,
            identification: ip.identification,
            length: ip.length.checked_sub(ip.header_length + header.slice().len() as u32)?,
            piece,
            header,
        })
    }

    pub fn start(&self) -> Sequence {
        Sequence(self.header.sequence_number())
    }

    pub fn end(&self) -> Sequence {
        self.start().plus(self.length)
    }

    pub fn acknowledged(&self) -> Option<Sequence> {
        self.header.ack().then(|| Sequence(self.header.acknowledgment_number()))
    }

    /// The segments on the wire that so many bytes of its data take.
    pub fn pieces(&self, bytes: u32) -> u32 {
        self.piece.map_or(bytes.min(1), |piece| bytes.div_ceil(piece.get().into()))
    }

    /// Whether it is a real SYN. Every TCP states its segment size there; our probes and most scanners do not.
    pub fn opens_connection(&self) -> bool {
        self.header.syn() && !self.header.ack() && find_option(self.header.options(), SEGMENT_SIZE).is_some()
    }

    /// The ranges that it acknowledges selectively.
    pub fn selective_acks(&self) -> impl Iterator<Item = (Sequence, Sequence)> {
        let mut blocks = Reader(find_option(self.header.options(), SACK).unwrap_or_default());
        std::iter::from_fn(move || Some((Sequence(blocks.u32()?), Sequence(blocks.u32()?))))
    }
}

/// etherparse's reader would stop at the first option that it does not know, such as a signature.
fn find_option(options: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut rest = Reader(options);
    loop {
        let kind = rest.u8().filter(|kind| *kind != END_OF_OPTIONS)?;
        if kind != NO_OPERATION {
            // The length counts the kind and itself.
            let length = rest.u8()?.checked_sub(2)?;
            let value = rest.bytes(length.into())?;
            if kind == wanted {
                return Some(value);
            }
        }
    }
}
