//! The policy-routing rules that lead probes to their tables.

use anyhow::bail;
use futures_util::TryStreamExt;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use rtnetlink::{Error, Handle, IpVersion};

use super::nat::selects_by_tag;
use super::netlink::{address_family, explain, tolerate};
use crate::base::units::{Family, LinkId};
use crate::config::Kernel;

/// Just before the main table's rule, so that the operator's rules come first (safety rule 12).
const FORWARDED_PRIORITY: u32 = 32_765;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selector {
    /// Where only probes bear the mark.
    Mark(u32),
    /// Probes, and this host's own packets of a class or a trial, which get their mark only after the operator's
    /// rules have sent them to a link.
    LocalMark(u32),
    /// Forwarded packets of those, and any of a detour. They get their mark before any rule has seen them.
    ForwardedMark(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub family: Family,
    pub table: u32,
    pub selector: Selector,
}

impl Rule {
    fn message(self, numbers: Kernel) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.family = address_family(self.family);
        message.header.action = RuleAction::ToTable;
        let (priority, selectors) = match self.selector {
            Selector::Mark(mark) => (numbers.rule_priority, vec![RuleAttribute::FwMark(mark)]),
            Selector::LocalMark(mark) => {
                (numbers.rule_priority, vec![RuleAttribute::FwMark(mark), RuleAttribute::Iifname("lo".to_owned())])
            }
            Selector::ForwardedMark(mark) => (FORWARDED_PRIORITY, vec![RuleAttribute::FwMark(mark)]),
        };
        let owner = RuleAttribute::Protocol(numbers.protocol.into());
        message.attributes = vec![RuleAttribute::Table(self.table), RuleAttribute::Priority(priority), owner];
        message.attributes.extend(selectors);
        message
    }
}

/// Whether `installed` is `wanted`, which the kernel gives back with further attributes.
pub fn matches(installed: &RuleMessage, wanted: &RuleMessage) -> bool {
    installed.header.family == wanted.header.family
        && wanted.attributes.iter().all(|a| installed.attributes.contains(a))
}

/// Such a rule, be it ours or a second routepilot's, takes no packet that bears another mark.
pub fn selects_by_exact_mark(rule: &RuleMessage) -> bool {
    rule.attributes.contains(&RuleAttribute::FwMask(u32::MAX)) && !rule.header.flags.contains(RuleFlags::Invert)
}

pub async fn list(netlink: &Handle, family: Family) -> Result<Vec<RuleMessage>, Error> {
    let mut request = netlink.rule().get(if family == Family::V4 { IpVersion::V4 } else { IpVersion::V6 });
    // A strictly checked dump takes nothing but the family.
    *request.message_mut() = RuleMessage::default();
    request.message_mut().header.family = address_family(family);
    request
        .execute()
        .try_collect()
        .await
        .or_else(|error| tolerate(Err(error), &[libc::EAFNOSUPPORT]).map(|()| Vec::new()))
}

/// Makes our rules exactly `wanted`, and tells whether any was missing.
pub async fn set(netlink: &Handle, numbers: Kernel, wanted: &[Rule]) -> Result<bool, Error> {
    let wanted: Vec<_> = wanted.iter().map(|rule| rule.message(numbers)).collect();
    let mut all = [list(netlink, Family::V4).await?, list(netlink, Family::V6).await?].concat();
    // The rules for translated connections are kept by `nat`.
    all.retain(|rule| !selects_by_tag(rule));
    let is_ours = |rule: &RuleMessage| rule.attributes.contains(&RuleAttribute::Protocol(numbers.protocol.into()));
    let is_last = |rule: &RuleMessage| rule.attributes.contains(&RuleAttribute::Priority(FORWARDED_PRIORITY));
    let mut kept = Vec::new();
    for (place, rule) in all.iter().enumerate().filter(|(_, rule)| is_ours(rule)) {
        // Of rules with one priority the oldest comes first, so ours is added again behind a newer one.
        let overtakes = |later: &RuleMessage| {
            later.header.family == rule.header.family && is_last(later) && !selects_by_exact_mark(later)
        };
        let is_misplaced = is_last(rule) && all[place..].iter().any(overtakes);
        if is_misplaced || !wanted.iter().any(|want| matches(rule, want)) {
            tolerate(netlink.rule().del(rule.clone()).execute().await, &[libc::ENOENT])?;
        } else {
            kept.push(rule);
        }
    }
    let mut added = false;
    for missing in wanted.into_iter().filter(|want| !kept.iter().any(|rule| matches(rule, want))) {
        added |= !all.iter().any(|rule| matches(rule, &missing));
        let mut request = netlink.rule().add();
        *request.message_mut() = missing;
        tolerate(request.execute().await, &[libc::EEXIST])?;
    }
    Ok(added)
}

pub async fn check_free(netlink: &Handle, numbers: Kernel, link: LinkId, family: Family) -> anyhow::Result<()> {
    let (mark, table) = (numbers.mark_of(link), numbers.table_of(link));
    for rule in list(netlink, family).await.map_err(|error| explain("read the rules", &error))? {
        if rule.attributes.contains(&RuleAttribute::FwMark(mark)) {
            bail!("another program's {family} rule already uses mark {mark:#x}; set kernel.mark to a free range");
        }
        if rule.attributes.contains(&RuleAttribute::Table(table)) {
            bail!("another program's {family} rule already uses table {table}; set kernel.table to a free range");
        }
    }
    Ok(())
}
