//! The customer's side of COOP: asks each link's provider for prices, and hands them to the engine.

use crate::api::peers::Session;
use crate::base::clock::Clock;
use crate::base::units::{LinkId, Time};
use crate::config::{Config, Coop};
use crate::cooperation::channel::{Endpoint, Identity, Protocol, SessionEvent};
use crate::cooperation::prices::MAX_FLOWS;
use crate::cooperation::prices::wire::{self, QUERY_INTERVAL, Update};
use crate::engine::control::Quote;
use crate::engine::{DestinationView, Engine, Event, View};

pub struct Prices {
    /// Each goes by its link's name.
    pub sessions: Endpoint,
    due: Time,
    clock: Clock,
}

fn servers(config: &Config) -> impl Iterator<Item = (LinkId, &str, &Coop)> {
    config.live_links().filter_map(|(id, link)| Some((id, link.name.as_str(), link.coop.as_ref()?)))
}

impl Prices {
    pub fn start(config: &Config, clock: Clock) -> Self {
        let sessions = Endpoint::new("the COOP server of link", clock);
        for (_, link, Coop { server, name, key }) in servers(config) {
            let own = Identity::of_site(config, Protocol::Coop, name);
            sessions.call(link, None, *server, own, key.key().clone());
        }
        Self { sessions, due: Time::ZERO, clock }
    }

    /// After the engine has taken its new configuration.
    pub fn reconfigure(&mut self, old: &Config, now: Time, engine: &mut Engine) {
        if servers(old).eq(servers(engine.view().config())) {
            return;
        }
        for (link, ..) in servers(old) {
            engine.handle(now, Event::PricesLost(link));
        }
        *self = Self::start(engine.view().config(), self.clock);
    }

    pub fn on_news(&mut self, now: Time, name: &str, news: SessionEvent, engine: &mut Engine) {
        let Ok(link) = engine.view().config().find_link(name) else { return };
        match news {
            SessionEvent::Up => self.query(link, engine.view()),
            SessionEvent::Down => engine.handle(now, Event::PricesLost(link)),
            SessionEvent::Received(message) => {
                let Some(Update { lifetime, prices }) = Update::parse(&message) else {
                    return self.sessions.refuse(name);
                };
                for (prefix, price) in prices {
                    engine.handle(now, Event::Price { prefix, link, quote: Quote { price, expires: now + lifetime } });
                }
            }
        }
    }

    /// Does what is due, and tells when to return, if at all.
    pub fn step(&mut self, now: Time, view: View<'_>) -> Option<Time> {
        if now >= self.due {
            self.due = now + QUERY_INTERVAL;
            for (link, ..) in servers(view.config()) {
                self.query(link, view);
            }
        }
        servers(view.config()).next().map(|_| self.due)
    }

    /// A provider hears only of the destinations for which its price could matter.
    fn query(&self, link: LinkId, view: View<'_>) {
        let heeds_prices = |part: DestinationView<'_>| part.measured().policy().heeds_prices();
        let by_link = view.destinations().filter(|destination| destination.links().contains(link));
        let priced = by_link.filter(|destination| destination.with_classes().any(heeds_prices));
        let flows = priced.take(MAX_FLOWS).map(|destination| (destination.prefix(), destination.measured().rate()));
        self.sessions.send(view.config().link_name(link), wire::query(flows));
    }

    /// By link.
    pub fn report(&self, config: &Config) -> Vec<Option<Session>> {
        config.links.iter().map(|link| link.coop.as_ref().map(|_| Session::of(&self.sessions, &link.name))).collect()
    }
}
