//! Steers by routes in the main table, where there is no BGP speaker.
//!
//! To the engine this is a router. Each usable link offers a default route, and the one that the
//! kernel's own default route takes is preferred. Every other route is the operator's, and has a
//! preference that no override can beat. So only traffic that follows the default route is steered.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteScope, RouteType};
use rtnetlink::Handle;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use super::interface::Interface;
use super::route::{Hop, Route};
use super::{explain, routes, tolerate};
use crate::base::units::{Family, PerFamily, RouterId};
use crate::config::{Kernel, Link};
use crate::net::bgp::connection::{Order, Report};
use crate::net::bgp::session::{Event, State};
use crate::net::bgp::wire::{self, Attributes, Capabilities, Nlri, Update};

/// The kernel drops IPv4 routes without a notice when an interface goes down, so we look.
const RESCAN: Duration = Duration::from_secs(1);
const MAX_ROUTES: usize = 100_000;
/// So high that a route that the operator adds for the same prefix wins at once.
const METRIC: u32 = 4_000_000_000;

const OPERATORS: u32 = u32::MAX;
const KERNELS_CHOICE: u32 = 100;
const ON_OFFER: u32 = 50;
/// The path identifier of a route that is no link's; a link's is its position.
const NO_LINK: u32 = u32::MAX;

/// By prefix and path identifier: the next hop and the preference.
type Paths = BTreeMap<(IpNet, u32), (IpAddr, u32)>;

struct Adapter {
    links: Vec<Link>,
    numbers: Kernel,
    id: RouterId,
    reports: mpsc::Sender<Report>,
    /// By link: its interface, if that has carrier.
    interfaces: Vec<Option<NonZeroU32>>,
    reported: Paths,
    /// The next hop of each override.
    wanted: HashMap<IpNet, IpAddr>,
    installed: HashMap<IpNet, Hop>,
}

/// Runs until it is told to stop, or nobody listens to its reports.
pub async fn run(links: Vec<Link>, numbers: Kernel, id: RouterId, reports: mpsc::Sender<Report>) {
    let (interfaces, reported, wanted, installed) = Default::default();
    let mut adapter = Adapter { links, numbers, id, reports, interfaces, reported, wanted, installed };
    loop {
        let outcome = match super::open() {
            Ok(netlink) => {
                let outcome = adapter.serve(&netlink).await;
                adapter.wanted.clear();
                adapter.reported.clear();
                adapter.apply_all(&netlink).await;
                outcome
            }
            Err(error) => Err(error),
        };
        let cause = outcome.as_ref().map_or_else(|error| format!("{error:#}"), |()| "stopped".to_owned());
        if adapter.report(Event::Down { state: State::Idle, cause }, None).await.is_err() || outcome.is_ok() {
            return;
        }
        sleep(5 * RESCAN).await;
    }
}

impl Adapter {
    async fn report(&self, event: Event, orders: Option<mpsc::UnboundedSender<Order>>) -> anyhow::Result<()> {
        self.reports.send(Report { router: self.id, event, orders }).await.ok().context("the daemon has stopped")
    }

    async fn serve(&mut self, netlink: &Handle) -> anyhow::Result<()> {
        let (sender, mut orders) = mpsc::unbounded_channel();
        let plain = Capabilities { families: PerFamily([true; 2]), ..Capabilities::default() };
        let mut paths = self.scan(netlink).await?;
        self.report(Event::Established(Capabilities { receives_paths: plain.families, ..plain }), Some(sender)).await?;
        self.publish(paths).await?;
        self.report(Event::Loaded, None).await?;
        loop {
            let due = Instant::now() + RESCAN;
            while let Ok(order) = timeout_at(due, orders.recv()).await {
                match order {
                    Some(Order::Send(messages)) => self.obey(netlink, &messages, &plain).await?,
                    Some(Order::Links(links)) => {
                        self.links = links;
                        break;
                    }
                    Some(Order::Abort(_)) | None => return Ok(()),
                }
                if Instant::now() >= due {
                    break;
                }
            }
            paths = self.scan(netlink).await?;
            self.publish(paths).await?;
            self.apply_all(netlink).await;
        }
    }

    async fn obey(&mut self, netlink: &Handle, mut messages: &[u8], plain: &Capabilities) -> anyhow::Result<()> {
        while let Ok(Some((_, body))) = wire::unframe(&mut messages) {
            let Ok(update) = Update::parse(body, plain) else { bail!("an override could not be read") };
            for nlri in update.withdrawn {
                self.wanted.remove(&nlri.prefix);
                self.apply(netlink, nlri.prefix).await;
            }
            for (path, prefixes) in update.announced {
                for nlri in prefixes {
                    self.wanted.insert(nlri.prefix, path.next_hop);
                    self.apply(netlink, nlri.prefix).await;
                }
            }
        }
        Ok(())
    }

