//! Pins each link's probes to that link: a mark selects a rule, the rule a table, and the table holds
//! the link's gateway and then an unreachable route (safety rule 8).

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::{FutureExt, Stream, StreamExt};
use netlink_packet_route::route::RouteType;
use rtnetlink::{Handle, MulticastGroup};
use tracing::warn;

use super::deletion_watch::DeletionWatch;
use super::interface::{self, Interface};
use super::netlink::{as_io, explain, open};
use super::route::Hop;
use super::rules::{self, Rule, Selector};
use super::{leftovers, on_link, routes};
use crate::base::units::{Family, LinkId, PerFamily};
use crate::config::{Config, Link};

/// Changes of routes are too many to follow on a router, so our tables are checked this often.
const RECHECK: Duration = Duration::from_secs(2);

/// Where a link's probes of one family leave from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    pub interface: NonZeroU32,
    pub source: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    pub carrier: bool,
    /// For each family that the link carries: its exit, or why it has none.
    pub exits: PerFamily<Option<Result<Exit, LinkProblem>>>,
}

/// Why a link cannot be probed in one family.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::enum_variant_names, reason = "each names what is missing")]
pub enum LinkProblem {
    NoInterface(String),
    NoCarrier(String),
    NoAddress { interface: String, family: Family },
    NoRoute { interface: String, family: Family, gateway: Option<IpAddr>, cause: String },
    NoSocket { source: IpAddr, cause: String },
}

impl fmt::Display for LinkProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoInterface(interface) => write!(f, "there is no interface {interface}"),
            Self::NoCarrier(interface) => write!(f, "{interface} is down or has no carrier"),
            Self::NoAddress { interface, family } => {
                write!(f, "{interface} has no {family} address to probe from; add one, or set probe.source")
            }
            Self::NoRoute { interface, gateway: Some(gateway), cause, .. } => {
                write!(f, "gateway {gateway} is not reachable on {interface}: {cause}")
            }
            Self::NoRoute { interface, family, cause, .. } => {
                write!(f, "cannot route {family} into {interface}: {cause}")
            }
            Self::NoSocket { source, cause } => write!(f, "cannot send from {source}: {cause}"),
        }
    }
}

impl std::error::Error for LinkProblem {}

pub struct ProbeRouting {
    config: Arc<Config>,
    netlink: Handle,
    changes: Pin<Box<dyn Stream<Item = ()> + Send + Sync>>,
    deletion_watch: Arc<DeletionWatch>,
    /// The rules as we last left them.
    rules: Vec<Rule>,
}

