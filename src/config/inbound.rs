//! `[inbound]`: how the site's own prefixes are announced to each provider.

use std::time::Duration;

use ipnet::IpNet;

use super::bgp::MAX_COMMUNITIES;
use super::{Bgp, Community, Link, Load, LoadSource};
use crate::base::input::document::{Parsed, Section, Value, suggest};
use crate::base::input::values::keywords;
use crate::base::units::{Family, LinkId};

/// All are looked at whenever the routes change.
const MAX_PREFIXES: usize = 256;
/// Further prepends move next to nothing, and make a hijack easier.
pub const MAX_PREPENDS: u8 = 3;
/// A step for load needs room for itself, for its undoing, and for an outage.
const MIN_CHANGES: usize = 3;
/// More than two an hour, all day, get a prefix damped even under the mild settings of RFC 7196.
pub const MAX_CHANGES: usize = 48;

keywords! {
    /// How far routepilot may go by itself, least first.
    #[derive(PartialOrd, Ord)]
    pub enum InboundMode {
        Off = "off",
        /// Decide and log; announce nothing.
        Observe = "observe",
        /// Each step waits for the operator.
        Approve = "approve",
        Enforce = "enforce",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Inbound {
    pub prefixes: Vec<IpNet>,
    /// The most that any use may do.
    pub mode: InboundMode,
    pub outage: InboundMode,
    pub load: InboundMode,
    pub max_prepends: u8,
    /// From a change until its effect is judged. The second half of it is measured.
    pub settle_time: Duration,
    /// How long a drained link gets GRACEFUL_SHUTDOWN before the prefixes are withheld.
    pub drain_time: Duration,
    /// Both for each prefix.
    pub max_changes_per_hour: usize,
    pub max_changes_per_day: usize,
    providers: Vec<Provider>,
}

#[derive(Clone, Debug, PartialEq)]
struct Provider {
    link: String,
    /// They ask the provider to attract less traffic.
    communities: Vec<Community>,
    /// `None` if the router announces them all to it.
    prefixes: Option<Vec<IpNet>>,
}

impl Inbound {
    /// With the default of every other key.
    pub fn of(prefixes: Vec<IpNet>) -> Self {
        Self {
            prefixes,
            mode: InboundMode::Enforce,
            outage: InboundMode::Enforce,
            load: InboundMode::Off,
            max_prepends: MAX_PREPENDS,
            settle_time: Duration::from_secs(600),
            drain_time: Duration::from_secs(120),
            max_changes_per_hour: 4,
            max_changes_per_day: 6,
            providers: Vec::new(),
        }
    }

    pub fn communities(&self, link: &Link) -> &[Community] {
        self.provider(link).map_or(&[], |provider| &provider.communities)
    }

    /// Whether the router is meant to announce `prefix` by `link`.
    pub fn is_announced_by(&self, link: &Link, prefix: IpNet) -> bool {
        let only = self.provider(link).and_then(|provider| provider.prefixes.as_ref());
        link.carries(Family::of_prefix(prefix)) && only.is_none_or(|only| only.contains(&prefix))
    }

    fn provider(&self, link: &Link) -> Option<&Provider> {
        self.providers.iter().find(|provider| provider.link == link.name)
    }

    pub(super) fn read(value: Value<'_>, bgp: &Bgp, links: &[Link], load: &Load) -> Parsed<Self> {
        let table = value.section(&[
            "prefixes",
            "mode",
            "outage",
            "load",
            "max-prepends",
            "settle-time",
            "drain-time",
            "max-changes-per-hour",
            "max-changes-per-day",
            "provider",
        ])?;
        if let Some(router) = bgp.routers.iter().find(|router| router.bmp.is_some()) {
            let message = format!("[inbound] needs ADD-PATH, but router {} sends its paths by BMP", router.address);
            return Err(value.problem(message, "BMP does not show the router's own routes; remove `bmp-listen`"));
        }
        let listed = table.require("prefixes", "the site's own: prefixes = [\"203.0.113.0/24\"]")?;
        let mut inbound = Self::of(read_prefixes(listed, links)?);
        table.set("mode", &mut inbound.mode, Value::keyword)?;
        table.set("outage", &mut inbound.outage, Value::keyword)?;
        table.set("load", &mut inbound.load, Value::keyword)?;
        let changes = |value: Value<'_>| value.integer(MIN_CHANGES..=MAX_CHANGES);
        table.set("max-changes-per-hour", &mut inbound.max_changes_per_hour, changes)?;
        table.set("max-changes-per-day", &mut inbound.max_changes_per_day, changes)?;
        let span = |value: Value<'_>| value.duration(Duration::from_secs(1)..=Duration::from_secs(7_200));
        table.set("settle-time", &mut inbound.settle_time, span)?;
        table.set("drain-time", &mut inbound.drain_time, span)?;

        let steers_load = inbound.load != InboundMode::Off;
        table.only_with(&["max-prepends"], steers_load, LOAD_ON)?;
        table.set("max-prepends", &mut inbound.max_prepends, |v| v.integer(0..=MAX_PREPENDS))?;
        if steers_load {
            check_load_is_measured(&table, links, load)?;
        }
        if let Some(list) = table.get("provider") {
            list.list(LinkId::LIMIT, |value| inbound.add_provider(value, links))?;
        }
        Ok(inbound)
    }

    fn add_provider(&mut self, value: Value<'_>, links: &[Link]) -> Parsed<()> {
        let table = value.section(&["link", "communities", "prefixes"])?;
        let written = table.require("link", "link = \"transit-a\"")?;
        let name = written.text()?;
        let Some(link) = links.iter().find(|link| link.name == name) else {
            let names = links.iter().map(|link| link.name.as_str());
            return Err(written.invalid("is an unknown link", suggest(name, names)));
        };
        if self.provider(link).is_some() {
            return Err(written.invalid("is a duplicate", "give each link one [[inbound.provider]] table"));
        }
        table.only_with(&["communities"], self.load != InboundMode::Off, LOAD_ON)?;
        let communities = table.optional("communities", |v| v.list(MAX_COMMUNITIES, action_community))?;
        let listed_prefix = |value: Value<'_>| match value.prefix()? {
            prefix if self.prefixes.contains(&prefix) => Ok(prefix),
            _ => Err(value.invalid("is not among inbound.prefixes", "list it there too")),
        };
        let prefixes = table.optional("prefixes", |v| v.list(MAX_PREFIXES, listed_prefix))?;
        self.providers.push(Provider { link: name.to_owned(), communities: communities.unwrap_or_default(), prefixes });
        Ok(())
    }
}

const LOAD_ON: &str = "inbound.load = \"observe\", \"approve\" or \"enforce\"";

fn read_prefixes(list: Value<'_>, links: &[Link]) -> Parsed<Vec<IpNet>> {
    let mut earlier = Vec::new();
    list.list(MAX_PREFIXES, |value| {
        let prefix = value.prefix()?;
        let family = Family::of_prefix(prefix);
        if prefix.prefix_len() == 0 {
            return Err(value.invalid("is the default route", "list the prefixes that the site announces"));
        }
        if earlier.contains(&prefix) {
            return Err(value.invalid("is a duplicate", "list each prefix once"));
        }
        if !links.iter().any(|link| link.carries(family)) {
            return Err(value.invalid(format!("is {family}, which no link carries"), "give the links such a gateway"));
        }
        earlier.push(prefix);
        Ok(prefix)
    })
}

/// BLACKHOLE and NO_EXPORT are among the well-known ones, and would make the site less reachable (safety rule 14).
fn action_community(value: Value<'_>) -> Parsed<Community> {
    let help = "name one by which the provider lowers its preference or prepends";
    match Community::read(value)? {
        Community::Standard(u16::MAX, _) => Err(value.invalid("is a well-known community", help)),
        Community::Standard(_, 666) => Err(value.invalid("asks most providers to discard the traffic", help)),
        community => Ok(community),
    }
}

fn check_load_is_measured(table: &Section<'_>, links: &[Link], load: &Load) -> Parsed<()> {
    table.only_with(&["load"], links.iter().any(|link| link.capacity.is_some()), "a `capacity` on the links")?;
    if load.source == LoadSource::Flows {
        let message = "inbound load is read from the kernel's counters, but load.source is \"flows\"";
        return Err(table.at("load").problem(message, "set inbound.load = \"off\", or load.source = \"counters\""));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::{MINIMAL, parse};

    const OWN: &str = "[inbound]\nprefixes = '203.0.113.0/24'\n";

    #[test]
    fn the_prefixes_alone_turn_on_the_outage_reaction_and_nothing_else() {
        let inbound = parse(format!("{MINIMAL}{OWN}")).unwrap().inbound.unwrap();
        assert_eq!((inbound.outage, inbound.load), (InboundMode::Enforce, InboundMode::Off));
        assert_eq!(inbound.max_changes_per_day, 6);
    }

    #[test]
    fn refuses_what_is_unsafe_or_could_not_take_effect() {
        let with_capacity = MINIMAL.replace("gateway", "capacity = '1Gbps'\ngateway");
        let by_bmp = MINIMAL.replace("local-address", "bmp-listen = '203.0.113.2:11019'\nlocal-address");
        let provider = |keys: &str| format!("{with_capacity}{OWN}load = 'approve'\n[[inbound.provider]]\n{keys}");
        for (text, complaint) in [
            (format!("{MINIMAL}[inbound]"), "lacks `prefixes`"),
            (format!("{MINIMAL}[inbound]\nprefixes = '0.0.0.0/0'"), "is the default route"),
            (format!("{MINIMAL}[inbound]\nprefixes = ['10.0.0.0/8', '10.0.0.0/8']"), "is a duplicate"),
            (format!("{MINIMAL}[inbound]\nprefixes = '2001:db8::/48'"), "which no link carries"),
            (format!("{MINIMAL}{OWN}load = 'enforce'"), "a `capacity`"),
            (format!("{MINIMAL}{OWN}max-prepends = 2"), "has no effect"),
            (format!("{MINIMAL}{OWN}max-changes-per-day = 2"), "out of range"),
            (format!("{by_bmp}{OWN}"), "needs ADD-PATH"),
            (provider("link = 'z'"), "unknown link"),
            (provider("link = 'a'\n[[inbound.provider]]\nlink = 'a'"), "is a duplicate"),
            (provider("link = 'a'\ncommunities = '65535:65281'"), "well-known"),
            (provider("link = 'a'\ncommunities = '65001:666'"), "discard"),
            (provider("link = 'a'\nprefixes = '10.0.0.0/8'"), "not among"),
        ] {
            let error = parse(&text).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
