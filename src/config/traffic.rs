//! `[flows]` and `[discovery]`: what the site sends, and which of it to follow.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::{Class, Policies, Policy, class};
use crate::base::input::document::{Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{BitRate, Share};

/// Beyond the thinnest sampling that routers offer.
pub const MAX_SAMPLING: u32 = 1 << 24;
const MAX_EXPORTERS: usize = 64;

keywords! {
    pub enum Forecast {
        LastValue = "last-value",
        MovingAverage = "moving-average",
        LpEma = "lpema",
    }
}

keywords! {
    pub enum Action {
        Include = "include",
        Exclude = "exclude",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Flows {
    pub listen: SocketAddr,
    pub exporters: Vec<IpAddr>,
    /// One packet in this many, for exporters that state no rate.
    pub sampling: u32,
    /// The same for an exporter, whatever it states.
    pub sampling_overrides: Vec<(IpAddr, u32)>,
    pub volumes: Volumes,
}

/// How traffic is summed and forecast, whether exporters report it or it is captured.
#[derive(Clone, Debug, PartialEq)]
pub struct Volumes {
    /// The site's own prefixes; traffic to them is inbound.
    pub local: Vec<IpNet>,
    /// Volumes are summed over this, and `[discovery]` sets it if it is there.
    pub interval: Duration,
    pub forecast: Forecast,
    /// Intervals in the moving average.
    pub forecast_window: usize,
    pub lpema_alpha: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Discovery {
    pub max_destinations: usize,
    pub interval: Duration,
    pub traffic_share: Share,
    pub min_rate: BitRate,
    /// The highest mean prediction error, relative to the mean volume.
    pub max_error: f64,
    pub policy: Arc<Policy>,
    pub classes: Vec<Arc<Class>>,
    pub rules: Vec<Rule>,
}

/// Matches a prefix that lies within one of `prefixes` and comes from one of `origins`; an empty
/// list matches all.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub prefixes: Vec<IpNet>,
    pub origins: Vec<u32>,
    pub action: Option<Action>,
    pub policy: Option<Arc<Policy>>,
}

fn interval(value: Value<'_>) -> Parsed<Duration> {
    value.duration(Duration::from_millis(500)..=Duration::from_secs(3_600))
}

fn sampling(value: Value<'_>) -> Parsed<u32> {
    value.integer(1..=MAX_SAMPLING)
}

impl Flows {
    pub(super) fn read(value: Value<'_>, discovery: Option<&Discovery>) -> Parsed<Self> {
        let table = value.section(&[
            "listen",
            "exporters",
            "sampling",
            "sampling-override",
            "local",
            "interval",
            "forecast",
            "forecast-window",
            "lpema-alpha",
        ])?;
        let listen = table.require("listen", "listen = \"127.0.0.1:2055\"")?;
        let help = "write an address and a port, as in \"127.0.0.1:2055\" or \"[::]:2055\"";
        let listen = listen.text()?.parse().map_err(|_| listen.invalid("is not a socket address", help))?;
        let exporters =
            table.require("exporters", "exporters = [\"127.0.0.1\"]")?.list(MAX_EXPORTERS, Value::address)?;
        Ok(Self {
            listen,
            sampling: table.optional("sampling", sampling)?.unwrap_or(1),
            sampling_overrides: table.optional("sampling-override", |v| overrides(v, &exporters))?.unwrap_or_default(),
            exporters,
            volumes: Volumes::read(&table, discovery)?,
        })
    }
}

fn overrides(table: Value<'_>, exporters: &[IpAddr]) -> Parsed<Vec<(IpAddr, u32)>> {
    let mut rates: Vec<(IpAddr, u32)> = Vec::new();
    for (key, rate) in table.entries()? {
        let address = key.trim().parse().ok().map(|address: IpAddr| address.to_canonical());
        let Some(exporter) = address.filter(|address| exporters.contains(address)) else {
            let help = "write an address from `exporters`, in quotes: sampling-override = { \"192.0.2.1\" = 1000 }";
            return Err(rate.problem("this rate is for none of the exporters", help));
        };
        if rates.iter().any(|(other, _)| *other == exporter) {
            return Err(rate.problem(format!("{exporter} is given two rates"), "keep one of them"));
        }
        rates.push((exporter, sampling(rate)?));
    }
    Ok(rates)
}

impl Volumes {
    pub(super) const KEYS: &[&str] = &["local", "interval", "forecast", "forecast-window", "lpema-alpha"];

    pub(super) fn read(table: &Section<'_>, discovery: Option<&Discovery>) -> Parsed<Self> {
        let forecast = table.optional("forecast", Value::keyword)?.unwrap_or(Forecast::MovingAverage);
        table.only_with(&["forecast-window"], forecast == Forecast::MovingAverage, "forecast = \"moving-average\"")?;
        table.only_with(&["lpema-alpha"], forecast == Forecast::LpEma, "forecast = \"lpema\"")?;
        table.only_with(&["interval"], discovery.is_none(), "it in [discovery]")?;
        let own_interval = table.optional("interval", interval)?.unwrap_or(Duration::from_secs(10));
        Ok(Self {
            local: table.optional("local", |v| v.list(1_024, Value::prefix))?.unwrap_or_default(),
            interval: discovery.map_or(own_interval, |discovery| discovery.interval),
            forecast,
            forecast_window: table.optional("forecast-window", |v| v.integer(1..=16))?.unwrap_or(3),
            lpema_alpha: table.optional("lpema-alpha", |v| v.number(0.01..=5.0))?.unwrap_or(2.0),
        })
    }
}

impl Discovery {
    pub(super) fn read(value: Value<'_>, policies: &Policies, classes: &[Arc<Class>]) -> Parsed<Self> {
        let keys =
            &["max-destinations", "interval", "traffic-share", "min-rate", "max-error", "policy", "classes", "rule"];
        let table = value.section(keys)?;
        let classes = table.optional("classes", |v| class::named(v, classes))?.unwrap_or_default();
        let most = class::MAX_CLASSED.checked_div(classes.len()).unwrap_or(20_000);
        Ok(Self {
            classes,
            max_destinations: table.optional("max-destinations", |v| v.integer(1..=most))?.unwrap_or(500),
            interval: table.optional("interval", interval)?.unwrap_or(Duration::from_secs(60)),
            traffic_share: table.optional("traffic-share", Value::share)?.unwrap_or(Share(0.99)),
            min_rate: table.optional("min-rate", Value::bit_rate)?.unwrap_or(BitRate(1e3)),
            max_error: table.optional("max-error", |v| v.number(0.01..=100.0))?.unwrap_or(1.0),
            policy: table.optional("policy", |v| policies.named(v))?.unwrap_or_else(|| policies.fallback()),
            rules: table.optional("rule", |v| v.list(1_024, |v| Rule::read(v, policies)))?.unwrap_or_default(),
        })
    }

    /// What the first matching rules say: whether to follow the prefix, and by which policy.
    pub fn ruling(&self, prefix: IpNet, origin: Option<u32>) -> (Option<Action>, &Arc<Policy>) {
        let mut matching = self.rules.iter().filter(|rule| {
            (rule.prefixes.is_empty() || rule.prefixes.iter().any(|outer| outer.contains(&prefix)))
                && (rule.origins.is_empty() || origin.is_some_and(|asn| rule.origins.contains(&asn)))
        });
        (
            matching.clone().find_map(|rule| rule.action),
            matching.find_map(|rule| rule.policy.as_ref()).unwrap_or(&self.policy),
        )
    }
}

impl Rule {
    fn read(value: Value<'_>, policies: &Policies) -> Parsed<Self> {
        let table = value.section(&["prefix", "origin-as", "action", "policy"])?;
        let rule = Self {
            prefixes: table.optional("prefix", |v| v.list(1_024, Value::prefix))?.unwrap_or_default(),
            origins: table.optional("origin-as", |v| v.list(1_024, |v| v.integer(1..=u32::MAX)))?.unwrap_or_default(),
            action: table.optional("action", Value::keyword)?,
            policy: table.optional("policy", |v| policies.named(v))?,
        };
        table.only_with(&["policy"], rule.action != Some(Action::Exclude), "another `action`")?;
        if rule.action.is_none() && rule.policy.is_none() {
            return Err(value.problem("this rule does nothing", "give it an `action`, a `policy` or both"));
        }
        Ok(rule)
    }
}
