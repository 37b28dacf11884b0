//! The detector alone, fed by hand.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::SeedableRng;

use super::*;
use crate::base::units::Time;
use crate::config::TargetMethod;
use crate::engine::control::Random;
use crate::engine::control::scheduler::QueuedProbe;
use crate::engine::control::shared::Shared;

const ID: DestinationId = DestinationId(0);
const ACTIVE: LinkId = LinkId(0);
const BEST: LinkId = LinkId(1);
const WORST: LinkId = LinkId(2);
const FAILED_OVER: Verdict = Verdict::FailOver { to: BEST, lost: 5 };

/// One destination, whose links rank in their order. Every outcome is known as soon as its probe is sent.
struct Site {
    detector: FailureDetector,
    paths: Paths,
    targets: Targets,
    policy: Policy,
    shared: Shared,
    active: LinkId,
    now: Time,
}

impl Site {
    fn new(links: usize, hosts: u8) -> Self {
        let addresses: Vec<_> = (0..hosts).map(|host| Ipv4Addr::new(198, 18, 0, host).into()).collect();
        let mut targets = Targets::new(&addresses, &[TargetMethod::Echo]);
        targets.reference = targets.next_to_check(false);
        let mut site = Self {
            detector: FailureDetector::default(),
            paths: Paths::new(Time::ZERO),
            targets,
            policy: Policy::default(),
            shared: Shared::new(1_000, Random::seed_from_u64(1)),
            active: ACTIVE,
            now: Time::ZERO,
        };
        site.paths.set_links(LinkId::all(links).collect());
        for link in LinkId::all(links) {
            site.answer(link);
        }
        site
    }

    fn with_detector<T>(&mut self, f: impl FnOnce(&mut FailureDetector, &ActivePath<'_>, &mut Context<'_>) -> T) -> T {
        let active = ActivePath {
            destination: ID,
            link: self.active,
            paths: &self.paths,
            targets: &self.targets,
            offered: self.paths.links(),
            carrier: self.paths.links(),
            policy: &self.policy,
            now: self.now,
            link_blips: &Blips::default(),
            feared_rtt: None,
            is_under_test: false,
        };
        f(&mut self.detector, &active, &mut self.shared.context(self.now, ID, &self.policy))
    }

    fn probe(&mut self, link: LinkId, purpose: Purpose, answered: bool) {
        self.now = self.now + Duration::from_millis(1);
        self.detector.on_probe_closed(purpose);
        if answered {
            self.paths.record_reply(link, self.now, self.now, &self.policy);
        } else {
            self.paths.record_loss(link, self.now, self.now, purpose == Purpose::Scheduled);
        }
        let observation =
            if link == self.active && !answered { Observation::Loss(purpose) } else { Observation::Other };
        self.with_detector(|detector, active, cx| {
            detector.on_observation(observation, active, || active.alternatives(), cx)
        });
    }

    fn answer(&mut self, link: LinkId) {
        self.probe(link, Purpose::Scheduled, true);
    }

    fn lose(&mut self, link: LinkId) {
        self.probe(link, Purpose::Scheduled, false);
    }

    /// Sends what is left of the burst, and returns all its probes.
    fn send_burst(&mut self) -> Vec<QueuedProbe> {
        while matches!(self.detector.state, State::Bursting(_)) {
            self.with_detector(|detector, active, cx| detector.send_burst_round(active.paths, active.targets, cx));
        }
        std::iter::from_fn(|| self.shared.scheduler.next_queued_probe()).collect()
    }

    /// Only the links that are `answering` do.
    fn run_burst(&mut self, answering: &[LinkId]) {
        for probe in self.send_burst() {
            self.probe(probe.link, probe.purpose, answering.contains(&probe.link));
        }
    }

    fn verdict(&mut self) -> Verdict {
        self.with_detector(|detector, active, _| detector.verdict(active, false, |links| links.iter().next()))
    }
}

#[test]
fn a_black_hole_leads_through_a_burst_to_a_failover() {
    let mut site = Site::new(2, 1);
    assert_eq!(site.detector.state, State::Healthy);
    site.lose(ACTIVE);
    assert!(matches!(site.detector.state, State::Bursting(_)));
    let burst = site.send_burst();
    assert_eq!(burst.iter().map(|probe| probe.link).collect::<Vec<_>>(), [BEST, ACTIVE].repeat(4));
    for probe in burst {
        assert_eq!((site.verdict(), site.detector.state), (Verdict::Alive, State::AwaitingReplies));
        site.probe(probe.link, probe.purpose, probe.link == BEST);
    }
    assert_eq!((site.verdict(), site.detector.state), (FAILED_OVER, State::Down));
    site.active = BEST;
    assert_eq!((site.verdict(), site.detector.state), (Verdict::Alive, State::Healthy));
}

#[test]
fn an_answered_burst_clears_the_suspicion() {
    let mut site = Site::new(2, 1);
    site.lose(ACTIVE);
    site.run_burst(&[ACTIVE, BEST]);
    assert_eq!((site.verdict(), site.detector.state), (Verdict::Alive, State::Healthy));
}

