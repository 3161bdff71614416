//! Why a member could not do what was asked. The caller adds which member it was.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    #[error("a stored object is missing")]
    Missing,
    #[error("damaged: {0}")]
    Damaged(String),
    #[error("no space left")]
    Full,
    #[error("in use by {0}")]
    Busy(String),
    #[error("a newer mount has taken it over")]
    Fenced,
    #[error("does not answer: {0}")]
    Unreachable(String),
    /// The request, its keys or the stored format are not acceptable. Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Io(String),
    /// A call has missed this deadline, and may still take effect. Only a queue says so.
    #[error("does not answer: a call has taken more than {}", humantime::format_duration(*.0))]
    Overdue(Duration),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            _ if is_full(&error) => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
