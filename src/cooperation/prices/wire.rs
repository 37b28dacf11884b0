//! QUERY and UPDATE (Fonte, 5.4.5.1).

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::base::bytes::Reader;
use crate::base::units::{BitRate, Price};
use crate::cooperation::channel::{Kind, Message};

/// The only transport service so far. Entries for others are passed over.
const TRANSIT: u8 = 0;
/// No price is believed for longer.
const MAX_LIFETIME: Duration = Duration::from_secs(300);
/// A customer asks this often about all its flows.
pub const QUERY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq)]
pub struct Update {
    pub lifetime: Duration,
    pub prices: Vec<(IpNet, Price)>,
}

fn entry(prefix: IpNet, value: &[u8]) -> Vec<u8> {
    let (version, address) = match prefix.addr() {
        IpAddr::V4(address) => (4, address.octets().to_vec()),
        IpAddr::V6(address) => (6, address.octets().to_vec()),
    };
    [&[TRANSIT, version, prefix.prefix_len()][..], &address, value].concat()
}

fn entries<T>(body: Reader<'_>, value: fn(&mut Reader<'_>) -> Option<T>) -> Option<Vec<(IpNet, T)>> {
    let all = body.all(|body| {
        let [service, version, length] = body.array()?;
        let address = match version {
            4 => body.ipv4(),
            6 => body.ipv6(),
            _ => None,
        };
        let prefix = IpNet::new(address?, length).ok().filter(|prefix| *prefix == prefix.trunc())?;
        Some(Some((prefix, value(body)?)).filter(|_| service == TRANSIT))
    });
    Some(all?.into_iter().flatten().collect())
}

/// Each flow with what the customer would send of it; zero if it does not know.
pub fn query(flows: impl Iterator<Item = (IpNet, BitRate)>) -> Vec<Message> {
    let kilobits = |rate: BitRate| ((rate.0 / 1e3).round() as u32).to_be_bytes();
    Message::pack(Kind::QUERY, &[], flows.map(|(prefix, rate)| entry(prefix, &kilobits(rate))))
}

pub fn parse_query(message: &Message) -> Option<Vec<(IpNet, BitRate)>> {
    let body = (message.kind == Kind::QUERY).then_some(Reader(&message.body))?;
    entries(body, |body| Some(BitRate(f64::from(body.u32()?) * 1e3)))
}

impl Update {
    pub fn messages(&self) -> Vec<Message> {
        let scaled = |price: Price| ((price.0 * f64::from(u16::MAX)).round() as u16).to_be_bytes();
        let entries = self.prices.iter().map(|(prefix, price)| entry(*prefix, &scaled(*price)));
        Message::pack(Kind::UPDATE, &(self.lifetime.as_secs() as u16).to_be_bytes(), entries)
    }

    pub fn parse(message: &Message) -> Option<Self> {
        let mut body = (message.kind == Kind::UPDATE).then_some(Reader(&message.body))?;
        let lifetime = MAX_LIFETIME.min(Duration::from_secs(body.u16()?.into()));
        let prices = entries(body, |body| Some(Price(f64::from(body.u16()?) / f64::from(u16::MAX))))?;
        Some(Self { lifetime, prices })
    }
}
