//! Users' TCP traffic: for each of some far hosts, one short connection after another.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::host::Host;
use super::traffic::Experience;

/// Between two messages of a connection, each of one segment.
const GAP: Duration = Duration::from_millis(50);
const MESSAGE: [u8; 1_000] = [0; 1_000];
/// A connection sends so many, which takes about a second.
const MESSAGES: Range<u32> = 10..30;
/// An attempt that takes this long has had to send its SYN again.
const SYN_TIMEOUT: Duration = Duration::from_secs(1);
/// Time for a SYN to be sent again twice, also by a kernel that doubles its timeout.
const ATTEMPT_PATIENCE: Duration = Duration::from_millis(3_500);
/// For the server's receipt. It is long, so that a busy machine does not pass for a broken connection.
const RECEIPT_PATIENCE: Duration = Duration::from_secs(10);
/// Of one client, which then stops by itself: some twenty minutes' worth.
const MAX_CONNECTIONS: usize = 1_200;

#[derive(Default)]
struct Record {
    /// When each attempt began, and how long it took if the first SYN was answered.
    attempts: Vec<(Instant, Option<Duration>)>,
    failed: usize,
    broken: usize,
}

type Shared = Arc<Mutex<Record>>;

/// Stops when dropped.
pub struct Crowd {
    record: Shared,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
}

impl Crowd {
    /// `client` talks to the first `hosts` addresses of `prefix` on `far`, from `source` if one is given.
    pub fn start(
        client: &Host,
        source: Option<IpAddr>,
        far: &Host,
        prefix: &str,
        hosts: usize,
    ) -> anyhow::Result<Self> {
        let prefix: IpNet = prefix.parse()?;
        let addresses = prefix.hosts().filter(|host| *host != prefix.network()).take(hosts);
        let listeners: Vec<std::net::TcpListener> = far.enter(|| addresses.map(listen).collect())?;
        let record = Shared::default();
        let shared = Arc::clone(&record);
        let (stop, stopped) = oneshot::channel();
        let client = client.clone();
        let run = async move {
            for listener in listeners {
                tokio::spawn(keep_calling(source, listener.local_addr()?, Arc::clone(&shared)));
                tokio::spawn(serve(TcpListener::from_std(listener)?));
            }
            let _ = stopped.await;
            Ok(())
        };
        let thread = std::thread::spawn(move || {
            client.enter(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(run))
        });
        Ok(Self { record, stop: Some(stop), thread: Some(thread) })
    }

    /// Of the attempts to connect from `since` until now. One whose first SYN gets no answer is lost.
    /// Waits for the last of them.
    pub fn experience(&self, since: Instant) -> Experience {
        let period = since..Instant::now();
        std::thread::sleep(SYN_TIMEOUT);
        Experience::of(&lock(&self.record).attempts, &period, GAP)
    }

    /// The attempts that got no connection at all.
    pub fn failed(&self) -> usize {
        lock(&self.record).failed
    }

    /// The connections that were made, but did not deliver all their data.
    pub fn broken(&self) -> usize {
        lock(&self.record).broken
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn lock(record: &Shared) -> std::sync::MutexGuard<'_, Record> {
    record.lock().unwrap_or_else(PoisonError::into_inner)
}

fn listen(host: IpAddr) -> anyhow::Result<std::net::TcpListener> {
    let address = SocketAddr::new(host, 0);
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    // A host that answers for a whole IPv6 prefix has none of its addresses.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into()).with_context(|| format!("cannot listen on {host}"))?;
    socket.listen(libc::SOMAXCONN)?;
    Ok(socket.into())
}

/// Reads each connection to its end, and then closes it as a receipt.
async fn serve(listener: TcpListener) -> io::Result<()> {
    for _ in 0..MAX_CONNECTIONS {
        let (mut stream, _) = listener.accept().await?;
        tokio::spawn(async move { tokio::io::copy(&mut stream, &mut tokio::io::sink()).await });
    }
    Ok(())
}

async fn keep_calling(source: Option<IpAddr>, server: SocketAddr, record: Shared) {
    for _ in 0..MAX_CONNECTIONS {
        sleep(GAP.mul_f64(rand::random_range(0.0..4.0))).await;
        let began = Instant::now();
        let place = {
            let attempts = &mut lock(&record).attempts;
            attempts.push((began, None));
            attempts.len() - 1
        };
        let Ok(Ok(stream)) = timeout(ATTEMPT_PATIENCE, connect(source, server)).await else {
            lock(&record).failed += 1;
            continue;
        };
        lock(&record).attempts[place].1 = Some(began.elapsed()).filter(|took| *took < SYN_TIMEOUT);
        let Ok(mut stream) = talk(stream).await else {
            lock(&record).broken += 1;
            continue;
        };
        // The next connection does not wait for this one's receipt, as users do not wait for each other.
        let record = Arc::clone(&record);
        tokio::spawn(async move {
            let receipt = timeout(RECEIPT_PATIENCE, stream.read(&mut [0])).await;
            lock(&record).broken += usize::from(!matches!(receipt, Ok(Ok(0))));
        });
    }
}

async fn connect(source: Option<IpAddr>, server: SocketAddr) -> io::Result<TcpStream> {
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = source {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    socket.connect(server).await
}

async fn talk(mut stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    for _ in 0..rand::random_range(MESSAGES) {
        timeout(RECEIPT_PATIENCE, stream.write_all(&MESSAGE)).await??;
        sleep(GAP).await;
    }
    stream.shutdown().await?;
    Ok(stream)
}
