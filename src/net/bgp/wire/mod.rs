//! BGP-4 messages (RFC 4271, section 4).
//!
//! An override must repeat its path's attributes exactly, unknown ones too, and RFC 7606 judges
//! each attribute by itself. So attributes are checked but kept as bytes, and this codec is our
//! own. Its tests hold it against netgauze, an independent one.

mod announce;
mod notification;
mod open;
#[cfg(test)]
pub mod tests;
mod update;
mod validate;

#[cfg(any(test, fuzzing))]
pub use announce::{announcement, withdrawal};
pub use announce::{encode_change, encode_signal};
pub use notification::{Fault, Notification};
pub use open::Open;

use crate::base::bytes::Reader;
use crate::base::units::Family;
use crate::engine::routes::Capabilities;

/// RFC 4271, section 4. We send nothing longer, so that a router can pass it on to any other.
pub const MAX_MESSAGE: usize = 4_096;
/// RFC 8654, section 4.
const MAX_EXTENDED_MESSAGE: usize = 65_535;
const HEADER: usize = 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    RouteRefresh = 5,
}

pub fn frame(kind: Kind, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &((HEADER + body.len()) as u16).to_be_bytes(), &[kind as u8], body].concat()
}

/// Takes the first whole message off `bytes`, if there is one (RFC 4271, section 6.1).
pub fn unframe<'a>(bytes: &mut &'a [u8], agreed: &Capabilities) -> Result<Option<(Kind, &'a [u8])>, Notification> {
    let Some(&[ref marker @ .., high, low, kind]) = bytes.first_chunk::<HEADER>() else { return Ok(None) };
    if marker != &[0xff; 16] {
        return Err(Fault::NotSynchronized.into());
    }
    let longest = if agreed.extended_messages { MAX_EXTENDED_MESSAGE } else { MAX_MESSAGE };
    let (kind, lengths) = match kind {
        1 => (Kind::Open, 29..=MAX_MESSAGE),
        2 => (Kind::Update, 23..=longest),
        3 => (Kind::Notification, 21..=longest),
        4 => (Kind::Keepalive, HEADER..=HEADER),
        5 => (Kind::RouteRefresh, 23..=longest),
        _ => return Err(Fault::BadMessageType.with(&[kind])),
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !lengths.contains(&length) {
        return Err(Fault::BadMessageLength.with(&[high, low]));
    }
    Ok(bytes.split_off(..length).map(|message| (kind, &message[HEADER..])))
}

/// The family that a ROUTE-REFRESH asks for (RFC 2918).
pub fn refresh_request(body: &[u8]) -> Option<Family> {
    let &[high, low, 0, safi] = body.first_chunk()? else { return None };
    unicast(u16::from_be_bytes([high, low]), safi)
}

fn unicast(afi: u16, safi: u8) -> Option<Family> {
    Family::BOTH.into_iter().find(|family| afi_safi(*family) == [(afi >> 8) as u8, afi as u8, safi])
}

fn afi_safi(family: Family) -> [u8; 3] {
    [0, family as u8 + 1, 1]
}
