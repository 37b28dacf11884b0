//! `plan offers` and its experiment, as a user runs them.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

const REQUEST: &str = "offers --offers offers.csv --from AS64500 --to 64510";

/// A folder with the example's files in it.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.write("offers.csv", include_str!("../examples/offers/offers.csv"));
        desk.write("alliances.csv", include_str!("../examples/offers/alliances.csv"));
        desk
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.0.path().join(file), text).unwrap();
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.path().join(file)).unwrap()
    }

    /// Standard output on success, and standard error on failure.
    fn plan(&self, line: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_routepilot"));
        let output = command.arg("plan").args(line.split_whitespace()).current_dir(&self.0).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.plan(&format!("{line} --json")).unwrap()).unwrap()
    }

    fn assert_refused(&self, line: &str, expected: &str) {
        let error = self.plan(line).unwrap_err();
        assert!(error.contains(expected), "{line}: {error}");
    }
}

#[test]
fn each_search_answers_in_json_with_no_further_flags() {
    let desk = Desk::new();
    let path = json!({"ases": [64500, 64502, 64505, 64510], "delay": 41.5, "cost": 360, "bandwidth": 5000});
    for search in ["exact", "sanp", "acqa"] {
        let report =
            desk.json(&format!("{REQUEST} --max-delay 70 --max-cost 360 --min-bandwidth 5000 --search {search}"));
        assert_eq!(
            (&report["version"], &report["search"], &report["paths"]),
            (&json!(1), &json!(search), &json!([path]))
        );
    }
}

#[test]
fn the_manual_shows_what_its_examples_print() {
    let desk = Desk::new();
    let examples: Vec<_> = include_str!("../docs/research/offers.md").split("$ routepilot plan ").skip(1).collect();
    assert!(examples.len() >= 3);
    for example in examples {
        let (line, shown) = example.split("```").next().unwrap().split_once('\n').unwrap();
        assert_eq!(desk.plan(line).unwrap(), shown, "{line}");
    }
}

#[test]
fn detail_lists_the_offers_in_the_direction_of_the_path() {
    let report = Desk::new().json("offers --offers offers.csv --from 64510 --to 64500 --max-delay 26 --detail");
    let offer = json!({"as": 64501, "from": 64504, "to": 64500, "delay": 6, "cost": 300, "bandwidth": 10000});
    let offers = &report["paths"][0]["offers"];
    assert_eq!((&offers[0]["from"], &offers[2], &offers[3]["to"]), (&json!("local"), &offer, &json!("local")));
}

#[test]
fn without_a_path_the_bound_in_the_way_is_named() {
    let desk = Desk::new();
    for search in ["exact", "sanp", "acqa"] {
        let report = desk.json(&format!("{REQUEST} --max-delay 500 --max-cost 100 --search {search}"));
        assert_eq!(report["paths"], json!([]));
        assert_eq!(report["in_the_way"], json!([{"bound": "max-cost", "asked": 100, "needed": 170}]));
    }
    let beyond = desk.plan(&format!("{REQUEST} --max-cost 200 --search sanp --alpha 1")).unwrap();
    assert!(beyond.contains("--search exact finds 1 within the bounds"), "{beyond}");
}

#[test]
fn an_offer_toward_a_mistyped_neighbour_is_pointed_out() {
    let desk = Desk::new();
    assert_eq!(desk.json(REQUEST).get("warning"), None);
    desk.write("offers.csv", &(desk.read("offers.csv") + "64501,64500,46504,1,1,1\n"));
    assert!(desk.plan(REQUEST).unwrap().contains("No path can take AS64501's offer between 64500 and 46504"));
}

#[test]
fn the_drawing_names_each_path_or_why_there_is_none() {
    let desk = Desk::new();
    desk.plan(&format!("{REQUEST} --svg front.svg")).unwrap();
    assert!(
        desk.read("front.svg").starts_with("<svg") && desk.read("front.svg").contains("6: 64503 64506 64507 64510")
    );
    desk.plan(&format!("{REQUEST} --svg front.svg --max-delay 2.5")).unwrap();
    assert!(desk.read("front.svg").contains("--max-delay 2.5 is in the way"));
}

