//! The HTTP client under object_store. It decides which failures are worth another try, and
//! reduces a store's error page to its code: the page can quote the request, keys and all.

use std::error::Error as StdError;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind};
use object_store::client::{HttpRequest, HttpResponse, HttpResponseBody, HttpService};
use object_store::{ClientConfigKey, ClientOptions};
use reqwest::{Certificate, StatusCode, header, redirect};

use crate::member::Error;

/// How much of an error page is searched for its code.
const PAGE_START: usize = 1024;

/// Far more than a page of a listing takes.
const MAX_DOCUMENT: usize = 16 << 20;

/// object_store always repeats this kind of failure, and every request of a member is safe to repeat.
const AGAIN: HttpErrorKind = HttpErrorKind::Request;

/// Stores close idle connections after about 20 seconds; this lets go first.
const KEEP_IDLE: Duration = Duration::from_secs(15);

/// The store's own clock when it answered.
#[derive(Clone, Copy)]
pub struct Answered(pub SystemTime);

/// An answer other than success.
#[derive(Debug, thiserror::Error)]
#[error("{status}{}", code.as_ref().map_or(String::new(), |code| format!(" ({code})")))]
pub struct Rejection {
    pub status: StatusCode,
    code: Option<String>,
}

impl Rejection {
    pub fn behind(error: &object_store::Error) -> Option<&Self> {
        causes(error).find_map(|cause| cause.downcast_ref())
    }

    fn passes(&self) -> bool {
        let timed_out = self.code.as_deref() == Some("RequestTimeout");
        timed_out || matches!(self.status.as_u16(), 408 | 409 | 429 | 500 | 502..=504)
    }

    fn explain(&self) -> Error {
        let refused = |advice: &str| Error::Refused(format!("the store answers {self}; {advice}"));
        match (self.status.as_u16(), self.code.as_deref().unwrap_or_default()) {
            (507, _) | (_, "QuotaExceeded") => Error::Full,
            (_, "NoSuchBucket") => {
                refused("create the bucket, or check its name and AWS_ENDPOINT_URL")
            }
            (404, _) => Error::Missing,
            (_, "RequestTimeTooSkewed") => refused("set this machine's clock"),
            (300..=399, _) | (_, "AuthorizationHeaderMalformed") => {
                refused("check AWS_REGION and AWS_ENDPOINT_URL")
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => refused(
                "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and their rights to the bucket",
            ),
            (501, _) => refused("mendfs needs a store with conditional writes"),
            _ if self.passes() => {
                Error::Unreachable(format!("the store keeps failing with {self}"))
            }
            _ => Error::Io(format!("the store answers {self}")),
        }
    }
}

pub fn explain(error: &object_store::Error) -> Error {
    if let Some(rejection) = Rejection::behind(error) {
        return rejection.explain();
    }
    let cause = causes(error).last().map_or(String::new(), |cause| cause.to_string());
    match causes(error).any(|cause| cause.is::<HttpError>()) {
        true => Error::Unreachable(cause),
        false => {
            Error::Io(format!("the store's answer is not S3 as mendfs knows it: {cause:.200}"))
        }
    }
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

#[derive(Debug)]
pub struct Connector {
    /// Trusted beside the system's own.
    pub authorities: Vec<Certificate>,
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
        Ok(HttpClient::new(Transport(client)))
    }
}

#[derive(Debug)]
struct Transport(reqwest::Client);

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let wants_document = request.uri().query().is_some();
        let mut response =
            self.0.call(request).await.map_err(|error| HttpError::new(AGAIN, error))?;
        let status = response.status();
        if !status.is_success() {
            let rejection = Rejection { status, code: error_code(response).await };
            return Err(HttpError::new(
                if rejection.passes() { AGAIN } else { HttpErrorKind::Unknown },
                rejection,
            ));
        }
        let date = response.headers().get(header::DATE).and_then(|date| date.to_str().ok());
        if let Some(date) = date.and_then(|date| httpdate::parse_http_date(date).ok()) {
            response.extensions_mut().insert(Answered(date));
        }
        if wants_document { whole(response).await } else { Ok(response) }
    }
}

/// Reads a listing to its end here: object_store resumes an object that breaks off, but not a listing.
async fn whole(response: HttpResponse) -> Result<HttpResponse, HttpError> {
    let (parts, body) = response.into_parts();
    let document =
        start_of(body, MAX_DOCUMENT).await.map_err(|error| HttpError::new(AGAIN, error))?;
    if document.len() >= MAX_DOCUMENT {
        return Err(HttpError::new(
            HttpErrorKind::Decode,
            std::io::Error::other("a listing has no end"),
        ));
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
