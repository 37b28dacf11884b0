//! Watches the providers in one family: routine probes, and an inquiry when a link falls silent.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use tracing::debug;

use super::probes::{Errand, Probes, Sent, Source};
use super::provider::Provider;
use super::verdict::{Direction, Findings, Tally, Verdict};
use super::witnesses::{self, Candidate};
use crate::base::units::{Family, LinkId, LinkSet, Time};
use crate::config::Config;
use crate::engine::control::{Controller, Random};

/// Between routine probes of a link that names targets. It is the first part of a failover's time.
const GAP_WITH_TARGETS: Duration = Duration::from_millis(400);
/// Of any other link, whose destinations show an outage sooner. These only keep its own address proven.
const GAP_WITHOUT: Duration = Duration::from_secs(5);
/// Each gap is this part of the mean, at random.
const GAP_SPREAD: Range<f64> = 0.5..1.5;
/// An inquiry has at least this many rounds, this far apart. So it outlasts the usual blips.
const ROUNDS: u32 = 8;
const ROUND_GAP: Duration = Duration::from_millis(100);
/// A reply this soon after an inquiry begins may be to a probe from before the fault.
const IN_FLIGHT: Duration = Duration::from_millis(300);
/// Before the next inquiry: after one that ended early, after a whole one, and at most while nothing answers.
const PAUSE_AFTER_FALSE_ALARM: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// When no link has been sound for this long, the outages rest on nothing any more (safety rule 7).
const STALE_AFTER: Duration = Duration::from_secs(60);
/// The first loss starts an inquiry by itself. From this many on, they go on being held.
const SILENT_AFTER_LOSSES: u32 = 2;

/// What a watch works with.
pub struct Context<'a> {
    pub now: Time,
    pub family: Family,
    pub config: &'a Config,
    /// An address that stands for the site's traffic.
    pub site_address: Option<IpAddr>,
    pub controller: &'a mut Controller,
    pub probes: &'a mut Probes,
    pub random: &'a mut Random,
}

/// Rounds of probes by every transit link, from its own address and from the site's.
#[derive(Debug)]
struct Inquiry {
    began: Time,
    rounds_left: u32,
    /// Of the next round, or of the verdicts.
    due: Time,
    findings: BTreeMap<LinkId, Findings>,
}

#[derive(Debug, Default)]
pub struct Watch {
    /// The transit links that carry the family and have witnesses.
    pub providers: BTreeMap<LinkId, Provider>,
    /// A provider loses the replies to the site's address, so that every path reads as dead.
    pub loses_sites_replies: bool,
    inquiry: Option<Inquiry>,
    is_alarmed: bool,
    last_inquiry: Time,
    pause: Duration,
    last_sound: Time,
}

/// Whether the destinations are probed from an address that is not the link's.
pub fn is_probed_from_site(config: &Config, link: LinkId, family: Family) -> bool {
    family.pick(&config.probe.source).is_some() && family.pick(&config.links[link.index()].sources).is_none()
}

impl Context<'_> {
    /// Gives the link's next witness a probe, if the cap allows. Tells which witness that is.
    fn send(
        &mut self,
        link: LinkId,
        provider: &Provider,
        turn: usize,
        source: Source,
        errand: Errand,
    ) -> Option<usize> {
        let place = turn % provider.witnesses.len();
        self.controller.reserve_probe(self.now).then(|| {
            self.probes.send(self.now, link, (place, provider.witnesses[place]), source, errand);
            place
        })
    }

    /// When a destination last answered a probe that left by `link` from its own address.
    fn destinations_own_reply(&self, link: LinkId) -> Option<Time> {
        let last_reply = self.controller.activity(link, self.family).last_reply;
        last_reply.filter(|_| !is_probed_from_site(self.config, link, self.family))
    }
}

impl Watch {
    pub fn set_witnesses(&mut self, family: Family, config: &Config, candidates: &[Candidate]) {
        let transit = config.live_links().filter(|(_, link)| link.carries(family) && !link.is_exchange());
        let judged = transit.map(|(id, _)| (id, witnesses::of_link(id, family, config, candidates)));
        let mut judged: Vec<_> = judged.filter(|(_, witnesses)| !witnesses.is_empty()).collect();
        // With nothing to compare a link with, no verdict is possible.
        if judged.len() < 2 {
            judged.clear();
            *self = Self::default();
        }
        self.providers.retain(|link, _| judged.iter().any(|(other, _)| other == link));
        for (link, witnesses) in judged {
            self.providers.entry(link).or_default().set_witnesses(witnesses);
        }
    }

