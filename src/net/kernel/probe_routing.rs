//! Pins each link's probes to that link: a mark selects a rule, the rule a table, and the table holds
//! the link's gateway and then an unreachable route (safety rule 8).

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::{FutureExt, Stream, StreamExt};
use ipnet::IpNet;
use netlink_packet_route::route::RouteType;
use rtnetlink::{Handle, MulticastGroup};
use tokio::sync::watch;
use tracing::{info, warn};

use super::default_routes::DefaultRoutes;
use super::deletion_watch::DeletionWatch;
use super::interface::Interface;
use super::netlink::{as_io, explain, open};
use super::route::Hop;
use super::rules::{self, Rule, Selector};
use super::{default_route_watch, leftovers, on_link, routes};
use crate::base::units::{Family, LinkId, PerFamily};
use crate::config::{Config, Link, Mode};

/// Changes of routes are too many to follow on a router, so our tables are checked this often.
const RECHECK: Duration = Duration::from_secs(2);

/// Where a link's probes of one family leave from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    pub interface: NonZeroU32,
    pub source: IpAddr,
    /// The link's own address, which `source` is unless that is the site's.
    pub own_address: Option<IpAddr>,
    /// The VRF that the interface is in.
    pub vrf: Option<NonZeroU32>,
    pub mtu: u16,
}

impl Exit {
    pub fn has_address(self, address: IpAddr) -> bool {
        address == self.source || Some(address) == self.own_address
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    pub carrier: bool,
    /// As configured, or those of its default routes.
    pub gateways: Vec<IpAddr>,
    /// For each family that is to be probed: its exit, or why it has none.
    pub exits: PerFamily<Option<Result<Exit, LinkProblem>>>,
}

/// Why a link cannot be probed in one family.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkProblem {
    MissingInterface(String),
    NoCarrier(String),
    NoDefaultRoute(String),
    NoAddress { interface: String, family: Family },
    NoRoute { interface: String, family: Family, gateway: Option<IpAddr>, cause: String },
    NoSocket { source: IpAddr, cause: String },
}

impl fmt::Display for LinkProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MissingInterface(interface) => write!(f, "there is no interface {interface}"),
            Self::NoCarrier(interface) => write!(f, "{interface} is down or has no carrier"),
            Self::NoDefaultRoute(interface) => {
                write!(f, "its gateway is \"auto\", but no default route leads by {interface}")
            }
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

/// What a probe table holds in one family, beside its unreachable route.
#[derive(Clone, Default, PartialEq)]
struct Contents {
    hop: Option<Hop>,
    /// What it reaches without a gateway.
    neighbours: Vec<IpNet>,
    /// Far ends of tunnels, whose packets must not enter the link.
    exempt: Vec<IpAddr>,
}

pub struct ProbeRouting {
    config: Arc<Config>,
    netlink: Handle,
    changes: Pin<Box<dyn Stream<Item = ()> + Send + Sync>>,
    deletion_watch: Arc<DeletionWatch>,
    /// The rules as we last left them.
    rules: Vec<Rule>,
    /// Likewise, by table and family.
    tables: BTreeMap<(u32, Family), Contents>,
    /// While some link follows them.
    default_routes: Option<watch::Receiver<DefaultRoutes>>,
}

