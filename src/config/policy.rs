//! `[policy.NAME]`: how a destination is measured, and when it moves.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::base::input::document::{Parsed, Section, UnknownWord, Value};
use crate::base::input::values::{is_plain_name, keywords};
use crate::base::units::Share;

keywords! {
    pub enum Switch {
        ChooseBest = "choose-best",
        ChooseGood = "choose-good",
        ChooseBestChooseGood = "choose-best-choose-good",
        Sociable = "sociable",
        Cumulative = "cumulative",
    }
}

keywords! {
    pub enum Sampling {
        Poisson = "poisson",
        Periodic = "periodic",
    }
}

keywords! {
    pub enum TimeoutRule {
        Jacobson = "jacobson",
        BoxPlot = "box-plot",
    }
}

keywords! {
    pub enum Tracking {
        LastValue = "last-value",
        /// Low-pass exponential moving average.
        LpEma = "lpema",
    }
}

keywords! {
    pub enum Rank {
        /// Median RTT plus a penalty for loss.
        Cost = "cost",
        Lexicographic = "lexicographic",
        MaxMin = "max-min",
        Weighted = "weighted",
        /// Simple multi-attribute rating technique.
        Smart = "smart",
    }
}

keywords! {
    pub enum Metric {
        Rtt = "rtt",
        ForwardDelay = "forward-delay",
        Loss = "loss",
        Jitter = "jitter",
        /// Mean opinion score of a voice call, by the E-model.
        Mos = "mos",
        SpareCapacity = "spare-capacity",
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Criterion {
    pub metric: Metric,
    pub weight: f64,
}

/// Each field is the key of the same name; `docs/reference/configuration.md` explains them.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: String,

    pub probes_per_slot: u32,
    pub slot: Duration,
    /// One of those two keys is set, so calm traffic does not lower the rate.
    pub sets_rate: bool,
    pub importance: f64,
    pub sampling: Sampling,
    pub timeout: TimeoutRule,
    pub timeout_extension: bool,
    pub timeout_margin: Duration,
    pub max_timeout: Duration,
    pub fast_failover: bool,
    pub burst: u32,
    pub burst_gap: Duration,

    pub window: usize,
    pub loss_window: u32,
    pub min_samples: usize,
    pub stale_after: Duration,
    pub tracking: Tracking,
    pub lpema_alpha: f64,

    pub max_rtt: Duration,
    pub max_one_way_delay: Option<Duration>,
    pub max_loss: Share,
    pub max_jitter: Option<Duration>,
    pub rank: Rank,
    pub criteria: Vec<Criterion>,
    pub loss_penalty: Duration,
    pub price_weight: f64,
    pub price_margin: f64,
    pub price_wait: Duration,

    pub switch: Switch,
    pub min_gain: Duration,
    pub min_gain_percent: Share,
    pub noise_margin: f64,
    pub switch_probability: Share,
    pub sociable_step: Duration,
    pub sociable_gain: f64,
    pub sociable_threshold: u32,
    pub cumulative_clip: Duration,
    pub cumulative_allowance: Duration,
    pub cumulative_threshold: Duration,

    pub hold_time: Duration,
    pub recovery_time: Duration,
    pub no_return_time: Duration,
    pub own_load_time: Duration,
    pub penalty_limit: u32,
    pub penalty_half_life: Duration,
    pub contention_window: RangeInclusive<Duration>,
}

const KEYS: &[&str] = &[
    "probes-per-slot",
    "slot",
    "importance",
    "sampling",
    "timeout",
    "timeout-extension",
    "timeout-margin",
    "max-timeout",
    "fast-failover",
    "burst",
    "burst-gap",
    "window",
    "loss-window",
    "min-samples",
    "stale-after",
    "tracking",
    "lpema-alpha",
    "max-rtt",
    "max-one-way-delay",
    "max-loss",
    "max-jitter",
    "rank",
    "criteria",
    "weights",
    "loss-penalty",
    "price-weight",
    "price-margin",
    "price-wait",
    "switch",
    "min-gain",
    "min-gain-percent",
    "noise-margin",
    "switch-probability",
    "sociable-step",
    "sociable-gain",
    "sociable-threshold",
    "cumulative-clip",
    "cumulative-allowance",
    "cumulative-threshold",
    "hold-time",
    "recovery-time",
    "no-return-time",
    "own-load-time",
    "penalty-limit",
    "penalty-half-life",
    "contention-window",
];

const PRICE_KEYS: &[&str] = &["price-weight", "price-margin", "price-wait"];

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A reader for a delay of at least `lowest`.
fn delay(lowest: Duration) -> impl Fn(Value<'_>) -> Parsed<Duration> {
    move |value| value.duration(lowest..=secs(10))
}

/// A reader for a waiting time of at least `lowest`.
fn wait(lowest: Duration) -> impl Fn(Value<'_>) -> Parsed<Duration> {
    move |value| value.duration(lowest..=secs(86_400))
}

impl Default for Policy {
    fn default() -> Self {
        Self::new(Switch::ChooseBestChooseGood)
    }
}

impl Policy {
    /// The defaults that go with `switch`.
    pub fn new(switch: Switch) -> Self {
        let common = Self {
            name: "default".to_owned(),
            probes_per_slot: 8,
            slot: secs(8),
            sets_rate: false,
            importance: 1.0,
            sampling: Sampling::Poisson,
            timeout: TimeoutRule::Jacobson,
            timeout_extension: true,
            timeout_margin: ms(50),
            max_timeout: secs(3),
            fast_failover: true,
            burst: 4,
            burst_gap: ms(20),
            window: 16,
            loss_window: 128,
            min_samples: 6,
            stale_after: secs(32),
            tracking: Tracking::LastValue,
            lpema_alpha: 0.5,
            max_rtt: ms(300),
            max_one_way_delay: None,
            max_loss: Share(0.05),
            max_jitter: None,
            rank: Rank::Cost,
            criteria: Vec::new(),
            loss_penalty: ms(10),
            price_weight: 1.0,
            price_margin: 0.02,
            price_wait: secs(60),
            switch,
            min_gain: ms(10),
            min_gain_percent: Share(0.1),
            noise_margin: 4.0,
            switch_probability: Share(1.0),
            sociable_step: ms(5),
            sociable_gain: 3.0,
            sociable_threshold: 1,
            cumulative_clip: ms(30),
            cumulative_allowance: Duration::from_micros(500),
            cumulative_threshold: ms(30),
            hold_time: secs(20),
            recovery_time: secs(30),
            no_return_time: Duration::ZERO,
            own_load_time: secs(600),
            penalty_limit: 5,
            penalty_half_life: secs(300),
            contention_window: Duration::ZERO..=Duration::ZERO,
        };
        match switch {
            // The sum is its own evidence and its own hysteresis, so the timers are short.
            Switch::Cumulative => Self { hold_time: secs(1), recovery_time: secs(10), penalty_limit: 0, ..common },
            _ => common,
        }
    }

    /// The mean time between two probes of one path.
    pub fn mean_gap(&self) -> Duration {
        self.slot / self.probes_per_slot
    }

    /// Loss is judged over a longer window than delay, so chance gets fewer tries at this margin.
    pub fn loss_margin(&self) -> f64 {
        self.noise_margin * 0.875
    }

    /// Prices are set against delay, and so only where paths are ranked by their medians' cost.
    pub fn heeds_prices(&self) -> bool {
        self.rank == Rank::Cost && self.switch != Switch::Cumulative && self.price_weight > 0.0
    }

    pub fn read(name: &str, value: Value<'_>) -> Parsed<Self> {
        if !is_plain_name(name) {
            return Err(
                value.problem("this policy's name is not usable", "use 1 to 64 letters, digits, `-`, `_` and `.`")
            );
        }
        let table = value.section(KEYS)?;
        let mut policy = table.optional("switch", Value::keyword)?.map_or_else(Self::default, Self::new);
        policy.name = name.to_owned();
        policy.read_probing(&table)?;
        policy.read_estimating(&table)?;
        policy.read_ranking(&table)?;
        policy.read_pricing(&table)?;
        policy.read_switching(&table)?;
        policy.read_damping(&table)?;
        Ok(policy)
    }

    fn read_probing(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.set("probes-per-slot", &mut self.probes_per_slot, |v| v.integer(1..=1_000))?;
        table.set("slot", &mut self.slot, |v| v.duration(ms(10)..=secs(3_600)))?;
        self.sets_rate = table.get("probes-per-slot").or(table.get("slot")).is_some();
        table.set("importance", &mut self.importance, |v| v.number(0.01..=1e4))?;
        table.set("sampling", &mut self.sampling, Value::keyword)?;
        table.set("timeout", &mut self.timeout, Value::keyword)?;
        table.set("timeout-extension", &mut self.timeout_extension, Value::flag)?;
        table.set("timeout-margin", &mut self.timeout_margin, delay(Duration::ZERO))?;
        table.set("max-timeout", &mut self.max_timeout, delay(ms(10)))?;
        table.set("fast-failover", &mut self.fast_failover, Value::flag)?;
        table.only_with(&["burst", "burst-gap"], self.fast_failover, "fast-failover = true")?;
        table.set("burst", &mut self.burst, |v| v.integer(2..=16))?;
        table.set("burst-gap", &mut self.burst_gap, |v| v.duration(ms(1)..=secs(1)))
    }

    fn read_estimating(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.set("window", &mut self.window, |v| v.integer(2..=128))?;
        table.set("loss-window", &mut self.loss_window, |v| v.integer(2..=128))?;
        let window = self.window;
        self.min_samples = self.min_samples.min(window);
        table.set("min-samples", &mut self.min_samples, |v| v.integer(2..=window))?;
        // Two slots can pass between two probes, and a verdict needs its samples.
        let gathering = self.mean_gap() * self.min_samples as u32;
        self.stale_after = (self.slot * 4).max(gathering * 2).max(secs(30));
        table.set("stale-after", &mut self.stale_after, wait(self.slot * 2))?;
        table.set("tracking", &mut self.tracking, Value::keyword)?;
        table.only_with(&["lpema-alpha"], self.tracking == Tracking::LpEma, "tracking = \"lpema\"")?;
        table.set("lpema-alpha", &mut self.lpema_alpha, |v| v.number(0.01..=5.0))
    }

    fn read_ranking(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.set("max-rtt", &mut self.max_rtt, delay(ms(1)))?;
        self.max_one_way_delay = table.optional("max-one-way-delay", delay(ms(1)))?;
        table.set("max-loss", &mut self.max_loss, Value::share)?;
        self.max_jitter = table.optional("max-jitter", delay(Duration::from_micros(1)))?;
        table.set("rank", &mut self.rank, Value::keyword)?;
        let by_cost = self.rank == Rank::Cost;
        table.only_with(&["loss-penalty"], by_cost, "rank = \"cost\"")?;
        table.set("loss-penalty", &mut self.loss_penalty, delay(Duration::ZERO))?;
        table.only_with(&["criteria"], !by_cost, "another `rank`")?;
        let weighs = matches!(self.rank, Rank::Weighted | Rank::Smart);
        table.only_with(&["weights"], weighs, "rank = \"weighted\" or \"smart\"")?;
        if by_cost {
            return Ok(());
        }
        if matches!(self.switch, Switch::Sociable | Switch::Cumulative) {
            let help = "it works on delays, and so only with rank = \"cost\"";
            return Err(table.at("rank").invalid(format!("does not go with switch = \"{}\"", self.switch), help));
        }
        let metrics = table.require("criteria", "criteria = [\"rtt\", \"loss\"]")?.list(6, Value::keyword)?;
        let weights = table.optional("weights", |v| v.list(6, |v| v.number(0.001..=1_000.0)))?;
        let weights = weights.unwrap_or_else(|| vec![1.0; metrics.len()]);
        if weights.len() != metrics.len() {
            let message = format!("{} weights for {} criteria", weights.len(), metrics.len());
            return Err(table.at("weights").problem(message, "give one weight for each criterion, in their order"));
        }
        self.criteria = metrics.into_iter().zip(weights).map(|(metric, weight)| Criterion { metric, weight }).collect();
        Ok(())
    }

    fn read_pricing(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.only_with(
            PRICE_KEYS,
            self.heeds_prices(),
            "rank = \"cost\", and a `switch` other than \"cumulative\"",
        )?;
        table.set("price-weight", &mut self.price_weight, |v| v.number(0.0..=1.0))?;
        table.only_with(&PRICE_KEYS[1..], self.heeds_prices(), "a `price-weight` above 0")?;
        table.set("price-margin", &mut self.price_margin, |v| v.number(0.0..=1.0))?;
        table.set("price-wait", &mut self.price_wait, wait(Duration::ZERO))
    }

    fn read_switching(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.only_with(&["min-gain", "min-gain-percent"], self.switch != Switch::Cumulative, "another `switch`")?;
        table.set("min-gain", &mut self.min_gain, delay(Duration::ZERO))?;
        table.set("min-gain-percent", &mut self.min_gain_percent, |v| {
            if v.is_text() { v.share() } else { v.number(0.0..=100.0).map(|percent| Share(percent / 100.0)) }
        })?;
        table.set("noise-margin", &mut self.noise_margin, |v| v.number(0.0..=20.0))?;
        table.set("switch-probability", &mut self.switch_probability, Value::share)?;

        let sociable = ["sociable-step", "sociable-gain", "sociable-threshold"];
        table.only_with(&sociable, self.switch == Switch::Sociable, "switch = \"sociable\"")?;
        table.set("sociable-step", &mut self.sociable_step, delay(Duration::from_micros(10)))?;
        table.set("sociable-gain", &mut self.sociable_gain, |v| v.number(0.0..=100.0))?;
        table.set("sociable-threshold", &mut self.sociable_threshold, |v| v.integer(1..=1_000))?;

        let cumulative = ["cumulative-clip", "cumulative-allowance", "cumulative-threshold"];
        table.only_with(&cumulative, self.switch == Switch::Cumulative, "switch = \"cumulative\"")?;
        table.set("cumulative-clip", &mut self.cumulative_clip, delay(ms(1)))?;
        table.set("cumulative-allowance", &mut self.cumulative_allowance, delay(Duration::ZERO))?;
        table.set("cumulative-threshold", &mut self.cumulative_threshold, delay(ms(1)))
    }

    fn read_damping(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.set("hold-time", &mut self.hold_time, wait(Duration::ZERO))?;
        table.set("recovery-time", &mut self.recovery_time, wait(Duration::ZERO))?;
        table.set("no-return-time", &mut self.no_return_time, wait(Duration::ZERO))?;
        table.set("own-load-time", &mut self.own_load_time, wait(Duration::ZERO))?;
        table.set("penalty-limit", &mut self.penalty_limit, |v| v.integer(0..=1_000))?;
        table.only_with(&["penalty-half-life"], self.penalty_limit > 0, "a `penalty-limit` above 0")?;
        table.set("penalty-half-life", &mut self.penalty_half_life, wait(secs(1)))?;
        table.set("contention-window", &mut self.contention_window, |v| v.range(wait(Duration::ZERO)))
    }
}

/// For a site where no provider quotes prices. `policies` is the whole `policy` table.
pub(super) fn refuse_price_keys(policies: Option<Value<'_>>) -> Parsed<()> {
    let tables = policies.map(Value::entries).transpose()?.unwrap_or_default();
    for (_, table) in tables {
        table.section(KEYS)?.only_with(PRICE_KEYS, false, "`coop` on a link")?;
    }
    Ok(())
}

/// The named policies. One called `default` is always first.
#[derive(Clone, Debug, PartialEq)]
pub struct Policies(Vec<Arc<Policy>>);

impl Default for Policies {
    fn default() -> Self {
        Self(vec![Arc::default()])
    }
}

impl Policies {
    pub fn default_policy(&self) -> &Arc<Policy> {
        &self.0[0]
    }

    pub fn read(value: Value<'_>) -> Parsed<Self> {
        /// Far more than a site needs, and few enough to search one by one.
        const LIMIT: usize = 256;
        let mut policies = Self::default();
        let mut seen: Vec<&str> = Vec::new();
        for (name, table) in value.entries()? {
            if seen.iter().any(|other| other.eq_ignore_ascii_case(name)) {
                return Err(table.problem(format!("policy \"{name}\" is a duplicate"), "letter case does not count"));
            }
            if seen.len() == LIMIT {
                return Err(table.problem("too many policies", format!("the limit is {LIMIT}")));
            }
            seen.push(name);
            if name.eq_ignore_ascii_case("default") {
                policies.0[0] = Arc::new(Policy::read("default", table)?);
            } else {
                policies.0.push(Arc::new(Policy::read(name, table)?));
            }
        }
        Ok(policies)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.0.iter().map(|policy| &**policy)
    }

    pub fn fallback(&self) -> Arc<Policy> {
        Arc::clone(&self.0[0])
    }

    pub(super) fn named(&self, value: Value<'_>) -> Parsed<Arc<Policy>> {
        self.find(value.text()?).map_err(|help| value.invalid("is an unknown policy", help))
    }

    pub fn find(&self, name: &str) -> Result<Arc<Policy>, UnknownWord> {
        let found = self.0.iter().find(|policy| policy.name.eq_ignore_ascii_case(name));
        found.cloned().ok_or_else(|| UnknownWord::new(name, self.0.iter().map(|policy| policy.name.as_str())))
    }
}
