//! `routepilot coop-server`.

use std::fmt;

use anyhow::bail;
use ipnet::IpNet;
use rand::SeedableRng;
use sd_notify::NotifyState;
use serde::Serialize;

use super::{ConfigFile, Format, failure, run};
use crate::api::rounded;
use crate::base::table::{Table, or_dash};
use crate::base::units::{BitRate, Price, Share, Time};
use crate::config::provider::{self, Load, Provider};
use crate::cooperation::prices::pricing::Pricer;
use crate::cooperation::prices::{Flow, egress, load_file, server};
use crate::daemon;
use crate::engine::control::Random;

#[derive(clap::Args)]
#[command(mut_arg("json", |json| json.requires("plan")))]
pub struct Options {
    /// Serve nobody: print the optimiser's exit and the first price for each flow of the load file
    #[arg(long, conflicts_with = "log_level")]
    plan: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    log: run::Options,
}

#[derive(Serialize)]
struct Report {
    version: u32,
    /// Of the fullest exit, now and by the plan.
    max_utilization: f64,
    target_utilization: f64,
    flows: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    customer: Option<String>,
    prefix: IpNet,
    rate_bps: u64,
    exit: String,
    planned_exit: String,
    price: Option<f64>,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let path = file.config.as_deref().unwrap_or(provider::DEFAULT_PATH.as_ref());
    if options.plan {
        return options.format.print(&plan(&Provider::load(path)?)?);
    }
    let provider = Provider::load_with_keys(path).map_err(failure::while_loading)?;
    options.log.start_log();
    server::run(provider, || daemon::notify(NotifyState::Ready)).map_err(failure::while_serving)
}

fn plan(provider: &Provider) -> anyhow::Result<Report> {
    let Load::File { path, .. } = &provider.load else { bail!("--plan works from a `load-file`, not from [flows]") };
    let flows = load_file::open(path, provider)?;
    let plan = egress::optimize(&flows, &provider.exits, &provider.pricing, &mut Random::seed_from_u64(1));
    let mut pricer = Pricer::new(provider.pricing.clone(), provider.exits.clone());
    pricer.adopt(plan.clone());
    pricer.observe(Time::ZERO, &flows);
    let exit = |flow: &Flow| provider.exits[flow.exit.index()].name.clone();
    let row = |(flow, planned): (&Flow, &Flow)| Row {
        customer: flow.id.customer.map(|customer| provider.customers[customer].name.clone()),
        prefix: flow.id.prefix,
        rate_bps: flow.rate.whole(),
        exit: exit(flow),
        planned_exit: exit(planned),
        price: flow.id.customer.and(pricer.price(flow.id, flow.rate)).map(|price| rounded(price.0)),
    };
    Ok(Report {
        version: 1,
        max_utilization: rounded(flows.iter().map(|flow| pricer.utilization(flow.exit).0).fold(0.0, f64::max)),
        target_utilization: rounded(plan.target.0),
        flows: flows.iter().zip(&plan.flows).map(row).collect(),
    })
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["CUSTOMER", "PREFIX", "RATE", "EXIT", "PLANNED", "PRICE"]);
        for row in &self.flows {
            let customer = or_dash(row.customer.as_ref());
            let price = or_dash(row.price.map(Price));
            table.row(&[&customer, &row.prefix, &BitRate(row.rate_bps as f64), &row.exit, &row.planned_exit, &price]);
        }
        let now = Share(self.max_utilization);
        let target = Share(self.target_utilization);
        write!(f, "The fullest exit is at {now}, and would be at {target} by the plan.\n\n{table}")
    }
}
