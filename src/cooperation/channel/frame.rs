//! Messages as bytes, but for their tags.

use std::fmt;
use std::time::Duration;

use crate::base::bytes::Reader;
use crate::base::input::values::is_plain_name;
use crate::config::Config;

/// As in BGP (RFC 4271, 4.1), whose framing this follows.
pub const MAX_MESSAGE: usize = 4_096;
const MARKER: [u8; 16] = [0xff; 16];
/// The marker, two bytes of length and one of kind.
const HEADER: usize = MARKER.len() + 3;
/// The length of an HMAC-SHA-256.
pub const TAG: usize = 32;
const MAX_BODY: usize = MAX_MESSAGE - HEADER - TAG;
const VERSION: u8 = 1;

pub type Nonce = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Sites = 1,
    Coop = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    pub const OPEN: Self = Self(1);
    pub const UPDATE: Self = Self(2);
    pub const NOTIFICATION: Self = Self(3);
    pub const KEEPALIVE: Self = Self(4);
    pub const QUERY: Self = Self(5);
    pub const CLOSE: Self = Self(6);
    pub const LEVELS: Self = Self(7);
    pub const FEEDBACK: Self = Self(8);
    pub const WARNING: Self = Self(9);
    pub const RECEIPTS: Self = Self(10);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub body: Vec<u8>,
}

impl Message {
    /// As many messages as `entries` take, each beginning with `head`.
    pub fn pack(kind: Kind, head: &[u8], entries: impl IntoIterator<Item = Vec<u8>>) -> Vec<Self> {
        let mut messages: Vec<Self> = Vec::new();
        for entry in entries {
            match messages.last_mut().filter(|last| last.body.len() + entry.len() <= MAX_BODY) {
                Some(last) => last.body.extend(entry),
                None => messages.push(Self { kind, body: [head, &entry].concat() }),
            }
        }
        messages
    }

    /// All that its tag covers, and precedes.
    pub fn untagged(&self) -> Vec<u8> {
        let length = (HEADER + self.body.len() + TAG) as u16;
        [&MARKER[..], &length.to_be_bytes(), &[self.kind.0], &self.body].concat()
    }
}

/// Takes a message and its tag off the front of `bytes`, once all of it is there.
pub fn unframe(bytes: &mut &[u8]) -> Result<Option<(Message, [u8; TAG])>, Fault> {
    let mut reader = Reader(bytes);
    let (Some(marker), Some(length), Some(kind)) = (reader.array(), reader.u16(), reader.u8()) else { return Ok(None) };
    if marker != MARKER || !(HEADER + TAG..=MAX_MESSAGE).contains(&length.into()) {
        return Err(Fault::Header);
    }
    let Some(body) = reader.bytes(usize::from(length) - HEADER - TAG) else { return Ok(None) };
    let Some(tag) = reader.array() else { return Ok(None) };
    *bytes = reader.0;
    Ok(Some((Message { kind: Kind(kind), body: body.to_vec() }, tag)))
}

/// Who one end says that it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub protocol: Protocol,
    pub name: String,
    /// 0 for a site without BGP.
    pub asn: u32,
}

impl Identity {
    pub fn of_site(config: &Config, protocol: Protocol, name: &str) -> Self {
        Self { protocol, name: name.to_owned(), asn: if config.kernel.steering.is_some() { 0 } else { config.bgp.asn } }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Open {
    pub identity: Identity,
    pub hold_time: Duration,
    pub nonce: Nonce,
}

impl Open {
    pub fn message(&self) -> Message {
        let Identity { protocol, name, asn } = &self.identity;
        let hold_time = (self.hold_time.as_secs() as u16).to_be_bytes();
        let length = (name.len() as u16).to_be_bytes();
        let fields =
            [&[VERSION, *protocol as u8][..], &hold_time, &asn.to_be_bytes(), &self.nonce, &length, name.as_bytes()];
        Message { kind: Kind::OPEN, body: fields.concat() }
    }

    /// Whatever follows the name is left for later versions.
    pub fn parse(body: &[u8], protocol: Protocol) -> Result<Self, Fault> {
        let mut body = Reader(body);
        if body.array() != Some([VERSION, protocol as u8]) {
            return Err(Fault::Version);
        }
        let mut read = || {
            let seconds = body.u16()?;
            let asn = body.u32()?;
            let nonce = body.array()?;
            let length = body.u16()?;
            let name = str::from_utf8(body.bytes(length.into())?).ok().filter(|name| is_plain_name(name))?.to_owned();
            let hold_time = (seconds >= 3).then_some(Duration::from_secs(seconds.into()))?;
            Some(Self { identity: Identity { protocol, name, asn }, hold_time, nonce })
        };
        read().ok_or(Fault::Malformed)
    }
}

/// Why a session ends, by its code in a NOTIFICATION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Header = 1,
    Version = 2,
    Authentication = 3,
    HoldTime = 4,
    OutOfTurn = 5,
    Malformed = 6,
    Flood = 7,
}

impl Fault {
    pub fn from_code(code: u8) -> Option<Self> {
        use Fault::*;
        [Header, Version, Authentication, HoldTime, OutOfTurn, Malformed, Flood]
            .into_iter()
            .find(|fault| *fault as u8 == code)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Header => "a message has a wrong marker or length",
            Self::Version => "the two ends speak different protocols or versions",
            Self::Authentication => "authentication failed; check that both ends have the same key, and the names",
            Self::HoldTime => "nothing was heard within the hold time",
            Self::OutOfTurn => "a message came out of turn",
            Self::Malformed => "a message is malformed",
            Self::Flood => "too many messages came in one second",
        })
    }
}
