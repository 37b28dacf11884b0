//! Tells where a *spell* of loss begins: losses with no reply between them have one cause.
//!
//! A loss takes longer to show than a reply, so the order of the outcomes would mislead. The order
//! that counts is that of sending.

use crate::base::units::Time;

/// How many of the latest replies, and of the latest losses, are kept: no proof asks for more.
pub const REMEMBERED: usize = 4;

/// What became of one probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Answered,
    Lost {
        starts_spell: bool,
    },
    /// It was counted as lost, but had arrived.
    Found,
}

/// The send times of the latest few probes of one kind, newest first.
#[derive(Clone, Copy, Debug, Default)]
pub struct SendTimes([Option<Time>; REMEMBERED]);

impl SendTimes {
    pub fn add(&mut self, sent: Time) {
        if let Some(place) = self.0.iter().position(|other| *other <= Some(sent)) {
            self.0.copy_within(place..REMEMBERED - 1, place + 1);
            self.0[place] = Some(sent);
        }
    }

    /// Tells whether it was there.
    pub fn remove(&mut self, sent: Time) -> bool {
        let Some(place) = self.0.iter().position(|other| *other == Some(sent)) else { return false };
        self.0.copy_within(place + 1.., place);
        self.0[REMEMBERED - 1] = None;
        true
    }

    pub fn newest(&self) -> Option<Time> {
        self.nth_newest(1)
    }

    /// `nth` runs from 1 to [`REMEMBERED`].
    pub fn nth_newest(&self, nth: usize) -> Option<Time> {
        self.0[nth - 1]
    }

    pub fn count_since(&self, time: Time) -> usize {
        self.0.iter().filter(|sent| **sent >= Some(time)).count()
    }
}

/// Whether the loss of the probe that was `sent` then begins a spell.
pub fn starts_spell(sent: Time, last_loss: Option<Time>, answered: &SendTimes) -> bool {
    let Some(last_loss) = last_loss else { return true };
    let later_replies = answered.count_since(sent);
    later_replies == REMEMBERED || answered.count_since(last_loss) > later_replies
}

/// One path's latest probes, to whichever target.
#[derive(Debug, Default)]
pub struct Spells {
    last_loss: Option<Time>,
    answered: SendTimes,
}

impl Spells {
    pub fn on_loss(&mut self, sent: Time) -> Fate {
        let starts_spell = starts_spell(sent, self.last_loss, &self.answered);
        self.last_loss = self.last_loss.max(Some(sent));
        Fate::Lost { starts_spell }
    }

    /// `is_late`: the probe has been counted as lost.
    pub fn on_reply(&mut self, sent: Time, is_late: bool) -> Fate {
        self.answered.add(sent);
        if is_late { Fate::Found } else { Fate::Answered }
    }
}
