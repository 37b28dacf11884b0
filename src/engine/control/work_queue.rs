//! The work that waits for the next [`Controller::advance`](super::Controller::advance), in pieces
//! of one destination each, so that a driver can stop after any of them.

use std::collections::VecDeque;

use crate::base::units::{DestinationId, LinkId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// The destination has news, and must choose its link again.
    Decide(DestinationId),
    /// The link may have failed, so the destination is to check it if its traffic is there.
    CheckLink(DestinationId, LinkId),
}

/// A check of one link, which has yet to reach the destinations from `next` to before `end`.
#[derive(Debug)]
struct LinkCheck {
    link: LinkId,
    next: u32,
    end: u32,
}

#[derive(Debug, Default)]
pub struct WorkQueue {
    decisions: VecDeque<DestinationId>,
    /// Indexed by destination: whether it is among the `decisions`.
    is_queued: Vec<bool>,
    /// A check goes before every decision, and only a decision starts one, so one is all there can be.
    link_check: Option<LinkCheck>,
}

impl WorkQueue {
    pub fn is_empty(&self) -> bool {
        self.decisions.is_empty() && self.link_check.is_none()
    }

    pub fn queue_decision(&mut self, id: DestinationId) {
        if self.is_queued.len() <= id.index() {
            self.is_queued.resize(id.index() + 1, false);
        }
        if !self.is_queued[id.index()] {
            self.is_queued[id.index()] = true;
            self.decisions.push_back(id);
        }
    }

    /// The destination was removed: whatever next has its identifier queues for itself.
    pub fn forget(&mut self, id: DestinationId) {
        if let Some(is_queued) = self.is_queued.get_mut(id.index()) {
            *is_queued = false;
        }
    }

    pub fn queue_link_check(&mut self, link: LinkId, destinations: usize) {
        self.link_check = Some(LinkCheck { link, next: 0, end: destinations as u32 });
    }

    pub fn pop(&mut self) -> Option<Work> {
        if let Some(check) = &mut self.link_check
            && check.next < check.end
        {
            let id = DestinationId(check.next);
            check.next += 1;
            return Some(Work::CheckLink(id, check.link));
        }
        self.link_check = None;
        let id = self.decisions.pop_front()?;
        self.is_queued[id.index()] = false;
        Some(Work::Decide(id))
    }
}
