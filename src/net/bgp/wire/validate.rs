//! Checks received path attributes one by one (RFC 7606, section 7).

use crate::engine::routes::attributes::{Attribute, OPTIONAL, PARTIAL, TRANSITIVE, code, segments};

/// What to do with one received attribute.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Well formed, and part of the path that an override repeats.
    Carry(u8),
    /// Well formed, but it ends here.
    Consume,
    Discard,
    TreatAsWithdraw,
}

/// `Carry` holds the flags with which to pass the attribute on.
pub fn check(attribute: Attribute<'_>) -> Verdict {
    use code::*;
    const BOTH: u8 = OPTIONAL | TRANSITIVE;
    let length = attribute.value.len();
    let list_of = |size| length > 0 && length.is_multiple_of(size);
    let class = attribute.flags & BOTH;
    let (expected, well_formed) = match attribute.code {
        ORIGIN => (TRANSITIVE, matches!(attribute.value, [0..=2])),
        AS_PATH => (TRANSITIVE, is_as_path(attribute.value)),
        NEXT_HOP | LOCAL_PREF => (TRANSITIVE, length == 4),
        MED | ORIGINATOR_ID => (OPTIONAL, length == 4),
        ATOMIC_AGGREGATE if length != 0 => return Verdict::Discard,
        ATOMIC_AGGREGATE => (TRANSITIVE, true),
        AGGREGATOR if length != 8 => return Verdict::Discard,
        AGGREGATOR => (BOTH, true),
        COMMUNITIES => (BOTH, list_of(4)),
        CLUSTER_LIST => (OPTIONAL, list_of(4)),
        MP_REACH | MP_UNREACH => (OPTIONAL, true),
        EXTENDED_COMMUNITIES => (BOTH, list_of(8)),
        IPV6_COMMUNITIES => (BOTH, list_of(20)),
        LARGE_COMMUNITIES => (BOTH, list_of(12)),
        // RFC 6793, section 4.1: these have no place between 4-byte speakers.
        AS4_PATH | AS4_AGGREGATOR => return Verdict::Discard,
        // RFC 4271, section 5: what we do not know travels on only if transitive, marked partial.
        _ if class == BOTH => return Verdict::Carry(BOTH | PARTIAL),
        _ if class == OPTIONAL => return Verdict::Discard,
        _ => return Verdict::TreatAsWithdraw,
    };
    match attribute.code {
        _ if class != expected || !well_formed => Verdict::TreatAsWithdraw,
        // A reflector's attributes would make the router drop an override as a loop.
        NEXT_HOP | LOCAL_PREF | MED | ORIGINATOR_ID | CLUSTER_LIST | MP_REACH | MP_UNREACH => Verdict::Consume,
        _ if class == BOTH => Verdict::Carry(attribute.flags),
        _ => Verdict::Carry(class),
    }
}

fn is_as_path(value: &[u8]) -> bool {
    let sound = |(kind, numbers): (u8, &[[u8; 4]])| {
        // AS 0 is forbidden by RFC 7607.
        ((1..=4).contains(&kind) && !numbers.is_empty() && !numbers.contains(&[0; 4])).then_some(2 + 4 * numbers.len())
    };
    segments(value).map(sound).sum::<Option<usize>>() == Some(value.len())
}
