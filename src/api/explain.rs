//! `routepilot explain`: why a destination is on its link, and what would move it.

use std::fmt;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::status;
use crate::base::table::{Table, or_dash};
use crate::base::units::{LinkId, Millis, Price, Share, Time};
use crate::config::{Mode, Switch};
use crate::engine::control::{Delay, Eligibility};
use crate::engine::{DestinationView, View};

#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    #[serde(flatten)]
    destination: status::Destination,
    #[serde(flatten)]
    reasoning: Reasoning,
    /// One for each of its classes.
    #[serde(default)]
    by_class: Vec<Reasoning>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Reasoning {
    switch: String,
    /// The rule that put the traffic where it is.
    decided_by: String,
    why: String,
    verdicts: Vec<Verdict>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Verdict {
    link: String,
    verdict: String,
    /// What would have to change for traffic to move there.
    detail: String,
}

fn span(span: Duration) -> String {
    humantime::format_duration(Duration::from_secs(span.as_secs_f64().ceil() as u64)).to_string()
}

/// `marking` is why the kernel steers no class.
pub fn of(view: View<'_>, prefix: IpNet, now: Time, marking: Option<&str>) -> anyhow::Result<Explanation> {
    let destination = view.covering(prefix).with_context(|| {
        format!("{prefix} is in no destination, so BGP alone chooses its link; `routepilot routes` shows its paths")
    })?;
    Ok(Explanation {
        destination: status::Destination::of(destination, now, marking),
        reasoning: reasoning(destination, now),
        by_class: destination.classes().map(|class| reasoning(class, now)).collect(),
    })
}

fn reasoning(destination: DestinationView<'_>, now: Time) -> Reasoning {
    let config = destination.config();
    let name = |link: Option<LinkId>| link.map_or("BGP's choice", |link| config.link_name(link));
    let (decided_by, why) = match (destination.obstacle(), destination.last_move()) {
        (Some(obstacle), _) if destination.steered_to().is_none() => {
            (obstacle.code(), format!("it cannot be steered: {obstacle}"))
        }
        (_, Some(moved)) => {
            let [from, to] = [moved.from, moved.to].map(name);
            let verb = if config.mode == Mode::Observe { "it would have moved" } else { "it moved" };
            let why = format!("{verb} from {from} to {to} {} ago: {}", span(now - moved.at), moved.explain(from, to));
            (moved.reason.code(), why)
        }
        _ => ("bgp", "BGP chose the link, and no rule has called for a move".to_owned()),
    };
    Reasoning {
        switch: destination.measured().policy().switch.to_string(),
        decided_by: decided_by.to_owned(),
        why,
        verdicts: destination.links().iter().map(|link| verdict(destination, link, now)).collect(),
    }
}

fn verdict(destination: DestinationView<'_>, link: LinkId, now: Time) -> Verdict {
    let policy = destination.measured().policy();
    let eligibility = destination.eligibility(now, link);
    let (verdict, detail) = match eligibility {
        Eligibility::NoRoute if let Some(hold) = destination.hold(link) => {
            let outcome = hold.failure.outcome();
            ("held-down", format!("its last move was {outcome}; it is tried again in {}", span(hold.until - now)))
        }
        Eligibility::NoRoute if let Some(mark) = destination.unusable(link) => ("unusable", mark.to_string()),
        Eligibility::Active if policy.switch == Switch::ChooseBest => {
            ("chosen", "it stays unless it dies or another is clearly better".to_owned())
        }
        Eligibility::Active => {
            let jitter = policy.max_jitter.map(|bound| format!(", {} jitter", Millis::from(bound))).unwrap_or_default();
            let one_way =
                policy.max_one_way_delay.map(|bound| format!(", {} one way", Millis::from(bound))).unwrap_or_default();
            (
                "chosen",
                format!(
                    "its bounds are {} RTT{one_way}, {} loss{jitter}",
                    Millis::from(policy.max_rtt),
                    policy.max_loss
                ),
            )
        }
        Eligibility::NoRoute => ("not-offered", "the link must offer a route that can be steered to".to_owned()),
        Eligibility::Down => {
            ("down", format!("it must answer again, and stay up for at least {}", span(policy.recovery_time)))
        }
        Eligibility::PinnedElsewhere => {
            ("pinned-elsewhere", "`routepilot unpin`, or the pinned path must die".to_owned())
        }
        Eligibility::Drained => ("drained", "`routepilot undrain`, or every other path must die".to_owned()),
        Eligibility::BackupOnly => ("backup-only", "every other path must die".to_owned()),
        Eligibility::Probation { until } => {
            ("probation", format!("it failed lately, and must stay up for another {}", span(until - now)))
        }
        Eligibility::NoReturn => {
            ("no-return", format!("traffic left it less than {} ago", span(policy.no_return_time)))
        }
        Eligibility::Shunned => {
            ("shunned", "traffic left it for what it lost; a trial must show that this has ended".to_owned())
        }
        Eligibility::NoRoom { utilization } => {
            ("no-room", format!("it would be {utilization} full; its load must fall"))
        }
        Eligibility::Unmeasured => {
            ("unmeasured", format!("it needs {} samples of a target that answers", policy.min_samples))
        }
        Eligibility::Suspect => ("suspect", "its latest probe was lost; it must answer again".to_owned()),
        Eligibility::Infeasible(violation) => ("infeasible", violation.to_string()),
        Eligibility::Incomparable => ("incomparable", "the path in use must be measured first".to_owned()),
        Eligibility::GoodEnough => ("not-needed", "the path in use must break a bound".to_owned()),
        Eligibility::NotClearlyBetter { needed: Some(rtt) } => {
            ("not-clearly-better", format!("its RTT must fall below {rtt}, or the path in use worsen as much"))
        }
        Eligibility::NotClearlyBetter { needed: None } => (
            "not-clearly-better",
            "no RTT would do: its other figures must improve, or the path in use worsen".to_owned(),
        ),
        Eligibility::Accumulating(progress) => {
            ("accumulating", format!("its sum stands at {progress} of the threshold"))
        }
        Eligibility::Delayed(Delay::Hold { until }) => {
            ("held", format!("it is better, and the hold time ends in {}", span(until - now)))
        }
        Eligibility::Delayed(Delay::Contention { until }) => {
            ("contending", format!("it is better, and is checked again in {}", span(until - now)))
        }
        Eligibility::Delayed(Delay::Penalty { moves }) => {
            ("damped", format!("it is better, but the penalty of {moves:.1} must decay below {}", policy.penalty_limit))
        }
        Eligibility::OwnLoad { until } => {
            let why = "the delay followed the last move, so the site's own load causes it";
            ("own-load", format!("{why}; traffic stays while it lasts, for at most {}", span(until - now)))
        }
        Eligibility::AwaitingRelief { until } => {
            let why = "it is better, but the active link's load has surged";
            ("awaiting-relief", format!("{why}; the balancer has {} to relieve it", span(until - now)))
        }
        Eligibility::Outranked => {
            ("pending", "it is better; traffic moves once every other path has been measured".to_owned())
        }
    };
    Verdict { link: destination.config().link_name(link).to_owned(), verdict: verdict.to_owned(), detail }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reasoning.write(f, &self.destination)?;
        for (reasoning, class) in self.by_class.iter().zip(&self.destination.classes) {
            write!(f, "\nClass {} of ", class.name.as_deref().unwrap_or_default())?;
            reasoning.write(f, class)?;
        }
        Ok(())
    }
}

