use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::samples::{case, graph_text, read, site, source};

const GRAPH: &str = "NODES 3\nlabel x y\na 0 0\nb 1 0.5\nc 2 -1\n\nEDGES 3\nlabel src dest weight bw delay\n\
                     ab 0 1 10 100 1\nba 1 0 20 100 1\nbc 1 2 30 2.5 1\n";
const DEMANDS: &str = "DEMANDS 2\nlabel src dest bw\none 0 2 1.5\ntwo 1 0 4\n";
const SITE: &str = "version = 1\n[[exit]]\nname = 'x'\nnode = 'a'\ncapacity = 10\n\
                    [[prefix]]\nprefix = '198.18.1.0/24'\nexits = ['x']\ndemand = { b = 1 }\n\
                    [ibgp]\nreflector = [{ node = 'a', clients = ['b'] }]\n[[priority]]\nlevel = 1\ndemands = ['one']\n";

#[test]
fn bad_lines_are_named_with_their_value() {
    for (old, new, complaint) in [
        ("NODES 3", "NODES 4", "net.graph:1: `NODES 4` is followed by only 3 rows"),
        ("NODES 3", "NODES 2", "net.graph:5: one row more"),
        ("NODES 3", "NODES 99999999999", "net.graph:1: the count `99999999999`"),
        ("NODES 3", "DEMANDS 3", "net.graph:1: expected `NODES <count>`"),
        ("b 1 0.5", "New York 1 0.5", "net.graph:4: expected the 3 words"),
        ("b 1 0.5", "b\u{1b}[0m 1 0.5", "net.graph:4: label `b [0m` holds a control character"),
        ("weight bw", "bw weight", "net.graph:8: the columns must be"),
        ("bc 1 2", "bc 1 3", "net.graph:11: dest `3` is an unknown node: the graph's nodes are numbered 0 to 2"),
        ("ab 0 1 10", "ab 0 1 0", "net.graph:9: weight `0` is not a whole number from 1"),
        ("ab 0 1 10", "ab 0 1 1.5", "net.graph:9: weight `1.5`"),
        ("2.5 1", "2,5 1", "net.graph:11: bw `2,5` is not a number"),
        ("2.5 1", "0 1", "net.graph:11: bw `0` is out of range"),
        ("two 1 0 4", "two 1 0 NaN", "net.demands:4: bw `NaN`"),
        ("two 1 0 4", "two 1 0 -4", "net.demands:4: bw `-4` is out of range"),
        ("two 1 0", "two -1 0", "net.demands:4: src `-1` is an unknown node"),
        ("two 1 0", "two 2 0", "net.demands:4: demand `two` is unreachable: no path leads from c to a"),
        ("version = 1", "version = 2\nfuture = 1", "site.toml:1:11: `version` 2 is newer"),
        ("node = 'a'\n", "node = 'z'\n", "site.toml:4:8: `node` \"z\" is an unknown node"),
        ("exits = ['x']", "exits = ['y']", "site.toml:8:10: `exits` \"y\" is an unknown exit"),
        ("exits = ['x']", "exits = ['x']\nbackup-exits = ['x']", "both an exit and a backup exit"),
        ("{ b = 1 }", "{ z = 1 }", "site.toml:9:16: `z` is an unknown node"),
        ("{ b = 1 }", "1", "names no router"),
        ("{ b = 1 }", "{ c = 1 }", "prefix 198.18.1.0/24 is unreachable from c: no path leads to exit x"),
        (
            "node = 'a', clients",
            "node = 'c', clients",
            "unreachable from b: no iBGP session brings it a route by exit x",
        ),
        ("clients = ['b']", "clients = ['a']", "is the reflector itself"),
        ("[ibgp]\n", "[ibgp]\nrouter-ids = { a = '1.1.1.1' }\n", "`router-ids` lacks b"),
        ("reflector = [{ node = 'a', clients = ['b'] }]", "sessions = [['a', 'b']]", "has no effect"),
        ("['one']", "['three']", "is an unknown demand"),
        (SITE, "\n", "site.toml:1:1: the site file says nothing"),
        ("level = 1", "level = 8", "out of range"),
    ] {
        let [graph, demands, site] = [GRAPH, DEMANDS, SITE].map(|text| text.replace(old, new));
        let error = format!("{:#}", read(&graph, &demands, &[&site]).expect_err(new));
        assert!(error.contains(complaint), "{new}: {error}");
    }
}

