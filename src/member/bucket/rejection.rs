//! What a store's refusal means for the member, and what a person can do about it.

use std::error::Error as StdError;

use object_store::client::HttpError;
use reqwest::StatusCode;

use super::provider::unsafe_store;
use crate::member::Error;

/// How the variables begin that a member's settings have come from.
pub struct Names {
    pub store: String,
    pub keys: String,
}

/// An answer other than success.
#[derive(Debug, thiserror::Error)]
#[error("{status}{}", code.as_ref().map_or(String::new(), |code| format!(" ({code})")))]
pub struct Rejection {
    pub status: StatusCode,
    pub code: Option<String>,
}

impl Rejection {
    pub fn behind(error: &object_store::Error) -> Option<&Self> {
        causes(error).find_map(|cause| cause.downcast_ref())
    }

    pub fn passes(&self) -> bool {
        let is_busy = matches!(self.code.as_deref(), Some("RequestTimeout" | "SlowDown"));
        // Cloudflare has statuses of its own for a server behind it that does not answer.
        let passes = matches!(self.status.as_u16(), 408 | 409 | 429 | 500 | 502..=504 | 520..=524);
        (is_busy || passes) && !self.is_full()
    }

    /// Stores agree on no status for it: Ceph says 403, and MinIO 400 or 507.
    fn is_full(&self) -> bool {
        let codes = ["QuotaExceeded", "StorageFull", "InsufficientCapacity"];
        self.status == StatusCode::INSUFFICIENT_STORAGE
            || self.code.as_ref().is_some_and(|code| codes.iter().any(|it| code.ends_with(it)))
    }

    fn explain(&self, Names { store, keys }: &Names) -> Error {
        let refused = |advice: &str| Error::Refused(format!("the store answers {self}; {advice}"));
        match (self.status.as_u16(), self.code.as_deref().unwrap_or_default()) {
            _ if self.is_full() => Error::Full,
            (_, "NoSuchBucket") => {
                refused(&format!("create the bucket, or check its name and {store}ENDPOINT_URL"))
            }
            (404, _) => Error::Missing,
            (_, "RequestTimeTooSkewed") => refused("set this machine's clock"),
            (_, "InvalidObjectState") => {
                refused("restore the archived objects, and remove the lifecycle rule")
            }
            (300..=399, _) | (_, "AuthorizationHeaderMalformed") => {
                refused(&format!("check {store}REGION and {store}ENDPOINT_URL"))
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => refused(&format!(
                "check {keys}ACCESS_KEY_ID and {keys}SECRET_ACCESS_KEY, and their rights to the bucket"
            )),
            (501, _) => unsafe_store(&format!("the store answers {self}: it seems to have no")),
            _ if self.passes() => {
                Error::Unreachable(format!("the store keeps failing with {self}"))
            }
            _ => Error::Io(format!("the store answers {self}")),
        }
    }
}

pub fn explain(error: &object_store::Error, names: &Names) -> Error {
    if let Some(rejection) = Rejection::behind(error) {
        return rejection.explain(names);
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
