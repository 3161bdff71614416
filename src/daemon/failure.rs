//! Why a command failed, and the exit code for it.

use serde::{Deserialize, Serialize};

use crate::{fs, member, pool};

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Unreadable = 3,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub message: String,
    pub exit: Exit,
}

impl Failure {
    pub fn new(message: impl ToString) -> Self {
        Self { message: message.to_string(), exit: Exit::Failed }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self { exit: Exit::Usage, ..Self::new(message) }
    }

    pub fn report(self) -> Exit {
        log::error!("{}", self.message);
        self.exit
    }

    /// For `map_err`: puts what was being done in front of the cause.
    pub fn at<E: std::fmt::Display>(what: impl std::fmt::Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::new(format!("{what}: {cause}"))
    }
}

impl From<pool::Error> for Failure {
    fn from(error: pool::Error) -> Self {
        let unreadable = matches!(error, pool::Error::Unavailable { .. } | pool::Error::Corrupt(_));
        Self { exit: if unreadable { Exit::Unreadable } else { Exit::Failed }, ..Self::new(error) }
    }
}

impl From<fs::Error> for Failure {
    fn from(error: fs::Error) -> Self {
        match error {
            fs::Error::Storage(error) => error.into(),
            error => Self::new(error),
        }
    }
}

impl From<member::Error> for Failure {
    fn from(error: member::Error) -> Self {
        Self::new(error)
    }
}
