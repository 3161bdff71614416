//! Which name a file gets in the volume.
//!
//! A name goes to what the volume already has there, or else to the first source that has it, as
//! in mergerfs. The others get numbered names. That depends neither on the order in which files
//! arrive nor on any record, so a second run finds the copies of the first.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::node::{Node, Stat, cannot};
use super::sources::Name;
use super::tree::Tree;
use crate::fs::{Ino, MAX_NAME};

/// What follows the last dot is taken for an extension up to this length.
const MAX_EXTENSION: usize = 16;

pub enum Slot {
    /// The volume has its like there.
    Present { path: PathBuf, stat: Stat },
    /// `twin` is its like in an earlier source, which has yet to come.
    Free { path: PathBuf, twin: Option<Stat> },
}

/// Finds the place of `name` in the volume's directory `parent`.
pub fn slot(
    (sources, volume): (&[Tree], &Tree),
    name: &Name,
    parent: &Path,
    is_like: impl Fn(&Node) -> io::Result<bool>,
) -> io::Result<Slot> {
    let (own, mut number) = (name.path().file_name().unwrap_or_default(), 0);
    loop {
        let candidate = numbered(own, number);
        let path = parent.join(&candidate);
        if let Some(there) = volume.find(&path)? {
            if there.stat.id.1 != Ino::SNAPSHOTS.0 && is_like(&there)? {
                return Ok(Slot::Present { path, stat: there.stat });
            }
        } else if number == 0 {
            match first(&sources[..name.source], name.path())? {
                Some(earlier) if !is_like(&earlier)? => {}
                twin => return Ok(Slot::Free { path, twin: twin.map(|node| node.stat) }),
            }
        } else if first(sources, &name.path().with_file_name(candidate))?.is_none() {
            return Ok(Slot::Free { path, twin: None });
        }
        number += 1;
    }
}

pub fn first(sources: &[Tree], path: &Path) -> io::Result<Option<Node>> {
    let find = |tree: &Tree| {
        let doing = format_args!("look for its name in {}", tree.path.display());
        tree.find(path).map_err(cannot(doing)).transpose()
    };
    sources.iter().find_map(find).transpose()
}

/// It keeps the extension, by which programs know what a file is.
fn numbered(name: &OsStr, number: u64) -> OsString {
    if number == 0 {
        return name.into();
    }
    let (name, mark) = (name.as_bytes(), format!(".conflict-{number}"));
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let room = MAX_NAME - mark.len() - extension.len();
    let end = str::from_utf8(stem).map_or(room.min(stem.len()), |it| it.floor_char_boundary(room));
    OsString::from_vec([&stem[..end], mark.as_bytes(), extension].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_numbered_name_keeps_its_extension_and_fits() {
        let name = |name: &str| numbered(name.as_ref(), 2).into_string().unwrap();
        assert_eq!(name("film.en.srt"), "film.en.conflict-2.srt");
        assert_eq!(name(".profile"), ".profile.conflict-2");
        assert_eq!(name(&("é".repeat(125) + ".flac")), "é".repeat(119) + ".conflict-2.flac");
    }
}
