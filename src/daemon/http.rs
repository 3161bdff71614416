//! Serves a few pages over HTTP/1, with one bounded request on each connection.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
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
/// Even if a name were taken for markup, a browser would run nothing and fetch nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'";

pub struct Pages(pub Vec<Page>);

pub struct Page {
    pub path: &'static str,
    pub content_type: &'static str,
    pub render: Box<dyn Fn() -> String + Send + Sync>,
}

/// Dropping it closes the port.
pub struct Server(JoinHandle<()>);

impl Pages {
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
                    let pages = self.clone();
                    tokio::spawn(async move { (pages.converse(stream).await, place) });
                }
                Err(error) => {
                    log::debug!("cannot accept an HTTP request: {error}");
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
            log::debug!("an HTTP request has failed: {error}");
        }
    }

    async fn answer<B>(
        self: Arc<Self>,
        request: Request<B>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let found = self.0.iter().position(|page| page.path == request.uri().path());
        let answer = match (request.method(), found) {
            (&Method::GET | &Method::HEAD, Some(at)) => {
                let pages = self.clone();
                let render = move || (pages.0[at].content_type, (pages.0[at].render)());
                let rendered = tokio::task::spawn_blocking(render).await;
                rendered.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
            }
            (&Method::GET | &Method::HEAD, None) => Err(StatusCode::NOT_FOUND),
            _ => Err(StatusCode::BAD_REQUEST),
        };
        let (status, content_type, body) = match answer {
            Ok((content_type, body)) => (StatusCode::OK, content_type, body),
            Err(status) => {
                let paths: Vec<_> = self.0.iter().map(|page| page.path).collect();
                (status, "text/plain", format!("{status}: GET {}\n", paths.join(" or ")))
            }
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        for (name, value) in [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-store"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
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
