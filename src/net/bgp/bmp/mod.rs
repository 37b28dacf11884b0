//! BMP (RFC 7854) as the view of paths, for a router without ADD-PATH.
//!
//! The BMP connection and the iBGP session live and die together. The session is opened once the
//! router has connected, and closed when that connection is lost, which withdraws every override
//! (safety rule 5). To the engine the two are one router that sends every path.

mod monitor;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
pub use monitor::Monitor;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::connection::{Connection, Report};
use super::session::Session;
use crate::base::clock::Clock;
use crate::base::units::RouterId;
use crate::config::{Bgp, Bmp, Router};
use crate::engine::routes::{RouterEvent, SessionState, Update};

const READ_SIZE: usize = 16 << 10;
const RETRY: Duration = Duration::from_secs(1);
/// End-of-RIB comes for each peer, and nothing says how many there are. So the table is taken as
/// whole after this pause, or at the latest after `LONGEST_LOAD`.
const QUIET: Duration = Duration::from_secs(1);
const LONGEST_LOAD: Duration = Duration::from_secs(60);
/// Sets the paths of the iBGP session apart from those of BMP.
const SESSION_PATH: u32 = 1 << 31;

/// The lines for FRR's `router bgp` block.
pub fn frr_target(bmp: Bmp) -> String {
    let (address, port) = (bmp.listen.ip(), bmp.listen.port());
    format!(
        " ! Start bgpd with `-M bmp`.
 ! Give each IPv6 provider's inbound route-map `set ipv6 next-hop prefer-global`: BMP
 ! misses the paths that arrive while a link-local next hop is still being resolved.
 bmp targets routepilot
  bmp monitor ipv4 unicast post-policy
  bmp monitor ipv6 unicast post-policy
  bmp connect {address} port {port} min-retry 1000 max-retry 5000
 exit
"
    )
}

pub struct Station {
    pub id: RouterId,
    pub bgp: Bgp,
    pub router: Router,
    pub bmp: Bmp,
    pub clock: Clock,
    pub reports: mpsc::Sender<Report>,
}

impl Station {
    /// Runs until nobody listens to its reports.
    pub async fn run(self) {
        tokio::select! {
            _ = self.listen() => {}
            () = self.reports.closed() => {}
        }
    }

    async fn listen(&self) -> anyhow::Result<Infallible> {
        let Bmp { listen, from } = self.bmp;
        let listener = loop {
            match TcpListener::bind(listen).await {
                Ok(listener) => break listener,
                Err(error) => self.down(format!("cannot listen for BMP on {listen}: {error}")).await?,
            }
            sleep(RETRY).await;
        };
        self.down(format!("waiting for its BMP connection to {listen}")).await?;
        let mut next = None;
        let mut warned = false;
        loop {
            let stream = match next.take() {
                Some(stream) => stream,
                None => accept(&listener, from, &mut warned).await,
            };
            let cause = tokio::select! {
                Err(error) = self.follow(stream) => format!("{error:#}"),
                stream = accept(&listener, from, &mut warned) => {
                    next = Some(stream);
                    "the router opened a new BMP connection".to_owned()
                }
            };
            self.down(cause).await?;
        }
    }

    async fn down(&self, cause: String) -> anyhow::Result<()> {
        self.emit(RouterEvent::Down { state: SessionState::Idle, cause }).await
    }

    async fn emit(&self, event: RouterEvent) -> anyhow::Result<()> {
        self.pass(Report { router: self.id, event, commands: None }).await
    }

    async fn pass(&self, report: Report) -> anyhow::Result<()> {
        self.reports.send(report).await.ok().context("the daemon has stopped")
    }

    async fn follow(&self, mut stream: TcpStream) -> anyhow::Result<Infallible> {
        // BMP has no keepalives of its own.
        let probes = TcpKeepalive::new().with_time(3 * RETRY).with_interval(RETRY).with_retries(6);
        SockRef::from(&stream).set_tcp_keepalive(&probes).context("cannot watch the BMP connection")?;
        let (sender, mut session) = mpsc::channel(1);
        // Dropping this ends the task, and so closes the iBGP session.
        let mut task = JoinSet::new();
        let machine = Session::new(&self.bgp, rand::make_rng());
        task.spawn(Connection::new(self.id, self.router.clone(), machine, self.clock, sender).run());

        let mut monitor = Monitor::new(self.bgp.asn, self.bgp.router_id, self.bgp.max_paths);
        let mut buffer = vec![0; READ_SIZE];
        let mut established = false;
        // While the table loads: when it counts as whole, and when at the latest.
        let mut loading: Option<(Instant, Instant)> = None;
        loop {
            tokio::select! {
                biased;
                Some(mut report) = session.recv() => {
                    match &mut report.event {
                        RouterEvent::Established(agreed) => {
                            agreed.receives_paths = agreed.families;
                            established = true;
                            loading = Some((Instant::now() + LONGEST_LOAD, Instant::now() + LONGEST_LOAD));
                        }
                        // The engine forgets the paths, and only a new connection brings them again.
                        RouterEvent::Down { cause, .. } if established => bail!("{cause}"),
                        RouterEvent::Update(update) => keep_operators(update, *self.bgp.local_pref.end()),
                        RouterEvent::Loaded => continue,
                        _ => {}
                    }
                    self.pass(report).await?;
                }
                () = sleep_until(loading.map_or_else(Instant::now, |(whole, _)| whole)), if loading.is_some() => {
                    ensure!(monitor.has_routes(), "BMP brought no post-policy routes; see `routepilot router-config`");
                    loading = None;
                    self.emit(RouterEvent::Loaded).await?;
                }
                count = stream.read(&mut buffer), if established => {
                    let count = count.context("the BMP connection failed")?;
                    ensure!(count > 0, "the router closed the BMP connection");
                    for update in monitor.feed(&buffer[..count]).context("BMP")? {
                        loading = loading.map(|(_, latest)| (latest.min(Instant::now() + QUIET), latest));
                        self.emit(RouterEvent::Update(update)).await?;
                    }
                }
            }
        }
    }
}

async fn accept(listener: &TcpListener, router: std::net::IpAddr, warned: &mut bool) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) if peer.ip().to_canonical() == router => return stream,
            Ok((_, peer)) if !*warned => {
                *warned = true;
                let peer = peer.ip();
                warn!(%peer, "refused a BMP connection from {peer}; if that is router {router}, set its `bmp-from`");
            }
            Ok(_) => {}
            Err(_) => sleep(RETRY).await,
        }
    }
}

/// Some routers leave LOCAL_PREF out of BMP, but a path that no override may beat is their best, and
/// so comes over iBGP (safety rule 3). Other best paths would come and go with our own overrides.
fn keep_operators(update: &mut Update, range_end: u32) {
    let announced = update.announced.iter_mut().flat_map(|(_, prefixes)| prefixes);
    for nlri in update.withdrawn.iter_mut().chain(announced) {
        nlri.path_id |= SESSION_PATH;
    }
    let ordinary = update.announced.extract_if(.., |(path, _)| path.local_pref < range_end);
    update.withdrawn.extend(ordinary.flat_map(|(_, prefixes)| prefixes));
}
