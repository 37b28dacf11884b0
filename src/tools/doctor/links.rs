//! Each link, from the numbers that pin its probes out to the targets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::try_join_all;
use socket2::{Domain, Socket, Type};

use super::exchange;
use super::{Check, Findings, view};
use crate::base::units::{Family, LinkId, is_link_local};
use crate::config::{Config, Link};
use crate::net::kernel::inspect::{DefaultRoutes, Inspector, Interface, Packet, Way, filters_strictly};
use crate::net::kernel::on_link;
use crate::net::probe::ping::{self, EchoWatch, Pinger};

/// The kernel takes up to 8 s to give up on a neighbour that it once knew.
const NEIGHBOUR_POLLS: u32 = 40;
/// Between polls, which makes 10 s in all.
const NEIGHBOUR_PAUSE: Duration = Duration::from_millis(250);

fn families(link: &Link) -> impl Iterator<Item = Family> {
    Family::BOTH.into_iter().filter(|family| link.carries(*family))
}

/// Whether the marks and tables are free of other programs.
pub async fn check_numbers(findings: &mut Findings, config: &Config, kernel: &Inspector) -> anyhow::Result<bool> {
    let before = findings.broken;
    for (id, link) in config.live_links() {
        let mark = config.kernel.mark_of(id);
        let table = config.kernel.table_of(id);
        let mut clash = |message: String, key: &str| {
            let fix = format!("set kernel.{key} to a free range, and restart the daemon");
            findings.on(Check::Numbers, &link.name).broken(message, fix);
        };
        for family in families(link) {
            for rule in kernel.foreign_rules(config.kernel, family).await? {
                let culprit = format!("another program's {family} rule at priority {}", rule.priority);
                if rule.mark == Some(mark) {
                    clash(format!("{culprit} uses mark {mark:#x}"), "mark");
                }
                if rule.table == Some(table) {
                    clash(format!("{culprit} uses table {table}"), "table");
                }
            }
            if kernel.has_foreign_routes(config.kernel, table, family).await? {
                clash(format!("table {table} holds another program's {family} routes"), "table");
            }
        }
    }
    let free = findings.broken == before;
    if free {
        findings.on(Check::Numbers, "").ok("no other program's rule or route uses our marks or tables");
    }
    Ok(free)
}

pub struct LinkChecks<'a> {
    pub config: &'a Config,
    pub kernel: &'a Inspector,
    pub defaults: &'a DefaultRoutes,
    pub targets: &'a [IpAddr],
    pub privileged: bool,
    /// Whether the probes' rules and tables should be in place.
    pub has_probe_routes: bool,
}

/// One family of one link that has carrier.
struct LinkFamily<'a> {
    link: &'a Link,
    interface: &'a Interface,
    family: Family,
    gateway: Option<IpAddr>,
    source: IpAddr,
    mark: u32,
}

impl LinkFamily<'_> {
    fn pinger(&self) -> io::Result<Pinger> {
        Pinger::open(&ping::Way { source: self.source, mark: self.mark, vrf: self.interface.vrf }, None)
    }
}

/// The gateways that the links have now, by link.
pub async fn gateways(
    config: &Config,
    kernel: &Inspector,
    defaults: &DefaultRoutes,
) -> anyhow::Result<Vec<Vec<IpAddr>>> {
    let mut all = Vec::new();
    for link in &config.links {
        let interface = kernel.interface(&link.interface).await?;
        all.push(interface.map(|interface| defaults.gateways(link, &interface)).unwrap_or_default());
    }
    Ok(all)
}

/// Fails unless `source` is an address of this host, in the interface's VRF.
fn try_source(source: IpAddr, interface: &Interface) -> io::Result<()> {
    let address = SocketAddr::new(source, 0);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if interface.vrf.is_some() {
        socket.bind_device_by_index_v4(interface.vrf)?;
    }
    socket.bind(&address.into())
}

