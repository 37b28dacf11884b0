//! Runs the operator's command for each event.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tracing::error;

use super::{Event, Troubles};
use crate::config::Mode;
use crate::config::monitoring::OnEvent;

/// Events that may wait for a slow command. Further ones are dropped, so that the loop never waits.
const QUEUE: usize = 1024;
/// Places that destinations' events may not take, so that a flood of moves cannot hide its cause.
const RESERVED: u64 = 128;

type Fields = Vec<(&'static str, String)>;

pub struct Runner {
    queue: SyncSender<Fields>,
    waiting: Arc<std::sync::atomic::AtomicU64>,
    troubles: Arc<Troubles>,
}

impl Runner {
    pub(super) fn start(settings: &OnEvent, troubles: &Arc<Troubles>) -> anyhow::Result<Self> {
        let (queue, events) = sync_channel::<Fields>(QUEUE);
        let runner = Self { queue, waiting: Arc::default(), troubles: Arc::clone(troubles) };
        let events = Arc::new(Mutex::new(events));
        for _ in 0..settings.concurrency {
            let settings = settings.clone();
            let events = Arc::clone(&events);
            let troubles = Arc::clone(troubles);
            let waiting = Arc::clone(&runner.waiting);
            thread::Builder::new().name("on-event".into()).spawn(move || {
                let next = || events.lock().ok()?.recv().ok();
                let mut failing = false;
                while let Some(fields) = next() {
                    waiting.fetch_sub(1, Relaxed);
                    let outcome = run(&settings, fields);
                    if let Err(error) = &outcome {
                        troubles.commands_failed.fetch_add(1, Relaxed);
                        if !failing {
                            error!("the event command {} failed: {error:#}", settings.program);
                        }
                    }
                    failing = outcome.is_err();
                }
            })?;
        }
        Ok(runner)
    }

    pub fn on_event(&mut self, event: &Event, mode: Mode) {
        let mut fields = event.fields();
        fields.extend([("mode", mode.to_string()), ("time", format!("{:.3}", jiff::Timestamp::now()))]);
        let urgent = matches!(event, Event::Link { .. } | Event::Provider { .. } | Event::Session { .. });
        let has_room = self.waiting.fetch_add(1, Relaxed) < QUEUE as u64 - RESERVED;
        if !(urgent || has_room) || self.queue.try_send(fields).is_err() {
            self.waiting.fetch_sub(1, Relaxed);
            let dropped = self.troubles.commands_dropped.fetch_add(1, Relaxed) + 1;
            if dropped.is_power_of_two() {
                error!(dropped, "the event command cannot keep up: {dropped} events have been dropped so far");
            }
        }
    }
}

fn run(settings: &OnEvent, fields: Fields) -> anyhow::Result<()> {
    crate::net::sys::renounce_capabilities()?;
    let mut child = Command::new(&settings.program)
        .args(&settings.arguments)
        .env_clear()
        .env("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
        .envs(fields.into_iter().map(|(name, value)| (format!("ROUTEPILOT_{}", name.to_uppercase()), value)))
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()?;
    let start = Instant::now();
    while start.elapsed() < settings.timeout {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "{status}");
            return Ok(());
        }
        thread::sleep(Duration::from_millis(5));
    }
    let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
    // It may have left its group.
    child.kill()?;
    child.wait()?;
    bail!("it was killed after on-event.timeout, {}", humantime::format_duration(settings.timeout))
}
