//! What the probes of one inquiry say of each provider.
//!
//! A reply to a link's own address must come back by that link, so it proves both directions. A reply
//! to the site's address comes back by whichever link the Internet chooses, so it proves the way out.
//!
//! | From its own address | From the site's | Replies arrive by it | The provider |
//! |---|---|---|---|
//! | answered | any | yes | works |
//! | lost | answered | no | fails inbound |
//! | lost | lost | yes | fails outbound |
//! | lost | lost | no | fails both ways, as far as can be told |
//!
//! No provider fails unless another one carries probes meanwhile (safety rule 7).

use super::witnesses::{FEWEST_HOSTS, MAX_WITNESSES};
use crate::base::input::values::keywords;

/// Fewer lost probes could be chance, and fewer replies a target's rate limiter at play.
const FEWEST_LOSSES: u8 = 6;
const FEWEST_REPLIES: u8 = 4;

keywords! {
    pub enum Direction {
        Outbound = "outbound",
        Inbound = "inbound",
        Both = "both",
    }
}

/// The probes that went one way, by witness.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub sent: [u8; MAX_WITNESSES],
    pub answered: [u8; MAX_WITNESSES],
}

impl Tally {
    pub fn has_reply(self) -> bool {
        self.answered.iter().any(|count| *count > 0)
    }

    fn is_silent(self) -> bool {
        let hosts = self.sent.iter().filter(|count| **count > 0).count();
        !self.has_reply() && hosts >= FEWEST_HOSTS && self.sent.iter().sum::<u8>() >= FEWEST_LOSSES
    }

    /// Three in four are answered, leaving out the hosts that are down.
    pub fn is_sound(self) -> bool {
        let answered: u8 = self.answered.iter().sum();
        let to_live_hosts = self.sent.iter().zip(self.answered).filter(|(_, answered)| *answered > 0);
        let sent: u8 = to_live_hosts.map(|(sent, _)| *sent).sum();
        answered >= FEWEST_REPLIES && 4 * u32::from(answered) >= 3 * u32::from(sent)
    }
}

/// All that was seen of one link during an inquiry.
#[derive(Clone, Copy, Debug, Default)]
pub struct Findings {
    pub own: Tally,
    pub site: Tally,
    /// Its own address has been answered before. Many providers do not route the address of a link.
    pub own_has_worked: bool,
    /// Some other probe that left by it was answered.
    pub others_answered: bool,
    /// Some reply arrived by it.
    pub replies_arrived: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It carries traffic out, and nothing shows that it carries none back.
    Sound,
    Failed(Direction),
    Unclear,
}

impl Findings {
    fn carries_out(&self) -> bool {
        self.own.is_sound() || self.site.is_sound()
    }

    fn is_silent(&self) -> bool {
        let has_reply = self.own.has_reply() || self.site.has_reply() || self.others_answered;
        !has_reply && (self.own.is_silent() || self.site.is_silent())
    }

    /// `others` are the findings of the other links.
    pub fn verdict<'a>(&self, others: impl Iterator<Item = &'a Self> + Clone) -> Verdict {
        let has_lost_own = self.own_has_worked && self.own.is_silent();
        let is_confirmed = others.clone().any(Self::carries_out);
        if self.carries_out() {
            let fails_inbound = has_lost_own && !self.replies_arrived && is_confirmed;
            return if fails_inbound { Verdict::Failed(Direction::Inbound) } else { Verdict::Sound };
        }
        if !self.is_silent() || !is_confirmed {
            return Verdict::Unclear;
        }
        // The site's replies may all be lost on another provider's way back, and then its probes prove nothing.
        let site_is_answered = others.clone().any(|other| other.site.is_sound());
        let another_explains_it = others.clone().any(|other| other.own_has_worked && other.is_silent());
        if !has_lost_own && !site_is_answered && another_explains_it {
            return Verdict::Unclear;
        }
        Verdict::Failed(if self.replies_arrived { Direction::Outbound } else { Direction::Both })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOST: Tally = Tally { sent: [4, 4, 0, 0], answered: [0; 4] };
    const ANSWERED: Tally = Tally { answered: [4, 4, 0, 0], ..LOST };

    fn link(own: Tally, site: Tally) -> Findings {
        Findings { own, site, own_has_worked: true, others_answered: false, replies_arrived: own.has_reply() }
    }

    fn beside(findings: Findings, others: &[Findings]) -> Verdict {
        findings.verdict(others.iter())
    }

    #[test]
    fn the_two_sources_tell_the_direction() {
        let sound = [link(ANSWERED, ANSWERED)];
        assert_eq!(beside(link(LOST, ANSWERED), &sound), Verdict::Failed(Direction::Inbound));
        let brings_replies = Findings { replies_arrived: true, ..link(LOST, LOST) };
        assert_eq!(beside(brings_replies, &sound), Verdict::Failed(Direction::Outbound));
        assert_eq!(beside(link(LOST, LOST), &[link(ANSWERED, LOST)]), Verdict::Failed(Direction::Both));
        assert_eq!(beside(link(ANSWERED, LOST), &[link(LOST, LOST)]), Verdict::Sound);
    }

    #[test]
    fn no_provider_fails_for_dead_hosts_nor_while_anything_is_answered_by_it() {
        let sound = [link(ANSWERED, ANSWERED)];
        assert_eq!(beside(link(LOST, LOST), &[link(LOST, LOST)]), Verdict::Unclear);
        let one_host = Tally { sent: [8, 0, 0, 0], ..LOST };
        assert_eq!(beside(link(one_host, one_host), &sound), Verdict::Unclear);
        assert_eq!(beside(Findings { others_answered: true, ..link(LOST, LOST) }, &sound), Verdict::Unclear);
        let one_is_down = Tally { answered: [4, 0, 0, 0], ..LOST };
        assert_eq!(beside(link(one_is_down, one_is_down), &sound), Verdict::Sound);
    }

    #[test]
    fn an_address_that_was_never_answered_is_not_held_against_its_provider() {
        let unrouted = |site| Findings { own_has_worked: false, ..link(LOST, site) };
        assert_eq!(beside(unrouted(ANSWERED), &[link(ANSWERED, ANSWERED)]), Verdict::Sound);
        assert_eq!(beside(unrouted(LOST), &[link(ANSWERED, LOST), link(LOST, LOST)]), Verdict::Unclear);
    }

    #[test]
    fn a_few_replies_from_a_rate_limiter_confirm_nothing() {
        let limited = Tally { answered: [2, 2, 0, 0], ..LOST };
        assert_eq!(beside(link(LOST, LOST), &[link(limited, limited)]), Verdict::Unclear);
    }
}
