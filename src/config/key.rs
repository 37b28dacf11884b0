//! Shared secrets, each in a file of its own.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, ensure};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::base::input::document::{Parsed, Value};
use crate::base::input::text;

/// 128 bits, too many to guess.
const MIN_BYTES: usize = 16;
/// Far above any real key, so that a wrong file or a device is not read to its end.
const MAX_FILE_BYTES: u64 = 1_024;

#[derive(Clone, PartialEq, Eq)]
pub struct Key(Vec<u8>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Key {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let read = || Self::parse(File::open(path)?);
        read().with_context(|| format!("cannot use the key in {}", path.display()))
    }

    /// One line. Hexadecimal digits stand for bytes, as they do in other STAMP implementations.
    pub fn parse(file: impl Read) -> anyhow::Result<Self> {
        const HELP: &str = "make one with `openssl rand -hex 32`";
        let mut line = String::new();
        text::decode(file)?.take(MAX_FILE_BYTES + 1).read_to_string(&mut line)?;
        ensure!(line.len() as u64 <= MAX_FILE_BYTES, "the file is over the limit of {MAX_FILE_BYTES} bytes");
        let line = line.trim();
        let is_text = !line.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER);
        ensure!(is_text, "a key is one line of text; {HELP}");
        let digit = |byte: u8| char::from(byte).to_digit(16);
        let octet = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
        let bytes = line.as_bytes().chunks(2).map(octet).collect::<Option<_>>().unwrap_or_else(|| Vec::from(line));
        ensure!(bytes.len() >= MIN_BYTES, "it has {} bytes, and needs at least {MIN_BYTES}; {HELP}", bytes.len());
        Ok(Self(bytes))
    }

    /// A key that nobody else has.
    pub fn random() -> Self {
        Self(rand::random::<[u8; 32]>().into())
    }

    /// HMAC-SHA-256 of `parts`, end to end.
    pub fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let mac = Hmac::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        parts.iter().fold(mac, |mac, part| mac.chain_update(part))
    }

    /// A key for one purpose, so that a tag made for another is worthless there.
    pub fn derive(&self, purpose: &str) -> Self {
        Self(self.mac(&[purpose.as_bytes()]).finalize().into_bytes().to_vec())
    }
}

/// Named by the configuration, but read only by the daemon: `check` needs no privileges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyFile {
    path: PathBuf,
    key: OnceLock<Key>,
}

impl KeyFile {
    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        Ok(Self { path: value.path()?, key: OnceLock::new() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn load(&self) -> anyhow::Result<()> {
        let key = Key::load(&self.path)?;
        self.key.get_or_init(|| key);
        Ok(())
    }

    /// Until it is loaded, it matches no other key.
    pub fn key(&self) -> &Key {
        self.key.get_or_init(Key::random)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hexadecimal_is_decoded_however_the_file_was_saved_and_other_text_is_taken_as_it_is() {
        let digits = "0b".repeat(20);
        let utf16: Vec<u8> = format!("\u{feff}{digits}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [digits.to_uppercase().into_bytes(), format!(" {digits}\n").into_bytes(), utf16] {
            // RFC 4231, test case 1.
            let tag = Key::parse(&file[..]).unwrap().mac(&[b"Hi ", b"There"]).finalize().into_bytes();
            assert_eq!(tag[..4], [0xb0, 0x34, 0x4c, 0x61]);
        }
        assert_eq!(Key::parse(&b"a phrase of some length\n"[..]).unwrap().0, b"a phrase of some length");
    }

    #[test]
    fn a_short_binary_or_endless_key_is_refused_without_being_shown() {
        let refusal = |file: &mut dyn Read| Key::parse(file).unwrap_err().to_string();
        assert!(refusal(&mut &b"0123456789abcdef"[..]).starts_with("it has 8 bytes, and needs at least 16"));
        assert!(refusal(&mut &b"the first of two lines\nthe second"[..]).starts_with("a key is one line"));
        assert!(refusal(&mut &[0xf7; 32][..]).starts_with("a key is one line"));
        assert!(refusal(&mut std::io::repeat(b'k')).contains("over the limit"));
    }
}
