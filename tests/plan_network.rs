//! The planners for the network behind the edge, as a user runs them on the shipped examples.

use std::fs;
use std::process::Command;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

const STRATA: &str = "--graph strata.graph --demands strata.demands";
const HOT_POTATO: &str = "--graph hot-potato.graph --site hot-potato.toml";
const REFLECTORS: &str = "--graph reflectors.graph --demands reflectors.demands --site reflectors.toml";
const DETOUR: &str = "--graph detour.graph --demands detour-day.demands";

/// A scratch folder with a copy of the examples.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/plan")).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), desk.0.path().join(entry.file_name())).unwrap();
        }
        desk
    }

    /// Standard output on success, and standard error on failure.
    fn plan(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_routepilot"));
        let output = command.arg("plan").args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.plan(&format!("{arguments} --json")).unwrap()).unwrap()
    }

    fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.0.path().join(name)).ok()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, within: f64) {
    assert!(value.as_f64().is_some_and(|value| (value - expected).abs() <= within), "{value} is not {expected}");
}

#[test]
fn every_planner_prints_a_table_or_json_and_draws_from_a_graph_and_demands_alone() {
    let desk = Desk::new();
    desk.write("strata.graph", &desk.read("strata.graph").unwrap().replace("S1", "<b>&S1"));
    for planner in ["evaluate", "strata", "weights", "protect"] {
        let report = desk.json(&format!("{planner} {STRATA} --seed 7"));
        assert!(
            report["version"] == 1 && report["objective"].is_f64() && report["max_utilization"].is_f64(),
            "{report}"
        );
        assert_eq!(report["links"][0]["from"], "<b>&S1");
        assert!(desk.plan(&format!("{planner} {STRATA} --svg {planner}.svg")).unwrap().starts_with("LINK "));
        let drawing = desk.read(&format!("{planner}.svg")).unwrap();
        assert!(drawing.contains("&lt;b&gt;&amp;S1") && !drawing.contains("<b>"), "{drawing}");
    }
}

#[test]
fn strata_give_the_values_of_balons_example() {
    let desk = Desk::new();
    for (count, expected) in [(1, 1.222), (2, 0.528), (1_000, 0.494)] {
        let report = desk.json(&format!("strata {STRATA} --objective mean-delay --strata {count}"));
        assert_near(&report["objective"], expected, 5e-4);
        assert_near(&report["optimum"], 0.489, 5e-4);
        assert_near(&report["gap"], expected / 0.4886 - 1.0, 2e-3);
        assert_near(&report["strata"][0]["weights"][0], 1.0 / 121.0, 1e-12);
        assert_eq!(report["strata"].as_array().unwrap().len(), count);
    }
}

#[test]
fn objectives_match_values_worked_by_hand() {
    let desk = Desk::new();
    desk.write("g", "NODES 3\na 0 0\nb 1 0\nc 1 1\nEDGES 3\nab 0 1 1 10 0\nbc 1 2 1 20 0\nac 0 2 2 4 0\n");
    desk.write("d", "DEMANDS 2\nsplit 0 2 2\ndirect 0 1 1.5\n");
    // Doubled, the loads are 5, 2 and 2, and the utilisations 0.5, 0.1 and 0.5.
    let report = desk.json("evaluate --graph g --demands d --scale 2 --objective min-hop");
    for (objective, expected) in [
        ("fortz", (10.0 + 4.0) * (1.0 / 3.0 + 3.0 / 6.0) + 2.0),
        ("mira", -(5.0 + 18.0 + 7.0)),
        ("blanchy", 0.51 - 1.21 / 3.0 + 3.0 * 0.51),
        ("mean-delay", 1.0 / 5.0 + 1.0 / 18.0 + 1.0 / 2.0),
        ("weighted-mean-delay", 1.0 + 1.0 / 9.0 + 1.0),
        ("inv-cap", 1.1),
        ("max-utilization", 0.5),
        ("degrande", 501.1),
        ("min-hop", 9.0),
        ("non-linear-fortz", 10.0 + 2.0 / 0.9 + 4.0),
    ] {
        assert_near(&report["objectives"][objective], expected, 1e-9);
    }
    assert_eq!(report["objective"], 9.0);
    let worst = &report["worst_failure"];
    assert_eq!(
        json!([worst["name"], worst["max_utilization"], worst["fullest_link"], worst["lost"]]),
        json!(["ab", 1.0, "ac", 3.0])
    );
}