impl LinkChecks<'_> {
    /// All links at once, so that the waits for silent hosts do not add up.
    pub async fn run(&self, findings: &mut Findings) -> anyhow::Result<()> {
        let all = try_join_all(self.config.live_links().map(|(id, link)| self.link(id, link))).await?;
        for more in all {
            findings.append(more);
        }
        Ok(())
    }

    async fn link(&self, id: LinkId, link: &Link) -> anyhow::Result<Findings> {
        let mut findings = Findings::new();
        let name = &link.interface;
        let topic = findings.on(Check::Interface, &link.name);
        let Some(interface) = self.kernel.interface(name).await? else {
            topic.broken(format!("there is no interface {name}"), "set `interface` to a name that `ip link` shows");
            return Ok(findings);
        };
        if !interface.carrier {
            let fix = format!("run `ip link set {name} up`, and check the cable and the provider's port");
            topic.broken(format!("{name} is down or has no carrier"), fix);
            return Ok(findings);
        }
        if interface.vrf.is_some() && self.config.kernel.steering.is_some() {
            topic.ok(format!("{name} is up, in a VRF; only traffic of the main table is steered to it"));
        } else {
            topic.ok(format!("{name} is up"));
        }
        for family in self.defaults.families(link, Some(&interface)) {
            let Some(hop) = self.defaults.first_hop(link, &interface, family) else {
                findings.on(Check::Gateway, &link.name).broken(
                    format!("the gateway is \"auto\", but no default route leads by {name}"),
                    "have DHCP, PPP or router advertisements add one, with any metric and in any table; or name the gateway",
                );
                break;
            };
            let gateway = hop.gateway;
            let configured = on_link::chosen_source(self.config, link, family);
            let Some(source) = configured.or(self.defaults.source(link, &interface, family)) else {
                let message = format!("{name} has no {family} address to probe from");
                findings.on(Check::Interface, &link.name).broken(message, "add one, or set probe.source");
                continue;
            };
            if let Err(error) = try_source(source, &interface) {
                let fix = "set probe.source to an address of this box, or add the address to `lo`";
                findings.on(Check::Interface, &link.name).broken(format!("cannot send from {source}: {error}"), fix);
                continue;
            }
            let uplink = LinkFamily {
                link,
                interface: &interface,
                family,
                gateway,
                source,
                mark: self.config.kernel.mark_of(id),
            };
            if family == Family::V4 {
                self.rp_filter(&mut findings, link);
            }
            if link.is_exchange() {
                exchange::check(&mut findings, link, &interface, source);
                continue;
            }
            // Each step needs the one before, and would only repeat its fault.
            if self.gateway(&mut findings, &uplink).await?
                && self.has_probe_routes
                && self.route(&mut findings, &uplink).await?
            {
                self.echoes(&mut findings, &uplink).await?;
            }
        }
        Ok(findings)
    }

    fn rp_filter(&self, findings: &mut Findings, link: &Link) {
        let topic = findings.on(Check::RpFilter, &link.name);
        let name = &link.interface;
        let fix = format!("run `sysctl -w net/ipv4/conf/{name}/rp_filter=2`, and keep it in /etc/sysctl.d");
        if !filters_strictly(name) {
            topic.ok("rp_filter is loose or off");
        } else if Family::V4.pick(&self.config.probe.source).is_some() {
            topic.broken(
                "rp_filter is strict, which drops replies to the site's addresses on all but the best link",
                fix,
            );
        } else {
            topic.warning(
                "rp_filter is strict: probes cope, but replies to traffic that left by another link are dropped",
                fix,
            );
        }
    }

    async fn gateway(&self, findings: &mut Findings, uplink: &LinkFamily<'_>) -> anyhow::Result<bool> {
        let Some(gateway) = uplink.gateway else { return Ok(true) };
        let topic = findings.on(Check::Gateway, &uplink.link.name);
        let name = &uplink.link.interface;
        let index = uplink.interface.index;
        let way = self.kernel.way(Packet { to: gateway, from: None, mark: 0, bound_to: None }).await;
        let routed = way.is_ok_and(|way| way.interface == Some(index) && way.gateway.is_none());
        let is_outside = !(routed || is_link_local(gateway) || uplink.interface.is_attached_to(gateway));
        if !self.privileged {
            let place = if is_outside { "outside the networks" } else { "on a network" };
            topic.ok(format!("gateway {gateway} is {place} of {name}"));
            return Ok(true);
        }
        // Only the probe table is sure to have a route by a gateway outside the subnet.
        let pinger = if is_outside && self.has_probe_routes && Family::of(gateway) == uplink.family {
            uplink.pinger()?
        } else {
            Pinger::on_link(Family::of(gateway), index)?
        };
        if pinger.is_answered_by(gateway).await {
            topic.ok(format!("gateway {gateway} answers echo"));
            return Ok(true);
        }
        let protocol = if gateway.is_ipv4() { "ARP" } else { "neighbour discovery" };
        for _ in 0..NEIGHBOUR_POLLS {
            match self.kernel.is_neighbour(index, gateway).await? {
                Some(true) => {
                    topic.ok(format!("gateway {gateway} answers {protocol}, though not echo"));
                    return Ok(true);
                }
                Some(false) => break,
                None => tokio::time::sleep(NEIGHBOUR_PAUSE).await,
            }
        }
        if is_outside {
            topic.broken(
                format!("gateway {gateway} is on no network of {name}, and does not answer there"),
                format!("correct `gateway` or `interface`; `ip address show {name}` shows the networks"),
            );
            return Ok(false);
        }
        topic.broken(
            format!("gateway {gateway} answers neither echo nor {protocol}"),
            format!(
                "check the address, the VLAN and the provider's port; `ip neighbour show dev {name}` shows who answers"
            ),
        );
        Ok(false)
    }

    fn targets_of(&self, family: Family) -> Vec<IpAddr> {
        self.targets.iter().copied().filter(|target| Family::of(*target) == family).collect()
    }

    /// Whether the mark alone leads by the link. Asks for each target, as a rule may select by destination.
    async fn route(&self, findings: &mut Findings, uplink: &LinkFamily<'_>) -> anyhow::Result<bool> {
        let topic = findings.on(Check::ProbeRoute, &uplink.link.name);
        let family = uplink.family;
        let index = uplink.interface.index;
        let is_right = |way: &io::Result<Way>| {
            way.as_ref().is_ok_and(|way| {
                way.interface == Some(index) && (uplink.gateway.is_none() || way.gateway == uplink.gateway)
            })
        };
        let mut diverted = None;
        for to in self.targets_of(family).into_iter().chain([documentation_address(family)]) {
            let marked = Packet { to, from: Some(uplink.source), mark: uplink.mark, bound_to: uplink.interface.vrf };
            let way = self.kernel.way(marked).await;
            if is_right(&way) {
                continue;
            }
            // A probe's socket is also bound to the interface, and so passes over routes by others.
            // Given a source, the kernel's answer for IPv6 would ignore that.
            let from = marked.from.filter(|_| family == Family::V4);
            let bound = self.kernel.way(Packet { bound_to: Some(index), from, ..marked }).await;
            let harmless = is_right(&bound) && way.as_ref().is_ok_and(|way| way.interface != Some(index));
            let (cause, fix) = self.diagnose(family, &way).await?;
            let result = way.map_or_else(|error| format!("fail: {error}"), |way| way.to_string());
            let message = format!("{cause}: packets to {to} with mark {:#x} {result}", uplink.mark);
            if !harmless {
                topic.broken(message, fix);
                return Ok(false);
            }
            diverted.get_or_insert((message, fix));
        }
        let name = &uplink.link.interface;
        let leaves_by_link = diverted.is_none();
        match diverted {
            Some((message, fix)) => topic.warning(format!("{message}; only their socket keeps probes on {name}"), fix),
            None => topic
                .ok(format!("{family} probes, from {} with mark {:#x}, leave by {name}", uplink.source, uplink.mark)),
        }
        Ok(leaves_by_link)
    }

    /// Why a marked packet went astray, and the fix.
    async fn diagnose(&self, family: Family, way: &io::Result<Way>) -> anyhow::Result<(String, String)> {
        let ours = self.config.kernel.rule_priority;
        let mut earlier = self.kernel.foreign_rules(self.config.kernel, family).await?;
        // Priority 0 is the kernel's own rule for local addresses.
        earlier.retain(|rule| (1..=ours).contains(&rule.priority));
        let table = way.as_ref().ok().map(|way| way.table);
        let suspect = earlier.iter().find(|rule| rule.table == table).or(earlier.first().filter(|_| table.is_none()));
        Ok(match suspect.map(|rule| rule.priority) {
            Some(priority) => (
                format!("another program's {family} rule at priority {priority} comes before ours"),
                format!(
                    "set kernel.rule-priority below {priority} and restart the daemon, or move that rule after {ours}"
                ),
            ),
            None => (
                "our rule or its table is not as the file asks".to_owned(),
                "run `routepilot reload` if the file has changed; else look for a program that removes rules or routes"
                    .to_owned(),
            ),
        })
    }

    async fn echoes(&self, findings: &mut Findings, uplink: &LinkFamily<'_>) -> anyhow::Result<()> {
        let targets = self.targets_of(uplink.family);
        let family = uplink.family;
        if !self.privileged || targets.is_empty() {
            return Ok(());
        }
        // Like the daemon, it counts replies that a reverse-path filter drops.
        let watch = EchoWatch::open(family).ok();
        let mut silent = uplink.pinger()?.silent(&targets).await;
        let filtered = watch.map(|watch| watch.senders_to(uplink.source)).unwrap_or_default();
        silent.retain(|target| !filtered.contains(target));
        let topic = findings.on(Check::Target, &uplink.link.name);
        let summary = format!("{} of {} {family} targets answer echo", targets.len() - silent.len(), targets.len());
        // Only a warning: the daemon has other methods than echo, and a dead path is its daily work.
        let fix = if silent.len() == targets.len() {
            format!("check that no firewall drops ICMP, and that the provider accepts packets from {}", uplink.source)
        } else {
            "if they are silent on every link, choose other targets; else this provider does not reach them".to_owned()
        };
        if silent.is_empty() {
            topic.ok(summary);
        } else {
            topic.warning(format!("{summary}; silent: {}", view::some_of(&silent)), fix);
        }
        Ok(())
    }
}

/// An address for documentation, to ask the kernel about. Nothing is sent to it.
fn documentation_address(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 51, 100, 213).into(),
        Family::V6 => Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1).into(),
    }
}
