//! What happened, by which link and behind which hop, as an operator looks it up afterwards.

use super::browser::Browser;
use super::*;

const SOUND: &str = "198.18.2.0/24";

fn await_incidents(daemon: &Daemon, condition: impl Fn(&[Value]) -> bool) -> anyhow::Result<Vec<Value>> {
    let mut last = Vec::new();
    let waited = wait_until("the incidents are as expected", 2 * PATIENCE, || {
        let listed = daemon.json(&["incidents", "--prefix", V4]).unwrap_or_default();
        last = listed["incidents"].as_array().cloned().unwrap_or_default();
        condition(&last)
    });
    waited.map_err(|error| anyhow::anyhow!("{error}: {last:?}\n{}", daemon.process.log()))?;
    Ok(last)
}

#[test]
fn after_a_restart_the_page_and_the_ticket_tell_when_a_prefix_was_lossy_by_which_link_and_behind_which_hop() -> Outcome
{
    let prefixes = [V4, SOUND];
    let lab = lab(&prefixes)?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    let chain = lab.lengthen("a", 4)?;
    chain.limit_replies(2)?;
    let config = lab.config(&prefixes) + QUICK + WATCHED;
    let (_router, mut daemon) = start(&lab, Software::Bird, &config)?;
    await_status(&daemon, V4, is_measured)?;

    let now_ms = || Some(jiff::Timestamp::now().as_millisecond());
    let began = now_ms();
    chain.lose(4, 35, &[V4])?;
    lab.await_exit(V4, "b", PATIENCE)?;
    await_incidents(&daemon, |found| found.iter().any(|incident| incident["located"].is_string()))?;
    assert!(get(&lab, "/overview.json", &[])?.contains(V4));
    chain.lose(4, 0, &[])?;
    let mended = now_ms();
    await_incidents(&daemon, |found| found.iter().all(|incident| incident["end_ms"].is_i64()))?;
    daemon.process.signal(Signal::SIGTERM)?;
    daemon.process.await_exit(PATIENCE)?;
    let daemon = lab.start_daemon(&config)?;

    let found = await_incidents(&daemon, |found| !found.is_empty())?;
    let incident = found.iter().find(|incident| incident["located"].is_string()).unwrap();
    let [start, end] = ["start_ms", "end_ms"].map(|field| incident[field].as_i64());
    assert!(began <= start && start < end && start < mended, "{incident}");
    assert_eq!([&incident["link"], &incident["kind"]], ["a", "loss"]);
    assert_eq!(incident["cut_short"], false);
    let [hop, _] = chain.addresses(3);
    let ticket = daemon.ask(&["incidents", &incident["id"].to_string()])?;
    let place = ticket.lines().find(|line| line.starts_with("Where:")).unwrap_or_default();
    assert!(place.contains(&hop) && ticket.contains(&format!("{V4} moved to b")), "{ticket}");
    assert!(daemon.ask(&["incidents", "--prefix", SOUND])?.contains("No incident"));
    assert!(daemon.ask(&["incidents", "99"]).unwrap_err().to_string().contains("there is no incident 99"));

    let lost = |link: &str, from: Option<i64>, to: Option<i64>| -> anyhow::Result<u64> {
        let route = format!("/history.json?prefix={V4}&from={}&to={}", from.unwrap(), to.unwrap());
        let history: Value = serde_json::from_str(get(&lab, &route, &[])?.trim_end_matches("#200"))?;
        Ok(history["points"].as_array().unwrap().iter().filter_map(|point| point["links"][link]["lost"].as_u64()).sum())
    };
    assert!(lost("a", began, mended)? > 10 + 10 * lost("b", began, mended)?);

    let browser = Browser::start(&lab)?;
    browser.open(SERVER)?;
    browser.await_text("#incidents", &hop)?;
    browser.click("#incidents tbody a")?;
    browser.await_text("#paths", &format!("Paths to {V4}"))?;
    browser.await_text("#traces", &hop)?;
    browser.await_text("#events", "a → b")?;
    for drawn in [".incident", ".move", ".series[data-link=a][d^=M]", ".spread[d^=M]"] {
        assert!(!browser.texts(&format!("#paths {drawn}"))?.is_empty(), "no {drawn}");
    }
    Ok(())
}
