//! Trials: nftables sends a few new TCP connections by another link, with the mark that classes use.
//!
//! A conntrack label remembers each one's link, so the operator's conntrack marks stay theirs. Like
//! that of the classes, the table goes when the daemon dies and stops when it hangs (safety rule 6).
//!
//! ```text
//!  a first SYN ──▶ pick:  at random, label it with a link, and mark it
//!  labelled ─────▶ carry: mark it while the link keeps its destination; else release it for good
//! ```
//!
//! A SYN that is sent again is released too, so a link that drops it costs the connection one timeout.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use rtnetlink::sys::protocols::NETLINK_NETFILTER;
use socket2::Socket;

use super::marking::{self, ALIVE};
use super::nat;
use super::nftables::{self, LABEL_BYTES, Labels, Meta, Set, Step, Transaction};
use super::survey::client::Netlink;
use crate::base::units::{Family, LinkId, LinkSet};
use crate::config::{Config, Dscp, Kernel};
use crate::engine::passive::Question;
use crate::engine::steering::TrialRoute;

const PICK: &str = "pick";
const CARRY: &str = "carry";
/// One label for each link starts here. Operators number theirs from 0.
const FIRST_LINK_LABEL: usize = 64;
/// The connection has had its draw.
const DRAWN: usize = FIRST_LINK_LABEL + LinkId::LIMIT;
/// It follows the routes from now on.
const RELEASED: usize = DRAWN + 1;
const NO_LABELS: Labels = [0; LABEL_BYTES];
/// A host stays in the set of those whose SYN was sent again until the next renewal has seen it.
const RETRIED_FOR: Duration = Duration::from_secs(2);
/// Only whether that set is empty matters.
const MAX_RETRIED: u32 = 64;
/// Where the TCP header has its flags, and the flag.
const FLAGS: Step<'static> = Step::LoadTransportHeader { offset: 13, length: 1 };
const SYN: u8 = 0x02;
const IS_SYN: [Step<'static>; 3] = [FLAGS, Step::Mask(&[SYN]), Step::Is(&[SYN])];
/// `IPS_NAT_MASK`. A connection that has a public address already must stay with that address's link.
const TRANSLATED: [u8; 4] = 0x30_u32.to_ne_bytes();

fn labels(numbers: impl IntoIterator<Item = usize>) -> Labels {
    let mut labels = NO_LABELS;
    for number in numbers {
        labels[number / 8] |= 1 << (number % 8);
    }
    labels
}

fn label_of(link: LinkId) -> usize {
    FIRST_LINK_LABEL + link.index()
}

fn retried(family: Family) -> String {
    format!("retried_{family}").to_lowercase()
}

/// One family of one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Exit {
    link: LinkId,
    family: Family,
}

impl Exit {
    /// The addresses whose connections it keeps.
    fn kept(self) -> String {
        format!("kept{}_{}", self.link.0, self.family).to_lowercase()
    }

    /// The addresses of which it gets one new connection in so many.
    fn tried(self, one_in: u32) -> String {
        format!("tried{}_{}_one_in_{one_in}", self.link.0, self.family).to_lowercase()
    }
}

/// What the rules are made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    numbers: Kernel,
    hold_time: Duration,
    classes: Vec<Dscp>,
    interfaces: Vec<String>,
    exits: Vec<Exit>,
}

impl Layout {
    pub fn of(config: &Config) -> Self {
        let exits = config.live_links().flat_map(|(link, settings)| {
            Family::BOTH.into_iter().filter(|family| settings.carries(*family)).map(move |family| Exit { link, family })
        });
        Self {
            numbers: config.kernel,
            hold_time: config.bgp.hold_time,
            classes: config.classes.iter().map(|class| class.dscp).collect(),
            interfaces: config.live_links().map(|(_, link)| link.interface.clone()).collect(),
            exits: exits.collect(),
        }
    }

    fn table_name(&self) -> String {
        format!("routepilot{}_trials", self.numbers.protocol)
    }

