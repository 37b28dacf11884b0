//! The configuration file: TOML in, validated settings out.

mod bgp;
mod class;
mod cooperation;
mod inbound;
mod key;
mod link;
mod load;
pub mod monitoring;
mod passive;
mod policy;
mod probe;
pub mod provider;
mod record;
mod reload;
mod site;
#[cfg(test)]
pub mod tests;
mod traffic;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;

pub use bgp::{Attribute, Bgp, Bmp, Community, Router};
pub use class::Class;
#[cfg(fuzzing)]
pub use cooperation::StampMode;
pub use cooperation::{Coop, Peer, Site};
pub use inbound::{Inbound, InboundMode, MAX_CHANGES, MAX_PREPENDS};
pub use key::{Key, KeyFile};
pub use link::{Billing, Link, MAX_NEXT_HOPS, MAX_PEERING_LANS, STAND_INS};
pub use load::{Algorithm, Load, LoadSource, Objective};
pub use passive::{MacAddress, Mirror, Passive};
pub use policy::{Criterion, Metric, Policies, Policy, Rank, Sampling, Switch, TimeoutRule, Tracking};
pub use probe::{Dscp, Kernel, Method, Probing, TargetMethod};
pub use record::Record;
pub use site::Destination;
pub use traffic::{Action, Discovery, Flows, Forecast, MAX_SAMPLING, Volumes};

use crate::base::input::document::{Document, Parsed, Section, Value, suggest};
use crate::base::input::text::excerpt;
use crate::base::input::values::keywords;
use crate::base::units::{Family, LinkId, LinkSet};

pub const DEFAULT_PATH: &str = "/etc/routepilot/routepilot.toml";

keywords! {
    pub enum Mode {
        /// Decide and log; announce nothing.
        Observe = "observe",
        Enforce = "enforce",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub mode: Mode,
    pub control_socket: PathBuf,
    pub state_dir: PathBuf,
    pub bgp: Bgp,
    pub probe: Probing,
    pub kernel: Kernel,
    pub record: Option<Record>,
    pub flows: Option<Flows>,
    pub discovery: Option<Discovery>,
    pub passive: Option<Passive>,
    pub load: Load,
    pub inbound: Option<Inbound>,
    pub monitoring: monitoring::Monitoring,
    pub links: Vec<Link>,
    pub policies: Policies,
    pub classes: Vec<Arc<Class>>,
    pub site: Option<Site>,
    pub peers: Vec<Arc<Peer>>,
    pub destinations: Vec<Destination>,
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Document::open(path)?.read(Self::read)
    }

    /// As the daemon needs it.
    pub fn load_with_keys(path: &Path) -> anyhow::Result<Self> {
        let config = Self::load(path)?;
        for key_file in config.key_files() {
            key_file.load()?;
        }
        Ok(config)
    }

    pub fn key_files(&self) -> impl Iterator<Item = &KeyFile> {
        let of_links = self.links.iter().filter_map(|link| Some(&link.coop.as_ref()?.key));
        self.peers.iter().filter_map(|peer| peer.key.as_ref()).chain(of_links)
    }

    pub fn makes_trials(&self) -> bool {
        self.mode == Mode::Enforce && self.passive.as_ref().is_some_and(|passive| passive.trials)
    }

    pub fn link_name(&self, link: LinkId) -> &str {
        &self.links[link.index()].name
    }

    /// Less the places that a reload left vacant.
    pub fn live_links(&self) -> impl Iterator<Item = (LinkId, &Link)> + Clone {
        LinkId::all(self.links.len()).zip(&self.links).filter(|(_, link)| !link.is_vacant())
    }

    /// The error is a whole sentence.
    pub fn find_link(&self, name: &str) -> anyhow::Result<LinkId> {
        let found = self.live_links().find(|(_, link)| link.name == name).map(|(id, _)| id);
        let help = || suggest(name, self.live_links().map(|(_, link)| link.name.as_str()));
        found.ok_or_else(|| anyhow::anyhow!("there is no link {}: {}", excerpt(name), help()))
    }

    /// `None` if nothing tells how much is sent where.
    pub fn volumes(&self) -> Option<&Volumes> {
        self.flows.as_ref().map(|flows| &flows.volumes).or_else(|| self.passive.as_ref()?.volumes.as_ref())
    }

    pub fn exchanges(&self) -> LinkSet {
        self.live_links().filter(|(_, link)| link.is_exchange()).map(|(id, _)| id).collect()
    }

    /// The links that carry the prefix's family.
    pub fn links_for(&self, prefix: IpNet) -> LinkSet {
        let carries = |link: &LinkId| self.links[link.index()].carries(Family::of_prefix(prefix));
        LinkId::all(self.links.len()).filter(carries).collect()
    }

    pub fn read(file: Value<'_>) -> Parsed<Self> {
        let top = file.section(&[
            "mode",
            "control-socket",
            "state-dir",
            "bgp",
            "probe",
            "kernel",
            "record",
            "history",
            "http",
            "on-event",
            "link",
            "policy",
            "destination",
            "flows",
            "discovery",
            "passive",
            "load",
            "inbound",
            "class",
            "site",
            "peer",
        ])?;
        let kernel = top.optional("kernel", Kernel::read)?.unwrap_or_default();
        let mut bgp = Bgp::read_or_imply(&top, kernel)?;
        let probe = top.optional("probe", Probing::read)?.unwrap_or_default();
        let links =
            link::read_links(top.require("link", "a [[link]] table for each provider")?, kernel.steering.is_some())?;
        let policies = top.optional("policy", Policies::read)?.unwrap_or_default();
        let classes = top.optional("class", |v| class::read_classes(v, &policies))?.unwrap_or_default();
        top.only_with(&["discovery"], knows_volumes(&top), "[passive] or [flows] as well")?;
        let discovery = top.optional("discovery", |v| Discovery::read(v, &policies, &classes))?;
        let flows = top.optional("flows", |v| Flows::read(v, discovery.as_ref()))?;
        let passive = top.optional("passive", |v| Passive::read(v, &links, flows.is_some(), discovery.as_ref()))?;
        let own = top.optional("site", Site::read)?;
        let peers = top.optional("peer", |v| cooperation::read_peers(v, own.as_ref()))?.unwrap_or_default();
        top.only_with(&["site"], peers.iter().any(|peer| peer.address.is_some()), "a [[peer]] with an `address`")?;
        let known = site::Known { links: &links, policies: &policies, classes: &classes, peers: &peers };
        let destinations = top.optional("destination", |v| site::read_destinations(v, &known))?.unwrap_or_default();
        if links.iter().all(|link| link.coop.is_none()) {
            policy::refuse_price_keys(top.get("policy"))?;
        }
        let load = top.optional("load", Load::read)?.unwrap_or_default();
        check_load(&top, &load, &links, &policies)?;
        top.only_with(&["inbound"], kernel.steering.is_none(), "up a [bgp] table in place of kernel.steer")?;
        let inbound = top.optional("inbound", |v| Inbound::read(v, &bgp, &links, &load))?;
        bgp.sends_backups =
            kernel.steering.is_none() && load.backups && links.iter().any(|link| link.capacity.is_some());
        Ok(Self {
            mode: top.optional("mode", Value::keyword)?.unwrap_or(Mode::Observe),
            control_socket: socket_path(top.get("control-socket"))?,
            state_dir: top.optional("state-dir", Value::path)?.unwrap_or_else(|| "/var/lib/routepilot".into()),
            kernel,
            record: top.optional("record", Record::read)?,
            monitoring: monitoring::Monitoring::read(&top)?,
            bgp,
            flows,
            discovery,
            passive,
            load,
            inbound,
            probe,
            links,
            policies,
            classes,
            site: own,
            peers,
            destinations,
        })
    }
}