    pub fn advance(&mut self, cx: &mut Context<'_>) {
        if self.inquiry.is_none() && self.calls_for_inquiry(cx) {
            self.begin_inquiry(cx);
        }
        match self.inquiry.take() {
            None => self.send_routine_probes(cx),
            Some(inquiry) if self.is_false_alarm(&inquiry) => {
                self.last_inquiry = cx.now;
                self.pause = PAUSE_AFTER_FALSE_ALARM;
            }
            Some(inquiry) if cx.now < inquiry.due => self.inquiry = Some(inquiry),
            Some(inquiry) if inquiry.rounds_left > 0 => self.inquiry = Some(self.send_round(inquiry, cx)),
            Some(inquiry) => self.conclude(inquiry, cx),
        }
    }

    /// Destinations that fall silent wake the driver by themselves.
    pub fn deadline(&self) -> Option<Time> {
        if let Some(inquiry) = &self.inquiry {
            return Some(inquiry.due);
        }
        let next_inquiry = self.has_outage().then(|| self.last_inquiry + self.pause);
        self.providers.values().map(|provider| provider.next_routine_probe).chain(next_inquiry).min()
    }

    fn has_outage(&self) -> bool {
        self.providers.values().any(|provider| provider.outage.is_some())
    }

    fn send_routine_probes(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        for (link, provider) in self.providers.iter_mut().filter(|(_, provider)| provider.next_routine_probe <= now) {
            let has_targets = cx.family.pick(&cx.config.links[link.index()].targets).is_some();
            let mean_gap = if has_targets && provider.outage.is_none() { GAP_WITH_TARGETS } else { GAP_WITHOUT };
            provider.next_routine_probe = now + mean_gap.mul_f64(cx.random.random_range(GAP_SPREAD));
            let destinations_tell = cx.destinations_own_reply(*link).is_some_and(|at| now - at < GAP_WITHOUT);
            if cx.controller.carrier().contains(*link) && (has_targets || !destinations_tell) {
                provider.turn = provider.turn.wrapping_add(1);
                cx.send(*link, provider, provider.turn, Source::Link, Errand::Routine { timeout: provider.timeout() });
            }
        }
    }

    pub fn on_routine_loss(&mut self, link: LinkId, witness: usize) {
        let Some(provider) = self.providers.get_mut(&link) else { return };
        provider.losses_in_a_row = provider.losses_in_a_row.saturating_add(1);
        // A host that stays down raises the alarm only once.
        let is_news = !std::mem::replace(&mut provider.is_missing[witness], true);
        self.is_alarmed |= is_news && self.inquiry.is_none() && provider.outage.is_none();
    }

    fn calls_for_inquiry(&self, cx: &Context<'_>) -> bool {
        let activity = |link: &LinkId| cx.controller.activity(*link, cx.family);
        // A long pause is for a site that is cut off, and that may have ended.
        let has_news = self.providers.keys().any(|link| activity(link).last_reply > Some(self.last_inquiry));
        let pause = if has_news { self.pause.min(PAUSE) } else { self.pause };
        let is_silent = |(link, provider): (&LinkId, &Provider)| {
            let is_judged_by_own = provider.own_reply.is_some() || !is_probed_from_site(cx.config, *link, cx.family);
            let has_lost_own = is_judged_by_own && provider.losses_in_a_row >= SILENT_AFTER_LOSSES;
            cx.controller.carrier().contains(*link) && (has_lost_own || activity(link).is_silent())
        };
        let has_question = self.has_outage() || self.providers.iter().any(is_silent);
        self.is_alarmed || has_question && cx.now >= self.last_inquiry + pause
    }

    fn begin_inquiry(&mut self, cx: &Context<'_>) {
        let links = self.providers.keys().copied().filter(|link| cx.controller.carrier().contains(*link));
        let longest_blip =
            links.clone().map(|link| cx.controller.blip_patience(cx.now, link)).max().unwrap_or_default();
        let rounds_left = ROUNDS.max(longest_blip.div_duration_f64(ROUND_GAP) as u32 + 1);
        let findings = links.map(|link| (link, Findings::default())).collect();
        debug!("probing every provider in {} from its link's address and from the site's", cx.family);
        self.is_alarmed = false;
        self.inquiry = Some(Inquiry { began: cx.now, rounds_left, due: cx.now, findings });
    }

    /// Every link has been answered from its own address, or from the site's where its own never was.
    fn is_false_alarm(&self, inquiry: &Inquiry) -> bool {
        let is_alive = |(link, findings): (&LinkId, &Findings)| {
            let lacks_own = self.providers.get(link).is_none_or(|provider| provider.own_reply.is_none());
            findings.own.has_reply() || lacks_own && findings.site.has_reply()
        };
        !self.has_outage() && inquiry.findings.iter().all(is_alive)
    }

