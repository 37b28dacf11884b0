//! Finds targets for a discovered prefix: hosts that its traffic goes to and that answer, or else
//! the last router on the way there.

use std::net::IpAddr;

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

use crate::engine::traffic::Search;
use crate::net::probe::ping::{Answer, Pinger, Way};

const MAX_HOPS: u32 = 24;
/// A trace ends after this many hops in a row have said nothing.
const SILENT_HOPS: u32 = 3;

/// Each packet asks for its place under the probe cap, and is sent when that is granted.
pub type Permits = mpsc::Sender<oneshot::Sender<()>>;

async fn ping(way: &Way, target: IpAddr, hops: Option<u32>, permits: &Permits) -> Option<Answer> {
    let (grant, granted) = oneshot::channel();
    permits.send(grant).await.ok()?;
    granted.await.ok()?;
    Pinger::open(way, hops).ok()?.ping(target).await
}

async fn answers(ways: &[Way], host: IpAddr, permits: &Permits) -> usize {
    let replies = join_all(ways.iter().map(|way| ping(way, host, None, permits))).await;
    replies.into_iter().filter(|reply| *reply == Some(Answer::Echo)).count()
}

/// The routers toward `host`, nearest first.
async fn trace(way: &Way, host: IpAddr, permits: &Permits) -> Vec<IpAddr> {
    let mut routers = Vec::new();
    let mut silent = 0;
    // The first hop is the link's own gateway, which tells nothing of the path beyond.
    for hops in 2..=MAX_HOPS {
        match ping(way, host, Some(hops), permits).await {
            Some(Answer::OutOfHops(router)) => {
                routers.push(router);
                silent = 0;
            }
            Some(Answer::Unreachable(router)) => return routers.into_iter().chain([router]).collect(),
            Some(Answer::Echo) => break,
            None if silent + 1 == SILENT_HOPS => break,
            None => silent += 1,
        }
    }
    routers
}

/// `ways` has one entry for each link that can be probed.
pub async fn targets(search: &Search, ways: &[Way], permits: &Permits) -> Vec<IpAddr> {
    let counts = join_all(search.hosts.iter().map(|host| answers(ways, *host, permits))).await;
    let answering: Vec<IpAddr> =
        search.hosts.iter().zip(counts).filter(|(_, count)| *count > 0).map(|(host, _)| *host).collect();
    let Some(busiest) = search.hosts.first().filter(|_| answering.is_empty()) else { return answering };

    // Only a router that every link passes makes for a fair comparison.
    let traces = join_all(ways.iter().map(|way| trace(way, *busiest, permits))).await;
    let shared = |router: &&IpAddr| traces.iter().all(|trace| trace.contains(router));
    for router in traces.first().into_iter().flatten().rev().filter(shared).take(3) {
        if answers(ways, *router, permits).await == ways.len() {
            return vec![*router];
        }
    }
    // They may yet answer a timestamp request or TCP.
    search.hosts.clone()
}
