//! What is known of a public store from its address alone.

use crate::member::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Provider {
    Google,
    Backblaze,
    Cloudflare,
    Other,
}

const DOMAINS: [(&str, Provider); 3] = [
    ("googleapis.com", Provider::Google),
    ("backblazeb2.com", Provider::Backblaze),
    ("r2.cloudflarestorage.com", Provider::Cloudflare),
];

impl Provider {
    pub fn at(host: &str) -> Self {
        let host = format!(".{}", host.trim_end_matches('.'));
        let known = DOMAINS.iter().find(|(domain, _)| host.ends_with(&format!(".{domain}")));
        known.map_or(Self::Other, |&(_, provider)| provider)
    }

    /// A store that passes here is still tested, by each mount that claims a member.
    pub fn check_writable(self) -> Result<()> {
        match self {
            Self::Google => Err(unsafe_store("the S3 interface of Google Cloud Storage ignores")),
            Self::Backblaze => Err(unsafe_store("Backblaze B2 has no")),
            Self::Cloudflare | Self::Other => Ok(()),
        }
    }

    pub fn limits_writes_to_a_key(self) -> bool {
        self == Self::Cloudflare
    }
}

/// `lacks` names the store, and ends in the verb.
pub fn unsafe_store(lacks: &str) -> Error {
    Error::Refused(format!(
        "{lacks} conditional writes, so two mounts could write at once; use a store that honours If-Match and If-None-Match"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsafe_stores_are_refused_by_name() {
        let refusal = |host| Provider::at(host).check_writable().map_err(|it| it.to_string());
        assert!(refusal("storage.googleapis.com.").unwrap_err().contains("Google Cloud Storage"));
        assert!(refusal("s3.us-east-005.backblazeb2.com").unwrap_err().contains("Backblaze B2"));
        for host in ["a.eu.r2.cloudflarestorage.com", "notbackblazeb2.com", "googleapis.com.test"] {
            assert_eq!(refusal(host), Ok(()));
        }
    }
}
