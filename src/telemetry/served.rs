//! What the HTTP routes answer from: the recent past, the daemon's loop, and the history.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::{Semaphore, mpsc};

use super::Troubles;
use super::history::reader::{self, Reader};
use super::recent::Recent;
use crate::api::Request;
use crate::api::socket::{Answer, Call};

/// However many clients ask, the loop is asked for the status no more often than this.
const STATUS_CACHE_TIME: Duration = Duration::from_secs(1);

pub type WithServed = State<Arc<Served>>;
type Cached = tokio::sync::Mutex<Option<(Instant, Bytes)>>;

pub struct Served {
    /// Held only to add an entry or to copy pointers, so the loop never waits for a client.
    recent: Mutex<Recent>,
    status: Cached,
    brief: Cached,
    caller: mpsc::Sender<Call>,
    /// `None` if it is turned off.
    history: Option<PathBuf>,
    /// The history is read for one client at a time, so that clients can take no more than one core.
    turn_to_read: Arc<Semaphore>,
    pub(super) troubles: Arc<Troubles>,
}

impl Served {
    pub(super) fn new(history: Option<PathBuf>, caller: mpsc::Sender<Call>, troubles: &Arc<Troubles>) -> Self {
        Self {
            recent: Mutex::default(),
            status: Cached::default(),
            brief: Cached::default(),
            caller,
            history,
            turn_to_read: Arc::new(Semaphore::new(1)),
            troubles: Arc::clone(troubles),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Recent> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn recent(&self) -> Recent {
        self.lock().clone()
    }

    /// The loop's answer, as JSON.
    pub async fn ask(&self, request: Request) -> anyhow::Result<String> {
        let (answer, reply) = Answer::channel();
        let _ = self.caller.send((request, answer)).await;
        reply.await.context("the daemon gave no answer")?
    }

    pub async fn status(&self) -> Response {
        self.ask_seldom(Request::Status, &self.status).await
    }

    pub async fn brief(&self) -> Response {
        self.ask_seldom(Request::Brief, &self.brief).await
    }

    async fn ask_seldom(&self, request: Request, cached: &Cached) -> Response {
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

    pub async fn read_history<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let file = self.history.clone().context("the history is turned off")?;
        // The reader holds the turn, and not the client, who may be gone before it is done.
        let turn = Arc::clone(&self.turn_to_read).acquire_owned().await?;
        let work = move || {
            let outcome = reader::read(&file, read);
            drop(turn);
            outcome
        };
        tokio::task::spawn_blocking(work).await?
    }
}

pub fn json(body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn unavailable(why: &str) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response()
}
