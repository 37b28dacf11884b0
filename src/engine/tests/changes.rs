//! Reloads, and planned backups.

use super::*;
use crate::base::units::PerFamily;

impl Site {
    pub(super) fn reload(&mut self, edit: impl FnOnce(String) -> String) {
        let config = parse(edit(format!("mode = \"enforce\"\n{MINIMAL}")))
            .unwrap()
            .prepare_reload(self.engine.view().config())
            .unwrap();
        self.give(Event::Reload(Arc::new(config)));
    }
}

const LINK_C: &str = "[[link]]\nname = \"c\"\ninterface = \"wan-c\"\ngateway = \"100.64.3.1\"\n";

#[test]
fn a_reload_that_leaves_an_override_valid_sends_nothing() {
    let mut site = steered("");
    site.reload(|text| {
        text.replacen("[[link]]", &format!("{LINK_C}[[link]]"), 1) + "[policy.default]\nmax-rtt = \"200ms\""
    });
    assert_eq!((site.updates.len(), site.engine.view().config().link_name(LinkId(2))), (1, "c"));
    assert!(site.engine.view().destination(FIRST).path(B).quality.is_some());
}

#[test]
fn a_reload_withdraws_what_the_new_file_does_not_allow() {
    let edits: [fn(String) -> String; 4] = [
        |text| text.replace("enforce", "observe"),
        |text| text.replace("198.18.1.", "198.18.2."),
        |text| text.replace("[bgp]", "[bgp]\nmax-overrides = 0"),
        |text| text.replace("name = \"b\"", "name = \"c\"").replace("100.64.2.1", "100.64.3.1"),
    ];
    for edit in edits {
        let mut site = steered("");
        site.reload(edit);
        assert_eq!(site.held(), None);
        site.reload(|text| text);
        site.run(30);
        assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    }
}

#[test]
fn a_reload_moves_an_override_into_a_new_range() {
    let mut site = steered("");
    site.reload(|text| text.replace("[bgp]", "[bgp]\nlocal-pref = [500, 599]"));
    assert_eq!(site.held().unwrap().local_pref, 561);
}

#[test]
fn a_change_that_takes_a_restart_is_refused_by_name() {
    let error = parse(MINIMAL.replace("65000", "65009")).unwrap().prepare_reload(&parse(MINIMAL).unwrap()).unwrap_err();
    assert_eq!(error.to_string(), "bgp.asn has changed, which takes a restart");
}

#[test]
fn the_backup_is_announced_second_highest_unless_bgp_chooses_both_already() {
    let config = format!("mode = \"enforce\"\n{MINIMAL}{LINK_C}").replace("gateway", "capacity = \"1Gbit/s\"\ngateway");
    let mut site = Site::of(&config);
    site.disconnect(ROUTER);
    site.connect(ROUTER, Capabilities { sends_paths: PerFamily([true; 2]), ..ADD_PATH });
    site.rtts = [30; 3];
    site.learn_both(PREFIX);
    site.learn(PREFIX, path("100.64.3.1", &[65_003; 3], &[]));
    site.run(20);
    let mut plan = |busy: u8| {
        site.balance(FIRST, LinkId::all(3).map(|link| (link, BitRate(if link.0 == busy { 0.79e9 } else { 0.1e9 }))));
        site.held().zip(site.backups.values().next()).map(|(primary, backup)| {
            (primary.next_hop.to_string(), backup.next_hop.to_string(), primary.local_pref - backup.local_pref)
        })
    };
    assert_eq!(plan(2), None);
    assert_eq!(plan(1), Some((VIA_A.to_owned(), "100.64.3.1".to_owned(), 1)));
    site.unlearn(PREFIX, "100.64.3.1");
    assert_eq!((site.held(), site.backups.len()), (None, 0));
}
