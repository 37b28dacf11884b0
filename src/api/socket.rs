//! The control socket, both ends. A client writes one line of JSON and reads `{"ok": …}` or
//! `{"error": "…"}` until the daemon closes the connection.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use tracing::warn;

use super::Request;

const MAX_REQUEST_BYTES: u64 = 4_096;
const MAX_CLIENTS: usize = 16;
/// For each part of an exchange, so that a client that never writes or reads cannot keep its place.
const PATIENCE: Duration = Duration::from_secs(5);

/// How soon a long measurement stops once its command is interrupted.
const HANG_UP_CHECK: Duration = Duration::from_millis(200);

pub type Call = (Request, Answer);

/// Where the outcome of a request goes.
pub struct Answer(oneshot::Sender<anyhow::Result<String>>);

impl Answer {
    /// The receiver gets the outcome's JSON.
    pub fn channel() -> (Self, oneshot::Receiver<anyhow::Result<String>>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    /// Nobody waits for it any more.
    pub fn is_abandoned(&self) -> bool {
        self.0.is_closed()
    }

    /// A client that has gone is no failure.
    pub fn send<T: Serialize>(self, outcome: anyhow::Result<T>) {
        let _ = self.0.send(outcome.and_then(|value| Ok(serde_json::to_string(&value)?)));
    }
}

/// Removes the socket file when dropped.
pub struct ControlSocket(PathBuf);

impl ControlSocket {
    pub fn listen(path: &Path) -> anyhow::Result<(Self, mpsc::Receiver<Call>)> {
        let listener = bind(path).with_context(|| format!("cannot listen on control-socket {}", path.display()))?;
        let (sender, calls) = mpsc::channel(MAX_CLIENTS);
        tokio::spawn(accept(listener, sender));
        Ok((Self(path.to_owned()), calls))
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn bind(path: &Path) -> anyhow::Result<UnixListener> {
    path.parent().map(fs::create_dir_all).transpose()?;
    make_room(path)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the socket is never open to others.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(64)?;
    Ok(UnixListener::from_std(socket.into())?)
}

/// Removes a dead daemon's socket, and sets anything else aside.
fn make_room(path: &Path) -> anyhow::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(std::os::unix::net::UnixStream::connect(path).is_err(), "another routepilot is already running there");
    if found.file_type().is_socket() {
        return Ok(fs::remove_file(path)?);
    }
    // Under another name it may be a file that matters, named by a slip in the configuration.
    let is_named_as_socket = path.extension().is_some_and(|extension| extension == "sock");
    ensure!(is_named_as_socket, "something that is not a socket has that name");
    let name = crate::base::aside::set_aside(path, "aside")?;
    warn!("{} was not a socket; set it aside as {}", path.display(), name.display());
    Ok(())
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let calls = calls.clone();
        tokio::spawn(async move {
            let _ = answer(stream, calls).await;
            drop(place);
        });
    }
}

async fn answer(mut stream: UnixStream, calls: mpsc::Sender<Call>) -> anyhow::Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    timeout(PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    let outcome = match serde_json::from_slice::<Request>(&line) {
        Ok(request) => {
            let (answer, reply) = Answer::channel();
            let patience = PATIENCE + request.longest_work();
            timeout(PATIENCE, calls.send((request, answer))).await?.ok().context("the daemon is stopping")?;
            tokio::select! {
                outcome = timeout(patience, reply) => outcome?.unwrap_or_else(|_| Err(anyhow!("the daemon is stopping"))),
                () = hang_up(&stream) => return Ok(()),
            }
        }
        Err(_) if line.len() as u64 == MAX_REQUEST_BYTES => {
            Err(anyhow!("the request is over the limit of {MAX_REQUEST_BYTES} bytes"))
        }
        Err(error) => Err(anyhow!("the daemon does not understand the request: {error}")),
    };
    let text = match outcome {
        Ok(json) => format!("{{\"ok\":{json}}}\n"),
        Err(error) => format!("{}\n", serde_json::json!({ "error": format!("{error:#}") })),
    };
    Ok(timeout(PATIENCE, stream.write_all(text.as_bytes())).await??)
}

/// Ends when the client has gone. One that has only finished writing, as `socat` does, still waits for its answer.
async fn hang_up(stream: &UnixStream) {
    loop {
        tokio::time::sleep(HANG_UP_CHECK).await;
        if stream.ready(Interest::WRITABLE).await.is_ok_and(|ready| ready.is_write_closed()) {
            return;
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Response<T> {
    Ok(T),
    Error(String),
}

/// Asks the daemon that listens at `path`.
pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> anyhow::Result<T> {
    let exchange = || -> io::Result<Vec<u8>> {
        let mut stream = std::os::unix::net::UnixStream::connect(path)?;
        stream.set_read_timeout(Some(2 * PATIENCE + request.longest_work()))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        let mut response = Vec::new();
        stream.read_to_end(&mut response)?;
        Ok(response)
    };
    let response = exchange().map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => "it is not running".to_owned(),
            io::ErrorKind::PermissionDenied => "only root and the daemon's own user may ask it".to_owned(),
            io::ErrorKind::WouldBlock => "it does not answer".to_owned(),
            _ => error.to_string(),
        };
        anyhow!("cannot reach the daemon at {}: {hint}", path.display())
    })?;
    ensure!(!response.is_empty(), "the daemon at {} ended the connection without an answer", path.display());
    match serde_json::from_slice(&response).context("cannot read the daemon's answer; is it of another version?")? {
        Response::Ok(value) => Ok(value),
        Response::Error(message) => bail!(message),
    }
}
