//! The UPDATE messages that we send. There is no other way to build one, and this one always adds
//! NO_EXPORT and the marker (safety rule 1).

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Kind, MAX_MESSAGE, afi_safi, frame};
use crate::base::units::Family;
use crate::engine::inbound::Signal;
use crate::engine::routes::attributes::{Attribute, OPTIONAL, TRANSITIVE, code};
use crate::engine::routes::{Attributes, Capabilities, Preference, marker};
use crate::engine::steering::RouteChange;

const NO_EXPORT: u32 = 0xffff_ff01;
/// The ADD-PATH identifier of an inbound signal. An override and its backup have 1 and 2.
const SIGNAL_PATH: u32 = 3;

/// What an UPDATE is about: a prefix, and on a session that takes several paths, which one.
#[derive(Clone, Copy, Debug)]
pub struct Subject {
    pub prefix: IpNet,
    pub path_id: Option<u32>,
}

impl From<IpNet> for Subject {
    fn from(prefix: IpNet) -> Self {
        Self { prefix, path_id: None }
    }
}

/// A path that does not fit in a message, or whose next hop the session cannot carry, is withdrawn.
pub fn encode_change(change: &RouteChange, asn: u32, agreed: &Capabilities) -> Vec<u8> {
    let subject = Subject { prefix: change.prefix, path_id: change.path_id };
    let route = change.route.as_ref().filter(|route| agreed.allows_next_hop(change.prefix, route.path.next_hop));
    let announced = route.and_then(|route| announcement(subject, &route.path, route.preference, asn));
    announced.unwrap_or_else(|| withdrawal(subject))
}

/// A signal that does not fit in a message is withdrawn.
pub fn encode_signal(Signal { prefix, path }: &Signal, asn: u32, agreed: &Capabilities) -> Vec<u8> {
    let path_id = agreed.sends_paths[Family::of_prefix(*prefix)].then_some(SIGNAL_PATH);
    let subject = Subject { prefix: *prefix, path_id };
    let announced =
        path.as_ref().and_then(|path| announcement(subject, path, Preference::LocalPref(path.local_pref), asn));
    announced.unwrap_or_else(|| withdrawal(subject))
}

/// `None` if the path leaves no room in a message for what must be added.
pub fn announcement(
    subject: impl Into<Subject>,
    path: &Attributes,
    preference: Preference,
    asn: u32,
) -> Option<Vec<u8>> {
    let subject = subject.into();
    let mut all: Vec<(u8, u8, Vec<u8>)> = path.carried().map(|a| (a.code, a.flags, a.value.to_vec())).collect();
    let mut tag = |code: u8, community: &[u8]| match all.iter_mut().find(|(other, ..)| *other == code) {
        Some((_, _, list)) if list.chunks(community.len()).any(|present| present == community) => {}
        Some((_, _, list)) => list.extend(community),
        None => all.push((code, OPTIONAL | TRANSITIVE, community.to_vec())),
    };
    tag(code::COMMUNITIES, &NO_EXPORT.to_be_bytes());
    tag(code::LARGE_COMMUNITIES, marker(asn).map(u32::to_be_bytes).as_flattened());

    let (local_pref, med) = match preference {
        Preference::LocalPref(value) => (value, path.med),
        Preference::Med(value) => (path.local_pref, Some(value)),
    };
    all.push((code::LOCAL_PREF, TRANSITIVE, local_pref.to_be_bytes().into()));
    all.extend(med.map(|med| (code::MED, OPTIONAL, med.to_be_bytes().into())));
    let mut plain_nlri = Vec::new();
    match path.next_hop {
        IpAddr::V4(next_hop) => {
            all.push((code::NEXT_HOP, TRANSITIVE, next_hop.octets().into()));
            plain_nlri = nlri(subject);
        }
        // Without the link-local next hop: it means nothing away from the provider's own link.
        IpAddr::V6(next_hop) => {
            let family = Family::of_prefix(subject.prefix);
            let value = [&afi_safi(family)[..], &[16], &next_hop.octets(), &[0], &nlri(subject)].concat();
            all.push((code::MP_REACH, OPTIONAL, value));
        }
    }
    // In order of type, but for MP_REACH_NLRI, which goes first (RFC 7606, section 5.1).
    all.sort_by_key(|(code, ..)| (*code != code::MP_REACH, *code));
    let mut list = Vec::new();
    for (code, flags, value) in &all {
        Attribute { flags: *flags, code: *code, value }.write(&mut list);
    }
    Some(update(&[], &list, &plain_nlri)).filter(|message| message.len() <= MAX_MESSAGE)
}

pub fn withdrawal(subject: impl Into<Subject>) -> Vec<u8> {
    let subject = subject.into();
    if Family::of_prefix(subject.prefix) == Family::V4 {
        return update(&nlri(subject), &[], &[]);
    }
    let value = [&afi_safi(Family::V6)[..], &nlri(subject)].concat();
    let mut list = Vec::new();
    Attribute { flags: OPTIONAL, code: code::MP_UNREACH, value: &value }.write(&mut list);
    update(&[], &list, &[])
}

pub(super) fn update(withdrawn: &[u8], attributes: &[u8], announced: &[u8]) -> Vec<u8> {
    let length = |field: &[u8]| (field.len() as u16).to_be_bytes();
    frame(Kind::Update, &[&length(withdrawn), withdrawn, &length(attributes), attributes, announced].concat())
}

fn nlri(Subject { prefix, path_id }: Subject) -> Vec<u8> {
    let mut bytes: Vec<u8> = path_id.iter().flat_map(|id| id.to_be_bytes()).chain([prefix.prefix_len()]).collect();
    let significant = usize::from(prefix.prefix_len().div_ceil(8));
    match prefix.network() {
        IpAddr::V4(address) => bytes.extend(&address.octets()[..significant]),
        IpAddr::V6(address) => bytes.extend(&address.octets()[..significant]),
    }
    bytes
}
