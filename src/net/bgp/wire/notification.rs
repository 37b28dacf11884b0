//! NOTIFICATION: why a session ends (RFC 4271, section 4.5).

use std::fmt;

use super::{Kind, frame};
use crate::base::input::text::excerpt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// The error code in the high byte and the subcode in the low one.
    code: u16,
    data: Vec<u8>,
}

/// The errors that we send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Fault {
    NotSynchronized = 0x0101,
    BadMessageLength = 0x0102,
    BadMessageType = 0x0103,
    MalformedOpen = 0x0200,
    UnsupportedVersion = 0x0201,
    BadPeerAs = 0x0202,
    BadIdentifier = 0x0203,
    UnsupportedParameter = 0x0204,
    UnacceptableHoldTime = 0x0206,
    UnsupportedCapability = 0x0207,
    MalformedAttributeList = 0x0301,
    OptionalAttributeError = 0x0309,
    InvalidNetworkField = 0x030a,
    HoldTimerExpired = 0x0400,
    UnexpectedInOpenSent = 0x0501,
    UnexpectedInOpenConfirm = 0x0502,
    UnexpectedInEstablished = 0x0503,
    TooManyPrefixes = 0x0601,
    Shutdown = 0x0602,
    SendHoldTimerExpired = 0x0800,
}

impl Fault {
    pub fn with(self, data: &[u8]) -> Notification {
        Notification { code: self as u16, data: data.to_vec() }
    }
}

impl From<Fault> for Notification {
    fn from(fault: Fault) -> Self {
        fault.with(&[])
    }
}

impl Notification {
    pub fn parse(body: &[u8]) -> Self {
        let (code, data) = body.split_first_chunk().unwrap_or((&[0, 0], &[]));
        Self { code: u16::from_be_bytes(*code), data: data.to_vec() }
    }

    pub fn encode(&self) -> Vec<u8> {
        frame(Kind::Notification, &[&self.code.to_be_bytes()[..], &self.data].concat())
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [code, subcode] = self.code.to_be_bytes();
        let meaning = match (code, subcode) {
            (1, 2) => "bad message length; the limit is 4096 bytes without extended messages",
            (1, _) => "bad message header",
            (2, 1) => "unsupported BGP version",
            (2, 2) => "wrong AS number; the session must be iBGP within bgp.asn",
            (2, 3) => "bad BGP identifier; bgp.router-id must differ from the router's",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "a required capability, such as 4-byte AS numbers, is missing",
            (2, _) => "bad OPEN message",
            (3, _) => "bad UPDATE message",
            (4, _) => "hold timer expired",
            (5, _) => "unexpected message",
            (6, 1) => "too many paths; our limit is bgp.max-paths",
            (6, 2) => "administrative shutdown",
            (6, 3) => "peer de-configured",
            (6, 4) => "administrative reset",
            (6, 5) => "connection rejected",
            (6, 6) => "configuration change",
            (6, 7) => "connection collision",
            (6, _) => "cease",
            (8, _) => "the other side stopped reading",
            _ => "unknown error",
        };
        write!(f, "{meaning} ({code}/{subcode})")?;
        // RFC 9003: a shutdown may carry its operator's words.
        match (code, subcode, &self.data[..]) {
            (6, 2 | 4, [1..=255, words @ ..]) => write!(f, ": {}", excerpt(&String::from_utf8_lossy(words))),
            _ => Ok(()),
        }
    }
}
