//! What steering was worth, weighted by traffic: against BGP's own choice, whose path is probed all the while.

use ipnet::IpNet;
use jiff::Timestamp;
use serde::Serialize;

use super::rows::Rows;
use super::{Section, length};
use crate::api::rounded;
use crate::base::table::{Table, or_dash};
use crate::base::units::{BitRate, Millis, Share};
use crate::telemetry::history::figures::{Bill, SiteFigures};
use crate::telemetry::history::incident::utc;
use crate::telemetry::history::reader::{Reader, Span};
use crate::telemetry::history::series::{LinkPoint, link_points};
use crate::telemetry::history::totals::{self, DestinationTotal, Gain};

/// The destinations that are named.
const GAINERS: usize = 10;

#[derive(Debug, Serialize)]
pub struct Worth {
    #[serde(skip)]
    pub span: Span,
    /// What was summed. Old figures are kept by the hour or the day, so it may differ from what was asked.
    start: String,
    end: String,
    observed_s: f64,
    enforced_s: f64,
    /// The time with measured traffic. If there is any, the rest has no weight; if none, all destinations weigh the same.
    with_traffic_s: f64,
    saved: Gain,
    /// Had every decision taken effect. It includes `saved`.
    on_offer: Gain,
    destinations: Vec<Gainer>,
    providers: Vec<Provider>,
}

#[derive(Debug, Serialize)]
struct Gainer {
    prefix: IpNet,
    rate_bps: Option<u64>,
    saved: Gain,
    on_offer: Gain,
}

#[derive(Debug, Serialize)]
struct Provider {
    link: String,
    #[serde(flatten)]
    figures: LinkPoint,
    outages: i64,
    down_s: f64,
    incidents: u32,
    bill: Option<ProjectedBill>,
}

/// If the rest of the billing month is like its part so far.
#[derive(Debug, Serialize)]
struct ProjectedBill {
    billed_bps: u64,
    commit_bps: u64,
    /// What is due beyond the commit, in the unit of the link's `price`.
    overage_cost: f64,
}

impl From<Bill> for ProjectedBill {
    fn from(Bill { billed_bps, commit_bps, price }: Bill) -> Self {
        let megabits_over = billed_bps.saturating_sub(commit_bps) as f64 / 1e6;
        Self { billed_bps, commit_bps, overage_cost: rounded(megabits_over * price) }
    }
}

impl Worth {
    pub fn read(reader: &Reader, asked: &Span, rows: &Rows) -> anyhow::Result<Option<Self>> {
        let Some((span, site)) = totals::of_site(reader, asked)? else { return Ok(None) };
        let gain = |savings| Gain::of(savings, site.weight, site.weighed_s());
        let time = |time_ms: i64| or_dash(Timestamp::from_second(time_ms.div_euclid(1_000)).ok());
        Ok(Some(Self {
            start: time(span.start),
            end: time(span.end),
            observed_s: rounded(site.observed_s),
            enforced_s: rounded(site.enforcing_s),
            with_traffic_s: rounded(site.with_traffic_s),
            saved: gain(site.saved),
            on_offer: gain(site.saved.plus(site.forgone)),
            destinations: gainers(reader, asked, &site)?,
            providers: providers(reader, asked, &site, rows)?,
            span,
        }))
    }

    fn has_enforced(&self) -> bool {
        self.enforced_s > 0.0
    }

    pub(super) fn sections(&self) -> Vec<Section> {
        let mut sections = vec![self.gain_section()];
        sections.extend((!self.destinations.is_empty()).then(|| self.gainers_section()));
        sections.push(self.providers_section());
        sections.extend(self.providers.iter().any(|provider| provider.bill.is_some()).then(|| self.bills_section()));
        sections
    }

    fn gain_section(&self) -> Section {
        let [start, end] = [self.span.start, self.span.end].map(utc);
        let mut sentences = vec![format!("From {start} to {end} UTC, against the links that BGP would have chosen.")];
        sentences.push(match self.with_traffic_s {
            0.0 => "No traffic was measured, so every destination weighs the same.".to_owned(),
            // The first minutes of each run have no figure yet.
            seconds if seconds < 0.9 * self.observed_s => {
                format!("Weighted by traffic, over the {} in which that was measured.", length(seconds))
            }
            _ => "Weighted by traffic.".to_owned(),
        });
        let mut table = Table::new(&["", "OUTAGE AVOIDED", "LOSS SAVED", "DELAY SAVED"]);
        let mut row = |name: &str, gain: Gain| {
            table.row(&[&name, &length(gain.outage_s), &fine(gain.loss), &Millis(gain.delay_ms)])
        };
        if self.has_enforced() {
            row("achieved", self.saved);
        }
        if !self.has_enforced() || self.on_offer != self.saved {
            row("on offer", self.on_offer);
        }
        if self.enforced_s < self.observed_s {
            let observing = length(self.observed_s - self.enforced_s);
            sentences.push(format!(
                "For {observing} it only observed. \"On offer\" is the gain had it steered all the time."
            ));
        }
        let title =
            if self.has_enforced() { "What routepilot was worth" } else { "What routepilot would have been worth" };
        Section { title, sentences, table: Some(table) }
    }