    fn build(&self, changes: &mut Transaction) {
        marking::add_table(changes, self.interfaces.iter());
        self.add_pick_chain(changes);
        self.add_carry_chain(changes);
        let is_unmarked_tcp = [
            Step::Load(Meta::Protocol),
            Step::Is(&[libc::IPPROTO_TCP as u8]),
            Step::Load(Meta::Mark),
            Step::Is(&[0; 4]),
        ];
        let is_alive = [Step::Load(Meta::Family), Step::IsIn(ALIVE)];
        let any_link = labels(LinkId::all(LinkId::LIMIT).map(label_of));
        let is_labelled = [Step::LoadLabels, Step::Mask(&any_link), Step::IsNot(&NO_LABELS)];
        let drawn = labels([DRAWN]);
        let is_undrawn = [Step::LoadLabels, Step::Mask(&drawn), Step::Is(&NO_LABELS)];
        let is_untranslated = [Step::LoadStatus, Step::Mask(&TRANSLATED), Step::Is(&[0; 4])];
        let is_new = [&IS_SYN[..], &is_undrawn, &is_untranslated].concat();
        for (chain, leaves_by_a_link) in marking::add_chains(changes) {
            for (condition, next) in [(&is_labelled[..], CARRY), (&is_new, PICK)] {
                changes.add_rule(
                    chain,
                    &[&is_unmarked_tcp, condition, &is_alive, leaves_by_a_link, &[Step::GoTo(next)]].concat(),
                );
            }
        }
        self.remove_marks(changes);
    }

    fn add_pick_chain(&self, changes: &mut Transaction) {
        changes.add_plain_chain(PICK);
        changes.add_rule(PICK, &[Step::LoadValue(&labels([DRAWN])), Step::AddLabels]);
        // A class has its own probes and its own policy.
        for dscp in &self.classes {
            for family in Family::BOTH {
                let class = marking::ClassMatch::new(*dscp, family);
                changes.add_rule(PICK, &[&class.steps()[..], &[Step::Accept]].concat());
            }
        }
        for exit in &self.exits {
            for one_in in Question::SHARES {
                changes.add_set(&exit.tried(one_in), Set::Ranges(marking::address_length(exit.family) as u32));
                let picking = [
                    Step::Load(Meta::Family),
                    Step::Is(&[marking::number(exit.family)]),
                    marking::load_destination(exit.family),
                    Step::IsIn(&exit.tried(one_in)),
                    Step::LoadRandom { below: one_in },
                    Step::Is(&[0; 4]),
                    Step::LoadValue(&labels([label_of(exit.link)])),
                    Step::AddLabels,
                    Step::LoadValue(&self.numbers.mark_of(exit.link).to_ne_bytes()),
                    Step::Store(Meta::Mark),
                    Step::Accept,
                ];
                changes.add_rule(PICK, &picking);
            }
        }
    }

    fn add_carry_chain(&self, changes: &mut Transaction) {
        changes.add_plain_chain(CARRY);
        let released = labels([RELEASED]);
        let release = [Step::LoadValue(&released), Step::AddLabels];
        changes.add_rule(CARRY, &[Step::LoadLabels, Step::Mask(&released), Step::IsNot(&NO_LABELS), Step::Accept]);
        for family in Family::BOTH {
            let length = marking::address_length(family) as u32;
            changes.add_set(&retried(family), Set::SeenAddresses { length, limit: MAX_RETRIED, timeout: RETRIED_FOR });
            let noting = [
                Step::Load(Meta::Family),
                Step::Is(&[marking::number(family)]),
                marking::load_destination(family),
                Step::AddTo(&retried(family)),
            ];
            changes.add_rule(CARRY, &[&IS_SYN[..], &noting].concat());
        }
        changes.add_rule(CARRY, &[&IS_SYN[..], &release, &[Step::Accept]].concat());
        for exit in &self.exits {
            changes.add_set(&exit.kept(), Set::Ranges(marking::address_length(exit.family) as u32));
            let carrying = [
                Step::LoadLabels,
                Step::Mask(&labels([label_of(exit.link)])),
                Step::IsNot(&NO_LABELS),
                Step::Load(Meta::Family),
                Step::Is(&[marking::number(exit.family)]),
                marking::load_destination(exit.family),
                Step::IsIn(&exit.kept()),
                Step::LoadValue(&self.numbers.mark_of(exit.link).to_ne_bytes()),
                Step::Store(Meta::Mark),
                Step::Accept,
            ];
            changes.add_rule(CARRY, &carrying);
        }
        changes.add_rule(CARRY, &release);
    }

