//! The kinds of value that a TOML key can hold.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use humantime::format_duration;
use ipnet::IpNet;
use toml::de::DeValue;

use super::document::{Parsed, Problem, UnknownWord, Value};
use super::text::excerpt;
use crate::base::units::{BitRate, Family, Share};

/// An enum that users spell as one of a few words.
pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &'static [(&'static str, Self)];

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).map_or("", |(word, _)| word)
    }

    /// Reads any letter case.
    fn from_word(text: &str) -> Result<Self, UnknownWord> {
        let found = Self::WORDS.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, value)| *value).ok_or_else(|| UnknownWord::new(text, Self::WORDS.iter().map(|(word, _)| *word)))
    }
}

/// Declares an enum together with its spellings.
macro_rules! keywords {
    ($(#[$doc:meta])* pub enum $name:ident { $($(#[$vdoc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$vdoc])* $variant,)+ }

        impl $crate::base::input::values::Keyword for $name {
            const WORDS: &'static [(&'static str, Self)] = &[$(($word, Self::$variant),)+];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad($crate::base::input::values::Keyword::word(*self))
            }
        }
    };
}
pub(crate) use keywords;

/// Whether `name` is safe unquoted in a log field, a CSV cell and a router's configuration.
pub fn is_plain_name(name: &str) -> bool {
    (1..=64).contains(&name.chars().count())
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

impl<'a> Value<'a> {
    /// The text exactly as written.
    pub fn verbatim(self) -> Parsed<&'a str> {
        let text = self.node.get_ref().as_str();
        let text = text.ok_or_else(|| self.mismatch("text", "it in double quotes"))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            let message = format!("`{}` holds a byte that is not UTF-8", self.key);
            return Err(self.problem(message, "save the file as UTF-8"));
        }
        Ok(text)
    }

    pub fn text(self) -> Parsed<&'a str> {
        self.verbatim().map(str::trim)
    }

    pub fn is_text(self) -> bool {
        self.node.get_ref().is_str()
    }

    /// "`key` = "value" `complaint`".
    pub fn invalid(self, complaint: impl Display, help: impl Display) -> Problem {
        let written = match self.node.get_ref() {
            DeValue::String(text) => format!("\"{}\"", excerpt(text)),
            DeValue::Integer(number) => excerpt(&number.to_string()),
            DeValue::Float(number) => excerpt(number.as_str()),
            _ => "as given".to_owned(),
        };
        self.problem(format!("`{}` {written} {complaint}", self.key), help)
    }

    fn outside(self, lowest: impl Display, highest: impl Display) -> Problem {
        self.invalid("is out of range", format!("use a value from {lowest} to {highest}"))
    }

    pub fn name(self) -> Parsed<String> {
        let name = self.text()?;
        let help = "use 1 to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
        is_plain_name(name).then(|| name.to_owned()).ok_or_else(|| self.invalid("is not a usable name", help))
    }

    pub fn path(self) -> Parsed<PathBuf> {
        match self.text()? {
            text if text.is_empty() || text.contains('\0') => Err(self.invalid("is not a path", "give a file name")),
            text => Ok(text.into()),
        }
    }

    pub fn flag(self) -> Parsed<bool> {
        let flag = self.node.get_ref().as_bool();
        flag.ok_or_else(|| self.mismatch("true or false", "true or false, without quotes"))
    }

    pub fn keyword<K: Keyword>(self) -> Parsed<K> {
        K::from_word(self.text()?).map_err(|help| self.invalid("is not known", help))
    }

    pub fn integer<N>(self, range: RangeInclusive<N>) -> Parsed<N>
    where
        N: TryFrom<i64> + PartialOrd + Display,
    {
        let number = self.node.get_ref().as_integer();
        let number = number.ok_or_else(|| self.mismatch("a whole number", "digits, without quotes"))?;
        let number = i64::from_str_radix(number.as_str(), number.radix()).ok();
        let number = number.and_then(|n| N::try_from(n).ok()).filter(|n| range.contains(n));
        number.ok_or_else(|| self.outside(range.start(), range.end()))
    }

    pub fn number(self, range: RangeInclusive<f64>) -> Parsed<f64> {
        let number = match self.node.get_ref() {
            DeValue::Integer(_) => self.integer(i64::MIN..=i64::MAX).ok().map(|n| n as f64),
            DeValue::Float(number) => number.as_str().parse().ok(),
            _ => return Err(self.mismatch("a number", "it without quotes")),
        };
        number.filter(|n| range.contains(n)).ok_or_else(|| self.outside(range.start(), range.end()))
    }

    /// The text of a value that needs a unit. `example` shows one.
    pub fn with_unit(self, example: &str) -> Parsed<&'a str> {
        let bare = match self.node.get_ref() {
            DeValue::Integer(_) | DeValue::Float(_) => true,
            _ => self.text()?.parse::<f64>().is_ok(),
        };
        if bare {
            return Err(self.invalid("has no unit", format!("give one, in quotes, as in {example}")));
        }
        self.text()
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Parsed<Duration> {
        const EXAMPLE: &str = "\"300ms\", \"8s\" or \"5min\"";
        // Lower case also keeps "5M" from meaning five months.
        let text = self.with_unit(EXAMPLE)?.to_lowercase();
        let span = humantime::parse_duration(&text)
            .map_err(|_| self.invalid("is not a duration", format!("write it as in {EXAMPLE}")))?;
        if !range.contains(&span) {
            return Err(self.outside(format_duration(*range.start()), format_duration(*range.end())));
        }
        Ok(span)
    }

    pub fn share(self) -> Parsed<Share> {
        let percent = self.with_unit("\"5%\"")?.strip_suffix('%');
        match percent.and_then(|digits| digits.trim().parse::<f64>().ok()) {
            Some(percent) if (0.0..=100.0).contains(&percent) => Ok(Share(percent / 100.0)),
            Some(_) => Err(self.outside("0%", "100%")),
            None => Err(self.invalid("is not a percentage", "write it as in \"2.5%\"")),
        }
    }

    /// A number of bytes.
    pub fn size(self, range: RangeInclusive<u64>) -> Parsed<u64> {
        let text = self.with_unit("\"100MB\"")?.to_lowercase();
        let units =
            [("kb", 1e3), ("mb", 1e6), ("gb", 1e9), ("kib", 1_024.0), ("mib", 1_048_576.0), ("gib", 1_073_741_824.0)];
        let bytes = units
            .into_iter()
            .find_map(|(unit, scale)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale));
        let bytes = bytes.ok_or_else(|| self.invalid("is not a size", "write it as in \"100MB\" or \"1GiB\""))? as u64;
        let shown = |bytes: &u64| format!("{}kB", bytes / 1_000);
        if range.contains(&bytes) { Ok(bytes) } else { Err(self.outside(shown(range.start()), shown(range.end()))) }
    }

    pub fn bit_rate(self) -> Parsed<BitRate> {
        let rate = self.with_unit("\"500Mbit/s\"")?.parse().map_err(|help| self.invalid("is not a rate", help))?;
        if rate < BitRate(1.0) { Err(self.invalid("is too low", "give a rate above zero")) } else { Ok(rate) }
    }

    /// `[low, high]`.
    pub fn range<T: PartialOrd>(self, read: impl Fn(Self) -> Parsed<T>) -> Parsed<RangeInclusive<T>> {
        let help = "write [lowest, highest]";
        let [low, high] = self.items()[..] else {
            return Err(self.problem(format!("`{}` must be a list of two", self.key), help));
        };
        let range = read(low)?..=read(high)?;
        if range.is_empty() {
            return Err(self.problem(format!("`{}` is the wrong way round", self.key), help));
        }
        Ok(range)
    }

    /// The address of one host.
    pub fn address(self) -> Parsed<IpAddr> {
        let help = "write one host's address, as in \"192.0.2.1\" or \"2001:db8::1\"";
        let address: IpAddr = self.text()?.parse().map_err(|_| self.invalid("is not an IP address", help))?;
        let broadcast = matches!(address, IpAddr::V4(v4) if v4.is_broadcast());
        if address.is_unspecified() || address.is_multicast() || broadcast {
            return Err(self.invalid("is not the address of a host", help));
        }
        Ok(address.to_canonical())
    }

    /// At most one IPv4 and one IPv6 address.
    pub fn address_per_family(self) -> Parsed<Vec<IpAddr>> {
        let addresses = self.list(2, Self::address)?;
        match addresses[..] {
            [first, second] if Family::of(first) == Family::of(second) => Err(self.problem(
                format!("{first} and {second} are both {}", Family::of(first)),
                "give at most one IPv4 and one IPv6 address",
            )),
            _ => Ok(addresses),
        }
    }

    /// An address and a port. `example` shows one.
    pub fn socket_address(self, example: &str) -> Parsed<SocketAddr> {
        let help = format!("write an address and a port, as in \"{example}\"; IPv6 goes in square brackets");
        let address = self.text()?.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
        address.ok_or_else(|| self.invalid("is not an address and a port", help))
    }

    pub fn prefix(self) -> Parsed<IpNet> {
        let help = "write it as in \"198.18.1.0/24\" or \"2001:db8:1::/48\"";
        let prefix: IpNet = self.text()?.parse().map_err(|_| self.invalid("is not a prefix", help))?;
        if prefix != prefix.trunc() {
            return Err(self.invalid("has host bits set", format!("did you mean \"{}\"?", prefix.trunc())));
        }
        Ok(prefix)
    }
}
