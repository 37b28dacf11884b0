//! What a destination's own TCP traffic shows, and its trials.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::api::rounded;
use crate::base::units::{Millis, Share, Time};
use crate::engine::DestinationView;
use crate::engine::control::TrafficFigures;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    /// The far hosts that the figures are drawn from.
    pub hosts: u32,
    pub rtt_ms: Option<f64>,
    /// The share of the data that was sent again.
    pub resent: f64,
    /// The share of the attempts to connect that got no answer.
    pub unanswered: f64,
}

/// The one that runs, or else the last.
#[derive(Debug, Serialize, Deserialize)]
pub struct Trial {
    pub link: String,
    /// The link that it is compared with.
    pub against: String,
    pub question: String,
    /// Null while it runs.
    pub outcome: Option<String>,
    /// Since it began, or since it ended.
    pub seconds: u64,
    pub on_link: Traffic,
    pub on_other: Traffic,
}

impl From<TrafficFigures> for Traffic {
    fn from(figures: TrafficFigures) -> Self {
        Self {
            hosts: figures.hosts,
            rtt_ms: figures.rtt.map(|rtt| rounded(rtt.0)),
            resent: rounded(figures.resent.0),
            unanswered: rounded(figures.unanswered.0),
        }
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { hosts, rtt_ms, resent, unanswered } = *self;
        TrafficFigures { hosts, rtt: rtt_ms.map(Millis), resent: Share(resent), unanswered: Share(unanswered) }.fmt(f)
    }
}

impl Trial {
    pub fn of(destination: DestinationView<'_>, now: Time) -> Option<Self> {
        let running = destination.trial().map(|trial| trial.conclusion(trial.began, trial.interim()));
        let trial = running.or(destination.last_trial().copied())?;
        let name = |link| destination.config().link_name(link).to_owned();
        Some(Self {
            link: name(trial.link),
            against: name(trial.home),
            question: trial.question.to_string(),
            outcome: running.is_none().then(|| trial.finding.outcome.to_string()),
            seconds: (now - trial.at).as_secs(),
            on_link: trial.finding.result.tried.into(),
            on_other: trial.finding.result.home.into(),
        })
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { link, against, seconds, on_link, on_other, .. } = self;
        match &self.outcome {
            None => write!(f, "A trial of {link} has run for {seconds} s")?,
            Some(outcome) => write!(f, "A trial of {link} ended {seconds} s ago as {outcome}")?,
        }
        write!(f, " ({link}: {on_link}; {against}: {on_other})")
    }
}
