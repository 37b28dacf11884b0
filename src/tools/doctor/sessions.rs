//! With no daemon to ask: opens each session, sees what is agreed, and closes it. Announces nothing.

use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Check, Findings};
use crate::base::units::{Family, Time};
use crate::config::{Bgp, Config, Router};
use crate::engine::routes::{Capabilities, RouterEvent};
use crate::net::bgp::connection;
use crate::net::bgp::session::{Output, Session};
use crate::net::bgp::wire::{self, Fault, Notification};

/// For the connection, and again for the exchange of OPENs.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

pub const SESSION_FIX: &str =
    "check that the router runs, and compare its set-up with what `routepilot router-config` prints";
pub const BLIND: &str = "it does not send every path, so nothing is steered through it";
pub const ADD_PATH_FIX: &str = "turn on ADD-PATH toward routepilot, as `routepilot router-config` shows";

/// The sessions that came up.
#[must_use]
pub struct Sessions(Vec<TcpStream>);

impl Sessions {
    pub async fn close(self) {
        let cease = |mut stream: TcpStream| async move {
            // After a Cease, unlike after an error, a router takes the next session at once.
            let _ = stream.write_all(&Notification::from(Fault::Shutdown).encode()).await;
            hang_up(stream).await;
        };
        join_all(self.0.into_iter().map(cease)).await;
    }
}

pub async fn open(findings: &mut Findings, config: &Config) -> Sessions {
    let mut streams = Vec::new();
    let routers = &config.bgp.routers;
    let outcomes = join_all(routers.iter().map(|router| handshake(&config.bgp, router))).await;
    for (router, outcome) in routers.iter().zip(outcomes) {
        let topic = findings.on(Check::Session, router.address);
        let agreed = match outcome {
            Ok((stream, agreed)) => {
                streams.push(stream);
                agreed
            }
            Err(error) => {
                topic.broken(format!("no session: {error:#}"), SESSION_FIX);
                continue;
            }
        };
        let needed = |family| config.destinations.iter().any(|to| Family::of_prefix(to.prefix) == family);
        match Family::BOTH.into_iter().find(|family| needed(*family) && !agreed.families[*family]) {
            Some(family) => topic.warning(
                format!("it accepts a session, but not for {family}"),
                format!("activate {family} unicast for routepilot, as `routepilot router-config` shows"),
            ),
            None if !agreed.extended_next_hop && config.links.iter().any(|link| link.sends_ipv4_by_ipv6) => topic
                .warning(
                    "it accepts a session, but no IPv4 routes with an IPv6 next hop",
                    "turn on extended next hops toward routepilot, as `routepilot router-config` shows",
                ),
            None => topic.ok("it accepts a session"),
        }
        let topic = findings.on(Check::AddPath, router.address);
        if router.bmp.is_some() {
            topic
                .warning("its paths come by BMP, which only the daemon can receive", "start the daemon, and ask again");
        } else if agreed.receives_paths == agreed.families {
            topic.ok("it sends every path");
        } else {
            topic.broken(BLIND, ADD_PATH_FIX);
        }
    }
    Sessions(streams)
}

async fn handshake(bgp: &Bgp, router: &Router) -> anyhow::Result<(TcpStream, Capabilities)> {
    let mut stream = connection::connect(router, HANDSHAKE_TIMEOUT).await?;
    let mut session = Session::new(bgp, rand::make_rng());
    session.on_connect(Time::ZERO);
    let exchange = async {
        let mut buffer = [0; wire::MAX_MESSAGE];
        loop {
            while let Some(output) = session.next_output() {
                match output {
                    Output::Send(bytes) => stream.write_all(&bytes).await?,
                    Output::Event(RouterEvent::Established(agreed)) => return Ok(agreed),
                    Output::Event(RouterEvent::Down { cause, .. }) => bail!(cause),
                    _ => {}
                }
            }
            let count = stream.read(&mut buffer).await?;
            ensure!(count > 0, "the router closed the connection; it may not know us as a neighbour");
            session.on_bytes(Time::ZERO, &buffer[..count]);
        }
    };
    let error = match tokio::time::timeout(HANDSHAKE_TIMEOUT, exchange).await {
        Ok(Ok(agreed)) => return Ok((stream, agreed)),
        Ok(Err(error)) => error,
        Err(_) => anyhow!("the router accepts the connection, but does not open a session"),
    };
    hang_up(stream).await;
    Err(error)
}

/// Closing with the router's UPDATEs unread would reset the connection ahead of our last message.
async fn hang_up(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let _ = tokio::time::timeout(HANDSHAKE_TIMEOUT / 5, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