impl ProbeRouting {
    /// Removes what a crashed daemon left, and refuses numbers that someone else uses.
    pub async fn start(config: Arc<Config>) -> anyhow::Result<Self> {
        use MulticastGroup::{Ipv4Ifaddr, Ipv4Rule, Ipv6Ifaddr, Ipv6Rule, Link};
        let (listener, _, changes) =
            rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Rule, Ipv6Rule])
                .context("cannot listen to netlink")?;
        tokio::spawn(listener);
        let deletion_watch = Arc::new(DeletionWatch::open(config.kernel.protocol).context("cannot listen to netlink")?);
        let probe_routing = Self {
            config,
            netlink: open()?,
            changes: Box::pin(changes.map(drop)),
            deletion_watch,
            rules: Vec::new(),
            tables: BTreeMap::new(),
            default_routes: None,
        };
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
        self.config = config;
        // Rules go before the tables that they point at.
        let statuses = self.reconcile().await;
        for (link, family) in before.into_iter().filter(|entry| !after.contains(entry)) {
            let table = numbers.table_of(link);
            self.tables.remove(&(table, family));
            for kind in [RouteType::Unicast, RouteType::Throw, RouteType::Unreachable] {
                self.clear(table, family, kind).await?;
            }
        }
        statuses
    }

    /// Returns when [`Self::reconcile`] may find something new.
    pub async fn changed(&mut self) {
        tokio::select! {
            Some(()) = async { self.default_routes.as_mut()?.changed().await.ok() } => {}
            Some(()) = self.changes.next() => {}
            () = self.deletion_watch.tripped() => {}
            () = tokio::time::sleep(RECHECK) => {}
        }
        while let Some(Some(())) = self.changes.next().now_or_never() {}
    }

    /// Installs whatever is missing, and tells how each link stands.
    pub async fn reconcile(&mut self) -> anyhow::Result<Vec<LinkStatus>> {
        let trips = self.deletion_watch.trips();
        let config = Arc::clone(&self.config);
        let defaults = self.default_routes().await?;
        let failed = |error| explain("read interfaces", &error);
        let mut interfaces = Vec::new();
        let mut far_ends = Vec::new();
        for link in &config.links {
            let interface = Interface::find(&self.netlink, &link.interface).await.map_err(failed)?;
            let mut own = link.tunnel_endpoints.clone();
            if let Some(interface) = &interface {
                own.extend(interface.far_ends(&self.netlink).await.map_err(failed)?);
            }
            interfaces.push(interface);
            far_ends.push(own);
        }
        let mut statuses = Vec::new();
        let mut rules = Vec::new();
        for (id, link) in LinkId::all(config.links.len()).zip(&config.links) {
            let interface = interfaces[id.index()].as_ref();
            let table = config.kernel.table_of(id);
            // One tunnel may run within another, whose outer packets then inherit the mark in turn.
            let exempt = if far_ends[id.index()].is_empty() { Vec::new() } else { far_ends.concat() };
            for family in Family::BOTH.into_iter().filter(|family| link.carries(*family)) {
                let hop = interface.and_then(|interface| defaults.first_hop(link, interface, family));
                let neighbours = interface.map(|found| on_link::neighbours(link, found, family)).unwrap_or_default();
                let exempt = exempt.iter().copied().filter(|host| Family::of(*host) == family).collect();
                self.prepare_table(link, table, family, Contents { hop, neighbours, exempt }).await?;
                let mark = config.kernel.mark_of(id);
                let selectors: &[Selector] = if config.classes.is_empty() && !config.makes_trials() {
                    &[Selector::Mark(mark)]
                } else {
                    &[Selector::LocalMark(mark), Selector::ForwardedMark(mark)]
                };
                rules.extend(selectors.iter().map(|selector| Rule { family, table, selector: *selector }));
                if config.mode == Mode::Enforce && !link.is_exchange() {
                    let selector = Selector::ForwardedMark(config.kernel.detour_mark_of(id));
                    rules.push(Rule { family, table, selector });
                }
            }
            let mut status = LinkStatus {
                carrier: interface.is_some_and(|found| found.carrier),
                gateways: interface.map(|found| defaults.gateways(link, found)).unwrap_or_default(),
                exits: PerFamily::default(),
            };
            for family in defaults.families(link, interface) {
                status.exits[family] = Some(self.open_exit(&defaults, interface, link, table, family).await);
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

    /// Empty unless some link follows them.
    async fn default_routes(&mut self) -> anyhow::Result<DefaultRoutes> {
        if !self.config.links.iter().any(|link| link.has_auto_gateway) {
            self.default_routes = None;
        } else if self.default_routes.is_none() {
            self.default_routes = Some(default_route_watch::start().await?);
        }
        Ok(self.default_routes.as_mut().map(|routes| routes.borrow_and_update().clone()).unwrap_or_default())
    }

    /// Removes what is out of date, and adds all but the routes by the link.
    async fn prepare_table(&mut self, link: &Link, table: u32, family: Family, wanted: Contents) -> anyhow::Result<()> {
        let numbers = self.config.kernel;
        let failed = |error| explain("add a route", &error);
        routes::ensure(&self.netlink, numbers, table, family, None).await.map_err(failed)?;
        let before = self.tables.get(&(table, family)).cloned().unwrap_or_default();
        if before.hop != wanted.hop || before.neighbours != wanted.neighbours {
            self.clear(table, family, RouteType::Unicast).await?;
            if let Some(gateway) = wanted.hop.and_then(|hop| hop.gateway).filter(|_| link.has_auto_gateway) {
                let link = &link.name;
                info!(link, %gateway, "the {family} gateway of link {link} is now {gateway}");
            }
        }
        if before.exempt.iter().any(|host| !wanted.exempt.contains(host)) {
            self.clear(table, family, RouteType::Throw).await?;
        }
        self.tables.insert((table, family), wanted.clone());
        for host in wanted.exempt {
            routes::exempt(&self.netlink, numbers, table, host).await.map_err(failed)?;
        }
        Ok(())
    }

    async fn clear(&self, table: u32, family: Family, kind: RouteType) -> anyhow::Result<()> {
        let cleared = routes::clear(&self.netlink, self.config.kernel, table, family, kind).await;
        cleared.map_err(|error| explain("remove a route", &error))
    }

    async fn open_exit(
        &self,
        defaults: &DefaultRoutes,
        interface: Option<&Interface>,
        link: &Link,
        table: u32,
        family: Family,
    ) -> Result<Exit, LinkProblem> {
        let name = || link.interface.clone();
        let interface = interface.ok_or_else(|| LinkProblem::MissingInterface(name()))?;
        if !interface.carrier {
            return Err(LinkProblem::NoCarrier(name()));
        }
        let hop = defaults.first_hop(link, interface, family).ok_or_else(|| LinkProblem::NoDefaultRoute(name()))?;
        let gateway = hop.gateway;
        let chosen = on_link::chosen_source(&self.config, link, family);
        let source = chosen.or_else(|| defaults.source(link, interface, family));
        let source = source.ok_or_else(|| LinkProblem::NoAddress { interface: name(), family })?;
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
        let own_address = family.pick(&link.sources).or_else(|| defaults.source(link, interface, family));
        Ok(Exit { interface: interface.index, source, own_address, vrf: interface.vrf, mtu: interface.mtu(family) })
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