#[test]
fn search_blind_to_bgp_overloads_the_link_that_ours_keeps_safe() {
    let desk = Desk::new();
    for seed in 1..=3 {
        let search = |flags| desk.json(&format!("weights {HOT_POTATO} --max-moves 2000 --seed {seed} {flags}"));
        let (blind, aware) = (search("--bgp-blind -o blind.graph"), search("-o aware.graph"));
        assert_eq!([&blind["before"]["max_utilization"], &blind["expected"]["max_utilization"]], [0.9, 0.5625]);
        for (report, graph, utilization) in [(blind, "blind.graph", 1.125), (aware, "aware.graph", 0.5625)] {
            let checked = desk.json(&format!("evaluate --graph {graph} --site hot-potato.toml"));
            assert_eq!([&report["max_utilization"], &checked["links"][2]["utilization"]], [utilization; 2]);
            assert_eq!(report["links"], checked["links"]);
        }
    }
}

#[test]
fn one_changed_weight_ends_the_deflections_of_the_reflector_example() {
    let report = Desk::new().json(&format!("weights {REFLECTORS} --max-changes 1 --max-moves 1000 --time-limit 1h"));
    assert_eq!([&report["before"]["deflections"], &report["deflections"]], [2, 0]);
    assert_eq!((report["changes"].as_array().unwrap().len(), &report["stopped"]), (1, &json!("move-limit")));
    assert!(report["max_utilization"].as_f64() < report["before"]["max_utilization"].as_f64());
}

#[test]
fn weights_make_the_worst_failure_worse_only_if_failures_are_ignored() {
    let desk = Desk::new();
    let search = format!("weights {DETOUR} --max-changes 1 --max-moves 2000 --time-limit 1h");
    let worst = |report: &Value| report["worst_failure"]["max_utilization"].as_f64().unwrap();
    let before = desk.json(&format!("evaluate {DETOUR}"));
    for (flags, is_worse) in [("-o new.graph", false), ("-o new.graph --ignore-failures", true)] {
        let report = desk.json(&format!("{search} {flags}"));
        let checked = desk.json("evaluate --graph new.graph --demands detour-day.demands");
        assert_eq!(report["before"]["worst_failure"], before["worst_failure"]);
        assert_eq!(report["worst_failure"], checked["worst_failure"]);
        assert_eq!(worst(&checked) > worst(&before), is_worse, "{flags}");
        assert_eq!(desk.plan(&format!("{search} {flags}")).unwrap().contains("the worst one is worse"), is_worse);
    }
}

#[test]
fn day_and_night_are_reported_apart_and_the_headline_is_the_worse() {
    let desk = Desk::new();
    let both = format!("{DETOUR} --demands detour-night.demands");
    let now = desk.json(&format!("evaluate {both}"));
    let new = desk.json(&format!("weights {both} --max-moves 4000 --time-limit 1h -o new.graph"));
    for (place, name) in ["detour-day.demands", "detour-night.demands"].into_iter().enumerate() {
        for (reported, graph) in [
            (&now["matrices"][place], "detour.graph"),
            (&new["matrices"][place]["before"], "detour.graph"),
            (&new["matrices"][place], "new.graph"),
        ] {
            let alone = desk.json(&format!("evaluate --graph {graph} --demands {name}"));
            for key in ["objective", "max_utilization", "worst_failure"] {
                assert_eq!(reported[key], alone[key], "{key} of {name} on {graph}");
            }
        }
        assert_eq!(new["matrices"][place]["demands"], name);
    }
    assert_eq!([&now["max_utilization"], &new["before"]["max_utilization"], &new["max_utilization"]], [0.9, 0.9, 0.8]);
    assert_eq!(now["worst_failure"], now["matrices"][1]["worst_failure"]);
    assert_near(&new["gain"], 1.0 - 0.8 / 0.9, 1e-12);
    assert!(desk.plan(&format!("evaluate {both}")).unwrap().contains("are those of detour-night.demands"));
    assert!(desk.plan(&format!("protect {both}")).unwrap_err().contains("give --demands once"));
}

