//! Starts and ends trials, acts on their verdicts, and tells the kernel which connections to mark.

use std::time::Duration;

use super::action::{Action, Notice};
use super::control::TrafficAdvice;
use super::passive::observation::REPORT_INTERVAL;
use super::passive::{Finding, MAX_TRIALS, Outcome, Question, Trial, TrialObstacle, Watched};
use super::reconciler::Reconciler;
use super::rules;
use super::state::State;
use super::steering::{self, MARK_RENEWAL, TrialRoute};
use super::view::{DestinationView, View};
use crate::base::units::{DestinationId, LinkId, Millis, Time};
use crate::config::Switch;

/// Probes get this long to find a target that answers, before trials stand in for them.
const PROBING_GRACE: Duration = Duration::from_secs(5);
/// Trials for which no known host is in trouble take at most so many places. A scan can ask for those.
const MAX_ROUTINE_TRIALS: usize = MAX_TRIALS / 2;

#[derive(Debug, Default)]
pub struct Trials {
    /// `None` while the kernel has no marks of trials.
    next_renewal: Option<Time>,
}

impl DestinationView<'_> {
    /// `None` also where trials are not turned on.
    pub fn trial_obstacle(self) -> Option<TrialObstacle> {
        let is_wanted = self.config().passive.as_ref().is_some_and(|passive| passive.trials);
        if is_wanted && self.class().is_none() { rules::trial_obstacle(self) } else { None }
    }
}

impl Trials {
    pub fn deadline(&self, state: &State) -> Option<Time> {
        if state.passive.marks_changed {
            return Some(Time::ZERO);
        }
        let judging = state.passive.trials.values().map(|trial| trial.judge_at).min();
        judging.into_iter().chain(self.next_renewal).min()
    }

    pub fn advance(&mut self, now: Time, state: &mut State, reconciler: &mut Reconciler) {
        // One at a time, as each may have thousands of connections.
        if let Some((id, trial)) = state.passive.trials.iter_mut().find(|(_, trial)| trial.judge_at <= now) {
            trial.judge_at = now + REPORT_INTERVAL;
            judge(now, *id, state, reconciler);
        }
        if state.passive.marks_changed || self.next_renewal.is_some_and(|due| due <= now) {
            drop_unsafe_marks(now, state, reconciler);
            state.passive.marks_changed = false;
            self.next_renewal = (!state.passive.kept.is_empty()).then_some(now + MARK_RENEWAL);
            reconciler.actions.push_back(Action::MarkTrials(routes(state)));
        }
    }
}

/// Lets go of what earlier trials showed once it no longer holds, and starts one if there is a question.
pub fn review(now: Time, id: DestinationId, state: &mut State, reconciler: &mut Reconciler) {
    let destination = View(state).destination(id);
    let wanted = destination.measured().wanted();
    let is_enabled = state.config.makes_trials();
    let Some(watched) = state.passive.get(id) else { return };
    let chosen = watched.inquiry.chosen;
    let is_stale = chosen.is_some_and(|link| !rules::upholds(destination, link, now));
    let Some(watched) = state.passive.get_mut(id) else { return };
    if wanted.is_some() && wanted != chosen {
        watched.inquiry.chosen = None;
    } else if is_stale {
        watched.inquiry.drop_choice();
    }
    if !is_enabled {
        return watched.inquiry.drop_choice();
    }
    // A failover or the operator has brought the traffic back, and it will speak for itself.
    if let Some(link) = wanted {
        watched.inquiry.clear(link);
    }
    let Some(trial) = next_trial(now, View(state).destination(id)) else { return };
    let notice = Notice::TrialStarted { destination: id, question: trial.question, home: trial.home, link: trial.link };
    reconciler.actions.push_back(Action::Report(notice));
    state.passive.start_trial(id, trial);
}

/// Where BGP's attributes leave a tie, the traffic shows which link the router took.
fn home_link(destination: DestinationView<'_>, watched: &Watched) -> Option<LinkId> {
    let trial = destination.trial().map(|trial| trial.home);
    let home = destination.forwarding_link().or(trial).or_else(|| watched.latest_link())?;
    destination.measured().wanted().is_none_or(|wanted| wanted == home).then_some(home)
}

