//! Words that come from a file that was saved with CRLF or a byte-order mark.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use crate::system::paths;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The word without what an editor has added, unless something really has that name.
///
/// A carriage return may also be inside, where a variable was joined to more: `$DISK/m`.
pub fn as_meant(word: &OsStr, is_name: impl Fn(&OsStr) -> bool) -> OsString {
    let typed = word.as_bytes();
    let (mut meant, mut first_mark) = (Vec::new(), None);
    let mut at = 0;
    while at < typed.len() {
        let mark = match &typed[at..] {
            rest if rest.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
            [b'\r' | b'\n'] | [b'\r', b'\n'] | [b'\r', b'/' | b',' | b':', ..] => 1,
            _ => 0,
        };
        if mark == 0 {
            meant.push(typed[at]);
        } else {
            first_mark.get_or_insert(at);
        }
        at += mark.max(1);
    }
    match first_mark {
        Some(at) if !is_name(OsStr::from_bytes(&typed[..end_of_name(typed, at)])) => {
            OsString::from_vec(meant)
        }
        _ => word.into(),
    }
}

/// Where the part of a path ends that holds the byte `at`.
pub fn end_of_name(path: &[u8], at: usize) -> usize {
    path[at..].iter().position(|&byte| byte == b'/').map_or(path.len(), |slash| at + slash)
}

/// The mount point of a daemon that has gone cannot be looked at, but it is there. So is a disk that hangs.
pub fn exists(path: &OsStr) -> bool {
    let found = paths::inspect(path.as_ref(), Path::symlink_metadata).map_err(|error| error.kind());
    !path.is_empty() && matches!(found, Ok(_) | Err(ErrorKind::NotConnected | ErrorKind::TimedOut))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_go_unless_they_are_part_of_a_name() {
        for (typed, meant) in [
            ("\u{feff}/disk1/m\r\n", "/disk1/m"),
            ("/disk1\r/m,d2\r,d3\r", "/disk1/m,d2,d3"),
            ("mend://nas\r:7400", "mend://nas:7400"),
            ("a\rb\nc ", "a\rb\nc "),
            ("real\r", "real\r"),
            ("real\r/new", "real\r/new"),
        ] {
            assert_eq!(as_meant(typed.as_ref(), |name| name == "real\r"), meant);
        }
    }
}
