//! Why a call failed, and the one place that chooses its errno.

use crate::pool;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("it exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted")]
    NotPermitted,
    #[error("a snapshot's file cannot get a name outside it")]
    CrossDevice,
    #[error("not supported")]
    Unsupported,
    #[error("nothing lies past that offset")]
    PastEnd,
    #[error("no such attribute")]
    NoAttribute,
    #[error("no room for more attributes on this file")]
    TooManyAttributes,
    #[error("the buffer is too small")]
    Range,
    #[error(transparent)]
    Storage(#[from] pool::Error),
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::TooManyLinks => libc::EMLINK,
            Self::TooLarge => libc::EFBIG,
            Self::Invalid => libc::EINVAL,
            Self::NotPermitted => libc::EPERM,
            Self::CrossDevice => libc::EXDEV,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::PastEnd => libc::ENXIO,
            Self::NoAttribute => libc::ENODATA,
            Self::Range => libc::ERANGE,
            Self::TooManyAttributes | Self::Storage(pool::Error::Full) => libc::ENOSPC,
            Self::Storage(pool::Error::ReadOnly) => libc::EROFS,
            Self::Storage(
                pool::Error::Unavailable { .. }
                | pool::Error::NoVolume(_)
                | pool::Error::Member { .. }
                | pool::Error::Overtaken
                | pool::Error::InDoubt(_)
                | pool::Error::Corrupt(_)
                | pool::Error::WrongPassphrase
                | pool::Error::NotEncrypted
                | pool::Error::Refused(_)
                | pool::Error::Stopped
                | pool::Error::Paused
                | pool::Error::NotInMemory
                | pool::Error::NotCarried,
            ) => libc::EIO,
        }
    }
}