#[test]
fn limit_of_moves_gives_the_same_weights_on_one_core_as_on_all() {
    let desk = Desk::new();
    let search = format!("weights {REFLECTORS} --max-moves 1500 --time-limit 1h --seed 3");
    let on_all = desk.json(&search);
    // A child takes the cores of the thread that starts it.
    let mut one_core = CpuSet::new();
    one_core.set(sched_getcpu().unwrap()).unwrap();
    let on_one = || {
        sched_setaffinity(Pid::from_raw(0), &one_core).unwrap();
        (desk.json(&search), desk.json(&format!("weights {STRATA}")))
    };
    let (on_one, by_default) = std::thread::scope(|scope| scope.spawn(on_one).join().unwrap());
    assert_eq!(on_one, on_all);
    assert_ne!(on_all["changes"], json!([]));
    assert_eq!(by_default["threads"], 1);
}

#[test]
fn weights_with_a_loop_are_shown_by_evaluate_and_never_written() {
    let desk = Desk::new();
    let edges = ["a b", "b a", "b c", "c b", "c d", "d c"].map(|ends| format!("e {ends} 1 9 0\n")).concat();
    desk.write("g", &format!("NODES 4\na 0 0\nb 0 0\nc 0 0\nd 0 0\nEDGES 6\n{edges}"));
    desk.write(
        "s",
        "exit = [{ name = 'x', node = 'a' }, { name = 'y', node = 'd' }]
         prefix = [{ prefix = '198.18.1.0/24', exits = ['x', 'y'], demand = { b = 1 } }]
         ibgp.reflector = [{ node = 'a', clients = ['c'] }, { node = 'd', clients = ['b'] }]",
    );
    let loop_line = "Forwarding loop for 198.18.1.0/24, among b c.";
    assert!(desk.plan("evaluate --graph g --site s").unwrap().contains(loop_line));
    assert!(desk.plan("weights --graph g --site s --max-moves 500 -o new").unwrap_err().contains(loop_line));
    assert_eq!(desk.read("new"), None);
}

#[test]
fn protect_compares_the_schemes_splits_levels_and_leaves_signalling_to_the_routers() {
    let desk = Desk::new();
    let report = desk.json(&format!("protect {REFLECTORS} --compare --backup end-to-end --sharing backup-backup"));
    assert_eq!(report["comparison"].as_array().unwrap().len(), 4);
    assert_eq!(report["comparison"][2]["oversubscription"], report["oversubscription"]);
    let total =
        |key: &str| report["links"].as_array().unwrap().iter().map(|link| link[key].as_f64().unwrap()).sum::<f64>();
    assert_near(&report["oversubscription"], total("reserved") / total("primary") - 1.0, 1e-12);
    assert_eq!([&report["demands"][0]["level"], &report["demands"][2]["level"]], [0, 7]);
    assert_eq!(report["demands"][0]["primary"], json!(["office-south", "south-core2", "core2-campus"]));
    let table = desk.plan(&format!("protect {REFLECTORS}")).unwrap();
    assert!(table.contains("LEVEL 0") && table.contains("Signalling is left to the routers"), "{table}");
}

#[test]
fn no_input_is_overwritten_and_a_failure_leaves_earlier_output() {
    let desk = Desk::new();
    std::os::unix::fs::symlink("strata.graph", desk.0.path().join("alias")).unwrap();
    let graph = desk.read("strata.graph");
    desk.write("earlier", "kept");
    desk.write("bad.demands", "DEMANDS 1\nlabel src dest bw\nback 1 0 5\n");
    for (arguments, complaint) in [
        (format!("weights {STRATA} -o alias"), "--output would overwrite the input"),
        (format!("evaluate {STRATA} --svg ./strata.demands"), "--svg would overwrite the input"),
        (format!("weights {STRATA} -o earlier --svg ./earlier"), "are both"),
        (format!("weights {STRATA} -o earlier --svg nowhere/map.svg"), "cannot write nowhere/map.svg"),
        (format!("strata {STRATA} --objective blanchy"), "possible values: fortz, mean-delay"),
        (
            "weights --graph strata.graph --demands bad.demands -o earlier".to_owned(),
            "bad.demands:3: demand `back` is unreachable",
        ),
    ] {
        let error = desk.plan(&arguments).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
    assert_eq!((desk.read("strata.graph"), desk.read("earlier").as_deref()), (graph, Some("kept")));
}