    /// Notes which of our routes are there, and gives the rest of the table as paths.
    async fn scan(&mut self, netlink: &Handle) -> anyhow::Result<Paths> {
        let mut found = Vec::new();
        for link in &self.links {
            let interface = match link.families.0.contains(&true) {
                true => Interface::find(netlink, &link.interface).await.map_err(|e| explain("read interfaces", &e))?,
                false => None,
            };
            found.push(interface);
        }
        self.interfaces = found.iter().map(|found| found.as_ref().filter(|i| i.carrier).map(|i| i.index)).collect();
        let (mut paths, mut installed) = (Paths::new(), HashMap::new());
        for family in Family::BOTH {
            let (ours, others): (Vec<_>, Vec<_>) =
                main_table(netlink, family).await?.into_iter().partition(|r| r.protocol == self.numbers.protocol);
            installed.extend(ours.iter().filter_map(|route| Some((route.prefix, *route.hops.first()?))));
            let (defaults, specific): (Vec<_>, Vec<_>) = others.iter().partition(|r| r.prefix.prefix_len() == 0);
            let everything = everything(family);
            let next_hop = |route: &Route| route.hops.iter().find_map(|hop| hop.gateway).unwrap_or(everything.addr());
            paths.extend(specific.into_iter().map(|route| ((route.prefix, NO_LINK), (next_hop(route), OPERATORS))));

            let mut offer = |link: usize, preference| {
                let next_hop = family.pick(&self.links[link].next_hops);
                paths.extend(next_hop.map(|hop| ((everything, link as u32), (hop, preference))));
            };
            (0..self.links.len())
                .filter(|link| self.interfaces[*link].is_some())
                .for_each(|link| offer(link, ON_OFFER));
            let Some(chosen) = defaults.into_iter().min_by_key(|route| route.metric) else { continue };
            let link_of = |hop: &Hop| {
                self.links.iter().zip(&found).position(|(link, interface)| {
                    link.carries(family)
                        && interface.as_ref().is_some_and(|interface| interface.index.get() == hop.interface)
                        && family.pick(&link.gateways).is_none_or(|gateway| Some(gateway) == hop.gateway)
                })
            };
            match chosen.hops.iter().map(link_of).collect::<Option<Vec<_>>>() {
                Some(links) if chosen.kind == RouteType::Unicast && !links.is_empty() => {
                    links.into_iter().for_each(|link| offer(link, KERNELS_CHOICE));
                }
                // A tunnel, say, or a route that discards: we must not lead traffic around it.
                _ => drop(paths.insert((everything, NO_LINK), (next_hop(chosen), OPERATORS))),
            }
        }
        self.installed = installed;
        Ok(paths)
    }

    async fn publish(&mut self, paths: Paths) -> anyhow::Result<()> {
        let nlri = |&(prefix, path_id): &(IpNet, u32)| Nlri { prefix, path_id };
        let changed = paths.iter().filter(|(key, path)| self.reported.get(key) != Some(path));
        let update = Update {
            withdrawn: self.reported.keys().filter(|key| !paths.contains_key(key)).map(nlri).collect(),
            announced: changed.map(|(key, (hop, rank))| (Attributes::local(*hop, *rank), vec![nlri(key)])).collect(),
            ..Update::default()
        };
        self.reported = paths;
        if update == Update::default() { Ok(()) } else { self.report(Event::Update(update), None).await }
    }

    async fn apply_all(&mut self, netlink: &Handle) {
        let stale = self.installed.keys().filter(|prefix| !self.wanted.contains_key(prefix));
        for prefix in stale.chain(self.wanted.keys()).copied().collect::<Vec<_>>() {
            self.apply(netlink, prefix).await;
        }
    }

    /// A failure is tried again after the next scan, and shows as an override that is not installed.
    async fn apply(&mut self, netlink: &Handle, prefix: IpNet) {
        let way = self.wanted.get(&prefix).and_then(|next_hop| {
            let link = self.links.iter().position(|link| link.next_hops.contains(next_hop))?;
            Some(((*self.interfaces.get(link)?)?, Family::of_prefix(prefix).pick(&self.links[link].gateways)))
        });
        let hop = way.map(|(interface, gateway)| Hop { interface: interface.get(), gateway });
        if self.installed.get(&prefix) == hop.as_ref() {
            return;
        }
        // A deletion names our protocol, and a replacement cannot: it might hit someone else's route.
        if self.installed.contains_key(&prefix) {
            let mut route = self.route(prefix);
            route.header.scope = RouteScope::NoWhere;
            if tolerate(netlink.route().del(route).execute().await, &[libc::ESRCH]).is_err() {
                return;
            }
            self.installed.remove(&prefix);
        }
        if let Some(((interface, gateway), hop)) = way.zip(hop) {
            let mut route = self.route(prefix);
            routes::direct(&mut route, interface, gateway);
            if netlink.route().add(route).execute().await.is_ok() {
                self.installed.insert(prefix, hop);
            }
        }
    }

    fn route(&self, prefix: IpNet) -> RouteMessage {
        let mut route = routes::blank(Family::of_prefix(prefix));
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = self.numbers.protocol.into();
        route.header.kind = RouteType::Unicast;
        route.header.destination_prefix_length = prefix.prefix_len();
        route.attributes = vec![RouteAttribute::Destination(prefix.addr().into()), RouteAttribute::Priority(METRIC)];
        route
    }
}

fn everything(family: Family) -> IpNet {
    let any = if family == Family::V4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    IpNet::new_assert(any, 0)
}

async fn main_table(netlink: &Handle, family: Family) -> anyhow::Result<Vec<Route>> {
    let mut filter = routes::blank(family);
    filter.header.table = RouteHeader::RT_TABLE_MAIN;
    let (mut dump, mut all) = (netlink.route().get(filter).execute(), Vec::new());
    loop {
        match dump.try_next().await {
            // Cloned routes are the kernel's notes of a path's MTU, and nobody's policy.
            Ok(Some(message)) if message.header.flags.contains(netlink_packet_route::route::RouteFlags::Cloned) => {}
            Ok(Some(message)) => all.extend(Route::read(&message)),
            Ok(None) => return Ok(all),
            Err(error) => {
                let absent = tolerate(Err(error), &[libc::ENOENT, libc::EAFNOSUPPORT]);
                return absent.map(|()| all).map_err(|error| explain("read the main table", &error));
            }
        }
        ensure!(
            all.len() <= MAX_ROUTES,
            "the main table is over the limit of {MAX_ROUTES} {family} routes; steer by BGP"
        );
    }
}
