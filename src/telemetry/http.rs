//! The read-only HTTP server, on a thread of its own.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};

use super::recent::Recent;
use super::{Event, Reading, Snapshot, Troubles, metrics, page};
use crate::api::{self, socket::Call};

/// Further ones wait, so that clients cannot use up the daemon's file descriptors.
const MAX_CLIENTS: usize = 32;
/// An idle client must not keep others waiting for long.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a browser's request, and a bound on each client's memory.
const MAX_HEADER_BYTES: usize = 16_384;
/// However many clients ask, the loop is asked for the status no more often than this.
const STATUS_CACHE_TIME: Duration = Duration::from_secs(1);

type Cached = tokio::sync::Mutex<Option<(Instant, Bytes)>>;

pub(super) struct Shared {
    /// Held only to add an entry or to copy pointers, so the loop never waits for a client.
    recent: Mutex<Recent>,
    status: Cached,
    brief: Cached,
    pub history: page::History,
    caller: mpsc::Sender<Call>,
    troubles: Arc<Troubles>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Recent> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn recent(&self) -> Recent {
        self.lock().clone()
    }

    /// The loop's answer, as JSON.
    pub async fn ask(&self, request: api::Request) -> anyhow::Result<String> {
        let (answer, reply) = api::socket::Answer::channel();
        let _ = self.caller.send((request, answer)).await;
        reply.await.context("the daemon gave no answer")?
    }

    async fn ask_seldom(&self, request: api::Request, cached: &Cached) -> Response {
        let mut cached = cached.lock().await;
        if let Some((_, body)) = cached.as_ref().filter(|(made, _)| made.elapsed() < STATUS_CACHE_TIME) {
            return json(body.clone());
        }
        let Ok(body) = self.ask(request).await.map(Bytes::from) else {
            return unavailable("the daemon gave no status");
        };
        *cached = Some((Instant::now(), body.clone()));
        json(body)
    }
}

pub struct Server(Arc<Shared>);

impl Server {
    pub(super) fn start(
        listen: SocketAddr,
        history: Option<PathBuf>,
        caller: mpsc::Sender<Call>,
        troubles: &Arc<Troubles>,
    ) -> anyhow::Result<Self> {
        let listener =
            std::net::TcpListener::bind(listen).with_context(|| format!("cannot listen on {listen} (http.listen)"))?;
        listener.set_nonblocking(true)?;
        let shared = Arc::new(Shared {
            recent: Mutex::default(),
            status: Cached::default(),
            brief: Cached::default(),
            history: page::History::new(history),
            caller,
            troubles: Arc::clone(troubles),
        });
        let routes = page::routes()
            .route("/metrics", get(scrape))
            .route("/health", get(health))
            .route("/status.json", get(status))
            .route("/brief.json", get(brief))
            .route("/events.json", get(async |State(shared): WithShared| json(shared.recent().events().to_string())))
            .route("/rtt", get(async |State(shared): WithShared| json(shared.recent().chart(None).to_string())))
            .route("/rtt/{*prefix}", get(chart))
            .layer(middleware::from_fn_with_state(listen.ip().is_loopback(), check_host))
            .with_state(Arc::clone(&shared));
        std::thread::Builder::new().name("http".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(listener, routes))) {
                tracing::error!("cannot serve HTTP on {listen}: {error}");
            }
        })?;
        Ok(Self(shared))
    }

    pub fn on_snapshot(&self, snapshot: Arc<Snapshot>, readings: Arc<Vec<Reading>>) {
        self.0.lock().on_snapshot(snapshot, readings);
    }

    pub fn on_event(&self, event: Event) {
        self.0.lock().on_event(event);
    }
}

pub(super) type WithShared = State<Arc<Shared>>;

async fn serve(listener: std::net::TcpListener, routes: Router) -> std::io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let connection = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
            drop(permit);
        });
    }
    Ok(())
}

/// A foreign web page could otherwise read a loopback server by pointing its own name at it.
async fn check_host(State(loopback): State<bool>, request: Request, next: Next) -> Response {
    let is_local = |host: &header::HeaderValue| {
        axum::http::uri::Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            authority.host() == "localhost" || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        })
    };
    if loopback && !request.headers().get(header::HOST).is_none_or(is_local) {
        return (StatusCode::FORBIDDEN, "ask for localhost, or by address\n").into_response();
    }
    next.run(request).await
}

pub(super) fn json(body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

pub(super) fn unavailable(why: &str) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response()
}

async fn scrape(State(shared): WithShared) -> Response {
    let recent = shared.recent();
    match recent.snapshots.back().and_then(|now| metrics::render(now, &recent, &shared.troubles).ok()) {
        Some(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response(),
        None => unavailable("starting"),
    }
}

async fn health(State(shared): WithShared) -> Response {
    let last = shared.lock().snapshots.back().cloned();
    match last {
        None => unavailable("starting"),
        Some(now) if now.taken.elapsed() > 2 * now.covers + Duration::from_secs(5) => {
            unavailable("the loop has stalled")
        }
        Some(now) if !now.routers.iter().any(|(_, up)| *up) => unavailable("no BGP session is established"),
        Some(now) if !now.links.iter().any(|link| link.is_up) => unavailable("every link is down"),
        Some(_) => "ok\n".into_response(),
    }
}

async fn status(State(shared): WithShared) -> Response {
    shared.ask_seldom(api::Request::Status, &shared.status).await
}

async fn brief(State(shared): WithShared) -> Response {
    shared.ask_seldom(api::Request::Brief, &shared.brief).await
}

async fn chart(State(shared): WithShared, Path(prefix): Path<String>) -> Response {
    match prefix.parse() {
        Ok(prefix) => json(shared.recent().chart(Some(prefix)).to_string()),
        Err(_) => (StatusCode::BAD_REQUEST, "not a prefix; ask for /rtt/198.18.1.0/24\n").into_response(),
    }
}