fn knows_volumes(top: &Section<'_>) -> bool {
    top.get("flows").is_some() || top.get("passive").is_some()
}

/// That load can be measured wherever it is asked for.
fn check_load(top: &Section<'_>, load: &Load, links: &[Link], policies: &Policies) -> Parsed<()> {
    top.only_with(&["load"], links.iter().any(|link| link.capacity.is_some()), "a `capacity` on the links")?;
    let by_flows = load.source == LoadSource::Flows;
    if by_flows && !knows_volumes(top) {
        return Err(top
            .at("load")
            .problem("load.source is \"flows\", but there is no [flows] table", "add one, or [passive]"));
    }
    for (link, written) in links.iter().zip(top.at("link").items()) {
        let name = &link.name;
        if link.flow_interface.is_some() && !(by_flows && top.get("flows").is_some()) {
            return Err(written.problem(
                format!("`flow-interface` of link {name} has no effect"),
                "remove it, or set load.source = \"flows\" beside a [flows] table",
            ));
        }
        if link.billing != Billing::Outbound && by_flows {
            let message = format!("link {name} is billed for inbound traffic, which flows do not measure");
            return Err(written.problem(message, "remove its `billing`, or set load.source = \"counters\""));
        }
        if link.capacity.is_some()
            && !by_flows
            && links.iter().filter(|other| other.interface == link.interface).count() > 1
        {
            let message = format!("link {name} shares its interface, so the kernel's counters cannot tell its load");
            return Err(written.problem(message, "set load.source = \"flows\""));
        }
        let by_spare = policies.iter().find(|policy| policy.criteria.iter().any(|c| c.metric == Metric::SpareCapacity));
        if let (Some(policy), None) = (by_spare, link.capacity) {
            return Err(written.problem(
                format!("policy {} ranks by spare capacity, but link {name} has none", policy.name),
                "give every link a `capacity`",
            ));
        }
    }
    Ok(())
}

/// Reads that one key alone, so that a daemon can be asked while its file is being edited.
pub fn control_socket(path: &Path) -> anyhow::Result<PathBuf> {
    Document::open(path)?.read(|file| {
        let entry = file.entries()?.into_iter().find(|(key, _)| key.eq_ignore_ascii_case("control-socket"));
        socket_path(entry.map(|(_, value)| value))
    })
}

fn socket_path(value: Option<Value<'_>>) -> Parsed<PathBuf> {
    let Some(value) = value else { return Ok("/run/routepilot/control.sock".into()) };
    let path = value.path()?;
    if path.as_os_str().len() > 107 {
        return Err(value.invalid("is too long", "a Unix socket's path has at most 107 bytes"));
    }
    Ok(path)
}
