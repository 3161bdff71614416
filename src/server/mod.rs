//! A shard server: one directory member, offered over the network to holders of the key.
//!
//! This file accepts connections. `session` decides who may do what, `service` translates calls,
//! and `rebuild` is the server's life as a newcomer.

mod disk;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod rebuild;
mod runs;
mod service;
mod session;
mod tenant;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tonic::codegen::Service as _;

use crate::member::remote::Key;
use crate::member::remote::limits::{
    BEAT, CALL_WINDOW, CALLS, CALLS_PER_CONNECTION, CONNECTION_WINDOW, CONNECTIONS, FRAME,
    HANDSHAKES, LEASE, MESSAGE, PATIENCE,
};
use crate::member::remote::socket::{Received, Socket};
use crate::member::remote::wire::shards_server::ShardsServer;
use crate::member::{Error, Result, runtime};
use crate::system::mounts;
use rebuild::Rebuilds;
use service::Service;
use session::{Served, Session};

/// Serves until it is dropped.
pub struct Server {
    address: SocketAddr,
    served: Arc<Served>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// What all connections have in common.
struct Shared {
    key: Key,
    served: Arc<Served>,
    rebuilds: Arc<Rebuilds>,
    calls: Arc<Semaphore>,
}

/// A connection whose client has shown the key.
type Admitted = (tokio_rustls::server::TlsStream<Socket>, Received, SocketAddr);

impl Server {
    /// Listens on `listen`, which is `HOST:PORT`. A missing `directory` is left for a mount to
    /// make, since only that knows whether its disk is there.
    pub fn start(listen: &str, key: Key, directory: &Path) -> Result<Self> {
        let unusable = |error| {
            Error::Refused(format!(
                "cannot listen on {listen:?}: {error}; give a free HOST:PORT of this machine"
            ))
        };
        let listener = runtime::block_on(TcpListener::bind(listen)).map_err(unusable)?;
        let address = listener.local_addr().map_err(unusable)?;
        let unfit = |why: String| Error::Refused(format!("cannot serve {directory:?}: {why}"));
        let path = mounts::resolve(directory).map_err(|error| unfit(error.to_string()))?;
        if path.exists() && !path.is_dir() {
            return Err(unfit("it is not a directory".into()));
        }

        let served = Arc::new(Served::new(path));
        let rebuilds = Arc::new(Rebuilds::new(key.clone()));
        let shared = Shared {
            key,
            served: served.clone(),
            rebuilds,
            calls: Arc::new(Semaphore::new(CALLS)),
        };
        let (stop, stopped) = oneshot::channel();
        let task = runtime::get().spawn(Arc::new(shared).listen(listener, stopped));
        Ok(Self { address, served, running: Some((stop, task)) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    /// All that was acknowledged is durable already, so a disk that hangs is not waited for long.
    fn drop(&mut self) {
        let Some((stop, task)) = self.running.take() else { return };
        drop(stop);
        let served = self.served.clone();
        let finish = async {
            task.await?;
            tokio::task::spawn_blocking(move || served.close_all()).await
        };
        if !matches!(runtime::block_on(async { timeout(PATIENCE, finish).await }), Ok(Ok(()))) {
            log::warn!("stopping with work unfinished; the next mount clears it away");
        }
    }
}

impl Shared {
    async fn listen(self: Arc<Self>, listener: TcpListener, mut stopped: oneshot::Receiver<()>) {
        let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
        let mut waiting = VecDeque::<tokio::task::AbortHandle>::new();
        let mut sweep = tokio::time::interval(LEASE);
        loop {
            tokio::select! {
                biased;
                _ = &mut stopped => break,
                Some(_) = connections.join_next() => {}
                Some(shaken) = handshakes.join_next() => {
                    if let Ok(Some(admitted @ (_, _, from))) = shaken {
                        if connections.len() < CONNECTIONS {
                            connections.spawn(self.clone().serve(admitted));
                        } else {
                            log::warn!("{from} is turned away: there are {CONNECTIONS} connections already");
                        }
                    }
                }
                _ = sweep.tick() => self.rebuilds.hang_up_if_idle(),
                accepted = listener.accept() => match accepted {
                    Ok((stream, from)) => {
                        // Strangers must not be able to fill the queue and keep key holders out.
                        waiting.retain(|handshake| !handshake.is_finished());
                        if waiting.len() >= HANDSHAKES && let Some(oldest) = waiting.pop_front() {
                            oldest.abort();
                        }
                        waiting.push_back(handshakes.spawn(self.clone().admit(stream, from)));
                    }
                    Err(error) => {
                        log::warn!("cannot accept a connection: {error}");
                        sleep(BEAT).await;
                    }
                },
            }
        }
        handshakes.shutdown().await;
        connections.shutdown().await;
    }

    async fn admit(self: Arc<Self>, stream: TcpStream, from: SocketAddr) -> Option<Admitted> {
        let handshake = async {
            let (socket, received) = Socket::new(stream)?;
            std::io::Result::Ok((
                timeout(PATIENCE, self.key.accept(socket)).await??,
                received,
                from,
            ))
        };
        handshake.await.inspect_err(|error| log::info!("{from} did not show the key: {error}")).ok()
    }

    async fn serve(self: Arc<Self>, (stream, received, from): Admitted) {
        let session = Session::new(self.served.clone());
        let service = Service::new(session.clone(), self.rebuilds.clone(), received.clone());
        let service = ShardsServer::new(service).max_decoding_message_size(MESSAGE);
        // A call has its place before its request is decoded, and until its answer has gone.
        // That is what bounds the server's memory.
        let limited = service_fn(|request| {
            let (calls, mut service) = (self.calls.clone(), service.clone());
            async move {
                let place = calls.acquire_owned().await;
                let keep = move |frame| {
                    let _held = &place;
                    frame
                };
                service
                    .call(request)
                    .await
                    .map(|response| response.map(|body| body.map_frame(keep)))
            }
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(CALL_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .max_concurrent_streams(CALLS_PER_CONNECTION)
            .auto_date_header(false)
            // Pings only draw bytes from an idle client. The answer may queue behind its data.
            .timer(TokioTimer::new())
            .keep_alive_interval(2 * BEAT)
            .keep_alive_timeout(Duration::from_secs(3600))
            .serve_connection(TokioIo::new(stream), limited);
        tokio::select! {
            ended = connection => log::debug!("{from} has gone: {ended:?}"),
            () = received.silence(LEASE) => log::warn!("{from} has been silent for {} s, and is dropped", LEASE.as_secs()),
            () = session.closed() => {}
        }
        session.close();
    }
}
