//! The messages of proto/mendfs.proto, and how records and errors travel in them.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tonic::{Code, Status};

use crate::code::ShardIndex;
use crate::member::{Error, Name, Result, envelope};

tonic::include_proto!("mendfs");

pub const VERSION: u32 = 1;

pub fn pack(record: &impl Serialize) -> Bytes {
    envelope::encode(record).into()
}

pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    envelope::decode(bytes).map_err(|_| malformed("a malformed record"))
}

/// The only way in which a client's text reaches a path.
pub fn name(text: &str) -> Result<Name> {
    Name::parse(text).ok_or_else(|| malformed("a name that no object can have"))
}

pub fn shard(number: u32) -> Result<ShardIndex> {
    number.try_into().map(ShardIndex).map_err(|_| malformed("an impossible shard"))
}

pub fn malformed(what: &str) -> Error {
    Error::Refused(format!("a message holds {what}; run the same mendfs on every machine"))
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Missing => Code::NotFound,
            Error::Damaged(_) => Code::DataLoss,
            Error::Full => Code::ResourceExhausted,
            Error::Busy(_) | Error::Fenced => Code::FailedPrecondition,
            Error::Unreachable(_) => Code::Unavailable,
            Error::Refused(_) => Code::InvalidArgument,
            Error::Io(_) => Code::Internal,
        };
        Self::with_details(code, error.to_string(), pack(&error))
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        envelope::decode(status.details()).unwrap_or_else(|_| match status.code() {
            Code::Unimplemented => malformed("a call that the server does not know"),
            Code::OutOfRange => Self::Refused(status.message().into()),
            _ => {
                // One break shows differently in each call that it cuts.
                log::debug!("a call failed: {status}");
                Self::Unreachable("the connection broke".into())
            }
        })
    }
}