#[test]
fn a_failure_costs_neither_an_input_nor_an_earlier_output() {
    let desk = Desk::new();
    let offers = desk.read("offers.csv");
    desk.assert_refused(&format!("{REQUEST} --svg ./offers.csv"), "--svg would overwrite the input offers.csv");
    desk.assert_refused("offers-experiment --caida offers.csv --save-offers offers.csv", "would overwrite the input");
    desk.assert_refused(&format!("{REQUEST} --svg no/front.svg"), "cannot write no/front.svg");
    assert_eq!(desk.read("offers.csv"), offers);

    desk.write("front.svg", "earlier");
    desk.write("offers.csv", &(offers + "64501,64500,64502,fast,1,1\n"));
    desk.assert_refused(&format!("{REQUEST} --svg front.svg"), "offers.csv, line 24: delay \"fast\"");
    assert_eq!((desk.read("front.svg").as_str(), fs::read_dir(&desk.0).unwrap().count()), ("earlier", 3));
}

#[test]
fn a_flag_that_would_do_nothing_is_refused() {
    let desk = Desk::new();
    for (flags, expected) in [
        ("--alpha 5", "--alpha applies only to --search sanp and acqa"),
        ("--search exact --radius 2", "--radius applies only to --search sanp and acqa"),
        ("--search sanp --alliances alliances.csv", "--alliances applies only to --search acqa"),
        ("--search acqa --alliance-size 5", "--alliance-size applies only to --build-alliances dfs and bfs"),
        ("--search acqa --build-alliances dfs --inflation 3", "--inflation applies only to --build-alliances mcl"),
        ("--search acqa --alliances alliances.csv --alliance-count 3", "cannot be used with"),
        ("--max-delay -1", "write a plain number, 0 or more"),
    ] {
        desk.assert_refused(&format!("{REQUEST} {flags}"), expected);
        if !flags.starts_with("--alpha") {
            desk.assert_refused(&format!("offers-experiment {flags}"), expected);
        }
    }
    desk.assert_refused(
        "offers --offers offers.csv --from 64500 --to 7",
        "--to is AS7, which no offer in offers.csv names",
    );
    desk.assert_refused("offers --offers offers.csv --from 64500 --to 64500", "would start and end in AS64500");
}

#[test]
fn an_experiment_follows_its_seed_and_counts_each_request_once() {
    let desk = Desk::new();
    let line = "offers-experiment --ases 120 --requests 40 --alpha 1,50 --bandwidth 0";
    let results = desk.json(&format!("{line} --save-offers saved.csv"));
    assert!(results == desk.json(line) && results["searches"] != desk.json(&format!("{line} --seed 2"))["searches"]);

    let comparisons = results["comparisons"].as_array().unwrap();
    assert_eq!(comparisons.len(), 6);
    for comparison in comparisons {
        let count = |pointer| comparison.pointer(pointer).unwrap().as_u64().unwrap();
        let outcomes =
            ["/neutral", "/unsatisfied", "/sides/0/wins", "/sides/0/alone", "/sides/1/wins", "/sides/1/alone"];
        assert_eq!(outcomes.map(count).iter().sum::<u64>(), 40);
        if comparison["sides"][0]["search"] == "exact" {
            assert_eq!([count("/sides/1/wins"), count("/sides/1/alone")], [0, 0]);
            assert_eq!(comparison["sides"][0]["zitzler"], 0.0);
        }
    }
    let losses = |place: usize| comparisons[place]["sides"][0]["wins"].as_u64().unwrap();
    assert!(losses(0) > losses(1), "a larger sub-graph loses less");
    assert_eq!(desk.json("offers --offers saved.csv --from 1 --to 2")["ases_known"], 120);
}

#[test]
fn an_experiment_takes_its_graph_from_caida() {
    let desk = Desk::new();
    desk.write("as-rel2.txt", "# input clique: 1 2\n1|2|0|bgp\n1|3|-1|bgp\n2|3|-1|bgp\n2|4|-1|mlp\n8|9|0|bgp\n");
    let results = desk.json("offers-experiment --caida as-rel2.txt --requests 50 --bandwidth 600");
    assert_eq!([&results["ases"], &results["ases_in_file"], &results["links"], &results["offers"]], [4, 6, 4, 13]);
    // Each offer has room for one request, which needs two of the eight that end at an AS's own hosts.
    assert!((1..=4).contains(&results["searches"][0]["satisfied"].as_u64().unwrap()));
}
