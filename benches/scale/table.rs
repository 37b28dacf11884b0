//! The memory and CPU time that a full table takes, beside BIRD with the same feed.

use std::time::Duration;

use anyhow::{Result, ensure};
use routepilot::lab::{Daemon, Process, Router, wait_until};

use super::feed::{self, Feed, GROUP_SIZE, TABLE_PATHS};
use super::site::{PATIENCE, Running, Site, peak_mib};

/// Each session begins with both links' routes to one destination.
const FIRST_PATHS: u64 = 2;

enum Receiver {
    Bird(Router),
    Daemon(Daemon),
}

impl Receiver {
    fn bird(site: &Site) -> Result<(Self, Feed)> {
        let config = format!(
            "router id 1.1.1.1;\nprotocol device {{}}\nprotocol direct {{ ipv4; ipv6; }}\n\
             protocol bgp feed {{ local 127.0.0.2 as 65000; neighbor 203.0.113.1 port {} as 65000;\n\
             connect delay time 1; error wait time 1, 1;\n\
             ipv4 {{ import all; add paths rx; }}; ipv6 {{ import all; add paths rx; }}; }}\n",
            feed::PORT
        );
        let bird = Router::bare_bird(&site.lab.edge, &site.lab.path("peer"), &config)?;
        Ok((Self::Bird(bird), site.accept(1)?))
    }

    fn daemon(site: &Site) -> Result<(Self, Feed)> {
        let Running { daemon, feed } = site.start(1, "")?;
        Ok((Self::Daemon(daemon), feed))
    }

    fn process(&self) -> &Process {
        match self {
            Self::Bird(bird) => bird.process(),
            Self::Daemon(daemon) => &daemon.process,
        }
    }

    fn paths(&self) -> Option<u64> {
        match self {
            Self::Bird(bird) => {
                let answer = bird.ask("show protocols all feed").ok()?;
                let imported = |line: &str| line.split_once(" imported")?.0.rsplit(' ').next()?.parse::<u64>().ok();
                Some(answer.lines().filter_map(imported).sum())
            }
            Self::Daemon(daemon) => daemon.json(&["status"]).ok()?["routers"][0]["paths"].as_u64(),
        }
    }

    fn check_routes(&self) -> Result<()> {
        let Self::Daemon(daemon) = self else { return Ok(()) };
        for prefix in ["1.0.7.0/24", "2400:0:3d::/48"] {
            let paths = daemon.json(&["routes", prefix])?;
            ensure!(paths.as_array().is_some_and(|paths| paths.len() == 2), "no routes to {prefix}");
        }
        Ok(())
    }
}

/// One sending of a whole table.
struct Round<'a> {
    name: &'a str,
    new_session: bool,
    table: &'a [u8],
}

struct Usage {
    /// In this round.
    cpu: Duration,
    /// Since the process started.
    peak_mib: f64,
}

fn measure(start: fn(&Site) -> Result<(Receiver, Feed)>, rounds: &[Round]) -> Result<Vec<Usage>> {
    let site = Site::new()?;
    let (receiver, mut session) = start(&site)?;
    let mut expected = FIRST_PATHS + TABLE_PATHS;
    let mut usages = Vec::new();
    let mut spent = Duration::ZERO;
    for (number, round) in (0..).zip(rounds) {
        if round.new_session {
            drop(session);
            session = site.accept(1)?;
            expected = FIRST_PATHS + TABLE_PATHS;
        }
        session.send(round.table)?;
        // Replacing routes changes no count, so one new route marks the end of the round.
        session.send(&feed::update(1, 0, false, &[vec![32, 192, 0, 2, number]]))?;
        expected += 1;
        wait_until("the table has arrived", PATIENCE, || receiver.paths() == Some(expected))?;
        let total = receiver.process().cpu_time()?;
        usages.push(Usage { cpu: total - spent, peak_mib: peak_mib(receiver.process())? });
        spent = total;
        receiver.check_routes()?;
    }
    Ok(usages)
}

fn compare(rounds: &[Round]) -> Result<()> {
    let birds = measure(Receiver::bird, rounds)?;
    let daemons = measure(Receiver::daemon, rounds)?;
    for ((round, ours), bird) in rounds.iter().zip(daemons).zip(birds) {
        println!(
            "{}: peak {:.0} MiB, x{:.2} of BIRD's {:.0}; {:.2?} of CPU, x{:.2} of BIRD's {:.2?}",
            round.name,
            ours.peak_mib,
            ours.peak_mib / bird.peak_mib,
            bird.peak_mib,
            ours.cpu,
            ours.cpu.div_duration_f64(bird.cpu),
            bird.cpu
        );
    }
    Ok(())
}

pub fn load() -> Result<()> {
    for (name, per_update) in [("five prefixes to an UPDATE", GROUP_SIZE), ("one prefix to an UPDATE", 1)] {
        compare(&[Round { name, new_session: false, table: &feed::full_table(0, per_update) }])?;
    }
    Ok(())
}

/// One prefix to an UPDATE, and no round has an attribute set of an earlier one.
pub fn churn() -> Result<()> {
    let plan = [
        ("first table", false),
        ("all attributes replaced", false),
        ("all attributes replaced", false),
        ("session reset", true),
        ("session reset", true),
        ("all attributes replaced", false),
    ];
    let tables: Vec<_> = (0..plan.len() as u32).map(|generation| feed::full_table(generation, 1)).collect();
    let rounds = plan.into_iter().zip(&tables).map(|((name, new_session), table)| Round { name, new_session, table });
    compare(&rounds.collect::<Vec<_>>())
}
