//! What happens at one moment, in names that outlast a reload.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::api::status;
use crate::base::units::{Family, LinkId};
use crate::engine::control::PathFault;
use crate::engine::health::OutageNews;
use crate::engine::inbound::{InboundNotice, Step};
use crate::engine::steering::Obstacle;
use crate::engine::verify::Failure;
use crate::engine::{Notice, View};

#[derive(Clone, Debug)]
pub enum Event {
    /// A link of `None` is BGP's choice. With a `cap`, the move has yet to take effect.
    Move {
        prefix: IpNet,
        /// Only this class of its traffic moves.
        class: Option<String>,
        from: Option<String>,
        to: Option<String>,
        reason: &'static str,
        why: String,
        cap: Option<Obstacle>,
        /// Not of a class, which only follows its prefix into an incident.
        fault: Option<PathFault>,
    },
    /// A move failed its check.
    Undone {
        prefix: IpNet,
        class: Option<String>,
        link: String,
        failure: Failure,
    },
    Link {
        link: String,
        up: bool,
    },
    /// A provider's outage has begun or changed. Without `outage`, it has ended.
    Provider {
        link: String,
        family: Family,
        outage: Option<status::Outage>,
    },
    /// Of inbound steering, or of a drain in both directions.
    Inbound {
        kind: &'static str,
        fields: Vec<(&'static str, String)>,
    },
    Session {
        router: IpAddr,
        up: bool,
    },
    Obstacle {
        prefix: IpNet,
        obstacle: Option<Obstacle>,
    },
}

impl Event {
    /// `None` for a notice that changes nothing, and is only logged.
    pub fn of(view: View<'_>, notice: &Notice) -> Option<Self> {
        let name = |link: LinkId| view.config().link_name(link).to_owned();
        let prefix = |id| view.destination(id).prefix();
        let class = |id| view.destination(id).class_name().map(str::to_owned);
        let event = match *notice {
            Notice::Moved(ref moved, cap) => {
                let [from, to] = [moved.from, moved.to].map(|link| link.map(name));
                let why =
                    moved.explain(from.as_deref().unwrap_or("BGP's choice"), to.as_deref().unwrap_or("BGP's choice"));
                let id = moved.destination;
                let reason = moved.reason.code();
                let fault = moved.fault().filter(|_| class(id).is_none());
                Self::Move { prefix: prefix(id), class: class(id), from, to, reason, why, cap, fault }
            }
            Notice::Inbound(ref news) => Self::inbound(view, news),
            Notice::MemberChanged(_) => return None,
            Notice::Undone { destination: id, link, failure, .. } => {
                Self::Undone { prefix: prefix(id), class: class(id), link: name(link), failure }
            }
            Notice::Obstructed(id, obstacle) => Self::Obstacle { prefix: prefix(id), obstacle },
            Notice::Outage(OutageNews { link, family, .. }) => {
                Self::Provider { link: name(link), family, outage: status::Outage::of(view, link, family, None) }
            }
            Notice::OwnLoad(_) | Notice::Incident(_) => return None,
            Notice::TrialStarted { .. } | Notice::TrialEnded(..) => return None,
        };
        Some(event)
    }

    fn inbound(view: View<'_>, notice: &InboundNotice) -> Self {
        let (kind, change, obstacle) = match *notice {
            InboundNotice::Changed(change) => ("inbound-change", Some(change), None),
            InboundNotice::Held(change, obstacle) => ("inbound-held", Some(change), Some(obstacle)),
            InboundNotice::Measured { change, .. } => ("inbound-effect", Some(change), None),
            InboundNotice::Emptied(_) => ("drain-empty", None, None),
            InboundNotice::Remains { .. } => ("drain-incomplete", None, None),
        };
        let config = view.config();
        let mut fields =
            vec![("link", config.link_name(notice.link()).to_owned()), ("message", notice.describe(config))];
        if let Some(change) = change {
            let reason = change.reason.code().to_owned();
            fields.extend([
                ("prefix", change.prefix.to_string()),
                ("step", Step::code(change.step)),
                ("reason", reason),
            ]);
        }
        fields.extend(obstacle.map(|obstacle| ("obstacle", obstacle.code().to_owned())));
        Self::Inbound { kind, fields }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Move { class: None, .. } => "move",
            Self::Move { .. } => "class-move",
            Self::Undone { .. } => "move-undone",
            Self::Link { up: true, .. } => "link-up",
            Self::Link { up: false, .. } => "link-down",
            Self::Provider { outage: Some(_), .. } => "provider-down",
            Self::Provider { .. } => "provider-up",
            Self::Inbound { kind, .. } => kind,
            Self::Session { up: true, .. } => "session-up",
            Self::Session { up: false, .. } => "session-down",
            Self::Obstacle { obstacle: None, .. } => "steerable",
            Self::Obstacle { .. } => "unsteerable",
        }
    }

    /// The facts by name, alike for the command and the page.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let mut fields = vec![("event", self.kind().to_owned())];
        match self {
            Self::Move { prefix, class, from, to, reason, why, cap, .. } => {
                fields.extend([
                    ("prefix", prefix.to_string()),
                    ("from", from.clone().unwrap_or_default()),
                    ("to", to.clone().unwrap_or_default()),
                    ("reason", (*reason).to_owned()),
                    ("message", why.clone()),
                ]);
                fields.extend(class.clone().map(|class| ("class", class)));
                fields.extend(cap.map(|cap| ("obstacle", cap.code().to_owned())));
            }
            Self::Undone { prefix, class, link, failure } => {
                fields.extend([
                    ("prefix", prefix.to_string()),
                    ("link", link.clone()),
                    ("reason", failure.code().to_owned()),
                    ("message", failure.to_string()),
                ]);
                fields.extend(class.clone().map(|class| ("class", class)));
            }
            Self::Link { link, .. } => fields.push(("link", link.clone())),
            Self::Provider { link, family, outage } => {
                fields.extend([("link", link.clone()), ("family", family.to_string().to_lowercase())]);
                if let Some(outage) = outage {
                    fields.extend([("direction", outage.direction.clone()), ("message", outage.to_string())]);
                    fields.extend(outage.exposed.clone().map(|exposed| ("exposed", exposed)));
                }
            }
            Self::Inbound { fields: own, .. } => fields.extend(own.iter().cloned()),
            Self::Session { router, .. } => fields.push(("router", router.to_string())),
            Self::Obstacle { prefix, obstacle } => {
                fields.push(("prefix", prefix.to_string()));
                if let Some(obstacle) = obstacle {
                    fields.extend([("obstacle", obstacle.code().to_owned()), ("message", obstacle.to_string())]);
                }
            }
        }
        fields
    }
}
