//! Which next hop stands for a link that has several, for each destination.
//!
//! The controller sees one path for each link. On an exchange that is the path of one member, and the
//! best few members contend for the place. A contest is a destination of a second [`Controller`],
//! whose "links" are the members' seats. So members are measured, failed over and damped just as links are.

use std::collections::BTreeMap;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::control::{Controller, Move, Offer, PathView, Probe, Random, Spec};
use crate::base::units::{DestinationId, LinkId, LinkSet, Time};

/// Members compared for one destination. Each takes as many probes as a link does.
pub const SEATS: usize = 3;

/// A neighbour that announces a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub address: IpAddr,
    /// The first AS of its path, which a route server leaves as it is.
    pub asn: Option<u32>,
}

impl std::fmt::Display for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.address)?;
        self.asn.map_or(Ok(()), |asn| write!(f, " (AS{asn})"))
    }
}

/// The members by which one link offers a destination.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Candidates {
    /// In BGP's order, and no more than there are seats.
    pub members: SmallVec<[Member; SEATS]>,
    /// The one that BGP would take on this link. `None` where its attributes leave a tie.
    pub bgp_best: Option<IpAddr>,
}

/// The member that stands for a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chosen {
    pub member: Member,
    /// A contest has settled on it, so traffic may be steered to it from another member.
    pub has_won: bool,
}

/// Another member now stands for a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MemberChange {
    pub destination: DestinationId,
    pub link: LinkId,
    pub from: Member,
    pub to: Member,
    /// The contest's decision, if it was one.
    pub decision: Option<Move>,
}

impl MemberChange {
    pub fn explain(&self) -> String {
        let [from, to] = [self.from, self.to].map(|member| member.address.to_string());
        self.decision
            .map_or_else(|| "the members' routes have changed".to_owned(), |decision| decision.explain(&from, &to))
    }
}

type Key = (DestinationId, LinkId);

#[derive(Debug)]
struct Standing {
    seats: [Option<Member>; SEATS],
    chosen: Chosen,
    contest: Option<DestinationId>,
    /// The contest's latest, until [`Exchanges::update`] has acted on it.
    decision: Option<Box<Move>>,
}

impl Standing {
    fn taken(&self) -> impl Iterator<Item = (LinkId, Member)> {
        LinkId::all(SEATS).zip(self.seats).filter_map(|(seat, member)| Some((seat, member?)))
    }

    fn offer(&self, bgp_best: Option<IpAddr>) -> Offer {
        let bgp_best = self.taken().find(|(_, member)| Some(member.address) == bgp_best);
        Offer { links: self.taken().map(|(seat, _)| seat).collect(), bgp_best: bgp_best.map(|(seat, _)| seat) }
    }

    /// Frees the seats of members that are no longer among `members`, and renews what is known of the rest.
    fn keep(&mut self, members: &[Member]) {
        for seat in &mut self.seats {
            *seat = seat.and_then(|old| members.iter().find(|new| new.address == old.address).copied());
        }
    }

    fn seat_newcomers(&mut self, members: &[Member]) {
        for member in members {
            if !self.seats.contains(&Some(*member))
                && let Some(free) = self.seats.iter_mut().find(|seat| seat.is_none())
            {
                *free = Some(*member);
            }
        }
    }
}

#[derive(Debug)]
pub struct Exchanges {
    /// The driver's replies and the time go straight to it.
    pub contests: Controller,
    standings: BTreeMap<Key, Standing>,
    /// What each contest is about.
    subjects: BTreeMap<DestinationId, Key>,
}

impl Exchanges {
    pub fn new(max_rate: u32, random: Random) -> Self {
        Self { contests: Controller::new(max_rate, random), standings: BTreeMap::new(), subjects: BTreeMap::new() }
    }

    pub fn chosen(&self, id: DestinationId, link: LinkId) -> Option<Chosen> {
        self.standings.get(&(id, link)).map(|standing| standing.chosen)
    }

    /// The links by which a member stands for the destination.
    pub fn links(&self, id: DestinationId) -> LinkSet {
        self.standings.range((id, LinkId(0))..=(id, LinkId(u8::MAX))).map(|((_, link), _)| *link).collect()
    }

