//! Failover on a large scale.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use routepilot::lab::{Lab, Software, wait_until};

use super::feed::{self, GROUP_SIZE};
use super::site::{PATIENCE, Site, percentile, target};

/// Moves are written with the next snapshot.
const UNTIL_RECORDED: Duration = Duration::from_secs(12);

/// Each move's prefix and time. They come from the history, as the log lists only the first of an incident.
fn moves(site: &Site) -> Result<Vec<(String, SystemTime)>> {
    std::thread::sleep(UNTIL_RECORDED);
    let db = rusqlite::Connection::open(site.lab.path("run/state/history.sqlite"))?;
    let mut query = db.prepare("SELECT prefix, time_ms FROM event WHERE fields ->> 'event' = 'move'")?;
    let time = |time_ms: i64| SystemTime::UNIX_EPOCH + Duration::from_millis(time_ms.unsigned_abs());
    let moves = query.query_map([], |row| Ok((row.get(0)?, time(row.get(1)?))))?;
    Ok(moves.collect::<Result<_, _>>()?)
}

/// Thirty destinations, from their provider's black hole until the last UPDATE.
pub fn churn() -> Result<()> {
    let site = Site::new()?;
    let tables = &[0, 1].map(|generation| feed::full_table(generation, GROUP_SIZE));
    let running = site.start(30, "[policy.default]\nprobes-per-slot = 40\nrecovery-time = \"0s\"\n")?;
    let failovers = || -> Result<f64> {
        let mut times = Vec::new();
        for link in ["a", "b"].repeat(6) {
            std::thread::sleep(Duration::from_millis(1_500));
            let heard = || running.feed.heard.lock().unwrap().len();
            let before = heard();
            site.answer(link, false)?;
            times.push(wait_until("all have moved", PATIENCE, || heard() >= before + 30)?.as_secs_f64() * 1e3);
            site.answer(link, true)?;
        }
        Ok(percentile(&mut times, 0.5))
    };
    let idle = failovers()?;
    let done = AtomicBool::new(false);
    let (busy, loads) = std::thread::scope(|scope| {
        let sent = |table: &&Vec<u8>| !done.load(Ordering::Relaxed) && running.feed.send(table).is_ok();
        let churner = scope.spawn(move || tables.iter().cycle().take(1_000).take_while(sent).count());
        let busy = failovers();
        done.store(true, Ordering::Relaxed);
        (busy, churner.join().unwrap_or(0))
    });
    let busy = busy?;
    let moves = moves(&site)?.len().cast_signed();
    let sessions = running.daemon.process.log().matches("established").count();
    println!(
        "failover while the table loads and is replaced {loads} times: {busy:.0} ms, x{:.2} of {idle:.0} ms when idle",
        busy / idle
    );
    println!("  {} false moves, {} sessions lost", moves - 24 * 30, sessions - 1);
    Ok(())
}

/// How long BIRD takes to move as many kernel routes when a provider's session ends.
fn router_alone(count: u32) -> Result<Duration> {
    let prefixes: Vec<String> = (0..count).map(|n| format!("{}/32", target(n))).collect();
    let lab = Lab::build(
        Path::new(env!("CARGO_BIN_EXE_routepilot")),
        2,
        &prefixes.iter().map(String::as_str).collect::<Vec<_>>(),
    )?;
    let router = lab.start_router(Software::Bird, "")?;
    let all_by = |link: &str| {
        lab.edge.ip(&format!("route show dev wan-{link}")).is_ok_and(|routes| routes.lines().count() > count as usize)
    };
    wait_until("both providers' routes are in", PATIENCE, || {
        all_by("a")
            && router.ask("show protocols all b4").is_ok_and(|text| text.contains(&format!(" {count} imported")))
    })?;
    let start = Instant::now();
    router.ask("disable a4")?;
    wait_until("all have moved", PATIENCE, || all_by("b"))?;
    Ok(start.elapsed())
}

pub fn outage() -> Result<()> {
    const COUNT: u32 = 10_000;
    let peer = router_alone(COUNT)?;
    let site = Site::new()?;
    let running = site.start(COUNT, "")?;
    running.idle_for(18)?;
    let mut took = Duration::ZERO;
    let stretch = running.during(|| {
        site.answer("a", false)?;
        took = wait_until("all have moved", PATIENCE, || running.feed.heard.lock().unwrap().len() >= COUNT as usize)?;
        Ok(())
    })?;
    // A verdict is dated in the turn of the loop that reaches it, and `delayed` tells of long turns.
    let written: HashMap<String, SystemTime> =
        running.feed.heard.lock().unwrap().iter().map(|(to, at)| (format!("{to}/32"), *at)).collect();
    let lag = |(prefix, verdict): (String, SystemTime)| {
        Some(written.get(&prefix)?.duration_since(verdict).unwrap_or_default().as_secs_f64() * 1e3)
    };
    let mut lags: Vec<f64> = moves(&site)?.into_iter().filter_map(lag).collect();
    ensure!(lags.len() == COUNT as usize, "{} moves", lags.len());
    let median = percentile(&mut lags, 0.5);
    let worst = percentile(&mut lags, 1.0);
    println!(
        "a provider dies under {COUNT} destinations: each UPDATE follows its verdict by {median:.1} ms, at worst {worst:.1} ms; {} probes delayed",
        stretch.delayed
    );
    println!(
        "  all have moved after {took:.2?}, x{:.1} of BIRD's {peer:.2?} to move as many routes",
        took.div_duration_f64(peer)
    );
    Ok(())
}
