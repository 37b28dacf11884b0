//! What the benchmark reaches directly, and the brute force that it and the tests hold the searches against.

mod brute_force;

pub use self::brute_force::{BruteForce, front_of};
pub use super::alliances::{Alliances, Recipe};
pub use super::amounts::{Asn, Bandwidth};
pub use super::experiment::{Experiment, Terms, Topology};
pub use super::files::offers::{read as read_offers, write as write_offers};
pub use super::market::{End, Market, Offer};
pub use super::request::{Bounds, Request, Totals};
pub use super::search::{AllianceOffers, Planner, Reach, Search};
