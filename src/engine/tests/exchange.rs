//! An exchange: link c, whose members are 100.64.N.1 for N from 16 on.

use std::net::{IpAddr, Ipv4Addr};

use super::*;

const IX: LinkId = LinkId(2);
const EXCHANGE: &str = "[[link]]\nname = \"ix\"\ninterface = \"ix0\"\nexchange = \"100.64.16.0/20\"\n";
const FIRST_MEMBER: &str = "100.64.16.1";
const SECOND_MEMBER: &str = "100.64.17.1";

/// Transit a takes 40 ms and b 90 ms. BGP prefers the first member, then the second.
fn with_members(more: &str, rtts: &[u64]) -> Site {
    let mut site = Site::new("", &format!("{EXCHANGE}{more}"));
    site.rtts = [40, 90, DEAD];
    site.learn(PREFIX, path(VIA_A, &[65_001; 8], &[]));
    for (place, rtt) in rtts.iter().enumerate() {
        let member = format!("100.64.{}.1", 16 + place);
        site.member_rtts.insert(member.parse().unwrap(), *rtt);
        site.learn(PREFIX, path(&member, &vec![64_600 + place as u32; 1 + place], &[]));
    }
    site
}

impl Site {
    fn set_member_rtt(&mut self, member: &str, rtt: u64) {
        self.member_rtts.insert(member.parse().unwrap(), rtt);
    }

    fn probed_members(&mut self) -> Vec<String> {
        let members: BTreeSet<_> = self.member_probes.drain(..).map(|(member, _)| member).collect();
        members.iter().map(IpAddr::to_string).collect()
    }
}

#[test]
fn the_best_three_members_are_compared_and_the_fastest_gets_the_override() {
    let mut site = with_members("", &[30, 8, 25, 1, 1]);
    site.run(40);
    assert_eq!(site.next_hop().as_deref(), Some(SECOND_MEMBER));
    assert_eq!(site.probed_members(), [FIRST_MEMBER, SECOND_MEMBER, "100.64.18.1"]);
    assert_eq!(site.updates.len(), 1);
}

#[test]
fn nothing_is_announced_while_bgps_own_member_is_the_best() {
    let mut site = with_members("", &[8, 30]);
    site.run(60);
    assert_eq!(site.updates, []);
}

#[test]
fn a_tie_among_members_is_settled_only_on_evidence() {
    let mut site = with_members("", &[DEAD]);
    site.set_member_rtt(SECOND_MEMBER, 10);
    site.learn(PREFIX, path(SECOND_MEMBER, &[64_601], &[]));
    assert_eq!(site.updates, []);
    site.run(60);
    assert_eq!(site.next_hop().as_deref(), Some(SECOND_MEMBER));
}

#[test]
fn a_dead_member_gives_way_to_the_next_and_the_last_to_transit() {
    let mut site = with_members("", &[8, 30]);
    site.run(40);
    site.set_member_rtt(FIRST_MEMBER, DEAD);
    site.run(3);
    assert!(site.held().is_some());
    site.run(60);
    assert_eq!(site.next_hop().as_deref(), Some(SECOND_MEMBER));
    site.set_member_rtt(SECOND_MEMBER, DEAD);
    site.run(3);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_A));
    assert!(site.engine.view().links_up().contains(IX));
}

#[test]
fn a_member_that_withdraws_loses_the_override_and_the_probes_at_once() {
    let mut site = with_members("", &[30, 8]);
    site.run(40);
    site.unlearn(PREFIX, SECOND_MEMBER);
    assert_eq!(site.held(), None);
    site.member_probes.clear();
    site.run(20);
    assert_eq!(site.probed_members(), [FIRST_MEMBER]);
    site.unlearn(PREFIX, FIRST_MEMBER);
    site.run(20);
    assert_eq!((site.probed_members().len(), site.engine.view().destination(FIRST).links().contains(IX)), (0, false));
}

#[test]
fn a_biased_link_is_left_only_for_a_clear_gain_or_a_broken_bound_under_every_policy() {
    for switch in ["choose-best-choose-good", "choose-best", "sociable", "cumulative"] {
        let leaves = |link: &str, policy: &str, rtt| {
            let mut site = with_members(&format!("{link}\n[policy.default]\nswitch = \"{switch}\"\n{policy}"), &[rtt]);
            site.run(120);
            site.next_hop().as_deref() == Some(VIA_A)
        };
        assert!(!leaves("", "", 58), "{switch}");
        assert!(leaves("bias = \"0ms\"", "", 58), "{switch}");
        assert!(leaves("", "", 90), "{switch}");
        assert_eq!(leaves("", "max-rtt = \"50ms\"", 58), switch != "choose-best", "{switch}");
    }
}

#[test]
fn a_class_is_never_marked_for_an_exchange() {
    let classes = "classes = \"voice\"\npolicy = \"easy\"\n[policy.easy]\nswitch = \"choose-good\"\n[[class]]\nname = \"voice\"\ndscp = \"EF\"\n";
    let mut site = Site::new("", &format!("{classes}{EXCHANGE}"));
    site.set_member_rtt(FIRST_MEMBER, 1);
    site.learn_both(PREFIX);
    site.learn(PREFIX, path(FIRST_MEMBER, &[64_600; 3], &[]));
    site.run(60);
    assert_eq!(Vec::from_iter(site.class_routes.iter().map(|route| route.link)), [B]);
}

#[test]
fn a_thousand_members_each_get_probes_for_their_own_prefix_alone() {
    let prefix = |n: u32| IpNet::new(Ipv4Addr::from(0x1400_0000 + (n << 8)).into(), 24).unwrap();
    let member = |n: u32| IpAddr::from(Ipv4Addr::from(0x6440_1001 + n));
    let destination = |n| {
        format!("[[destination]]\nprefix = \"{0}\"\ntargets = \"{1}\"\n", prefix(n), prefix(n).hosts().next().unwrap())
    };
    let mut site =
        Site::new("", &((0..1_000).map(destination).collect::<String>() + EXCHANGE + "[probe]\nmax-rate = 5000"));
    site.rtts = [1; 3];
    for n in 0..1_000 {
        site.member_rtts.insert(member(n), 1);
        site.learn(&prefix(n).to_string(), path(&member(n).to_string(), &[100_000 + n], &[]));
    }
    site.run(9);
    let probed: BTreeSet<_> =
        site.member_probes.iter().map(|(member, target)| (*member, IpNet::new(*target, 24).unwrap().trunc())).collect();
    assert_eq!(probed, (0..1_000).map(|n| (member(n), prefix(n))).collect());
}
