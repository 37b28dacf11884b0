//! A site that uses every feature: on the page, and by the Grafana dashboard's queries in a real Prometheus.

use super::browser::Browser;
use super::*;
use crate::cooperation::key_file;
use crate::cooperation::prices::server_with_file;

const DASHBOARD: &str = include_str!("../../../contrib/grafana.json");
const PROMETHEUS: &str = "127.0.0.1:9090";

fn config(lab: &Lab) -> anyhow::Result<String> {
    let coop =
        format!("coop = {{ server = \"100.64.1.1:8621\", name = \"acme\", key-file = {:?} }}", key_file(lab, 1)?);
    let links = lab
        .config(&[V4])
        .replace("\"wan-a\"\n", &format!("\"wan-a\"\ncommit = \"100Mbit/s\"\n{coop}\n"))
        .replace("interface", "capacity = \"1Gbit/s\"\ninterface")
        .replace("targets =", "classes = [\"voice\"]\ntargets =");
    Ok(format!(
        "{links}{QUICK}{WATCHED}[load]\ninterval = \"1s\"\n[[class]]\nname = \"voice\"\ndscp = \"EF\"\n\
         [[link]]\nname = \"ix\"\ninterface = \"ix0\"\nexchange = \"192.0.2.0/24\"\n\
         [inbound]\nprefixes = [\"203.0.113.0/24\"]\n[site]\nname = \"edge\"\nlisten = \"203.0.113.1:8620\"\n\
         [[peer]]\nname = \"branch\"\naddress = \"198.18.1.1:8620\"\nkey-file = {:?}\n",
        key_file(lab, 2)?
    ))
}

/// A meter that has one interval behind it, so that the month has a percentile.
fn start_with_a_metered_interval(lab: &Lab, config: &str) -> anyhow::Result<Daemon> {
    let start = |offset: &str| {
        let mut command = with_fake_clock()?;
        command.env("FAKETIME", offset);
        lab.start_daemon_with(&lab.edge, command, &lab.path("routepilot.toml"), config)
    };
    let mut earlier = start("@2026-04-10 12:00:00")?;
    wait_until("the load is measured", PATIENCE, || {
        earlier.json(&["status", "--brief"]).is_ok_and(|status| status["links"][0]["load_bps"].is_u64())
    })?;
    earlier.process.signal(Signal::SIGTERM)?;
    earlier.process.await_exit(PATIENCE)?;
    start("@2026-04-10 12:10:00")
}

fn series_count(lab: &Lab, query: &str) -> anyhow::Result<usize> {
    let url = format!("http://{PROMETHEUS}/api/v1/query");
    let arguments = ["-s", "--noproxy", "*", "-m", "30", "--data-urlencode", "query@-", &url];
    let answer: Value = serde_json::from_str(&lab.edge.run("curl", &arguments, query)?)?;
    anyhow::ensure!(answer["status"] == "success", "{answer}");
    Ok(answer["data"]["result"].as_array().map_or(0, Vec::len))
}

#[test]
fn every_feature_shows_on_the_page_and_every_query_of_the_dashboard_finds_data() -> Outcome {
    let lab = lab(&[V4])?;
    lab.edge
        .ip("link add ix0 type veth peer ix1\nlink set ix0 up\nlink set ix1 up\naddress add 192.0.2.9/24 dev ix0")?;
    let config = config(&lab)?;
    let _server = server_with_file(&lab, "a", "410")?;
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let daemon = start_with_a_metered_interval(&lab, &config)?;
    let scrape = "{job_name: routepilot, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9179']}]}";
    fs::write(lab.path("prometheus.yml"), format!("scrape_configs: [{scrape}]\n"))?;
    let mut command = Command::new(locate("prometheus")?);
    command.current_dir(lab.path("")).args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    let _prometheus =
        lab.edge.start(command.args(["--web.listen-address", PROMETHEUS]), &lab.path("prometheus.log"))?;

    let dashboard: Value = serde_json::from_str(DASHBOARD)?;
    let targets = dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array());
    let queries: Vec<&str> = targets.flatten().map(|target| target["expr"].as_str().unwrap()).collect();
    assert_eq!(queries.len(), DASHBOARD.matches("\"expr\"").count());
    for query in queries {
        let query = query.replace("$instance", "127.0.0.1:9179").replace("$__rate_interval", "1m");
        wait_until(&query, PATIENCE, || series_count(&lab, &query).is_ok_and(|count| count > 0))
            .map_err(|error| anyhow::anyhow!("{error}: {:?}", series_count(&lab, &query)))?;
    }
    let metrics = get(&lab, "/metrics", &[])? + "\n";
    lab.edge.run("promtool", &["check", "metrics"], &metrics)?;
    let reference = include_str!("../../../docs/reference/metrics.md");
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE routepilot_")?.split(' ').next()) {
        assert!(reference.contains(&format!("`{name}`")), "the reference lacks {name}");
    }

    let browser = Browser::start(&lab)?;
    browser.open(SERVER)?;
    for (place, text) in [
        ("#cards .card", "capacity 1 Gbit/scommit 100 Mbit/s"),
        ("#classes tbody", "voice"),
        ("#peers tbody", "branchdown"),
        ("#prices tbody", "a0.20established"),
        ("#exchange-ix", "0 members"),
        ("#inbound tbody", "203.0.113.0/24"),
    ] {
        browser.await_text(place, text)?;
    }
    browser.click("#destinations a")?;
    browser.await_text("#explanation", "price 0.20")?;
    browser.await_text("#view", "Class voice leaves by")?;
    assert_eq!(browser.complaints()?, Vec::<Value>::new());
    assert_eq!(daemon.json(&["report"])?["worth"]["providers"][0]["bill"]["commit_bps"], 100_000_000);
    Ok(())
}
