//! What the destinations' probes show of a link as a whole.

use crate::base::units::{DestinationId, Time};

/// A link is silent once it has lost this many probes in a row, toward two destinations at least.
const FEWEST_LOSSES: u32 = 3;

/// Of one link, in one family.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// When a probe that left by it was last answered.
    pub last_reply: Option<Time>,
    /// When a reply last came back by it.
    pub last_arrival: Option<Time>,
    losses_in_a_row: u32,
    first_to_lose: Option<DestinationId>,
    several_have_lost: bool,
}

impl Activity {
    pub(super) fn on_reply(&mut self, arrived: Time) {
        *self =
            Self { last_reply: self.last_reply.max(Some(arrived)), last_arrival: self.last_arrival, ..Self::default() };
    }

    pub(super) fn on_loss(&mut self, destination: DestinationId) {
        self.losses_in_a_row = self.losses_in_a_row.saturating_add(1);
        self.several_have_lost |= *self.first_to_lose.get_or_insert(destination) != destination;
    }

    pub fn is_silent(self) -> bool {
        self.several_have_lost && self.losses_in_a_row >= FEWEST_LOSSES
    }
}
