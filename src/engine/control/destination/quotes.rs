//! The prices that providers ask for one destination.

use crate::base::units::{LinkId, LinkSet, Price, Time};
use crate::config::Policy;
use crate::engine::control::decide::price::Quote;

#[derive(Debug, Default)]
pub struct Quotes(Vec<(LinkId, Quote)>);

impl Quotes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn set(&mut self, link: LinkId, quote: Option<Quote>) {
        self.0.retain(|(other, _)| *other != link);
        if let Some(quote) = quote {
            self.0.push((link, quote));
        }
    }

    pub fn drop_expired(&mut self, now: Time) {
        self.0.retain(|(_, quote)| now < quote.expires);
    }

    /// What the link's provider asks.
    pub fn quoted(&self, link: LinkId) -> Option<Price> {
        self.0.iter().find(|(other, _)| *other == link).map(|(_, quote)| quote.price)
    }

    /// The price that counts. Silence costs as much as the dearest quote, so that it never pays.
    pub fn effective_price(&self, link: LinkId, offered: LinkSet, policy: &Policy) -> Price {
        if !policy.heeds_prices() {
            return Price::default();
        }
        self.quoted(link).unwrap_or_else(|| self.dearest(offered))
    }

    fn dearest(&self, links: LinkSet) -> Price {
        let prices = self.0.iter().filter(|(link, _)| links.contains(*link)).map(|(_, quote)| quote.price.0);
        Price(prices.fold(0.0, f64::max))
    }
}
