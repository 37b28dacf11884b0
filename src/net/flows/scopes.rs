//! The sampling rates that option records announce, and which of them applies to a flow record.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::record::{Element, Record};
use super::sampling::{self, Rate};
use super::{Counters, MAX_RATES};

/// What both option records and flow records can name, the narrowest first.
const NAMED: [Element; 8] = [
    Element::Sampler,
    Element::SelectionSequence,
    Element::InputInterface,
    Element::OutputInterface,
    Element::ObservationPoint,
    Element::Port,
    Element::LineCard,
    Element::MeteringProcess,
];
/// Of flowDirection.
const EGRESS: u64 = 1;

/// What an announced rate is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Named(Element, u64),
    Template(u64),
    Domain(u64),
    /// The stream that announced it.
    Stream,
    /// All that the exporter sends.
    System,
}

#[derive(Clone, Copy)]
struct Announced {
    rate: Rate,
    /// It follows from statistics, and gives way to one that is stated.
    is_attained: bool,
}

/// What one stream's option records have said.
#[derive(Default)]
pub struct Rates {
    scoped: BTreeMap<Scope, Announced>,
    /// The samplers that each selection sequence applies in turn (RFC 5476, section 6.5.1).
    sequences: BTreeMap<u64, SmallVec<[u64; 3]>>,
    latest: Option<Rate>,
    /// The rates that have been stated are not all the same.
    is_mixed: bool,
}

/// Where a flow record came from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub template: u16,
    pub domain: u32,
}

#[derive(Clone, Copy)]
pub enum Found {
    Rate(Rate),
    /// The exporter samples, but has not said how for this record.
    Guess(Option<Rate>),
    Nothing,
}

impl Rates {
    pub fn learn(&mut self, option: &Record<'_>, is_for_system: bool, counters: &mut Counters) {
        if let Some(sequence) = option.number(Element::SelectionSequence) {
            self.learn_sequence(sequence, option, counters);
        }
        let stated = sampling::stated(option);
        let firm = stated.or(sampling::is_filter(option).then_some(Rate::UNSAMPLED));
        let Some(rate) = firm.or_else(|| sampling::attained(option)) else { return };
        if !rate.is_plausible() {
            counters.implausible_sampling += 1;
            return;
        }
        for scope in scopes_of(option, is_for_system) {
            if firm.is_some() || self.stated(scope).is_none() {
                self.announce(scope, Announced { rate, is_attained: firm.is_none() }, counters);
            }
        }
        if stated.is_some() {
            self.latest = stated;
            self.is_mixed = self.scoped.values().any(|other| !other.is_attained && other.rate != rate);
        }
    }

    fn announce(&mut self, scope: Scope, announced: Announced, counters: &mut Counters) {
        let is_general = matches!(scope, Scope::Stream | Scope::System);
        if self.scoped.len() < MAX_RATES || is_general || self.scoped.contains_key(&scope) {
            self.scoped.insert(scope, announced);
        } else {
            counters.over_limit += 1;
        }
    }

    fn learn_sequence(&mut self, sequence: u64, option: &Record<'_>, counters: &mut Counters) {
        let samplers: SmallVec<_> = Element::SAMPLERS.into_iter().filter_map(|place| option.number(place)).collect();
        if samplers.is_empty() {
            return;
        }
        if self.sequences.len() < MAX_RATES || self.sequences.contains_key(&sequence) {
            self.sequences.insert(sequence, samplers);
        } else {
            counters.over_limit += 1;
        }
    }

    fn stated(&self, scope: Scope) -> Option<Rate> {
        self.scoped.get(&scope).filter(|announced| !announced.is_attained).map(|announced| announced.rate)
    }

    /// `related` are the rates of the exporter's streams that may speak for this one. Some routers
    /// describe their samplers in one domain, and use them in those of the line cards.
    pub fn find(&self, record: &Record<'_>, origin: Origin, related: &[&Self]) -> Found {
        let sampler = record.number(Element::Sampler);
        // Cisco gives unsampled flows the sampler zero.
        let is_sampled = sampler.is_some_and(|sampler| sampler != 0);
        if self.scoped.is_empty() && related.is_empty() {
            return if is_sampled { Found::Guess(None) } else { Found::Nothing };
        }
        let all = || std::iter::once(self).chain(related.iter().copied());
        let anywhere = |scope| all().find_map(|rates| rates.stated(scope));
        let of_sampler = |sampler| anywhere(Scope::Named(Element::Sampler, sampler));
        let of_sequence = || {
            let sequence = record.number(Element::SelectionSequence)?;
            let samplers = all().find_map(|rates| rates.sequences.get(&sequence))?;
            samplers.iter().try_fold(Rate::UNSAMPLED, |rate, sampler| Some(rate.then(of_sampler(*sampler)?)))
        };
        let found = named_by(record)
            .find_map(anywhere)
            .or_else(of_sequence)
            .or_else(|| self.stated(Scope::Template(origin.template.into())))
            // In v9, the source id stands for the line card.
            .or_else(|| anywhere(Scope::Named(Element::LineCard, origin.domain.into())))
            .or_else(|| anywhere(Scope::Domain(origin.domain.into())))
            .or_else(|| self.stated(Scope::Stream))
            .or_else(|| self.stated(Scope::System));
        if let Some(rate) = found {
            return Found::Rate(rate);
        }
        // Exporters often scope their only rate to something that their records do not name.
        let attained = || named_by(record).find_map(|scope| Some(self.scoped.get(&scope)?.rate));
        match self.latest.or_else(|| anywhere(Scope::System)).or_else(attained) {
            Some(rate) if self.is_mixed => Found::Guess(Some(rate)),
            Some(rate) => Found::Rate(rate),
            None if is_sampled => Found::Guess(None),
            None => Found::Nothing,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.scoped.is_empty() && self.sequences.is_empty()
    }
}

/// An option may name both a sampler and where it works, and flow records only one of them.
fn scopes_of(option: &Record<'_>, is_for_system: bool) -> SmallVec<[Scope; 2]> {
    let named = NAMED.into_iter().filter_map(|element| Some(Scope::Named(element, option.number(element)?)));
    let mut scopes: SmallVec<_> = named.chain(option.number(Element::Template).map(Scope::Template)).collect();
    if scopes.is_empty() {
        let widest = if is_for_system { Scope::System } else { Scope::Stream };
        scopes.push(option.number(Element::Domain).map_or(widest, Scope::Domain));
    }
    scopes
}

/// The scopes that a flow record falls into by its own fields, the narrowest first.
fn named_by(record: &Record<'_>) -> impl Iterator<Item = Scope> {
    let is_egress = record.number(Element::Direction) == Some(EGRESS);
    NAMED.into_iter().filter_map(move |element| {
        // v9 has one scope for an interface, which is that at which the flow was sampled.
        let field = if is_egress && element == Element::InputInterface { Element::OutputInterface } else { element };
        Some(Scope::Named(element, record.number(field)?))
    })
}
