//! Keys and passwords that were typed where a name belongs, and must not reach a message.

use std::ffi::{OsStr, OsString};

/// The start of a key file and of its private key: as they are, and in base64.
const KEY_MARKS: [&str; 4] =
    ["-----BEGIN", "PRIVATE KEY-----", "LS0tLS1CRUdJTi", "MIGHAgEAMBMGByqGSM49"];

/// How the names of the variables that hold secrets begin, and how they end.
const VARIABLE_STARTS: [&str; 2] = ["AWS_", "MENDFS_S3_"];
const VARIABLE_ENDS: [&str; 2] = ["_SECRET_ACCESS_KEY", "_SESSION_TOKEN"];

/// A shorter secret, such as `minio`, may well be part of a name too.
const SHORTEST_SECRET: usize = 16;

/// The length of a full line of PEM.
const PEM_LINE: usize = 64;

/// How many characters in a row it takes to tell a key from a name.
const RANDOM_RUN: usize = 32;

/// Whether it surely holds a secret. No name that somebody has chosen does.
pub fn is_in(text: &OsStr) -> bool {
    let text = text.to_string_lossy();
    let is_given = |(name, value): (OsString, OsString)| {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        VARIABLE_STARTS.iter().any(|start| name.starts_with(start))
            && VARIABLE_ENDS.iter().any(|end| name.ends_with(end))
            && value.trim().len() >= SHORTEST_SECRET
            && text.contains(value.trim())
    };
    let is_assigned = |end: &&str| text.to_ascii_uppercase().contains(&format!("{end}="));
    let is_pem = |line: &str| line.len() == PEM_LINE && line.chars().all(is_base64);
    KEY_MARKS.iter().any(|mark| text.contains(mark))
        || text.lines().count() > 1 && text.lines().any(is_pem)
        || VARIABLE_ENDS.iter().any(is_assigned)
        || std::env::vars_os().any(is_given)
        || text.split_once("://").is_some_and(|(_, rest)| signs_in(rest))
}

/// The text for a message that refuses it. Here a doubt is enough to leave it out.
pub fn quote(text: &OsStr) -> String {
    let lossy = text.to_string_lossy();
    if is_in(text) || lossy.contains(['@', '?', '=']) || looks_random(&lossy) {
        "(not shown, because it may hold a key)".into()
    } else {
        format!("{text:?}")
    }
}

/// Whether what follows a URL's scheme has a password before the host, or a key in its query.
fn signs_in(rest: &str) -> bool {
    let host = rest.split('/').next().unwrap_or_default();
    let query = rest.split_once('?').unwrap_or_default().1.to_ascii_lowercase();
    // A secret may have a slash in it, which puts the @ beyond the host.
    host.contains('@')
        || host.contains(':') && rest.contains('@')
        || query.contains('=') && ["secret", "token", "signature"].iter().any(|w| query.contains(w))
}

/// Paths are written with the letters of base64 too, but in short parts, and mostly in lower case.
fn looks_random(text: &str) -> bool {
    let runs = text.split(|c| !is_base64(c));
    runs.filter(|run| run.len() >= RANDOM_RUN).any(|run| {
        run.split('/').any(|part| part.len() >= RANDOM_RUN)
            || run.matches(|c: char| c.is_uppercase() || c.is_numeric()).count() * 4 >= run.len()
    })
}

fn is_base64(c: char) -> bool {
    c.is_ascii_alphanumeric() || "+/".contains(c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_told_from_names() {
        for text in [
            "s3://id:hush@pool/m",
            "s3://id:hu/sh@pool/m",
            "https://pool.test/m?X-Amz-Signature=hush",
            "aws_secret_access_key=hush",
            "MENDFS_S3_POOL_SESSION_TOKEN=hush",
            "/tmp/-----BEGIN PRIVATE KEY----- hush",
        ] {
            assert!(is_in(text.as_ref()) && !quote(text.as_ref()).contains("hush"), "{text}");
        }
        for text in ["id:hush@nas:7400", "hush/Qx7Lr0ZkT/pW3vNb8YdE2sGm5AcJ9uHf1Xo"] {
            assert!(!is_in(text.as_ref()) && !quote(text.as_ref()).contains("hush"), "{text}");
        }
        for text in ["/home/someone/volumes/pool/secrets/mendfs/key", "mend://[::1]:7400"] {
            assert_eq!(quote(text.as_ref()), format!("{text:?}"));
        }
        assert!(!is_in("s3://pool/me@home/why?".as_ref()) && !is_in("/btrfs/@data/m".as_ref()));
    }
}
