//! `routepilot coop-server`: takes the load, and answers customers with prices.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use ipnet::IpNet;
use tokio::net::UdpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{error, info};

use super::egress::{self, Plan};
use super::meter::Meter;
use super::pricing::Pricer;
use super::wire::{self, Update};
use super::{Flow, FlowId, MAX_FLOWS, load_file};
use crate::base::clock::Clock;
use crate::base::units::{BitRate, Price, Time};
use crate::config::provider::{Load, Provider};
use crate::cooperation::channel::{self, Endpoint, Identity, Message, Protocol, SessionEvent};
use crate::net::flows::socket;

/// A price that has moved this far is sent without being asked for.
const MIN_PRICE_CHANGE: f64 = 0.005;

/// A flow that a customer has asked about.
struct Subscription {
    rate: BitRate,
    asked: Time,
    last_quoted: Option<Price>,
}

enum Source<'a> {
    File(&'a Path),
    Records(UdpSocket, Box<Meter>),
}

impl Source<'_> {
    /// Takes one datagram of records.
    async fn receive(&mut self, datagram: &mut [u8], clock: Clock) {
        let Self::Records(socket, meter) = self else { return std::future::pending().await };
        if let Ok((length, from)) = socket.recv_from(datagram).await {
            meter.receive(clock.now(), from, &datagram[..length]);
        }
    }
}

struct Server {
    provider: Arc<Provider>,
    pricer: Pricer,
    sessions: Endpoint,
    /// By customer.
    subscriptions: Vec<BTreeMap<IpNet, Subscription>>,
    /// When the load was last known. A price is never newer than the load behind it.
    observed: Option<Time>,
    planning: JoinSet<Plan>,
    problem: Option<String>,
}

/// The customers' keys must be loaded. `on_ready` is called once they can connect.
pub fn run(provider: Provider, on_ready: impl FnOnce()) -> anyhow::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start the runtime")?;
    let outcome = runtime.block_on(serve(Arc::new(provider), on_ready));
    // A plan under way is of no use any more.
    runtime.shutdown_background();
    outcome
}

async fn serve(provider: Arc<Provider>, on_ready: impl FnOnce()) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let clock = Clock::start();
    // A file must be sound at the start, and flow records must gather for an interval.
    let (mut source, first) = match &provider.load {
        Load::File { path, .. } => load_file::open(path, &provider).map(|_| (Source::File(path), clock.now()))?,
        Load::Flows(settings) => {
            let meter = Box::new(Meter::new(settings, &provider, clock.now()));
            (Source::Records(socket::bind(settings.listen)?, meter), clock.now() + settings.volumes.interval)
        }
    };
    let mut server = Server {
        pricer: Pricer::new(provider.pricing.clone(), provider.exits.clone()),
        sessions: Endpoint::new("customer", clock),
        subscriptions: provider.customers.iter().map(|_| BTreeMap::new()).collect(),
        observed: None,
        planning: JoinSet::new(),
        problem: None,
        provider: Arc::clone(&provider),
    };
    let keyring = provider.customers.iter().map(|customer| (customer.name.clone(), customer.key.key().clone()));
    let own = Identity { protocol: Protocol::Coop, name: "coop-server".to_owned(), asn: provider.asn };
    server.sessions.listen(&channel::bind(provider.listen)?, own, keyring.collect())?;
    let listen = provider.listen;
    let exits = provider.exits.len();
    let customers = provider.customers.len();
    info!(%listen, exits, customers, "quoting prices on {listen} for {exits} exits and {customers} customers");
    on_ready();

    let mut ticks = tokio::time::interval_at(clock.instant(first), provider.interval());
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut datagram = vec![0; 65_536];
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = ticks.tick() => {
                let now = clock.now();
                let asked = server.subscriptions.iter().flat_map(BTreeMap::keys).copied();
                let load = match &mut source {
                    Source::File(path) => load_file::open(path, &provider),
                    Source::Records(_, meter) => meter.close(now, asked),
                };
                server.on_load(now, load);
            }
            () = source.receive(&mut datagram, clock) => {}
            Some(Ok(plan)) = server.planning.join_next() => server.on_plan(plan),
            (name, news) = server.sessions.next() => server.on_news(clock.now(), &name, news),
        }
    }
    server.sessions.close().await;
    info!("stopped: customers steer without our prices");
    Ok(())
}

impl Server {
    fn on_load(&mut self, now: Time, load: anyhow::Result<Vec<Flow>>) {
        let problem = load.as_ref().err().map(|error| format!("{error:#}"));
        match &problem {
            _ if problem == self.problem => {}
            Some(problem) => error!("the load is not known, so the prices will lapse: {problem}"),
            None => info!("the load is known again"),
        }
        self.problem = problem;
        if let Ok(flows) = load {
            self.pricer.observe(now, &flows);
            self.observed = Some(now);
        }
        if self.planning.is_empty()
            && let Some(demand) = self.pricer.take_demand(now)
        {
            let provider = Arc::clone(&self.provider);
            self.planning.spawn_blocking(move || {
                egress::optimize(&demand, &provider.exits, &provider.pricing, &mut rand::make_rng())
            });
        }
        for customer in 0..self.subscriptions.len() {
            self.subscriptions[customer].retain(|_, subscription| now - subscription.asked < 3 * wire::QUERY_INTERVAL);
            let all = Vec::from_iter(self.subscriptions[customer].keys().copied());
            self.quote(now, customer, all);
        }
    }

    fn on_plan(&mut self, plan: Plan) {
        let target = plan.target;
        let shifted = plan.shifted;
        info!(
            target = target.0,
            "the target utilisation is {target}, which rerouting {shifted} of the traffic would reach"
        );
        self.pricer.adopt(plan);
    }

    fn on_news(&mut self, now: Time, name: &str, news: SessionEvent) {
        let Some(customer) = self.provider.customers.iter().position(|one| one.name == name) else { return };
        match news {
            SessionEvent::Up | SessionEvent::Down => self.subscriptions[customer].clear(),
            SessionEvent::Received(message) => self.on_query(now, customer, &message),
        }
    }

    fn on_query(&mut self, now: Time, customer: usize, message: &Message) {
        let Some(flows) = wire::parse_query(message) else {
            return self.sessions.refuse(&self.provider.customers[customer].name);
        };
        let subscriptions = &mut self.subscriptions[customer];
        for (prefix, rate) in &flows {
            if subscriptions.len() < MAX_FLOWS || subscriptions.contains_key(prefix) {
                subscriptions.insert(*prefix, Subscription { rate: *rate, asked: now, last_quoted: None });
            }
        }
        self.quote(now, customer, flows.into_iter().map(|(prefix, _)| prefix).collect());
    }

    /// Sends those of the prices that the customer does not have.
    fn quote(&mut self, now: Time, customer: usize, prefixes: Vec<IpNet>) {
        if self.observed.is_none_or(|at| now - at > 2 * self.provider.interval()) {
            return;
        }
        let mut prices = Vec::new();
        for prefix in prefixes {
            let Some(subscription) = self.subscriptions[customer].get_mut(&prefix) else { continue };
            let flow = FlowId { prefix, customer: Some(customer) };
            let Some(price) = self.pricer.price(flow, subscription.rate) else { continue };
            if subscription.last_quoted.is_none_or(|last_quoted| (last_quoted.0 - price.0).abs() >= MIN_PRICE_CHANGE) {
                subscription.last_quoted = Some(price);
                prices.push((prefix, price));
            }
        }
        let update = Update { lifetime: self.provider.lifetime, prices };
        self.sessions.send(&self.provider.customers[customer].name, update.messages());
    }
}
