//! Safety rule 13: a path that is marked as unusable is no candidate.

use routepilot::lab::Software;

use super::ingredients::{BLACKHOLE, GRACEFUL_SHUTDOWN, LOCAL_PREF_0, Mark, marked_path, ordinary, tag_at_b};
use super::router_file::Import;
use super::site::{Basis, Draft};
use crate::{Outcome, PROMPTLY};

/// Each mark, with the word that `status` has for it.
const MARKS: [(Mark, &str); 7] = [
    (GRACEFUL_SHUTDOWN, "graceful-shutdown"),
    (BLACKHOLE, "blackhole"),
    (Mark::ByProvider("bgp_community.add((65535, 6))"), "llgr-stale"),
    (LOCAL_PREF_0, "low-local-pref"),
    (Mark::ByOperator(Import::LocalPref(49)), "low-local-pref"),
    (Mark::ByProvider("bgp_community.add((65002, 99))"), "community"),
    (Mark::ByProvider("bgp_large_community.add((65002, 1, 2))"), "community"),
];
const OPERATORS_MARKS: &str = "unusable-communities = [\"65002:99\", \"65002:1:2\"]\nmin-local-pref = 50";

fn keeps_off_marked_paths(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis)?;
    draft.add_key("[bgp]", OPERATORS_MARKS);
    let steered = ordinary(&mut draft)?;
    let mut marks = MARKS.to_vec();
    if basis.router == Some(Software::Bird) {
        marks.push((Mark::ByOperator(Import::RpkiInvalid), "rpki-invalid"));
    }
    let mut marked = Vec::new();
    for (mark, word) in marks {
        marked.push((marked_path(&mut draft, mark)?, word));
    }
    let site = draft.start()?;
    site.check_no_harm()?;
    for (prefixes, word) in &marked {
        // RFC 9494, 4.3: a router may keep a stale path from a neighbour without that capability.
        let may_be_hidden = *word == "llgr-stale";
        site.await_status(&prefixes.both(), |status| {
            let path = &status["paths"][1];
            path["unusable"] == *word || may_be_hidden && path["offered"] == false
        })?;
    }
    let (shutting_down, _) = marked[0];
    let explanation = site.daemon.json(&["explain", &shutting_down.both()[0]])?.to_string();
    assert!(explanation.contains("\"unusable\""), "{explanation}");

    // A mark that comes later takes the traffic off the path, however good that is.
    tag_at_b(&site.draft, steered, "bgp_community.add((65535, 0))")?;
    site.await_device(&steered.both(), "wan-a", PROMPTLY)?;
    site.check_traffic()
}

#[test]
fn traffic_keeps_off_and_leaves_marked_paths_on_bird() -> Outcome {
    keeps_off_marked_paths(Basis::BIRD)
}

#[test]
fn traffic_keeps_off_and_leaves_marked_paths_on_frr() -> Outcome {
    keeps_off_marked_paths(Basis::FRR)
}
