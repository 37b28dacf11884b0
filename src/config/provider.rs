//! The file of `routepilot coop-server`.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

use super::{Flows, KeyFile};
use crate::base::input::document::{Document, Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{BitRate, LinkId, Share};

pub const DEFAULT_PATH: &str = "/etc/routepilot/coop-server.toml";
/// Each may keep a session and thousands of prices in the server's memory.
const MAX_CUSTOMERS: usize = 256;

keywords! {
    /// Fonte's definitions 5.2 and 5.3.
    pub enum Goal {
        MaxUtilization = "max-utilization",
        LoadBalance = "load-balance",
    }
}

#[derive(Debug, PartialEq)]
pub struct Provider {
    pub listen: SocketAddr,
    pub asn: u32,
    pub load: Load,
    /// Of a price that is not renewed.
    pub lifetime: Duration,
    pub pricing: Pricing,
    pub exits: Vec<Exit>,
    pub customers: Vec<Customer>,
}

#[derive(Debug, PartialEq)]
pub enum Load {
    File { path: PathBuf, interval: Duration },
    Flows(Flows),
}

/// Each field is the key of the same name; `docs/reference/configuration.md` explains them.
#[derive(Clone, Debug, PartialEq)]
pub struct Pricing {
    pub objective: Goal,
    pub optimize_every: Duration,
    pub population: usize,
    pub generations: u32,
    pub adapt_every: Duration,
    pub target_band: f64,
    pub utilization_range: RangeInclusive<Share>,
    pub inflation: f64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Exit {
    pub name: String,
    pub capacity: BitRate,
    /// What it reaches. Empty: everything.
    pub prefixes: Vec<IpNet>,
    /// By which flow records name it.
    pub next_hops: Vec<IpAddr>,
    pub flow_interface: Option<u32>,
}

/// One link of a customer.
#[derive(Debug, PartialEq)]
pub struct Customer {
    pub name: String,
    pub key: KeyFile,
    /// Where its traffic comes from.
    pub sources: Vec<IpNet>,
}

impl Provider {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Document::open(path)?.read(Self::read)
    }

    /// As the server needs it.
    pub fn load_with_keys(path: &Path) -> anyhow::Result<Self> {
        let provider = Self::load(path)?;
        for customer in &provider.customers {
            customer.key.load()?;
        }
        Ok(provider)
    }

    /// How often loads are taken and prices renewed.
    pub fn interval(&self) -> Duration {
        match &self.load {
            Load::File { interval, .. } => *interval,
            Load::Flows(flows) => flows.volumes.interval,
        }
    }

    pub fn read(file: Value<'_>) -> Parsed<Self> {
        let top = file.section(&[
            "listen",
            "asn",
            "load-file",
            "interval",
            "flows",
            "lifetime",
            "pricing",
            "exit",
            "customer",
        ])?;
        let flows = top.optional("flows", |v| Flows::read(v, None))?;
        top.only_with(
            &["load-file", "interval"],
            flows.is_none(),
            "up no [flows], which has an `interval` of its own",
        )?;
        let span = |key, shortest, longest, default| {
            let range = Duration::from_millis(shortest)..=Duration::from_secs(longest);
            Ok(top.optional(key, |v| v.duration(range))?.unwrap_or(Duration::from_secs(default)))
        };
        let by_flows = flows.is_some();
        let load = match flows {
            Some(flows) => Load::Flows(flows),
            None => Load::File {
                path: top
                    .require("load-file", "load-file = \"/var/lib/routepilot-coop/load.csv\", or a [flows] table")?
                    .path()?,
                interval: span("interval", 500, 3_600, 10)?,
            },
        };
        let mut exits = Vec::new();
        let mut customers = Vec::new();
        Ok(Self {
            listen: top.require("listen", "listen = \"[::]:8621\"")?.socket_address("[::]:8621")?,
            asn: top.require("asn", "asn = 65001")?.integer(1..=u32::MAX)?,
            load,
            lifetime: span("lifetime", 15_000, 300, 60)?,
            pricing: top.optional("pricing", Pricing::read)?.unwrap_or_default(),
            exits: top
                .require("exit", "an [[exit]] table for each egress link")?
                .list(LinkId::LIMIT, |v| Exit::read(v, by_flows, &mut exits))?,
            customers: top
                .require("customer", "a [[customer]] table for each customer's link")?
                .list(MAX_CUSTOMERS, |v| Customer::read(v, by_flows, &mut customers))?,
        })
    }
}

/// The table's name, which joins those `taken`.
fn unique_name(table: &Section<'_>, taken: &mut Vec<String>) -> Parsed<String> {
    let name = table.require("name", "name = \"north\"")?.name()?;
    if taken.contains(&name.to_lowercase()) {
        return Err(table
            .at("name")
            .invalid("is a duplicate", "give each a name of its own, whatever the letter case"));
    }
    taken.push(name.to_lowercase());
    Ok(name)
}

impl Exit {
    fn read(value: Value<'_>, by_flows: bool, taken: &mut Vec<String>) -> Parsed<Self> {
        let table = value.section(&["name", "capacity", "prefixes", "next-hop", "flow-interface"])?;
        table.only_with(&["next-hop", "flow-interface"], by_flows, "up [flows]")?;
        if by_flows && table.get("flow-interface").is_none() {
            table.require("next-hop", "the `next-hop` or the `flow-interface` by which flow records name this exit")?;
        }
        Ok(Self {
            name: unique_name(&table, taken)?,
            capacity: table.require("capacity", "capacity = \"10Gbit/s\"")?.bit_rate()?,
            prefixes: table.optional("prefixes", |v| v.list(1_024, Value::prefix))?.unwrap_or_default(),
            next_hops: table.optional("next-hop", |v| v.list(8, Value::address))?.unwrap_or_default(),
            flow_interface: table.optional("flow-interface", |v| v.integer(1..=u32::MAX))?,
        })
    }

    pub fn reaches(&self, prefix: IpNet) -> bool {
        self.prefixes.is_empty() || self.prefixes.iter().any(|outer| outer.contains(&prefix))
    }
}

impl Customer {
    fn read(value: Value<'_>, by_flows: bool, taken: &mut Vec<String>) -> Parsed<Self> {
        let table = value.section(&["name", "key-file", "sources"])?;
        table.only_with(&["sources"], by_flows, "up [flows]")?;
        if by_flows {
            table.require("sources", "the prefixes that its traffic comes from: sources = [\"203.0.113.0/24\"]")?;
        }
        Ok(Self {
            name: unique_name(&table, taken)?,
            key: KeyFile::read(table.require("key-file", "key-file = \"/etc/routepilot/acme.key\"")?)?,
            sources: table.optional("sources", |v| v.list(64, Value::prefix))?.unwrap_or_default(),
        })
    }
}

impl Default for Pricing {
    fn default() -> Self {
        Self {
            objective: Goal::MaxUtilization,
            optimize_every: Duration::from_secs(3_600),
            population: 24,
            generations: 100,
            adapt_every: Duration::from_secs(120),
            target_band: 1.1,
            utilization_range: Share(0.05)..=Share(0.95),
            inflation: 1.0,
        }
    }
}

impl Pricing {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "objective",
            "optimize-every",
            "population",
            "generations",
            "adapt-every",
            "target-band",
            "utilization-range",
            "inflation",
        ])?;
        let period = |value: Value<'_>| value.duration(Duration::from_secs(1)..=Duration::from_secs(7 * 86_400));
        let mut pricing = Self::default();
        table.set("objective", &mut pricing.objective, Value::keyword)?;
        table.set("optimize-every", &mut pricing.optimize_every, period)?;
        table.set("population", &mut pricing.population, |v| v.integer(2..=128))?;
        table.set("generations", &mut pricing.generations, |v| v.integer(1..=1_000))?;
        table.set("adapt-every", &mut pricing.adapt_every, period)?;
        table.set("target-band", &mut pricing.target_band, |v| v.number(1.0..=2.0))?;
        table.set("utilization-range", &mut pricing.utilization_range, |v| v.range(Value::share))?;
        if pricing.utilization_range.start() == pricing.utilization_range.end() {
            return Err(table
                .at("utilization-range")
                .problem("`utilization-range` is empty", "write [\"5%\", \"95%\"]"));
        }
        table.set("inflation", &mut pricing.inflation, |v| v.number(0.0..=100.0))?;
        Ok(pricing)
    }
}
