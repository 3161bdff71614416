//! What a fuzz target is, and the one for the tables of mounts. Each layer has a module like this.

use std::path::{Path, PathBuf};
use std::{env, fs, process};

use super::{mounts, utab};

pub struct Target {
    pub name: &'static str,
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Any result will do but a panic, a hang or a huge allocation. It gives `Some` if the input
    /// was accepted, as every seed must be.
    pub run: fn(&[u8]) -> Option<()>,
}

/// Stands between the parts of an input. Unlike a count of bytes, it lets a part grow.
const SEPARATOR: &[u8] = b"<|>";

pub fn join(parts: &[&[u8]]) -> Vec<u8> {
    parts.join(SEPARATOR)
}

pub fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(at) = input.windows(SEPARATOR.len()).position(|it| it == SEPARATOR) {
        parts.push(&input[..at]);
        input = &input[at + SEPARATOR.len()..];
    }
    parts.push(input);
    parts
}

/// An empty directory, for the parsers that take a path.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        let name = format!("mendfs-fuzz-{}-{:x}", process::id(), fastrand::u64(..));
        let path = env::temp_dir().join(name);
        fs::create_dir(&path).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

pub const TARGETS: &[Target] = &[Target {
    name: "mount-table",
    seeds: || {
        let line = br"36 25 0:41 / /my\040data rw shared:1 - fuse.mendfs /a,/b rw,user_id=1000";
        vec![line.into(), br"SRC=fuse.mendfs TARGET=/my\040data ROOT=/".into()]
    },
    run: |line| {
        assert_eq!(mounts::unescape(&mounts::escape(line)), line);
        let is_ours = utab::describes(line, "fuse.mendfs", Path::new("/my data"));
        mounts::parse(line).map(drop).or(is_ours.then_some(()))
    },
}];