impl Reasoning {
    fn write(&self, f: &mut fmt::Formatter<'_>, destination: &status::Destination) -> fmt::Result {
        let how = if destination.steered { "steered" } else { "not steered" };
        writeln!(
            f,
            "{} leaves by {} ({how}): {}.",
            destination.prefix,
            destination.active.as_deref().unwrap_or("BGP's choice"),
            self.why
        )?;
        if let Some(link) = &destination.returns_by {
            writeln!(f, "Its traffic returns by {link}.")?;
        }
        for path in &destination.paths {
            if let Some(hold) = &path.held_down {
                writeln!(f, "The move to {} was {}: {}.", path.link, hold.outcome(), hold.detail)?;
            }
        }
        let measured = destination.target.zip(destination.method.as_ref());
        let measured = measured.map_or("no target has answered".to_owned(), |(target, method)| {
            format!("measured on {target} by {method}")
        });
        writeln!(f, "Policy {} ({}); {measured}.\n", destination.policy, self.switch)?;
        let mut table = Table::new(&["LINK", "STATE", "RTT", "LOSS", "JITTER", "VERDICT", "FOR A MOVE"]);
        for (path, verdict) in destination.paths.iter().zip(&self.verdicts) {
            let [rtt, jitter] = [path.rtt_ms, path.jitter_ms].map(|ms| or_dash(ms.map(Millis)));
            let price = path.price.map(|price| format!(" (price {})", Price(price))).unwrap_or_default();
            let detail = format!("{}{price}", verdict.detail);
            table.row(&[&path.link, &path.state, &rtt, &Share(path.loss), &jitter, &verdict.verdict, &detail]);
        }
        write!(f, "{table}")?;
        for path in &destination.paths {
            write_members(f, path)?;
        }
        write_traffic(f, destination)
    }
}

fn write_traffic(f: &mut fmt::Formatter<'_>, destination: &status::Destination) -> fmt::Result {
    let mut table = Table::new(&["TRAFFIC BY", "HOSTS", "RTT", "SENT AGAIN", "UNANSWERED"]);
    for path in &destination.paths {
        let Some(traffic) = path.traffic else { continue };
        let rtt = or_dash(traffic.rtt_ms.map(Millis));
        table.row(&[&path.link, &traffic.hosts, &rtt, &Share(traffic.resent), &Share(traffic.unanswered)]);
    }
    if destination.paths.iter().any(|path| path.traffic.is_some()) {
        write!(f, "\n{table}")?;
    }
    if destination.probed_less {
        writeln!(f, "Its traffic is busy and healthy, so it gets fewer probes.")?;
    }
    if let Some(trial) = &destination.trial {
        writeln!(f, "{trial}.")?;
    }
    if let Some(problem) = &destination.trial_problem {
        writeln!(f, "It can have no trial: {problem}.")?;
    }
    Ok(())
}

fn write_members(f: &mut fmt::Formatter<'_>, path: &status::Path) -> fmt::Result {
    let Some(member) = path.member else { return Ok(()) };
    writeln!(f, "\nThe path by {} is that of member {member}.", path.link)?;
    if path.contenders.len() < 2 {
        return Ok(());
    }
    let mut table = Table::new(&["MEMBER", "STATE", "RTT", "LOSS"]);
    for contender in &path.contenders {
        table.row(&[
            &contender.member,
            &contender.state,
            &or_dash(contender.rtt_ms.map(Millis)),
            &Share(contender.loss),
        ]);
    }
    write!(f, "{table}")
}
