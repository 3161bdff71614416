//! What the user sees: progress, and each file that is renamed or left, as it happens.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::io::{self, ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::node::View;
use super::sources::Name;
use super::tree::{Excluded, Tree};
use crate::cli::print::{self, count, size};

/// How often progress goes to a log, where there is no terminal.
const INTERVAL: Duration = Duration::from_secs(10);

/// The sources are walked several times. This many troubles are remembered, and told only once.
const REMEMBERED: usize = 1 << 16;

pub struct Report {
    sources: Vec<PathBuf>,
    volume: PathBuf,
    bar: ProgressBar,
    /// `None` on a terminal.
    last_line: Cell<Option<Instant>>,
    failed: RefCell<HashSet<PathBuf>>,
    dropped: RefCell<HashSet<Vec<u8>>>,
    tally: RefCell<Tally>,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    /// The volume had their like.
    pub present: u64,
    pub renamed: u64,
    pub failed: u64,
}

impl Report {
    pub fn new(sources: &[Tree], volume: &Tree) -> Self {
        Self {
            sources: sources.iter().map(|tree| tree.path.clone()).collect(),
            volume: volume.path.clone(),
            bar: ProgressBar::no_length().with_style(style("{msg}")),
            last_line: (!io::stderr().is_terminal()).then(Instant::now).into(),
            failed: RefCell::default(),
            dropped: RefCell::default(),
            tally: RefCell::default(),
        }
    }

    pub fn found(&self, files: u64) {
        if files.is_multiple_of(1024) {
            let text = format!("looking at the sources: {}", count(files, "file"));
            self.bar.set_message(text.clone());
            self.log(|| text);
        }
    }

    pub fn begin(&self, bytes: u64) {
        let template = "importing {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";
        self.bar.set_style(style(template));
        self.bar.set_length(bytes);
        self.bar.reset();
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
        self.log(|| {
            let (done, all) = (self.bar.position(), self.bar.length().unwrap_or(0));
            let percent = done as f64 * 100.0 / all.max(done).max(1) as f64;
            let files = count(self.tally.borrow().files, "file");
            format!("importing: {percent:.0}% of {}, with {files} done", size(all))
        });
    }

    pub fn done(&self, names: u64, bytes: u64, is_new: bool) {
        let mut tally = self.tally.borrow_mut();
        tally.files += names;
        tally.bytes = tally.bytes.saturating_add(bytes);
        tally.present += if is_new { 0 } else { names };
    }

    /// `name` is now at `path` in the volume.
    pub fn named(&self, name: &Name, path: &Path) -> io::Result<()> {
        if name.path().file_name() == path.file_name() {
            return Ok(());
        }
        self.tally.borrow_mut().renamed += 1;
        self.say(format!("renamed: {} is {}", self.show(name), show(&self.volume.join(path))))
    }

    pub fn excluded(&self, name: &Name, why: Excluded) {
        let what = match why {
            Excluded::Member => "a member of a volume",
            Excluded::Volume => "the volume itself",
            Excluded::Passphrase => "the volume's passphrase, and must stay outside it",
            Excluded::Source => "a source of its own",
            Excluded::Filesystem => "another filesystem; name it as a source to import it",
        };
        self.bar.suspend(|| log::warn!("leaving out {}, which is {what}", self.show(name)));
    }

    pub fn dropped(&self, attribute: &[u8]) {
        let mut dropped = self.dropped.borrow_mut();
        if dropped.len() < REMEMBERED && dropped.insert(attribute.into()) {
            let name = attribute.escape_ascii();
            self.bar.suspend(|| log::warn!("the volume cannot hold the attribute {name}"));
        }
    }

    /// Tells of an error that concerns one file, and passes on one that would meet every other.
    pub fn attempt<T>(&self, name: &Name, result: io::Result<T>) -> io::Result<Option<T>> {
        use ErrorKind::{ConnectionAborted, NotConnected, ReadOnlyFilesystem, StorageFull};
        let error = match result {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        let (kind, message) = (error.kind(), format!("{}: {error}", self.show(name)));
        if matches!(kind, ConnectionAborted | NotConnected | ReadOnlyFilesystem | StorageFull)
            || error.get_ref().is_some_and(|cause| cause.is::<View>())
        {
            return Err(io::Error::new(kind, message));
        }
        let (mut failed, path) = (self.failed.borrow_mut(), self.path(name));
        if !failed.contains(&path) {
            self.tally.borrow_mut().failed += 1;
            self.bar.suspend(|| log::error!("{message}"));
            if failed.len() < REMEMBERED {
                failed.insert(path);
            }
        }
        Ok(None)
    }

    pub fn say(&self, line: String) -> io::Result<()> {
        self.bar.suspend(|| print::lines(vec![line])).map_err(|it| io::Error::other(it.message))
    }

    pub fn finish(&self) -> Tally {
        self.bar.finish_and_clear();
        self.tally()
    }

    pub fn tally(&self) -> Tally {
        *self.tally.borrow()
    }

    fn log(&self, line: impl FnOnce() -> String) {
        if self.last_line.get().is_some_and(|last| last.elapsed() >= INTERVAL) {
            self.last_line.set(Some(Instant::now()));
            // A log that is full is no reason to give up the file at hand.
            if let Err(error) = self.say(line()) {
                log::warn!("{error}");
            }
        }
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.sources[name.source].join(name.path())
    }

    fn show(&self, name: &Name) -> String {
        show(&self.path(name))
    }
}

fn show(path: &Path) -> String {
    print::plain(&path.to_string_lossy())
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
