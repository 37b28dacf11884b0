//! AS numbers, and the three amounts of an offer. Amounts are in whatever units the user's file has.

use std::cmp::Ordering;
use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;

use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Asn(pub u32);

impl FromStr for Asn {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let digits = text.split_at_checked(2).filter(|(head, _)| head.eq_ignore_ascii_case("as"));
        let digits = digits.map_or(text, |(_, digits)| digits.trim_start());
        // A column formatted with decimals. Three zeros could be thousands.
        let digits = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| digits.strip_suffix(zeros)).unwrap_or(digits);
        digits.parse().map(Self).map_err(|_| "is not an AS number such as 65001 or AS65001")
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}

/// As routers show an AS path.
pub fn as_path(ases: &[Asn]) -> String {
    ases.iter().map(|asn| asn.0.to_string()).collect::<Vec<_>>().join(" ")
}

const BILLION: u64 = 1_000_000_000;

/// Saturates at about 18 billion.
fn billionths(number: f64) -> u64 {
    if number < 1e6 {
        return (number * BILLION as f64).round() as u64;
    }
    // The product would no longer be exact, but the shortest digits are those that the user wrote.
    let digits = number.to_string();
    let (whole, part) = digits.split_once('.').unwrap_or((&digits, ""));
    format!("{whole}{part:0<9.9}").parse().unwrap_or(u64::MAX)
}

fn not_negative(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    number.ok_or("write a plain number, 0 or more, in the units of the offers")
}

/// Whole numbers stay whole in JSON.
fn serialize_number<S: Serializer>(number: f64, serializer: S) -> Result<S::Ok, S::Error> {
    if number.fract() == 0.0 && number < 1e18 {
        serializer.serialize_u64(number as u64)
    } else {
        serializer.serialize_f64(number)
    }
}

/// Declares an amount that adds up along a path. It counts billionths, so that 0.1 and 0.2 meet a bound of
/// 0.3, and so that equal sums are equal in whatever order they were added.
macro_rules! additive {
    ($name:ident) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub(super) u64);

        impl $name {
            pub const UNLIMITED: Self = Self(u64::MAX);
            /// The most in one offer: the longest path's sum must still fit.
            pub const LARGEST: f64 = 1e9;

            pub fn new(number: f64) -> Self {
                Self(billionths(number))
            }

            pub fn number(self) -> f64 {
                self.0 as f64 / BILLION as f64
            }
        }

        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                not_negative(text).map(Self::new)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let digits = format!("{}.{:09}", self.0 / BILLION, self.0 % BILLION);
                f.write_str(digits.trim_end_matches('0').trim_end_matches('.'))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serialize_number(self.to_string().parse().map_err(serde::ser::Error::custom)?, serializer)
            }
        }
    };
}

additive!(Delay);
additive!(Cost);

/// A path has that of its narrowest offer. Never negative or NaN.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bandwidth(f64);

impl Bandwidth {
    pub const ZERO: Self = Self(0.0);
    pub const UNLIMITED: Self = Self(f64::INFINITY);
    pub const LARGEST: f64 = 1e18;

    pub fn new(number: f64) -> Self {
        if number > 0.0 { Self(number) } else { Self::ZERO }
    }

    pub fn number(self) -> f64 {
        self.0
    }
}

impl Eq for Bandwidth {}

impl Ord for Bandwidth {
    /// The bits of floats without a sign are in the order of their values.
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.to_bits().cmp(&other.0.to_bits())
    }
}

impl PartialOrd for Bandwidth {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Sub for Bandwidth {
    type Output = Self;

    fn sub(self, taken: Self) -> Self {
        Self::new(self.0 - taken.0)
    }
}

impl FromStr for Bandwidth {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = not_negative(text)?;
        if number <= Self::LARGEST { Ok(Self::new(number)) } else { Err("write a number up to 1e18") }
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Bandwidth {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_number(self.0, serializer)
    }
}
