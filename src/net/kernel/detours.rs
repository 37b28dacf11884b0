//! Takes all traffic off a link: nftables marks whatever the kernel would send by it, and the mark leads
//! to another link's table. Like the marks of classes, these go when the daemon dies or hangs.

use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use socket2::Socket;

use super::marking::{self, ALIVE, LOCAL_ADDRESS};
use super::nftables::{self, Meta, Set, Step, Transaction};
use super::survey;
use crate::base::units::{Family, LinkId};
use crate::config::Config;
use crate::engine::steering::{DetourRoute, address_ranges};

/// The operator's routes are read again after this many renewals, which come once a second. On a
/// router with a full table, that takes seconds.
const RENEWALS_PER_READING: u32 = 30;

/// What the rules are made from.
#[derive(PartialEq)]
struct Rule {
    family: Family,
    interface: String,
    mark: u32,
    /// What is reached by the interface without the provider's transit (safety rule 12).
    exempt: Vec<IpNet>,
}

struct Installed {
    socket: Socket,
    config: Arc<Config>,
    routes: Vec<DetourRoute>,
    rules: Vec<Rule>,
    renewals: u32,
}

#[derive(Default)]
pub struct Marker(Option<Installed>);

impl Marker {
    /// Makes these the detours for the next hold time. After a failure there are none.
    pub fn renew(&mut self, config: &Arc<Config>, routes: Vec<DetourRoute>) -> io::Result<()> {
        let mut before = self.0.take();
        if routes.is_empty() {
            return Ok(());
        }
        let is_current = |installed: &Installed| {
            Arc::ptr_eq(&installed.config, config)
                && installed.routes == routes
                && installed.renewals < RENEWALS_PER_READING
        };
        let mut changes = Transaction::on(&format!("routepilot{}_detour", config.kernel.protocol));
        let mut installed = match before.take_if(|installed| is_current(installed)) {
            Some(installed) => installed,
            None => {
                let rules: Vec<Rule> =
                    routes.iter().map(|route| Rule::of(*route, config)).collect::<io::Result<_>>()?;
                // The old table goes with its socket.
                let socket = match before.filter(|before| before.rules == rules) {
                    Some(before) => before.socket,
                    None => {
                        build(&mut changes, &rules);
                        nftables::open()?
                    }
                };
                Installed { socket, config: Arc::clone(config), routes, rules, renewals: 0 }
            }
        };
        marking::keep_alive(&mut changes, config.bgp.hold_time);
        changes.commit(&installed.socket)?;
        installed.renewals += 1;
        self.0 = Some(installed);
        Ok(())
    }
}

impl Rule {
    fn of(DetourRoute { family, from, to }: DetourRoute, config: &Config) -> io::Result<Self> {
        Ok(Self {
            family,
            interface: config.links[from.index()].interface.clone(),
            mark: config.kernel.detour_mark_of(to),
            exempt: exempt(from, family, config)?,
        })
    }
}

fn exempt(link: LinkId, family: Family, config: &Config) -> io::Result<Vec<IpNet>> {
    let mut exempt = survey::routes_beside_transit(config, link, family)?;
    // A multihop provider's BGP session must stay on its link.
    let next_hops = config.links[link.index()].next_hops.iter().filter(|hop| Family::of(**hop) == family);
    exempt.extend(next_hops.copied().map(IpNet::from));
    Ok(exempt)
}

fn build(changes: &mut Transaction, rules: &[Rule]) {
    marking::add_table(changes, rules.iter().map(|rule| &rule.interface));
    let [(forwarded, _), (local, _)] = marking::add_chains(changes);
    for (number, rule) in rules.iter().enumerate() {
        let set = format!("transit{number}");
        changes.add_set(&set, Set::Ranges(marking::address_length(rule.family) as u32));
        let ranges = address_ranges(rule.family.everything(), rule.exempt.clone());
        changes.add_elements(&set, ranges.iter().flat_map(|range| marking::range_elements(rule.family, range, None)));

        let family = [marking::number(rule.family)];
        let interface = nftables::interface_name(&rule.interface);
        let mark = rule.mark.to_ne_bytes();
        // Probes have a mark already, and another program's marks are its own business.
        let is_unmarked = [Step::Load(Meta::Mark), Step::Is(&[0; 4])];
        let is_of_family = [Step::Load(Meta::Family), Step::Is(&family), Step::IsIn(ALIVE)];
        let is_transit = [marking::load_destination(rule.family), Step::IsIn(&set)];
        let takes_link = [Step::LoadRoute, Step::Is(&interface)];
        // A packet that bears the link's own address would be dropped by the next provider.
        let sent_by_link =
            [Step::Load(Meta::OutputName), Step::Is(&interface), Step::LoadSourceKind, Step::IsNot(&LOCAL_ADDRESS)];
        let set_mark = [Step::LoadValue(&mark), Step::Store(Meta::Mark)];
        for (chain, by_link) in [(forwarded, &takes_link[..]), (local, &sent_by_link)] {
            changes.add_rule(chain, &[&is_unmarked[..], &is_of_family, &is_transit, by_link, &set_mark].concat());
        }
    }
}
