//! Copies get their names only once they are durable. So a file that has its name is whole, however
//! an extraction has ended, and the next one can go on from there.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

/// The destination is synced after this many bytes, or this many names.
const MOST_BYTES: u64 = 1 << 30;
const MOST_STEPS: usize = 4096;

pub struct Staging {
    directory: PathBuf,
    drafts: u64,
    bytes: u64,
    /// Each with the path in the volume that it is for.
    steps: Vec<(PathBuf, Step)>,
    /// The names that a draft could not get. Whatever has one of them is another file.
    refused: BTreeSet<PathBuf>,
}

pub enum Step {
    Rename {
        draft: PathBuf,
        to: PathBuf,
    },
    /// For a partial copy that takes the place of an earlier one.
    Replace {
        draft: PathBuf,
        to: PathBuf,
    },
    Link {
        first: PathBuf,
        to: PathBuf,
    },
    Remove(PathBuf),
}

impl Staging {
    /// It clears away what an earlier run has left in `directory`.
    pub fn new(directory: PathBuf) -> io::Result<Self> {
        if directory.symlink_metadata().is_ok() {
            fs::remove_dir_all(&directory)?;
        }
        DirBuilder::new().mode(0o700).create(&directory)?;
        Ok(Self { directory, drafts: 0, bytes: 0, steps: Vec::new(), refused: BTreeSet::new() })
    }

    /// A path for a draft of about this size.
    pub fn draft(&mut self, bytes: u64) -> PathBuf {
        (self.drafts, self.bytes) = (self.drafts + 1, self.bytes.saturating_add(bytes));
        self.directory.join(self.drafts.to_string())
    }

    pub fn plan(&mut self, name: &Path, step: Step) {
        self.steps.push((name.into(), step));
    }

    pub fn is_due(&self) -> bool {
        self.bytes >= MOST_BYTES || self.steps.len() >= MOST_STEPS
    }

    /// Takes the steps, and returns those that have failed. After one, the rest for its path are left out.
    pub fn publish(&mut self) -> io::Result<Vec<(PathBuf, io::Error)>> {
        rustix::fs::syncfs(File::open(&self.directory)?)?;
        self.bytes = 0;
        let mut failed: Vec<(PathBuf, io::Error)> = Vec::new();
        for (name, step) in self.steps.drain(..) {
            let taken = match step {
                _ if failed.last().is_some_and(|last| last.0 == name) => continue,
                Step::Rename { draft, to } => {
                    rename_to_new(&draft, &to).inspect_err(|_| _ = self.refused.insert(to))
                }
                Step::Replace { draft, to } => fs::rename(draft, to),
                Step::Link { first, .. } if self.refused.contains(&first) => {
                    Err(io::Error::other(format!("it is a link to {first:?}, which was not made")))
                }
                Step::Link { first, to } => fs::hard_link(first, to),
                Step::Remove(path) => fs::remove_file(path),
            };
            failed.extend(taken.err().map(|error| (name, error)));
        }
        Ok(failed)
    }

    pub fn finish(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.directory)
    }
}

/// The name may have been taken meanwhile, also by one that differs only in case.
fn rename_to_new(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS) if to.symlink_metadata().is_err() => fs::rename(from, to),
        Err(Errno::INVAL | Errno::NOSYS) => Err(io::ErrorKind::AlreadyExists.into()),
        renamed => Ok(renamed?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_link_is_made_to_another_file_that_has_taken_the_name() {
        let top = tempfile::tempdir().unwrap();
        let (first, second) = (top.path().join("first"), top.path().join("second"));
        let mut staging = Staging::new(top.path().join("staging")).unwrap();
        let draft = staging.draft(4);
        fs::write(&draft, "ours").unwrap();
        staging.plan(&first, Step::Rename { draft, to: first.clone() });
        staging.plan(&second, Step::Link { first: first.clone(), to: second.clone() });
        fs::write(&first, "another").unwrap();
        assert_eq!(staging.publish().unwrap().len(), 2);
        assert!(!second.exists());
    }
}
