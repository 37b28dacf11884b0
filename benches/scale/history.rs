//! The page and the report with a month of history, and what they and the history do to the probes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use routepilot::lab::Past;

use super::probing::get;
use super::site::{Running, Site, percentile, target};

const DESTINATIONS: u32 = 10_000;
const DAY: Duration = Duration::from_secs(86_400);
/// The default.
const MAX_SIZE: u64 = 200_000_000;
const ROUNDS: usize = 5;
/// Two records are written in this time, so the file has been trimmed.
const WRITING: u64 = 130;

/// Asks a few times, and prints the times with what became of the probes meanwhile.
fn measure(running: &Running, name: &str, ask: impl Fn() -> Result<()>) -> Result<()> {
    let mut times = Vec::new();
    let stretch = running.during(|| {
        for _ in 0..ROUNDS {
            let start = Instant::now();
            ask()?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
        }
        Ok(())
    })?;
    let [median, worst] = [0.5, 1.0].map(|part| percentile(&mut times, part));
    let probes = format!("{} of {} probes delayed, {} lost", stretch.delayed, stretch.sent, stretch.lost);
    println!("  {name:<36} median {median:4.0} ms, worst {worst:4.0} ms; {probes}");
    Ok(())
}

/// The peer: SQLite summing every figure's bytes, without decoding any.
fn bare_read(file: &std::path::Path) -> Result<()> {
    let db = rusqlite::Connection::open(file)?;
    let mut query = db.prepare("SELECT figures FROM block")?;
    let sizes = query.query_map([], |row| Ok(row.get::<_, Vec<u8>>(0)?.len()))?;
    ensure!(sizes.sum::<rusqlite::Result<usize>>()? > 0, "the history is empty");
    Ok(())
}

pub fn month() -> Result<()> {
    let site = Site::new()?;
    let file = site.lab.path("run/state/history.sqlite");
    let prefixes = (0..DESTINATIONS).map(|number| std::net::IpAddr::from(target(number)).into()).collect();
    Past { prefixes, length: 30 * DAY, max_size: MAX_SIZE }.write(&file)?;
    let running = site.start(DESTINATIONS, "[http]\n")?;
    running.idle_for(15)?;
    let stretch = running.idle_for(WRITING)?;
    let megabytes = file.metadata()?.len() as f64 / 1e6;
    println!("{DESTINATIONS} destinations and 30 days: {megabytes:.1} MB of {} MB", MAX_SIZE / 1_000_000);
    println!("  with no questions, {} of {} probes delayed, {} lost", stretch.delayed, stretch.sent, stretch.lost);
    measure(&running, "peer: reading the file's figures", || bare_read(&file))?;

    for (range, length) in [("1h", DAY / 24), ("24h", DAY), ("7d", 7 * DAY), ("30d", 30 * DAY)] {
        let from = format!("from=-{}", length.as_millis());
        let all = |routes: &[String]| routes.iter().try_for_each(|route| get(&site, route).map(drop));
        let [page, brief] = ["/", "/brief.json"].map(str::to_owned);
        let list = format!("/destinations.json?{from}&sort=gain");
        let overview =
            [page.clone(), brief.clone(), "/overview.json".to_owned(), format!("/history.json?{from}"), list];
        measure(&running, &format!("the overview, {range}"), || all(&overview))?;
        for (kind, number) in [("busy", 0), ("quiet", DESTINATIONS - 1)] {
            let prefix = format!("{}/32", target(number));
            let chart = format!("/history.json?{from}&prefix={prefix}");
            let routes = [page.clone(), brief.clone(), chart, format!("/explain/{prefix}")];
            measure(&running, &format!("a {kind} destination, {range}"), || all(&routes))?;
        }
    }
    for command in ["report", "report --since 7d --period 1h", "report --html", "incidents", "incidents 1400"] {
        measure(&running, command, || running.daemon.ask(&Vec::from_iter(command.split(' '))).map(drop))?;
    }
    println!("  the daemon's peak memory: {:.0} MiB", super::site::peak_mib(&running.daemon.process)?);
    Ok(())
}
