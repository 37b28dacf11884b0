//! Reads big-endian fields off the front of a slice; `None` when it runs short.

use std::net::IpAddr;

#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether nothing is left but zeros, if that.
    pub fn is_padding(&self) -> bool {
        self.0.iter().all(|byte| *byte == 0)
    }

    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub fn skip(&mut self, count: usize) -> Option<&mut Self> {
        self.bytes(count)?;
        Some(self)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A field preceded by its length, in two bytes if `wide` and else in one.
    pub fn sized(&mut self, wide: bool) -> Option<&'a [u8]> {
        let length = if wide { self.u16()? } else { self.u8()?.into() };
        self.bytes(length.into())
    }

    /// Entries up to the very end; `None` if one is malformed.
    pub fn all<T>(mut self, mut entry: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| entry(&mut self))).collect()
    }

    pub fn ipv4(&mut self) -> Option<IpAddr> {
        self.array::<4>().map(IpAddr::from)
    }

    pub fn ipv6(&mut self) -> Option<IpAddr> {
        self.array::<16>().map(IpAddr::from)
    }
}