    fn gainers_section(&self) -> Section {
        let mut table = Table::new(&["PREFIX", "TRAFFIC", "OUTAGE AVOIDED", "LOSS SAVED", "DELAY SAVED"]);
        for gainer in &self.destinations {
            let gain = if self.has_enforced() { gainer.saved } else { gainer.on_offer };
            let traffic = or_dash(gainer.rate_bps.map(rate));
            table.row(&[&gainer.prefix, &traffic, &length(gain.outage_s), &fine(gain.loss), &Millis(gain.delay_ms)]);
        }
        let title =
            if self.has_enforced() { "Destinations that gained most" } else { "Destinations that would gain most" };
        Section { title, sentences: Vec::new(), table: Some(table) }
    }

    fn providers_section(&self) -> Section {
        let headings =
            ["LINK", "CARRIED", "BEST FOR", "UNREACHABLE", "LOSS", "BEHIND FASTEST", "OUTAGES", "DOWN", "INCIDENTS"];
        let mut table = Table::new(&headings);
        for Provider { link, figures, outages, down_s, incidents, .. } in &self.providers {
            let [carried, best] = [figures.carried, figures.best].map(|share| or_dash(share.map(Share)));
            let [down, loss] = [figures.down, figures.loss].map(|share| or_dash(share.map(fine)));
            let lag = or_dash(figures.lag_ms.map(Millis));
            table.row(&[link, &carried, &best, &down, &loss, &lag, outages, &length(*down_s), incidents]);
        }
        Section { title: "Each provider's record", sentences: Vec::new(), table: Some(table) }
    }

    fn bills_section(&self) -> Section {
        let mut table = Table::new(&["LINK", "95TH PERCENTILE", "COMMIT", "COST OVER THE COMMIT"]);
        for (link, bill) in self.providers.iter().filter_map(|provider| Some((&provider.link, provider.bill.as_ref()?)))
        {
            table.row(&[link, &rate(bill.billed_bps), &rate(bill.commit_bps), &format!("{:.2}", bill.overage_cost)]);
        }
        let sentence = "For the billing month in which this report ends, if its rest is like its part so far.";
        Section { title: "Projected bills", sentences: vec![sentence.to_owned()], table: Some(table) }
    }
}

fn rate(bits: u64) -> BitRate {
    BitRate(bits as f64)
}

/// A month's mean loss is often a small part of a percent.
fn fine(share: f64) -> String {
    format!("{:.3} %", share * 100.0)
}

fn gainers(reader: &Reader, span: &Span, site: &SiteFigures) -> anyhow::Result<Vec<Gainer>> {
    let score = |total: &DestinationTotal| if site.enforcing_s > 0.0 { total.saved } else { total.on_offer }.score();
    let mut totals = Vec::from_iter(totals::of_destinations(reader, span)?);
    totals.retain(|(_, total)| score(total) > 0.0);
    totals.sort_by(|a, b| score(&b.1).total_cmp(&score(&a.1)).then(a.0.cmp(&b.0)));
    let describe = |(prefix, total): (IpNet, DestinationTotal)| Gainer {
        prefix,
        rate_bps: (site.with_traffic_s > 0.0).then(|| total.rate_bps()),
        saved: total.gain(total.saved),
        on_offer: total.gain(total.on_offer),
    };
    Ok(totals.into_iter().take(GAINERS).map(describe).collect())
}

fn providers(reader: &Reader, span: &Span, site: &SiteFigures, rows: &Rows) -> anyhow::Result<Vec<Provider>> {
    let incidents = reader.incident_counts(span)?;
    let describe = |(link, figures): (String, LinkPoint)| {
        let (outages, down_s) = rows.outages(&link);
        let bill = site.links.iter().find(|own| reader.link_name(own.link) == link).and_then(|own| own.bill);
        let incidents = incidents.get(&link).copied().unwrap_or(0);
        Provider { link, figures, outages, down_s, incidents, bill: bill.map(ProjectedBill::from) }
    };
    Ok(link_points(reader, site).into_iter().map(describe).collect())
}