    /// The members that are being compared, with their figures.
    pub fn contenders(&self, id: DestinationId, link: LinkId) -> Vec<(Member, PathView)> {
        let Some(standing) = self.standings.get(&(id, link)) else { return Vec::new() };
        let Some(contest) = standing.contest.map(|contest| self.contests.destination(contest)) else {
            return Vec::new();
        };
        standing.taken().map(|(seat, member)| (member, contest.view(seat, self.contests.carrier()))).collect()
    }

    /// Takes the members now on offer, and tells if another than before stands for the link. `spec`
    /// says how the destination is probed.
    pub fn update(&mut self, now: Time, key: Key, candidates: &Candidates, spec: &Spec) -> Option<MemberChange> {
        let Candidates { members, bgp_best } = candidates;
        let Some(&first) = members.first() else {
            self.remove(now, key);
            return None;
        };
        let chosen = Chosen { member: first, has_won: false };
        let standing = self.standings.entry(key).or_insert(Standing {
            seats: [None; SEATS],
            chosen,
            contest: None,
            decision: None,
        });
        let before = standing.chosen.member;

        // A seat that changes hands is emptied first, so that nothing is inherited.
        standing.keep(members);
        if let Some(contest) = standing.contest {
            self.contests.set_offer(now, contest, standing.offer(*bgp_best));
            self.contests.set_links(now, contest, standing.offer(None).links);
        }
        standing.seat_newcomers(members);

        let is_undisputed = members.len() == 1 && *bgp_best == Some(first.address);
        if let Some(ended) = standing.contest.take_if(|_| is_undisputed) {
            self.contests.remove_destination(now, ended);
            self.subjects.remove(&ended);
        } else if !is_undisputed {
            let offer = standing.offer(*bgp_best);
            let spec = Spec { links: offer.links, ..spec.clone() };
            let contest = *standing.contest.get_or_insert_with(|| self.contests.add_destination(now, spec.clone()));
            self.contests.configure_destination(now, contest, spec);
            self.contests.set_offer(now, contest, offer);
            self.subjects.insert(contest, key);
        }

        let winner = standing.contest.and_then(|contest| self.contests.destination(contest).wanted());
        let winner = winner.and_then(|seat| standing.seats[seat.index()]);
        let incumbent = members.iter().find(|member| member.address == before.address).copied();
        standing.chosen = Chosen { member: winner.or(incumbent).unwrap_or(first), has_won: winner.is_some() };
        let decision = standing.decision.take().map(|decision| *decision).filter(|_| incumbent.is_some());
        let to = standing.chosen.member;
        (to.address != before.address).then_some(MemberChange {
            destination: key.0,
            link: key.1,
            from: before,
            to,
            decision,
        })
    }

    fn remove(&mut self, now: Time, key: Key) {
        if let Some(contest) = self.standings.remove(&key).and_then(|standing| standing.contest) {
            self.contests.remove_destination(now, contest);
            self.subjects.remove(&contest);
        }
    }

    pub fn forget(&mut self, now: Time, id: DestinationId) {
        for link in self.links(id).iter() {
            self.remove(now, (id, link));
        }
    }

    /// A destination whose contest has come to a decision, and which therefore needs an [`Self::update`].
    pub fn next_decided(&mut self) -> Option<DestinationId> {
        while let Some(decision) = self.contests.next_move() {
            let Some(key) = self.subjects.get(&decision.destination) else { continue };
            self.standings.get_mut(key)?.decision = Some(Box::new(decision));
            return Some(key.0);
        }
        None
    }

    /// A contest's next probe, in terms of the real destination and link, and the member that it goes by.
    pub fn next_probe(&mut self, now: Time) -> Option<(Probe, IpAddr)> {
        let probe = self.contests.next_probe(now)?;
        let key = self.subjects.get(&probe.destination)?;
        let member = self.standings.get(key)?.seats[probe.link.index()]?;
        Some((Probe { destination: key.0, link: key.1, ..probe }, member.address))
    }
}
