//! The customer's side of COOP: asks each link's provider for prices, and hands them to the engine.

use crate::api::peers::Session;
use crate::base::clock::Clock;
use crate::base::units::{LinkId, Time};
use crate::config::{Config, Coop};
use crate::cooperation::channel::{Endpoint, Identity, News, Protocol};
use crate::cooperation::prices::MAX_FLOWS;
use crate::cooperation::prices::wire::{self, QUERY_INTERVAL, Update};
use crate::engine::control::Quote;
use crate::engine::steer::Engine;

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
    pub fn reconfigure(&mut self, old: &Config, engine: &mut Engine) {
        if !servers(old).eq(servers(&engine.config)) {
            servers(old).for_each(|(link, ..)| engine.controller.forget_quotes(link));
            *self = Self::start(&engine.config, self.clock);
        }
    }

    pub fn on_news(&mut self, now: Time, name: &str, news: News, engine: &mut Engine) {
        let Ok(link) = engine.config.find_link(name) else { return };
        match news {
            News::Up => self.query(link, engine),
            News::Down => engine.controller.forget_quotes(link),
            News::Received(message) => match Update::parse(&message) {
                None => self.sessions.refuse(name),
                Some(Update { lifetime, prices }) => {
                    let expires = now + lifetime;
                    prices
                        .into_iter()
                        .for_each(|(prefix, price)| engine.set_quote(prefix, link, Quote { price, expires }));
                }
            },
        }
    }

    /// Does what is due, and tells when to return, if at all.
    pub fn step(&mut self, now: Time, engine: &Engine) -> Option<Time> {
        if now >= self.due {
            self.due = now + QUERY_INTERVAL;
            servers(&engine.config).for_each(|(link, ..)| self.query(link, engine));
        }
        servers(&engine.config).next().map(|_| self.due)
    }

    /// A provider hears only of the destinations for which its price could matter.
    fn query(&self, link: LinkId, engine: &Engine) {
        let heeds = |id| engine.controller.destination(id).policy().heeds_prices();
        let priced = engine.entries().filter(|(id, entry)| {
            engine.controller.destination(*id).links().contains(link) && entry.with_classes(*id).any(heeds)
        });
        let flows = priced.take(MAX_FLOWS).map(|(id, entry)| (entry.prefix, engine.controller.destination(id).rate()));
        self.sessions.send(engine.config.link_name(link), wire::query(flows));
    }

    /// By link.
    pub fn report(&self, config: &Config) -> Vec<Option<Session>> {
        config.links.iter().map(|link| link.coop.as_ref().map(|_| Session::of(&self.sessions, &link.name))).collect()
    }
}
