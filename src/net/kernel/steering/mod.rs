//! Steers by routes in the main table, where there is no BGP speaker.
//!
//! `scan` reads the table and tells the engine what the links offer. `installer` applies the
//! engine's route changes.

mod installer;
mod scan;

use std::time::Duration;

use anyhow::Context;
use installer::Installer;
use rtnetlink::Handle;
use scan::Paths;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use crate::base::units::PerFamily;
use crate::config::{Kernel, Link};
use crate::engine::routes::{Capabilities, RouterEvent, SessionState, Update};
use crate::engine::steering::RouteChange;

/// The kernel drops IPv4 routes without a notice when an interface goes down, so we look.
const RESCAN: Duration = Duration::from_secs(1);
/// After a failure, whose cause is seldom gone at once.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub enum Command {
    Apply(RouteChange),
    SetLinks(Vec<Link>),
}

pub struct KernelSteering<E> {
    links: Vec<Link>,
    protocol: u8,
    commands: mpsc::UnboundedReceiver<Command>,
    events: mpsc::Sender<E>,
    /// As the engine knows them.
    reported: Paths,
    installer: Installer,
}

impl<E: From<RouterEvent>> KernelSteering<E> {
    pub fn new(
        links: Vec<Link>,
        numbers: Kernel,
        commands: mpsc::UnboundedReceiver<Command>,
        events: mpsc::Sender<E>,
    ) -> Self {
        let protocol = numbers.protocol;
        Self { links, protocol, commands, events, reported: Paths::default(), installer: Installer::new(protocol) }
    }

    /// Runs until the commands end, and then removes its routes.
    pub async fn run(mut self) {
        loop {
            let outcome = match super::netlink::open() {
                Ok(netlink) => {
                    let outcome = self.serve(&netlink).await;
                    self.installer.remove_all(&netlink).await;
                    outcome
                }
                Err(error) => Err(error),
            };
            let Err(error) = outcome else { return };
            self.reported = Paths::default();
            if self.report(RouterEvent::Down { state: SessionState::Idle, cause: format!("{error:#}") }).await.is_err()
            {
                return;
            }
            sleep(RETRY).await;
            // The engine gives every override again once the table has been read.
            while let Ok(command) = self.commands.try_recv() {
                if let Command::SetLinks(links) = command {
                    self.links = links;
                }
            }
        }
    }

    async fn report(&self, event: RouterEvent) -> anyhow::Result<()> {
        self.events.send(event.into()).await.ok().context("the daemon has stopped")
    }

    async fn serve(&mut self, netlink: &Handle) -> anyhow::Result<()> {
        let paths = self.scan(netlink).await?;
        let both = PerFamily([true; 2]);
        let every_path =
            Capabilities { families: both, receives_paths: both, extended_next_hop: true, ..Capabilities::default() };
        self.report(RouterEvent::Established(every_path)).await?;
        self.publish(paths).await?;
        self.report(RouterEvent::Loaded).await?;
        loop {
            let due = Instant::now() + RESCAN;
            while Instant::now() < due {
                match timeout_at(due, self.commands.recv()).await {
                    Ok(Some(Command::Apply(change))) => self.installer.apply(netlink, &change).await,
                    Ok(Some(Command::SetLinks(links))) => {
                        self.links = links;
                        break;
                    }
                    Ok(None) => return Ok(()),
                    Err(_) => break,
                }
            }
            let paths = self.scan(netlink).await?;
            self.publish(paths).await?;
            self.installer.repair(netlink).await;
        }
    }

    async fn scan(&mut self, netlink: &Handle) -> anyhow::Result<Paths> {
        let scan = scan::read(netlink, &self.links, self.protocol).await?;
        self.installer.on_scan(scan.hops, scan.ours);
        Ok(scan.paths)
    }

    async fn publish(&mut self, paths: Paths) -> anyhow::Result<()> {
        let update = paths.changes_since(&self.reported);
        self.reported = paths;
        if update == Update::default() { Ok(()) } else { self.report(RouterEvent::Update(update)).await }
    }
}
