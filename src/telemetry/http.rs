//! The read-only HTTP server, on a thread of its own.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};

use super::served::{Served, WithServed, json, unavailable};
use super::{Event, Reading, Snapshot, Troubles, metrics, page};
use crate::api::socket::Call;
use crate::net::sys;

/// Further ones wait, so that clients cannot use up the daemon's file descriptors.
const MAX_CLIENTS: usize = 32;
/// An idle client must not keep others waiting for long.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a browser's request, and a bound on each client's memory.
const MAX_HEADER_BYTES: usize = 16_384;
pub struct Server(Arc<Served>);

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
        let served = Arc::new(Served::new(history, caller, troubles));
        let routes = page::routes()
            .route("/metrics", get(scrape))
            .route("/health", get(health))
            .route("/status.json", get(async |State(served): WithServed| served.status().await))
            .route("/brief.json", get(async |State(served): WithServed| served.brief().await))
            .route("/events.json", get(async |State(served): WithServed| json(served.recent().events().to_string())))
            .route("/rtt", get(async |State(served): WithServed| json(served.recent().chart(None).to_string())))
            .route("/rtt/{*prefix}", get(chart))
            .layer(middleware::from_fn_with_state(listen.ip().is_loopback(), check_host))
            .with_state(Arc::clone(&served));
        std::thread::Builder::new().name("http".into()).spawn(move || {
            // Those threads read the history. This one shares a lock with the loop, and must not lag with it.
            let mut builder = tokio::runtime::Builder::new_current_thread();
            let runtime = builder.on_thread_start(sys::lower_thread_share).enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(listener, routes))) {
                tracing::error!("cannot serve HTTP on {listen}: {error}");
            }
        })?;
        Ok(Self(served))
    }

    pub fn on_snapshot(&self, snapshot: Arc<Snapshot>, readings: Arc<Vec<Reading>>) {
        self.0.lock().on_snapshot(snapshot, readings);
    }

    pub fn on_event(&self, event: Event) {
        self.0.lock().on_event(event);
    }
}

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

async fn scrape(State(served): WithServed) -> Response {
    let recent = served.recent();
    match recent.snapshots.back().and_then(|now| metrics::render(now, &recent, &served.troubles).ok()) {
        Some(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response(),
        None => unavailable("starting"),
    }
}

async fn health(State(served): WithServed) -> Response {
    let last = served.lock().snapshots.back().cloned();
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

async fn chart(State(served): WithServed, Path(prefix): Path<String>) -> Response {
    match prefix.parse() {
        Ok(prefix) => json(served.recent().chart(Some(prefix)).to_string()),
        Err(_) => (StatusCode::BAD_REQUEST, "not a prefix; ask for /rtt/198.18.1.0/24\n").into_response(),
    }
}