#[test]
fn a_failure_that_every_path_shares_is_unconfirmed_until_one_answers_a_new_burst() {
    let mut site = Site::new(2, 1);
    site.lose(ACTIVE);
    site.run_burst(&[]);
    assert_eq!((site.verdict(), site.detector.state), (Verdict::Wait(Doubt::Unconfirmed), State::Down));
    site.answer(BEST);
    assert_eq!(site.verdict(), Verdict::Wait(Doubt::Unconfirmed));
    site.run_burst(&[BEST]);
    assert_eq!(site.verdict(), Verdict::FailOver { to: BEST, lost: 9 });
}

#[test]
fn the_verdict_waits_for_the_checks_of_another_target() {
    let mut site = Site::new(2, 2);
    site.lose(ACTIVE);
    let (of_reference, checks): (Vec<_>, Vec<_>) =
        site.send_burst().into_iter().partition(|probe| probe.purpose == Purpose::Burst);
    for probe in of_reference {
        site.probe(probe.link, probe.purpose, probe.link == BEST);
    }
    assert_eq!(checks.len(), 2);
    for check in checks {
        assert_eq!(site.verdict(), Verdict::Wait(Doubt::TargetMayBeAtFault));
        site.detector.on_probe_closed(check.purpose);
    }
    assert_eq!(site.verdict(), FAILED_OVER);
}

#[test]
fn a_better_path_has_until_the_end_of_the_burst_to_confirm() {
    let mut site = Site::new(3, 1);
    site.lose(ACTIVE);
    let (slow, prompt): (Vec<_>, Vec<_>) = site.send_burst().into_iter().partition(|probe| probe.link == BEST);
    for probe in prompt {
        site.probe(probe.link, probe.purpose, probe.link == WORST);
    }
    for probe in slow {
        assert_eq!(site.verdict(), Verdict::Wait(Doubt::BetterPathMayConfirm));
        site.detector.on_probe_closed(probe.purpose);
    }
    assert_eq!(site.verdict(), Verdict::FailOver { to: WORST, lost: 5 });
}

#[test]
fn bursts_that_prove_nothing_stop_until_a_scheduled_probe_is_lost() {
    let mut site = Site::new(2, 1);
    site.lose(ACTIVE);
    for _ in 0..MAX_CHAINED_BURSTS {
        assert!(matches!(site.detector.state, State::Bursting(_)));
        for probe in site.send_burst() {
            site.detector.on_probe_closed(probe.purpose);
        }
        site.answer(BEST);
    }
    assert_eq!(site.detector.state, State::Suspect);
    site.lose(ACTIVE);
    assert!(matches!(site.detector.state, State::Bursting(_)));
}

#[test]
fn a_check_of_a_path_that_has_lost_nothing_takes_one_more_round() {
    let mut site = Site::new(2, 1);
    site.with_detector(|detector, active, cx| detector.maybe_start_burst(active, || active.alternatives(), cx));
    site.run_burst(&[BEST]);
    assert_eq!(site.verdict(), FAILED_OVER);
}

#[test]
fn beside_a_rate_limited_path_there_is_no_burst_and_failure_takes_a_longer_silence() {
    let mut site = Site::new(2, 1);
    for _ in 0..32 {
        site.lose(BEST);
        site.answer(BEST);
    }
    // A path that loses half of its probes must answer 17 during the silence.
    for _ in 0..17 {
        assert!(!matches!(site.verdict(), Verdict::FailOver { .. }));
        site.lose(ACTIVE);
        site.lose(BEST);
        site.answer(BEST);
    }
    assert!(!site.shared.scheduler.has_queued_probes());
    assert_eq!(site.verdict(), Verdict::FailOver { to: BEST, lost: 17 });
}

#[test]
fn probation_doubles_with_each_relapse_up_to_sixteen_times_and_then_starts_over() {
    let policy = Policy::default();
    let mut probation = Probation::default();
    for times in [1, 2, 4, 8, 16, 16] {
        let now = probation.until();
        probation.start_after_outage(now, &policy);
        assert_eq!(probation.until() - now, policy.recovery_time * times);
    }
    let later = probation.until() + policy.recovery_time * 10;
    probation.start_after_outage(later, &policy);
    assert_eq!(probation.until() - later, policy.recovery_time);
}

#[test]
fn a_link_is_checked_when_one_destination_in_a_hundred_fails_within_two_seconds() {
    let mut watch = LinkOutageWatch::default();
    let checks = [0, 1_500, 3_000, 3_100, 3_200, 3_300, 3_400]
        .map(|millis| watch.record_failover(Time::ZERO + Duration::from_millis(millis), 300));
    assert_eq!(checks, [false, false, false, true, false, false, false]);
}

#[test]
fn blips_are_remembered_for_half_an_hour_and_one_says_nothing_of_a_large_site() {
    let after = |minutes: u64| Time::ZERO + Duration::from_secs(60 * minutes);
    let length = Duration::from_millis(200);
    let mut small_site = Blips::default();
    small_site.record(Time::ZERO, length, 10);
    assert_eq!([29, 31].map(|minutes| small_site.patience(after(minutes)).as_millis()), [500, 0]);

    let mut large_site = Blips::default();
    for _ in 0..11 {
        large_site.record(Time::ZERO, length, 1_000);
    }
    large_site.record(Time::ZERO, LONGEST_BLIP, 1_000);
    assert_eq!(large_site.patience(Time::ZERO).as_millis(), 500);
}
