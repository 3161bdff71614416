//! One connection to a shard server, and the rules by which it is given up.
//!
//! The server sends a beat all the time, so silence means that it is dead, hung or cut off. A link
//! that has ended fails every call at once, which is why a fault costs only one wait.
//!
//! A mount's calls get their deadline from its queue. Between two servers there is none, and the
//! beats tell whether a call that waits is getting anywhere.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::sync::SetOnce;
use tokio::time::timeout;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::{Response, Status, Streaming};

use super::Key;
use super::limits::{
    BEAT, CALL_WINDOW, CONNECTION_WINDOW, FRAME, LEAST_PROGRESS, MESSAGE, PATIENCE, SHUN,
};
use super::socket::{Received, Socket};
use super::wire::shards_client::ShardsClient;
use super::wire::{Beat, Hello};
use crate::member::{Error, Result};

pub type Client = ShardsClient<Transport>;

pub struct Link {
    client: Client,
    health: Arc<Health>,
    has_deadlines: bool,
}

struct Health {
    /// A second handle, with which to close the socket under the tasks that use it.
    socket: std::net::TcpStream,
    received: Received,
    /// What the beats have told of, in bytes.
    work: AtomicU64,
    end: SetOnce<End>,
}

/// Why a link was given up, and when another may be tried.
#[derive(Clone)]
pub struct End {
    pub error: Error,
    pub retry: Instant,
}

impl Link {
    pub async fn open(host: &str, port: u16, key: &Key, hello: Hello) -> Result<Self> {
        timeout(PATIENCE, Self::connect(host, port, key, hello))
            .await
            .unwrap_or_else(|_| Err(silent()))
    }

    async fn connect(host: &str, port: u16, key: &Key, hello: Hello) -> Result<Self> {
        let unreachable = |error: io::Error| Error::Unreachable(error.to_string());
        let stream =
            TcpStream::connect((host.trim_matches(['[', ']']), port)).await.map_err(unreachable)?;
        let handle = stream.as_fd().try_clone_to_owned().map_err(unreachable)?.into();
        let (socket, received) = Socket::new(stream).map_err(unreachable)?;
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(CALL_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .handshake(TokioIo::new(key.connect(socket).await?))
            .await
            .map_err(|error| Error::Unreachable(error.to_string()))?;
        // Its failure shows in the pulse, and in every call.
        tokio::spawn(connection);

        let origin = http::Uri::from_static("https://mendfs");
        let client =
            ShardsClient::with_origin(Transport(sender), origin).max_decoding_message_size(MESSAGE);
        let health = Arc::new(Health {
            socket: handle,
            received,
            work: AtomicU64::new(0),
            end: SetOnce::new(),
        });
        let link = Self { client, health, has_deadlines: hello.has_deadlines };
        let beats = link.client().pulse(hello).await?.into_inner();
        tokio::spawn(link.health.clone().watch(beats));
        Ok(link)
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    pub fn end(&self) -> Option<&End> {
        self.health.end.get()
    }

    /// Makes a call that the server answers by itself.
    pub async fn call<T>(
        &self,
        call: impl AsyncFnOnce(Client) -> tonic::Result<Response<T>>,
    ) -> Result<T> {
        Ok(self.paced(call(self.client())).await?.into_inner())
    }

    /// Waits for as long as the server is alive and, unless a queue sees to that, gets on with its work.
    pub async fn paced<T>(&self, answer: impl Future<Output = tonic::Result<T>>) -> Result<T> {
        if self.has_deadlines {
            return self.wait(answer).await;
        }
        let mut answer = pin!(self.wait(answer));
        loop {
            let before = self.health.progress();
            if let Ok(result) = timeout(PATIENCE, &mut answer).await {
                return result;
            }
            if self.health.progress() - before < LEAST_PROGRESS && self.still_beats().await {
                let (least, seconds) = (LEAST_PROGRESS >> 10, PATIENCE.as_secs());
                let why = format!(
                    "it is too slow, with less than {least} KiB in {seconds} s; check its link"
                );
                return timeout(Duration::ZERO, answer)
                    .await
                    .unwrap_or_else(|_| Err(self.health.give_up(Error::Unreachable(why), SHUN)));
            }
        }
    }

    /// Waits for as long as the server is alive. This is for answers that depend on other servers.
    pub async fn wait<T>(&self, answer: impl Future<Output = tonic::Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            result = answer => result.map_err(|status| self.explain(status)),
            end = self.health.end.wait() => Err(end.error.clone()),
        }
    }

    /// Tells a slow server from one that fell silent just now, and so is not to be shunned.
    async fn still_beats(&self) -> bool {
        let before = self.health.received.bytes();
        tokio::select! {
            _ = self.health.end.wait() => false,
            () = tokio::time::sleep(2 * BEAT) => self.health.received.bytes() > before,
        }
    }

    /// Ends the link, and with it every call.
    pub(super) fn close(&self) {
        self.health.give_up(Error::Unreachable("the connection was closed".into()), Duration::ZERO);
    }

    fn explain(&self, status: Status) -> Error {
        match (Error::from(status), self.end()) {
            (Error::Unreachable(_), Some(end)) => end.error.clone(),
            (error, _) => error,
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

impl Health {
    fn progress(&self) -> u64 {
        self.received.bytes() + self.work.load(Relaxed)
    }

    async fn watch(self: Arc<Self>, mut beats: Streaming<Beat>) {
        let listen = async {
            let mut received = 0;
            while let Some(beat) = beats.message().await? {
                let sent = beat.received.saturating_sub(received).min(LEAST_PROGRESS);
                self.work.fetch_add(if beat.disk_busy { LEAST_PROGRESS } else { sent }, Relaxed);
                received = beat.received;
            }
            Ok(Error::Unreachable("it closed the connection".into()))
        };
        let error = tokio::select! {
            ended = listen => ended.unwrap_or_else(|status: Status| status.into()),
            () = self.received.silence(PATIENCE) => silent(),
        };
        self.give_up(error, Duration::ZERO);
    }

    /// Ends the link, and returns the first reason that was given for that.
    fn give_up(&self, error: Error, pause: Duration) -> Error {
        if self.end.set(End { error: error.clone(), retry: Instant::now() + pause }).is_ok() {
            // This fails only if the other side has closed the socket already.
            self.socket.shutdown(Shutdown::Both).ok();
        }
        self.end.get().map_or(error, |end| end.error.clone())
    }
}

fn silent() -> Error {
    Error::Unreachable(format!("no sign of life for {} s", PATIENCE.as_secs()))
}

/// Carries calls on exactly one connection. tonic's own channel would reconnect unseen, and so
/// lose the lease; it also costs each call another task.
#[derive(Clone)]
pub struct Transport(http2::SendRequest<Body>);

impl Service<http::Request<Body>> for Transport {
    type Response = http::Response<hyper::body::Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<Self::Response, Self::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(self.0.send_request(request))
    }
}