    /// As soon as the packet has been routed. A firewall that saves the mark in the connection and
    /// restores it on replies would send those back out.
    fn remove_marks(&self, changes: &mut Transaction) {
        let mut links: Vec<LinkId> = self.exits.iter().map(|exit| exit.link).collect();
        links.dedup();
        for (chain, hook, priority) in [
            ("unmark_forwarded", libc::NF_INET_FORWARD, marking::FIRST),
            ("unmark_local", libc::NF_INET_LOCAL_OUT, marking::PRIORITY + 1),
        ] {
            changes.add_chain(chain, "filter", hook, priority);
            for link in &links {
                let unmarking = [
                    Step::Load(Meta::Mark),
                    Step::Is(&self.numbers.mark_of(*link).to_ne_bytes()),
                    Step::LoadLabels,
                    Step::Mask(&labels([label_of(*link)])),
                    Step::IsNot(&NO_LABELS),
                    Step::LoadValue(&[0; 4]),
                    Step::Store(Meta::Mark),
                ];
                changes.add_rule(chain, &unmarking);
            }
        }
    }

    fn fill(&self, changes: &mut Transaction, routes: &[TrialRoute]) {
        for exit in &self.exits {
            let own = routes.iter().filter(|route| (route.link, route.family) == (exit.link, exit.family));
            let elements = |route: &TrialRoute| marking::range_elements(exit.family, &route.addresses, None);
            changes.empty_set(&exit.kept());
            changes.add_elements(&exit.kept(), own.clone().flat_map(elements));
            for one_in in Question::SHARES {
                changes.empty_set(&exit.tried(one_in));
                changes.add_elements(
                    &exit.tried(one_in),
                    own.clone().filter(|route| route.one_in == Some(one_in)).flat_map(elements),
                );
            }
        }
    }
}

/// Its calls block.
pub struct Marker {
    installed: Option<(Socket, Layout, Vec<TrialRoute>)>,
    netfilter: Netlink,
}

impl Default for Marker {
    fn default() -> Self {
        Self { installed: None, netfilter: Netlink::new(NETLINK_NETFILTER) }
    }
}

impl Marker {
    /// Makes these the marks for the next hold time.
    pub fn renew(&mut self, layout: Layout, routes: Vec<TrialRoute>) -> io::Result<()> {
        let before = self.installed.as_ref().map_or(&[][..], |(.., before)| before);
        let mut given_up: Vec<usize> = links_that_lose_addresses(before, &routes).iter().map(label_of).collect();
        self.write(layout, routes)?;
        if self.has_retries()? {
            given_up.push(RELEASED);
        }
        if given_up.is_empty() {
            return Ok(());
        }
        // An attempt that bears its link's address can only start afresh on another link.
        nat::delete_unanswered(&mut self.netfilter, &labels(given_up))
    }

    /// After a failure there are no marks. Without any routes the table goes too,
    /// so that the kernel tracks no connections for our sake.
    fn write(&mut self, layout: Layout, routes: Vec<TrialRoute>) -> io::Result<()> {
        let installed = self.installed.take().filter(|(_, old, _)| *old == layout);
        if routes.is_empty() {
            return Ok(());
        }
        let mut changes = Transaction::on(&layout.table_name());
        let (socket, before) = match installed {
            Some((socket, _, before)) => (socket, before),
            None => {
                layout.build(&mut changes);
                (nftables::open()?, Vec::new())
            }
        };
        if routes != before {
            layout.fill(&mut changes, &routes);
        }
        marking::keep_alive(&mut changes, layout.hold_time);
        changes.commit(&socket)?;
        self.installed = Some((socket, layout, routes));
        Ok(())
    }

    /// Whether a connection on trial has just sent its SYN again.
    fn has_retries(&mut self) -> io::Result<bool> {
        let Some((_, layout, _)) = &self.installed else { return Ok(false) };
        for family in Family::BOTH {
            if !nftables::read_addresses(&mut self.netfilter, &layout.table_name(), &retried(family))?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn links_that_lose_addresses(before: &[TrialRoute], after: &[TrialRoute]) -> LinkSet {
    let key = |route: &TrialRoute| (route.link, route.family, *route.addresses.start());
    let kept: BTreeSet<_> = after.iter().map(key).collect();
    before.iter().filter(|route| !kept.contains(&key(route))).map(|route| route.link).collect()
}
