//! Talking to others: far sites about one-way delay, and providers about prices, over one
//! authenticated channel.

pub mod channel;
pub mod prices;
pub mod sites;