    fn send_round(&self, mut inquiry: Inquiry, cx: &mut Context<'_>) -> Inquiry {
        let mut ways = Vec::new();
        for link in inquiry.findings.keys() {
            // A link with a source of its own may be one that the router picks by that source.
            let has_source = cx.family.pick(&cx.config.links[link.index()].sources).is_some();
            let site = cx.site_address.filter(|_| !has_source).map(Source::Site);
            ways.extend([Source::Link].into_iter().chain(site).map(|source| (*link, source)));
        }
        // In any fixed order, a target that limits its rate would favour one link.
        ways.shuffle(cx.random);
        let mut timeout = Duration::ZERO;
        for (link, source) in ways {
            let Some((provider, findings)) = self.providers.get(&link).zip(inquiry.findings.get_mut(&link)) else {
                continue;
            };
            timeout = timeout.max(provider.timeout());
            let errand = Errand::Inquiry { began: inquiry.began };
            if let Some(witness) = cx.send(link, provider, inquiry.rounds_left as usize, source, errand) {
                tally_of(findings, source).sent[witness] += 1;
            }
        }
        inquiry.rounds_left -= 1;
        inquiry.due = cx.now + if inquiry.rounds_left > 0 { ROUND_GAP } else { timeout };
        inquiry
    }

    fn findings_of(&mut self, link: LinkId, errand: Errand) -> Option<&mut Findings> {
        let inquiry = self.inquiry.as_mut().filter(|inquiry| errand == Errand::Inquiry { began: inquiry.began })?;
        inquiry.findings.get_mut(&link)
    }

    /// A probe that could not be sent is no loss (safety rule 7).
    pub fn on_send_error(&mut self, link: LinkId, witness: usize, source: Source, errand: Errand) {
        if let Some(findings) = self.findings_of(link, errand) {
            tally_of(findings, source).sent[witness] -= 1;
        }
    }

    pub fn on_reply(&mut self, now: Time, probe: &Sent, returned_by: Option<LinkId>) {
        if let Some(findings) = self.findings_of(probe.link, probe.errand) {
            tally_of(findings, probe.source).answered[probe.place] += 1;
        }
        // Nothing else can bring a reply to a link's own address.
        let returned_by = returned_by.or(Some(probe.link).filter(|_| probe.source == Source::Link));
        if let Some(provider) = returned_by.and_then(|link| self.providers.get_mut(&link)) {
            provider.arrival = Some(now);
        }
        let Some(provider) = self.providers.get_mut(&probe.link) else { return };
        provider.note_rtt(probe.place, now - probe.at);
        provider.is_in_doubt = false;
        if probe.source == Source::Link {
            provider.own_reply = Some(now);
            provider.losses_in_a_row = 0;
            provider.is_missing[probe.place] = false;
        } else {
            provider.site_reply = Some(now);
        }
    }

    fn conclude(&mut self, mut inquiry: Inquiry, cx: &Context<'_>) {
        let now = cx.now;
        let is_recent = |times: [Option<Time>; 2]| times.into_iter().flatten().any(|at| at > inquiry.began + IN_FLIGHT);
        for (link, findings) in &mut inquiry.findings {
            let Some(provider) = self.providers.get(link) else { continue };
            let activity = cx.controller.activity(*link, cx.family);
            findings.own_has_worked = provider.own_reply.or(cx.destinations_own_reply(*link)).is_some();
            findings.others_answered = is_recent([activity.last_reply, provider.own_reply]);
            findings.replies_arrived = is_recent([activity.last_arrival, provider.arrival]);
        }
        let mut sound = LinkSet::default();
        for (link, provider) in &mut self.providers {
            let others = inquiry.findings.iter().filter(|(other, _)| *other != link).map(|(_, findings)| findings);
            let verdict = inquiry.findings.get(link).map_or(Verdict::Unclear, |findings| findings.verdict(others));
            provider.on_verdict(now, verdict, cx.config.policies.default_policy().recovery_time);
            sound.set(*link, verdict == Verdict::Sound);
        }
        self.last_inquiry = now;
        self.pause = if sound.is_empty() { (2 * self.pause).clamp(PAUSE, LONGEST_PAUSE) } else { PAUSE };
        self.end_needless_outages(now, sound);

        let mut outages = self.providers.values().filter_map(|provider| provider.outage);
        let fails_inbound = outages.any(|outage| outage.direction != Direction::Outbound);
        let site_is_answered = inquiry.findings.values().any(|findings| findings.site.is_sound());
        self.loses_sites_replies = fails_inbound && !site_is_answered;
    }

    /// A provider that is sound again need not wait while it is the only one, and none waits without evidence.
    fn end_needless_outages(&mut self, now: Time, sound: LinkSet) {
        if !sound.is_empty() {
            self.last_sound = now;
        }
        let is_needed =
            !self.providers.iter().any(|(link, provider)| sound.contains(*link) && provider.outage.is_none());
        for (link, provider) in &mut self.providers {
            if is_needed && sound.contains(*link) || now - self.last_sound > STALE_AFTER {
                provider.end_outage(now);
            }
        }
    }
}

fn tally_of(findings: &mut Findings, source: Source) -> &mut Tally {
    match source {
        Source::Link => &mut findings.own,
        Source::Site(_) => &mut findings.site,
    }
}
