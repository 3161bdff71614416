//! Where a member is, as people write it and as the volume records it.

pub(super) mod secret;

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::system::mounts;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Address {
    /// An absolute path without links.
    Directory(OsString),
    /// An IPv6 host keeps its brackets.
    Server { host: String, port: u16 },
    /// The prefix has no slash at either end, and may be empty.
    Bucket { bucket: String, prefix: String },
}

impl Address {
    /// Gives the same address for every spelling of one place.
    pub fn parse(text: &OsStr) -> Result<Self> {
        Self::refuse_secret(text)?;
        let bad =
            |rule: &str| Error::Refused(format!("{} is not a member: {rule}", secret::quote(text)));
        let url = text
            .to_str()
            .and_then(|text| text.trim().trim_start_matches('\u{feff}').split_once("://"));
        let Some((scheme, rest)) = url else {
            if text.to_str().is_some_and(looks_remote) {
                return Err(bad(
                    "write mend://HOST:PORT or s3://BUCKET/PREFIX, or put ./ before a directory of that name",
                ));
            }
            let path = mounts::resolve(Path::new(text)).map_err(|error| bad(&error.to_string()))?;
            return Ok(Self::Directory(path.into()));
        };
        let rest = rest.trim_end_matches('/');
        match scheme.to_ascii_lowercase().as_str() {
            "mend" => {
                let in_host = |c: char| c.is_ascii_alphanumeric() || "-._[]:".contains(c);
                let parts = rest
                    .rsplit_once(':')
                    .filter(|(host, _)| !host.is_empty() && host.chars().all(in_host));
                let parts = parts
                    .and_then(|(host, port)| Some((host.to_ascii_lowercase(), port.parse().ok()?)));
                let (host, port) =
                    parts.ok_or_else(|| bad("write a shard server as mend://HOST:PORT"))?;
                Ok(Self::Server { host, port })
            }
            "s3" => match rest.split_once('/').unwrap_or((rest, "")) {
                ("", _) => Err(bad("write a bucket as s3://BUCKET/PREFIX")),
                // No bucket has a colon in its name, so what follows it may be a secret.
                (bucket, _) if bucket.contains(':') => Err(Error::Refused(
                    "write a bucket as s3://BUCKET/PREFIX; its server and its keys go in the AWS_* variables".into(),
                )),
                (bucket, prefix) => Ok(Self::Bucket {
                    bucket: bucket.into(),
                    prefix: prefix.trim_matches('/').into(),
                }),
            },
            _ => Err(bad("use a directory, mend://HOST:PORT or s3://BUCKET/PREFIX")),
        }
    }

    /// Fails for a key that stands where a name belongs. It would be shown, recorded, and made a directory.
    pub fn refuse_secret(text: &OsStr) -> Result<()> {
        if !secret::is_in(text) {
            return Ok(());
        }
        Err(Error::Refused(
            "a key or a password stands where a name belongs, and is not shown; name the key's file with --key-file, and put the keys of S3 in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                .into(),
        ))
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::Directory(path) => Some(Path::new(path)),
            _ => None,
        }
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self, Self::Bucket { .. })
    }

    /// Whether `other` is this place or lies inside it.
    pub fn contains(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Directory(outer), Self::Directory(inner)) => Path::new(inner).starts_with(outer),
            (
                Self::Bucket { bucket: a, prefix: outer },
                Self::Bucket { bucket: b, prefix: inner },
            ) => a == b && Path::new(inner).starts_with(outer),
            _ => self == other,
        }
    }
}

/// A mistyped server or bucket must not become a directory here.
fn looks_remote(text: &str) -> bool {
    let text = text.trim().to_ascii_lowercase();
    let first = text.split('/').next().unwrap_or_default();
    ["mend:", "mend//", "s3:", "s3//"].iter().any(|scheme| text.starts_with(scheme))
        || first.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => write!(f, "{}", path.display()),
            Self::Server { host, port } => write!(f, "mend://{host}:{port}"),
            Self::Bucket { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<String> {
        Address::parse(text.as_ref()).map(|address| address.to_string())
    }

    #[test]
    fn spellings_of_one_place_are_one_address() {
        assert_eq!(parse(" MEND://Nas.Local:7000/\r\n").unwrap(), "mend://nas.local:7000");
        assert_eq!(parse("mend://[::1]:7000").unwrap(), "mend://[::1]:7000");
        assert_eq!(parse("S3://pool//a/B/").unwrap(), "s3://pool/a/B");
        assert_eq!(parse("/no such/./disk/").unwrap(), "/no such/disk");
        assert!(parse("./nas:7400").unwrap().ends_with("/nas:7400"));
    }

    #[test]
    fn bad_addresses_say_how_to_write_them() {
        for (text, hint) in [
            ("mend://nas", "HOST:PORT"),
            ("mend://a:70000", "HOST:PORT"),
            ("s3://", "BUCKET"),
            ("127.0.0.1:7400", "mend://"),
            ("Mend:/nas:7400", "mend://"),
            ("mend//nas:7400", "mend://"),
            ("s3:pool/a", "s3://"),
            ("ftp://a", "directory"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(hint), "{text}");
        }
    }
}