fn next_trial(now: Time, destination: DestinationView<'_>) -> Option<Trial> {
    let passive = &destination.state.passive;
    if passive.trials.len() == MAX_TRIALS || destination.trial().is_some() {
        return None;
    }
    let watched = passive.get(destination.id)?;
    let home = home_link(destination, watched)?;
    let policy = destination.measured().policy();
    let summary = watched.summary(now, home, policy);
    let figures = summary.map(|summary| summary.figures).unwrap_or_default();
    let is_content = policy.switch == Switch::ChooseGood && !figures.breaks_bounds(policy);
    let is_lossy = summary.is_some_and(|summary| summary.is_lossy) && !is_content;
    let is_unprobed = destination.measured().reference().is_none() && now - watched.since >= PROBING_GRACE;
    let has_hosts = summary.is_some_and(|summary| summary.is_broad());
    let is_ignored = !has_hosts && watched.is_ignored(now, home);
    let shunned = watched.inquiry.shunned(now);
    if !is_lossy && passive.trials.len() >= MAX_ROUTINE_TRIALS {
        return None;
    }

    let question_for = |link: LinkId| {
        if shunned.contains(link) {
            has_hosts.then_some(Question::Recovered)
        } else if is_ignored || is_lossy && could_gain(destination, home, link, figures.harm(policy)) {
            Some(Question::Trouble)
        } else {
            (is_unprobed && has_hosts && !is_content).then_some(Question::Unprobed)
        }
    };
    let questions =
        destination.links().iter().filter(|link| *link != home).filter_map(|link| Some((link, question_for(link)?)));
    let due = questions
        .filter(|(link, question)| watched.inquiry.is_due(now, *link, *question, figures.cost(policy), policy));
    let allowed = due.filter(|(link, _)| rules::links_to_try(destination, now).contains(*link));
    let order = |one: LinkId, other: LinkId| {
        let by_cost = destination.cost(one).total_cmp(&destination.cost(other));
        shunned.contains(one).cmp(&shunned.contains(other)).then(by_cost)
    };
    let (link, question) = allowed.min_by(|(one, _), (other, _)| order(*one, *other))?;
    Some(Trial::new(now, question, home, link))
}

/// A link that probes show to be slower by more than the loss is worth need not be tried.
fn could_gain(destination: DestinationView<'_>, home: LinkId, link: LinkId, harm: Millis) -> bool {
    let rtt = |link| destination.path(link).quality?.rtt.finite();
    let favour = destination.state.controller.favour(link, home);
    rtt(link).zip(rtt(home)).is_none_or(|(there, here)| there - here - favour.0 < harm.0)
}

/// Whether the trial could start now as it did then.
fn may_go_on(now: Time, destination: DestinationView<'_>, trial: &Trial) -> bool {
    let home = destination.state.passive.get(destination.id).and_then(|watched| home_link(destination, watched));
    home == Some(trial.home) && rules::links_to_try(destination, now).contains(trial.link)
}

fn judge(now: Time, id: DestinationId, state: &mut State, reconciler: &mut Reconciler) {
    let destination = View(state).destination(id);
    let Some(trial) = destination.trial() else { return };
    if !may_go_on(now, destination, trial) {
        return conclude(now, id, trial.interim(), state, reconciler);
    }
    let policy = destination.measured().policy();
    let known_harm = destination.traffic(now, trial.home).unwrap_or_default().harm(policy);
    let favour = state.controller.favour(trial.link, trial.home);
    let Some(mut finding) = trial.judge(now, policy, favour, known_harm) else { return };
    // Where probes are answered, delay is their business. They would only take such a move back.
    if finding.outcome == Outcome::Better && !finding.loses_less && destination.measured().reference().is_some() {
        finding.outcome = Outcome::Equal;
    }
    conclude(now, id, finding, state, reconciler);
}

fn conclude(now: Time, id: DestinationId, finding: Finding, state: &mut State, reconciler: &mut Reconciler) {
    let Some(trial) = state.passive.end_trial(id, finding.outcome) else { return };
    let Trial { home, link, .. } = trial;
    let conclusion = trial.conclusion(now, finding);
    reconciler.actions.push_back(Action::Report(Notice::TrialEnded(id, Box::new(conclusion))));
    let is_better = finding.outcome == Outcome::Better;
    let destination = View(state).destination(id);
    let in_use = if is_better { Some(finding.result.tried) } else { destination.traffic(now, home) };
    let policy = state.controller.destination(id).policy();
    let Some(watched) = state.passive.get_mut(id) else { return };
    watched.inquiry.conclude(conclusion, in_use.unwrap_or_default().cost(policy), policy);

    let shunned = watched.inquiry.shunned(now);
    let advice = TrafficAdvice { shunned, ..state.controller.destination(id).advice() };
    state.controller.advise(now, id, advice);
    if is_better {
        state.controller.move_for_trial(now, id, link, finding.result);
    }
    if finding.outcome == Outcome::Failing {
        state.passive.release(id, link);
    } else if is_better && finding.loses_less {
        state.passive.release(id, home);
    }
}

/// Ends each trial, and lets go of each path's connections, that the safety rules no longer allow.
fn drop_unsafe_marks(now: Time, state: &mut State, reconciler: &mut Reconciler) {
    for (id, link) in state.passive.kept.clone() {
        let destination = View(state).destination(id);
        let may_keep = rules::may_keep_tried(destination, link, now);
        let ended =
            destination.trial().filter(|trial| trial.link == link && !(may_keep && may_go_on(now, destination, trial)));
        if let Some(finding) = ended.map(Trial::interim) {
            conclude(now, id, finding, state, reconciler);
        }
        if !may_keep {
            state.passive.release(id, link);
        }
    }
}

/// No two of one link overlap.
fn routes(state: &State) -> Vec<TrialRoute> {
    let mut routes = Vec::new();
    for (id, link) in &state.passive.kept {
        let destination = View(state).destination(*id);
        let one_in = destination.trial().filter(|trial| trial.link == *link).map(|trial| trial.question.one_in());
        routes.extend(steering::trial_routes(destination.prefix(), destination.holes().collect(), *link, one_in));
    }
    routes
}
