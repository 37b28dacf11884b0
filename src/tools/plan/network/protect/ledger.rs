//! The bandwidth that each edge must reserve (Balon, equations 9.3 to 9.6).

use super::Sharing;
use crate::tools::plan::network::graph::{EdgeId, Rate};

/// A place in the list of all single failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FailureId(pub usize);

#[derive(Clone, Copy, Default)]
struct Account {
    primary: Rate,
    /// Reserved beyond that.
    spare: Rate,
}

pub struct Ledger {
    sharing: Sharing,
    accounts: Vec<Account>,
    /// By edge, then by failure: what backups would add, less what primaries would free.
    extra: Vec<Vec<Rate>>,
    /// The earlier values of what was written since the last commit.
    old_accounts: Vec<(EdgeId, Account)>,
    old_extra: Vec<(EdgeId, FailureId, Rate)>,
}

impl Ledger {
    pub fn new(sharing: Sharing, edges: usize, failures: usize) -> Self {
        let (accounts, extra) = (vec![Account::default(); edges], vec![vec![0.0; failures]; edges]);
        Self { sharing, accounts, extra, old_accounts: Vec::new(), old_extra: Vec::new() }
    }

    pub fn primary(&self, edge: EdgeId) -> Rate {
        self.accounts[edge].primary
    }

    pub fn reserved(&self, edge: EdgeId) -> Rate {
        self.accounts[edge].primary + self.accounts[edge].spare
    }

    /// How much more `edge` would reserve for a backup of `rate` that any of `triggers` puts to use.
    /// `is_freed` if its own primary then leaves that edge.
    pub fn increase(&self, edge: EdgeId, triggers: &[FailureId], rate: Rate, is_freed: bool) -> Rate {
        match self.sharing {
            Sharing::None => rate,
            Sharing::PrimaryBackup if is_freed => 0.0,
            Sharing::BackupBackup | Sharing::PrimaryBackup => {
                let needs = triggers.iter().map(|failure| self.extra[edge][failure.0] + rate);
                (needs.fold(0.0, f64::max) - self.accounts[edge].spare).clamp(0.0, rate)
            }
        }
    }

    pub fn add_primary(&mut self, path: &[EdgeId], rate: Rate) {
        for &edge in path.iter() {
            self.account(edge).primary += rate;
        }
    }

    /// Each of `uses` is a failure with the part of `path` that then carries the traffic, while `bypassed`
    /// no longer does.
    pub fn add_backup(&mut self, path: &[EdgeId], uses: &[(FailureId, &[EdgeId])], bypassed: &[EdgeId], rate: Rate) {
        if self.sharing == Sharing::None {
            for &edge in path {
                self.account(edge).spare += rate;
            }
            return;
        }
        for &(failure, used) in uses {
            if self.sharing == Sharing::PrimaryBackup {
                for &edge in bypassed.iter() {
                    self.adjust(edge, failure, -rate);
                }
            }
            for &edge in used.iter() {
                self.adjust(edge, failure, rate);
            }
        }
    }

    fn adjust(&mut self, edge: EdgeId, failure: FailureId, rate: Rate) {
        let (before, spare) = (self.extra[edge][failure.0], self.accounts[edge].spare);
        self.old_extra.push((edge, failure, before));
        self.extra[edge][failure.0] += rate;
        if before + rate > spare {
            self.account(edge).spare = before + rate;
        } else if before == spare && spare > 0.0 {
            self.account(edge).spare = self.extra[edge].iter().copied().fold(0.0, f64::max);
        }
    }

    fn account(&mut self, edge: EdgeId) -> &mut Account {
        self.old_accounts.push((edge, self.accounts[edge]));
        &mut self.accounts[edge]
    }

    pub fn commit(&mut self) {
        self.old_accounts.clear();
        self.old_extra.clear();
    }

    /// Forgets all since the last commit.
    pub fn roll_back(&mut self) {
        for (edge, account) in self.old_accounts.drain(..).rev() {
            self.accounts[edge] = account;
        }
        for (edge, failure, rate) in self.old_extra.drain(..).rev() {
            self.extra[edge][failure.0] = rate;
        }
    }
}