impl ProbeRouting {
    /// Removes what a crashed daemon left, and refuses numbers that someone else uses.
    pub async fn start(config: Arc<Config>) -> anyhow::Result<Self> {
        use MulticastGroup::{Ipv4Ifaddr, Ipv4Netconf, Ipv4Rule, Ipv6Ifaddr, Ipv6Rule, Link};
        let (listener, _, changes) =
            rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Rule, Ipv6Rule, Ipv4Netconf])
                .context("cannot listen to netlink")?;
        tokio::spawn(listener);
        let deletion_watch = Arc::new(DeletionWatch::open(config.kernel.protocol).context("cannot listen to netlink")?);
        let probe_routing =
            Self { config, netlink: open()?, changes: Box::pin(changes.map(drop)), deletion_watch, rules: Vec::new() };
        probe_routing.remove().await?;
        for (link, family) in probed(&probe_routing.config) {
            probe_routing.check_free(link, family).await?;
        }
        Ok(probe_routing)
    }

    async fn check_free(&self, link: LinkId, family: Family) -> anyhow::Result<()> {
        rules::check_free(&self.netlink, self.config.kernel, link, family).await?;
        routes::check_free(&self.netlink, self.config.kernel.table_of(link), family).await
    }

    pub fn deletion_watch(&self) -> Arc<DeletionWatch> {
        Arc::clone(&self.deletion_watch)
    }

    /// Removes the routes of links that went or changed, and tells how each link now stands.
    /// If a new link's numbers are taken, nothing has changed.
    pub async fn reconfigure(&mut self, config: Arc<Config>) -> anyhow::Result<Vec<LinkStatus>> {
        let numbers = self.config.kernel;
        anyhow::ensure!(config.kernel == numbers, "a change to [kernel] takes a restart");
        let before: Vec<_> = probed(&self.config).collect();
        let after: Vec<_> = probed(&config).collect();
        for (link, family) in after.iter().filter(|entry| !before.contains(entry)) {
            self.check_free(*link, *family).await?;
        }
        let (kept, gone): (Vec<_>, Vec<_>) = before.into_iter().partition(|entry| after.contains(entry));
        let failed = |error| explain("remove a route", &error);
        for (link, family) in kept {
            let [old, new] = [&self.config, &config].map(|config| &config.links[link.index()]);
            if !old.leads_as(new) || old.next_hops != new.next_hops {
                let table = numbers.table_of(link);
                routes::clear(&self.netlink, numbers, table, family, RouteType::Unicast).await.map_err(failed)?;
            }
        }
        self.config = config;
        // Rules go before the tables that they point at.
        let statuses = self.reconcile().await;
        for (link, family) in gone {
            for kind in [RouteType::Unicast, RouteType::Unreachable] {
                routes::clear(&self.netlink, numbers, numbers.table_of(link), family, kind).await.map_err(failed)?;
            }
        }
        statuses
    }

    /// Returns when [`Self::reconcile`] may find something new.
    pub async fn changed(&mut self) {
        tokio::select! {
            Some(()) = self.changes.next() => {}
            () = self.deletion_watch.tripped() => {}
            () = tokio::time::sleep(RECHECK) => {}
        }
        while let Some(Some(())) = self.changes.next().now_or_never() {}
    }

    /// Installs whatever is missing, and tells how each link stands.
    pub async fn reconcile(&mut self) -> anyhow::Result<Vec<LinkStatus>> {
        let trips = self.deletion_watch.trips();
        let mut statuses = Vec::new();
        let mut rules = Vec::new();
        for (id, link) in LinkId::all(self.config.links.len()).zip(&self.config.links) {
            let interface = Interface::find(&self.netlink, &link.interface)
                .await
                .map_err(|error| explain("read interfaces", &error))?;
            let mut status = LinkStatus {
                carrier: interface.as_ref().is_some_and(|found| found.carrier),
                exits: PerFamily::default(),
            };
            for family in Family::BOTH.into_iter().filter(|family| link.carries(*family)) {
                let table = self.config.kernel.table_of(id);
                routes::ensure(&self.netlink, self.config.kernel, table, family, None)
                    .await
                    .map_err(|error| explain("add a route", &error))?;
                let mark = self.config.kernel.mark_of(id);
                let selectors = match self.config.classes[..] {
                    [] => &[Selector::Mark(mark)][..],
                    _ => &[Selector::LocalMark(mark), Selector::ForwardedMark(mark)],
                };
                rules.extend(selectors.iter().map(|selector| Rule { family, table, selector: *selector }));
                let exit = self.open_exit(interface.as_ref(), link, table, family).await;
                // Strict reverse-path filtering drops a reply unless its way back is by the same link.
                if let Ok(Exit { source: source @ IpAddr::V4(_), .. }) = exit
                    && family.pick(&self.config.probe.source) != Some(source)
                    && interface::filters_strictly(&link.interface)
                {
                    rules.push(Rule { family, table, selector: Selector::Source(source) });
                }
                status.exits[family] = Some(exit);
            }
            statuses.push(status);
        }
        let added = rules::set(&self.netlink, self.config.kernel, &rules)
            .await
            .map_err(|error| explain("set the rules", &error))?;
        if added && self.rules == rules {
            warn!("another program removed the probe rules; they are back, and no probe was sent without them");
        }
        self.rules = rules;
        self.deletion_watch.mend(trips);
        Ok(statuses)
    }

    async fn open_exit(
        &self,
        interface: Option<&Interface>,
        link: &Link,
        table: u32,
        family: Family,
    ) -> Result<Exit, LinkProblem> {
        let name = || link.interface.clone();
        let interface = interface.ok_or_else(|| LinkProblem::NoInterface(name()))?;
        if !interface.carrier {
            return Err(LinkProblem::NoCarrier(name()));
        }
        let gateway = family.pick(&link.gateways);
        let chosen = family.pick(&link.sources).or(family.pick(&self.config.probe.source));
        let chosen = chosen.or_else(|| link.is_exchange().then(|| on_link::site_address(&self.config, family))?);
        let source = chosen.or_else(|| interface.address_toward(family, gateway));
        let source = source.ok_or_else(|| LinkProblem::NoAddress { interface: name(), family })?;
        let hop = Hop { interface: interface.index.get(), gateway };
        let no_route =
            |error| LinkProblem::NoRoute { interface: name(), family, gateway, cause: as_io(&error).to_string() };
        for network in on_link::neighbours(link, interface, family) {
            routes::ensure_on_link(&self.netlink, self.config.kernel, table, network, hop.interface)
                .await
                .map_err(no_route)?;
        }
        // An exchange's table has no default route, so a probe for which no member is named is not sent.
        if !link.is_exchange() {
            routes::ensure(&self.netlink, self.config.kernel, table, family, Some(hop)).await.map_err(no_route)?;
        }
        Ok(Exit { interface: interface.index, source })
    }

    pub async fn remove(&self) -> anyhow::Result<()> {
        leftovers::remove(&self.netlink, self.config.kernel.protocol).await
    }
}

/// Each link with each family that it carries.
fn probed(config: &Config) -> impl Iterator<Item = (LinkId, Family)> {
    let all = LinkId::all(config.links.len()).flat_map(|link| Family::BOTH.map(|family| (link, family)));
    all.filter(|(link, family)| config.links[link.index()].carries(*family))
}