#[test]
fn other_spellings_of_a_file_read_alike() {
    let plain = read(GRAPH, DEMANDS, &[SITE]).unwrap();
    for graph in [
        format!("\u{feff}# drawn in May\n{}\n\n", GRAPH.replace('\n', " \r\n")),
        GRAPH.replace(' ', "\t").replace("\n\n", "\n").to_lowercase(),
        GRAPH.replace("label x y\n", "").replace("dest weight bw", "dst metric (kbit/s)"),
        GRAPH.replace("bc 1 2 30 2.5", "bc b c 30.0 25e-1"),
    ] {
        assert_eq!(read(&graph, DEMANDS, &[SITE]).unwrap(), plain, "{graph}");
    }
    let wide: Vec<u8> = GRAPH.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Source::read("wide", &wide[..]).unwrap().text, GRAPH);
    assert_eq!(read(GRAPH, DEMANDS, &[&SITE.replace("'a'", "0").replace("{ b =", "{ 1 =")]).unwrap(), plain);
}

#[test]
fn demand_of_nothing_needs_no_path() {
    assert_eq!(read(GRAPH, "DEMANDS 1\nidle 2 0 0", &[]).unwrap().by_destination(), []);
}

#[test]
fn endless_file_is_refused() {
    assert!(Source::read("endless", std::io::repeat(b'x')).is_err_and(|error| error.to_string().contains("limit")));
}

#[test]
fn prefixes_with_the_same_exits_become_one_aggregate() {
    let prefix =
        |third, exits| format!("[[prefix]]\nprefix = '198.18.{third}.0/24'\nexits = {exits}\ndemand = {{ b = 2 }}\n");
    let site = site("a c", "b = 1, a = 5", "") + &prefix(2, "['xc', 'xa']") + &prefix(3, "['xc']");
    let aggregates = case("a b 1 9, b c 1 9", "", &site).aggregates;
    let summary: Vec<_> = aggregates.iter().map(|one| (one.prefixes.len(), one.sources.clone())).collect();
    assert_eq!(summary, [(2, vec![(NodeId(0), 5.0), (NodeId(1), 3.0)]), (1, vec![(NodeId(1), 2.0)])]);
}

#[test]
fn site_files_add_their_exits_and_demand_for_one_prefix() {
    let (graph, plain) = (graph_text("a b 1 9"), |node| site(node, "b = 1", "").replace("[ibgp]", ""));
    let aggregates = read(&graph, "DEMANDS 0", &[&plain("a"), &plain("b")]).unwrap().aggregates;
    assert_eq!(
        (aggregates.len(), aggregates[0].exits.len(), &aggregates[0].sources[..]),
        (1, 2, &[(NodeId(1), 2.0)][..])
    );
    assert!(
        read(&graph, "DEMANDS 0", &[&plain("a"), &plain("a")]).unwrap_err().to_string().contains("an earlier exit")
    );
    assert!(read(&graph, "DEMANDS 0", &["[ibgp]", "[ibgp]"]).unwrap_err().to_string().contains("an earlier site file"));
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn damaged_files_are_read_or_refused_by_name(
        file in 0..3_usize,
        place in 0..400_usize,
        cut in 0..6_usize,
        insert in "[ \n#.0-9a-ceE=,'\\-\\[\\]é]{0,4}|\\PC{1,2}|1e999|inf|4294967296",
    ) {
        let mut texts = [GRAPH, DEMANDS, SITE].map(str::to_owned);
        let (start, end) = (place % texts[file].len(), texts[file].len());
        texts[file].replace_range(start..end.min(start + cut), &insert);
        match read(&texts[0], &texts[1], &[&texts[2]]) {
            Ok(case) => prop_assert!(Routing::new(&case, &case.graph.weights()).loads().iter().all(|load| load.is_finite())),
            Err(error) => prop_assert!(["net.", "site.toml:", "prefix "].iter().any(|name| error.to_string().starts_with(name)), "{error}"),
        }
    }

    #[test]
    fn written_graph_differs_only_in_its_weights(weights in prop::array::uniform3(1..=MAX_WEIGHT), label in "[a-z<&é東][a-z<&é東#0-9]{0,5}") {
        let text = |[a, b, c]: [u32; 3]| {
            let edges = GRAPH.replace("1 10 1", &format!("1  {a}\t1")).replace("0 20 1", &format!("0 {b} 1"));
            format!("# kept\n{}", edges.replace("bc 1 2 30", &format!("{label} 1 2 {c}")))
        };
        let (_, file) = repetita::graph(&source("old", &text([10, 20, 30]))).unwrap();
        prop_assert_eq!(file.with_weights(&weights), text(weights));
        prop_assert_eq!(repetita::graph(&source("new", &text(weights))).unwrap().0.weights(), weights);
    }
}
