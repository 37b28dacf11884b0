//! Runs a small site for over an hour, with traffic, faults and a restart, and takes the manual's pictures of the
//! page. Needs root.
//!
//!     scripts/bench page [MINUTES]

use std::net::UdpSocket;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;
use routepilot::lab::{Chain, Daemon, Impairment, Lab, Software, first_host};

/// Each with its delays by the two links in ms, and its packets a second.
const DESTINATIONS: [(&str, [u64; 2], u32); 8] = [
    ("198.18.1.0/24", [24, 41], 90),
    ("198.18.2.0/24", [83, 52], 60),
    ("198.18.3.0/24", [18, 21], 40),
    ("198.18.4.0/24", [132, 97], 25),
    ("198.18.5.0/24", [46, 63], 20),
    ("198.18.6.0/24", [71, 68], 10),
    ("2001:db8:1::/48", [35, 58], 30),
    ("2001:db8:2::/48", [110, 74], 5),
];
const TICK: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);

/// Traffic that rises and falls over the hour.
fn send(socket: &UdpSocket, is_done: &AtomicBool) {
    let start = Instant::now();
    while !is_done.load(Relaxed) {
        let swell = 1.0 + 0.35 * (start.elapsed().as_secs_f64() / 700.0).sin();
        for (prefix, _, rate) in DESTINATIONS {
            let host = first_host(prefix);
            let target = if host.contains(':') { format!("[{host}]:9") } else { format!("[::ffff:{host}]:9") };
            for _ in 0..(f64::from(rate) * swell * TICK.as_secs_f64()).round() as u32 {
                let _ = socket.send_to(&[0; 1_200], &target);
            }
        }
        std::thread::sleep(TICK);
    }
}

/// Gives every path its delay for this moment, which wanders by a few ms. `share` is the part of the run that is over.
fn impair(lab: &Lab, share: f64) -> Result<()> {
    for (number, (prefix, delays, _)) in DESTINATIONS.into_iter().enumerate() {
        for (link, delay) in ["a", "b"].into_iter().zip(delays) {
            let is_congested = link == "a" && matches!(number, 0 | 4) && (0.18..0.30).contains(&share);
            let queue = if is_congested { rand::random_range(25..70) } else { rand::random_range(0..5) };
            let is_dead = link == "a" && number == 4 && (0.80..0.85).contains(&share);
            let impairment = if is_dead { Impairment::BLACK_HOLE } else { Impairment::delay_ms(delay + queue) };
            lab.provider(link).impair(prefix, impairment)?;
        }
    }
    Ok(())
}

fn photograph(lab: &Lab, name: &str, fragment: &str, size: &str) -> Result<()> {
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --no-sandbox \
                 --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars --virtual-time-budget=5000";
    let mut arguments: Vec<String> = flags.split(' ').map(str::to_owned).collect();
    arguments.extend([
        format!("--window-size={size}"),
        format!("--screenshot={}/docs/guide/{name}.png", env!("CARGO_MANIFEST_DIR")),
        format!("--user-data-dir={}", lab.path("browser").display()),
        format!("http://127.0.0.1:9179/#{fragment}"),
    ]);
    lab.edge.run("chromium", &arguments, "").map(drop)
}

fn run(lab: &Lab, chain: &Chain, config: &str, length: Duration) -> Result<Daemon> {
    let start = Instant::now();
    let mut daemon = lab.start_daemon(config)?;
    let mut events = [0.46, 0.60, 0.72].into_iter().enumerate().peekable();
    while start.elapsed() < length {
        let share = start.elapsed().div_duration_f64(length);
        impair(lab, share)?;
        match events.next_if(|(_, due)| share >= *due) {
            Some((0, _)) => chain.lose(4, 15, &[DESTINATIONS[0].0, DESTINATIONS[2].0])?,
            Some((1, _)) => chain.lose(4, 0, &[])?,
            Some(_) => {
                daemon.process.signal(Signal::SIGTERM)?;
                daemon.process.await_exit(PATIENCE)?;
                daemon = lab.start_daemon(config)?;
            }
            None => std::thread::sleep(Duration::from_secs(1)),
        }
    }
    Ok(daemon)
}

fn main() -> Result<()> {
    let minutes = std::env::args().skip(1).find_map(|argument| argument.parse().ok()).unwrap_or(62);
    let prefixes = DESTINATIONS.map(|(prefix, ..)| prefix);
    let lab = Lab::build(Path::new(env!("CARGO_BIN_EXE_routepilot")), 2, &prefixes)?;
    let terms =
        |commit: u32| format!("capacity = \"10Mbit/s\"\ncommit = \"{commit}Mbit/s\"\nprice = 4\ninterface = \"wan-");
    let links = lab
        .config(&prefixes)
        .replace("interface = \"wan-a", &(terms(6) + "a"))
        .replace("interface = \"wan-b", &(terms(5) + "b"));
    let config = links + "[http]\n[passive]\n";
    let chain = lab.lengthen("a", 4)?;
    chain.limit_replies(2)?;
    let other = lab.lengthen("b", 3)?;
    for (link, chain) in [("a", &chain), ("b", &other)] {
        lab.provider(link).announce(&chain.prefixes()[0], 0)?;
    }
    impair(&lab, 0.0)?;
    let _router = lab.start_settled_router(Software::Bird, &config)?;
    let socket = lab.edge.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| send(&socket, &is_done));
        let outcome = run(&lab, &chain, &config, Duration::from_secs(60 * minutes)).and_then(|daemon| {
            photograph(&lab, "page", prefixes[0], "1200,1300")?;
            photograph(&lab, "overview", "?sort=traffic", "1200,1220")?;
            for command in [&["incidents"][..], &["incidents", "1"], &["report"]] {
                println!("$ routepilot {}\n{}", command.join(" "), daemon.ask(command)?);
            }
            Ok(())
        });
        is_done.store(true, Relaxed);
        outcome
    })
}
