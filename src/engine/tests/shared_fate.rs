//! Destinations that degrade together, behind one transit AS.

use rand::RngExt;

use super::*;
use crate::engine::incidents::Incident;

const PROVIDER: u32 = 65_001;
const TRANSIT: u32 = 64_500;
/// The destinations from 198.18.2.0/24 to this third byte cross it by link a.
const LAST_BEHIND_TRANSIT: u8 = 41;

fn is_behind_transit(probe: &Probe) -> bool {
    let IpAddr::V4(target) = probe.target else { return false };
    probe.link == A && (2..=LAST_BEHIND_TRANSIT).contains(&target.octets()[2])
}

/// Link a is the faster. `count` destinations follow the first, and by a the first 40 of them cross `transit`.
fn site(count: u8, policy: &str, transit: impl Fn(u8) -> u32) -> Site {
    let numbers = 2..=count + 1;
    let table = |n| format!("[[destination]]\nprefix = \"198.18.{n}.0/24\"\ntargets = [\"198.18.{n}.1\"]\n");
    let mut site = Site::new("", &(numbers.clone().map(table).collect::<String>() + policy));
    site.rtts = [20, 25, 90];
    for n in numbers {
        let prefix = format!("198.18.{n}.0/24");
        let transit = if n <= LAST_BEHIND_TRANSIT { transit(n) } else { 64_501 };
        site.learn(&prefix, path(VIA_A, &[PROVIDER, transit, 64_000 + u32::from(n)], &[]));
        site.learn(&prefix, path(VIA_B, &[65_002, 65_002, 64_502, 64_000 + u32::from(n)], &[]));
    }
    site.run(40);
    site
}

fn incidents(site: &Site) -> Vec<Incident> {
    let incident = |notice: &Notice| if let Notice::Incident(incident) = notice { Some(*incident) } else { None };
    site.notices.iter().filter_map(incident).collect()
}

fn listed_moves(site: &Site) -> usize {
    let view = site.engine.view();
    site.notices.iter().filter(|notice| matches!(notice, Notice::Moved(m, _) if !view.is_told_by_incident(m))).count()
}

#[test]
fn an_outage_behind_one_as_is_one_incident_that_names_it() {
    let mut site = site(80, "", |_| TRANSIT);
    site.loses = |probe, _| is_behind_transit(probe);
    site.run(10);
    assert_eq!((site.announced.len(), listed_moves(&site)), (40, 10));
    site.run(100);
    assert_eq!(incidents(&site), [Incident { link: A, asn: TRANSIT, left: 40, crossing: 40, is_summary: false }]);
}

#[test]
fn a_providers_whole_outage_names_the_provider() {
    let mut site = site(80, "", |_| TRANSIT);
    site.rtts[0] = DEAD;
    site.run(10);
    assert_eq!(incidents(&site), [Incident { link: A, asn: PROVIDER, left: 80, crossing: 80, is_summary: false }]);
}

#[test]
fn a_rise_in_delay_is_an_incident_but_a_path_that_was_always_slower_is_none() {
    let mut site = site(12, "", |_| TRANSIT);
    site.rtts[0] = 90;
    site.run(100);
    assert_eq!(incidents(&site).last().map(|incident| (incident.asn, incident.left)), Some((TRANSIT, 12)));

    site.rtts = [20, 25, 90];
    site.run(300);
    assert_eq!(site.announced.len(), 12);
    site.notices.clear();
    site.rtts[0] = 2;
    site.run(100);
    assert_eq!((site.announced.len(), incidents(&site)), (0, vec![]));
}

#[test]
fn the_others_behind_the_as_are_checked_without_a_loss_of_their_own() {
    let still_on_lossy_path = |transit: fn(u8) -> u32| {
        let mut site = site(40, "", transit);
        if transit(2) != TRANSIT {
            // Without a provider in common either.
            for n in 2..=LAST_BEHIND_TRANSIT {
                site.learn(&format!("198.18.{n}.0/24"), path(VIA_A, &[transit(n)], &[]));
            }
        }
        site.loses = |probe, number| is_behind_transit(probe) && Random::seed_from_u64(number as u64).random_bool(0.05);
        site.run(40);
        40 - site.announced.len()
    };
    let checked = still_on_lossy_path(|_| TRANSIT);
    let each_alone = still_on_lossy_path(|n| 63_000 + u32::from(n));
    assert!(checked <= 1 && each_alone >= 5, "{checked}, {each_alone}");
}
