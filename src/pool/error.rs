//! Why storage failed, for the pool and the layers that stand on it.

use crate::member::{self, Address};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Nothing has been destroyed: it ends when enough members return.
    #[error("{what}{}", list(absent))]
    Unavailable { what: String, absent: Vec<String> },
    #[error("no mendfs volume is at these members{}", lines(.0))]
    NoVolume(Vec<String>),
    #[error("{address}: {error}")]
    Member { address: Address, error: member::Error },
    #[error("the volume is full; delete files or snapshots, or add members with `mendfs add`")]
    Full,
    #[error("the volume is open for reading only")]
    ReadOnly,
    #[error("another mount may have used the volume while this one was starting; try again")]
    Overtaken,
    #[error("perhaps not the newest: {0}\nIf they are gone for good, mount with --accept-rollback")]
    InDoubt(Box<Error>),
    /// The bytes passed their checksums and still make no sense.
    #[error("the volume's metadata is inconsistent: {0}; save what you can with `mendfs extract`")]
    Corrupt(String),
    #[error("the passphrase is wrong; nothing has been changed")]
    WrongPassphrase,
    #[error("the volume is not encrypted, and so takes no passphrase")]
    NotEncrypted,
    #[error("{0}")]
    Refused(String),
    #[error(
        "interrupted, because the volume is being unmounted or made read-only; the next mount carries on"
    )]
    Stopped,
    #[error("background jobs are paused; `mendfs resume` lets them go on")]
    Paused,
    /// The store fetches them without its lock and tries again, so no caller sees this.
    #[error("the bytes are not in memory")]
    NotInMemory,
    /// The store then writes a checkpoint that needs no journal.
    #[error("the next journal cannot take the changes that were made during a checkpoint")]
    NotCarried,
}

impl Error {
    pub fn member(address: &Address, error: member::Error) -> Self {
        Self::Member { address: address.clone(), error }
    }

    pub fn lost(part: &str) -> Self {
        Self::Unavailable {
            what: format!("{part} was lost with a node of the metadata"),
            absent: Vec::new(),
        }
    }

    pub fn corrupt(cause: impl ToString) -> Self {
        Self::Corrupt(cause.to_string())
    }
}

fn lines(items: &[String]) -> String {
    items.iter().map(|item| format!("\n  {item}")).collect()
}

fn list(absent: &[String]) -> String {
    match absent {
        [] => "; `mendfs scrub` lists the files that are damaged".into(),
        _ => format!(
            ". Bring these members back; nothing has been changed on them:{}",
            lines(absent)
        ),
    }
}
