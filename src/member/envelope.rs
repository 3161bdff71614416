//! The frame around every stored record: magic, format version, length, body and checksum.
//!
//! Bodies are postcard, whose wire format is specified and stable. Field order is the format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use super::{Error, Result};
use crate::code::checksum;

pub const FORMAT_VERSION: u16 = 1;

pub type Magic = [u8; 8];

pub const HEAD: usize = 14;

pub fn wrap(magic: &Magic, body: &impl Serialize) -> Vec<u8> {
    let body = encode(body);
    let length = u32::try_from(body.len()).expect("records are far smaller than 4 GiB");
    let mut bytes =
        [magic, &FORMAT_VERSION.to_le_bytes()[..], &length.to_le_bytes(), &body].concat();
    bytes.extend(checksum(&bytes).to_le_bytes());
    bytes
}

/// Returns the record that `bytes` starts with, and what follows it.
pub fn unwrap<'a, T: DeserializeOwned>(magic: &Magic, bytes: &'a [u8]) -> Result<(T, &'a [u8])> {
    let damaged =
        |what: &str| Error::Damaged(format!("{what} in a {} record", magic.escape_ascii()));
    let head = bytes
        .first_chunk::<HEAD>()
        .filter(|head| head.starts_with(magic))
        .ok_or_else(|| damaged("no magic"))?;
    let [.., v0, v1, l0, l1, l2, l3] = *head;
    let end = HEAD.saturating_add(u32::from_le_bytes([l0, l1, l2, l3]) as usize);
    let (covered, rest) = bytes.split_at_checked(end).ok_or_else(|| damaged("a wrong length"))?;
    let (stored, rest) = rest.split_first_chunk().ok_or_else(|| damaged("a wrong length"))?;
    if u32::from_le_bytes(*stored) != checksum(covered) {
        return Err(damaged("a wrong checksum"));
    }
    match u16::from_le_bytes([v0, v1]) {
        FORMAT_VERSION => Ok((decode(&covered[HEAD..])?, rest)),
        other => Err(Error::Refused(format!(
            "it has format version {other}, and this mendfs reads version {FORMAT_VERSION}; upgrade mendfs"
        ))),
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("stored types have known lengths and always serialise")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode_first(bytes).map(|(value, _)| value)
}

/// Returns the value that `bytes` starts with, and what follows it.
pub fn decode_first<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    postcard::take_from_bytes(bytes)
        .map_err(|error| Error::Damaged(format!("a malformed record ({error})")))
}

/// For fields at the end of a value, which older versions do not write.
pub fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> std::result::Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAGIC: &Magic = b"MENDTEST";

    #[test]
    fn any_flipped_bit_or_cut_is_damage() {
        let bytes = wrap(MAGIC, &(7u64, "text"));
        assert_eq!(unwrap::<(u64, String)>(MAGIC, &bytes).unwrap().0, (7, "text".into()));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 2;
            for bad in [&flipped[..], &bytes[..at]] {
                assert!(matches!(unwrap::<(u64, String)>(MAGIC, bad), Err(Error::Damaged(_))));
            }
        }
    }

    #[test]
    fn a_newer_version_is_refused_by_number() {
        let mut bytes = wrap(MAGIC, &());
        bytes.truncate(HEAD);
        bytes[8] = 9;
        bytes.extend(checksum(&bytes).to_le_bytes());
        assert!(
            matches!(unwrap::<()>(MAGIC, &bytes), Err(Error::Refused(why)) if why.contains("version 9"))
        );
    }
}
