//! The cost and the accuracy of probing, and of answering questions meanwhile.

use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::net::{SocketAddrV4, TcpStream};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};
use nix::time::ClockId;
use routepilot::lab::locate;
use socket2::{Domain, Protocol, Socket, Type};

use super::site::{Site, peak_mib, percentile, target};

const DESTINATIONS: u32 = 10_000;
/// Long enough for every window to be full.
const WARM_UP: u64 = 18;

fn children_cpu() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let total = usage.user_time() + usage.system_time();
    Ok(total.tv_sec() as f64 + total.tv_usec() as f64 / 1e6)
}

/// Microseconds of CPU a probe, and probes a second. It stops at 65,535 probes in 10 s, so it sends 60,000.
fn fping(site: &Site) -> Result<(f64, f64)> {
    let targets: String = (0..DESTINATIONS).map(|n| format!("{}\n", target(n))).collect();
    let mut command = Command::new(locate("fping")?);
    let spent = children_cpu()?;
    let start = Instant::now();
    let output =
        site.lab.edge.output(command.args(["-q", "-c", "6", "-i", "0.01", "-p", "500", "-t", "400"]), &targets)?;
    ensure!(output.status.success(), "fping lost probes");
    Ok(((children_cpu()? - spent) * 1e6 / 60_000.0, 60_000.0 / start.elapsed().as_secs_f64()))
}

/// The same probes by `sendmmsg` and `recvmmsg`, 20 a millisecond, with nothing made of the replies.
fn floor(site: &Site) -> Result<f64> {
    const BATCH: usize = 20;
    site.lab.edge.enter(|| {
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::ICMPV4))?;
        let request = [[13, 0, 0xf2, 0xff], [0; 4], [0; 4], [0; 4], [0; 4]].concat();
        let mut out = MultiHeaders::preallocate(BATCH, None);
        let mut back = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
        let mut buffers = [[0; 64]; BATCH];
        let mut replies = 0;
        let start = ClockId::CLOCK_THREAD_CPUTIME_ID.now()?;
        for round in 0..3_000 {
            let to: [_; BATCH] = std::array::from_fn(|n| {
                Some(SockaddrIn::from(SocketAddrV4::new(target((round * BATCH + n) as u32 % DESTINATIONS), 0)))
            });
            sendmmsg(socket.as_raw_fd(), &mut out, &[[IoSlice::new(&request)]; BATCH], to, [], MsgFlags::empty())?;
            let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            replies += recvmmsg(socket.as_raw_fd(), &mut back, &mut slices, MsgFlags::empty(), None)
                .map_or(0, Iterator::count);
            std::thread::sleep(Duration::from_micros(800));
        }
        ensure!(replies > 59_000, "the bare loop lost probes");
        Ok(Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now()? - start).as_secs_f64() * 1e6 / 60_000.0)
    })
}

pub fn get(site: &Site, route: &str) -> Result<usize> {
    let mut stream = site.lab.edge.enter(|| Ok(TcpStream::connect("127.0.0.1:9179")?))?;
    write!(stream, "GET {route} HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    ensure!(answer[9..].starts_with(b"200"), "{route} failed");
    Ok(answer.len())
}

pub fn cost() -> Result<()> {
    let site = Site::new()?;
    site.lab.edge.ip("route add 198.18.0.0/15 via 100.64.1.1")?;
    let bare = floor(&site)?;
    let (peer, peer_rate) = fping(&site)?;
    let running = site.start(DESTINATIONS, "")?;
    running.idle_for(WARM_UP)?;
    let stretch = running.idle_for(16)?;
    let ours = stretch.micros_a_probe();
    let rate = stretch.sent as f64 / stretch.seconds;
    println!("CPU a probe: {ours:.1} µs at {rate:.0} a second, {} lost, {} delayed", stretch.lost, stretch.delayed);
    println!(
        "  x{:.2} of fping ({peer:.1} µs at {peer_rate:.0} a second); x{:.2} of the bare loop ({bare:.1} µs)",
        ours / peer,
        ours / bare
    );
    Ok(())
}

pub fn questions() -> Result<()> {
    let site = Site::new()?;
    let running = site.start(DESTINATIONS, "[http]\nlisten = \"127.0.0.1:9179\"\n")?;
    running.idle_for(WARM_UP)?;
    println!("probes delayed in 4 s with no questions: {}", running.idle_for(4)?.delayed);
    for question in ["status", "status --json", "/metrics", "/", "/status.json", "/rtt"] {
        let mut times = Vec::new();
        let stretch = running.during(|| {
            for _ in 0..5 {
                let start = Instant::now();
                if question.starts_with('/') {
                    get(&site, question)?
                } else {
                    running.daemon.ask(&question.split(' ').collect::<Vec<_>>())?.len()
                };
                times.push(start.elapsed().as_secs_f64() * 1e3);
                std::thread::sleep(Duration::from_millis(1_100));
            }
            Ok(())
        })?;
        let median = percentile(&mut times, 0.5);
        let worst = percentile(&mut times, 1.0);
        println!(
            "{question}: median {median:.0} ms, worst {worst:.0} ms; {} probes delayed, {} lost",
            stretch.delayed, stretch.lost
        );
    }
    Ok(())
}

/// The true RTT is a few microseconds, so the recorded RTTs are all error.
pub fn accuracy() -> Result<()> {
    let error = |count| -> Result<f64> {
        let site = Site::new()?;
        site.start(count, "[record]\n")?.idle_for(14)?;
        let trace = std::fs::read_to_string(site.lab.path("run/state/trace.csv"))?;
        Ok(percentile(
            &mut trace.lines().filter_map(|row| row.rsplit(',').next()?.parse().ok()).collect::<Vec<_>>(),
            0.99,
        ))
    };
    let idle = error(100)?;
    let loaded = error(DESTINATIONS)?;
    println!(
        "99th percentile of the RTT: {loaded:.3} ms under load, {:+.3} ms beside an idle daemon's {idle:.3} ms",
        loaded - idle
    );
    Ok(())
}

pub fn growth() -> Result<()> {
    for (count, policy, warm_up) in [
        (100, "", WARM_UP),
        (1_000, "", WARM_UP),
        (10_000, "", WARM_UP),
        (100_000, "[policy.default]\nslot = \"80s\"", 90),
    ] {
        let site = Site::new()?;
        let running = site.start(count, policy)?;
        running.idle_for(warm_up)?;
        let stretch = running.idle_for(16)?;
        let share = 100.0 * stretch.cpu.as_secs_f64() / stretch.seconds;
        let rate = stretch.sent as f64 / stretch.seconds;
        let each = stretch.micros_a_probe();
        let resident = running.daemon.process.memory_kib("VmRSS")? as f64 / 1_024.0;
        let peak = peak_mib(&running.daemon.process)?;
        println!(
            "{count:6} destinations: {rate:5.0} probes a second, {share:5.2} % of a core, {each:4.1} µs a probe, {resident:5.1} MiB (peak {peak:.1}), {} lost",
            stretch.lost
        );
    }
    Ok(())
}
