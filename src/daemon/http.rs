//! Serves one page over HTTP/1, with one bounded request on each connection.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use crate::member::runtime;

/// Connections that are served at once. Others wait in the kernel's queue.
const CONNECTIONS: usize = 4;
const MAX_REQUEST: usize = 8 << 10;
/// For the whole of a request and its answer.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Page {
    pub path: &'static str,
    pub content_type: &'static str,
    pub render: Box<dyn Fn() -> String + Send + Sync>,
}

/// Dropping it closes the port.
pub struct Server(JoinHandle<()>);

impl Page {
    pub fn serve(self, listener: std::net::TcpListener) -> io::Result<Server> {
        let _runtime = runtime::get().enter();
        listener.set_nonblocking(true)?;
        Ok(Server(tokio::spawn(Arc::new(self).accept(TcpListener::from_std(listener)?))))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let page = self.clone();
                    tokio::spawn(async move { (page.converse(stream).await, place) });
                }
                Err(error) => {
                    log::debug!("cannot accept a request for {}: {error}", self.path);
                    // Out of descriptors, `accept` would fail again at once.
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
    }

    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| self.clone().answer(request));
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST);
        let served =
            tokio::time::timeout(PATIENCE, http.serve_connection(TokioIo::new(stream), service));
        if let Ok(Err(error)) = served.await {
            log::debug!("a request for {} has failed: {error}", self.path);
        }
    }

    async fn answer<B>(
        self: Arc<Self>,
        request: Request<B>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (path, content_type) = (self.path, self.content_type);
        let body = match *request.method() {
            Method::GET | Method::HEAD if request.uri().path() == path => {
                let rendered = tokio::task::spawn_blocking(move || (self.render)()).await;
                rendered.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
            }
            Method::GET | Method::HEAD => Err(StatusCode::NOT_FOUND),
            _ => Err(StatusCode::BAD_REQUEST),
        };
        let (status, content_type, body) = match body {
            Ok(body) => (StatusCode::OK, content_type, body),
            Err(status) => (status, "text/plain", format!("{status}: GET {path}\n")),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        Ok(response)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.abort();
        // All that it can say is that it was aborted.
        drop(runtime::block_on(&mut self.0));
    }
}
