//! The HTTP client under object_store. It repeats requests that fail in passing, and reduces a
//! store's error page to its code: the page can quote the request, keys and all.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::StreamExt;
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind};
use object_store::client::{HttpRequest, HttpResponse, HttpResponseBody, HttpService};
use object_store::{ClientConfigKey, ClientOptions};
use reqwest::{Certificate, StatusCode, header, redirect};

use super::link::Link;
use super::rejection::Rejection;

/// How much of an error page is searched for its code.
const PAGE_START: usize = 1024;

/// Far more than a page of a listing takes.
const MAX_DOCUMENT: usize = 16 << 20;

/// The pauses between tries double within these bounds. Every request of a member is safe to repeat.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Stores close idle connections after about 20 seconds; this lets go first.
const KEEP_IDLE: Duration = Duration::from_secs(15);

/// The store's own clock when it answered.
#[derive(Clone, Copy)]
pub struct Answered(pub SystemTime);

#[derive(Debug)]
pub struct Connector {
    /// Trusted beside the system's own.
    pub authorities: Vec<Certificate>,
    pub link: Arc<Link>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        // A redirect could lead anywhere, the instance metadata address included.
        let builder = reqwest::Client::builder()
            .redirect(redirect::Policy::none())
            .pool_idle_timeout(KEEP_IDLE);
        let builder = builder.user_agent(concat!("mendfs/", env!("CARGO_PKG_VERSION")));
        let builder = match options.get_config_value(&ClientConfigKey::AllowHttp).as_deref() {
            // Plain http must work on a machine that has no certificates at all.
            Some("true") => builder.tls_certs_only([]),
            _ => builder.https_only(true).tls_certs_merge(self.authorities.clone()),
        };
        let client = builder
            .build()
            .map_err(|error| object_store::Error::Generic { store: "S3", source: error.into() })?;
        Ok(HttpClient::new(Transport { client, link: self.link.clone() }))
    }
}

#[derive(Debug)]
struct Transport {
    client: reqwest::Client,
    link: Arc<Link>,
}

enum Failure {
    /// With the pause that the store has asked for.
    Passing(HttpError, Duration),
    Lasting(HttpError),
}

impl From<HttpError> for Failure {
    fn from(broken_connection: HttpError) -> Self {
        Self::Passing(broken_connection, Duration::ZERO)
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (mut first_failure, mut backoff) = (None, FIRST_PAUSE);
        loop {
            let (error, asked) = match self.try_once(request.clone()).await {
                Ok(response) => return Ok(response),
                Err(Failure::Lasting(error)) => return Err(error),
                Err(Failure::Passing(error, asked)) => (error, asked),
            };
            // Chance keeps the members of a volume from all coming back at once.
            let pause = backoff.mul_f64(0.5 + fastrand::f64() / 2.0).max(asked);
            let failing = first_failure.get_or_insert_with(Instant::now).elapsed();
            if pause >= self.link.patience().saturating_sub(failing + FIRST_PAUSE) {
                // object_store would repeat any other kind.
                return Err(HttpError::new(HttpErrorKind::Unknown, error));
            }
            tokio::time::sleep(pause).await;
            backoff = (backoff * 2).min(LONGEST_PAUSE);
        }
    }
}

impl Transport {
    async fn try_once(&self, request: HttpRequest) -> Result<HttpResponse, Failure> {
        let wants_document = request.uri().query().is_some();
        let is_swap = request.headers().contains_key(header::IF_MATCH);
        let mut response = self.client.call(request).await?;
        self.link.note_answer();
        let status = response.status();
        if !status.is_success() {
            if is_swap && status == StatusCode::TOO_MANY_REQUESTS {
                self.link.slow_swaps_down();
            }
            let asked = response.headers().get(header::RETRY_AFTER);
            let asked = asked.and_then(|seconds| seconds.to_str().ok()?.trim().parse().ok());
            // Half at most, so that there is another try whatever the store asks for.
            let asked = Duration::from_secs(asked.unwrap_or(0)).min(self.link.patience() / 2);
            let rejection = Rejection { status, code: error_code(response).await };
            let passes = rejection.passes();
            let error = HttpError::new(HttpErrorKind::Unknown, rejection);
            return Err(if passes {
                Failure::Passing(error, asked)
            } else {
                Failure::Lasting(error)
            });
        }
        let date = response.headers().get(header::DATE).and_then(|date| date.to_str().ok());
        if let Some(date) = date.and_then(|date| httpdate::parse_http_date(date).ok()) {
            response.extensions_mut().insert(Answered(date));
        }
        if wants_document { whole(response).await } else { Ok(response) }
    }
}

/// Reads a listing to its end here: object_store resumes an object that breaks off, but not a listing.
async fn whole(response: HttpResponse) -> Result<HttpResponse, Failure> {
    let (parts, body) = response.into_parts();
    let document = start_of(body, MAX_DOCUMENT).await?;
    if document.len() >= MAX_DOCUMENT {
        let endless = std::io::Error::other("a listing has no end");
        return Err(Failure::Lasting(HttpError::new(HttpErrorKind::Decode, endless)));
    }
    Ok(HttpResponse::from_parts(parts, document.into()))
}

async fn start_of(body: HttpResponseBody, enough: usize) -> Result<Vec<u8>, HttpError> {
    let (mut chunks, mut bytes) = (body.bytes_stream(), Vec::new());
    while bytes.len() < enough
        && let Some(chunk) = chunks.next().await
    {
        bytes.extend_from_slice(&chunk?);
    }
    Ok(bytes)
}

/// The status says enough by itself, so a page that cannot be read just has no code.
async fn error_code(response: HttpResponse) -> Option<String> {
    let page = start_of(response.into_body(), PAGE_START).await.ok()?;
    let page = String::from_utf8_lossy(&page);
    let (code, _) = page.split_once("<Code>")?.1.split_once("</Code>")?;
    (code.len() <= 64 && code.chars().all(|c| c.is_ascii_alphanumeric())).then(|| code.into())
}
