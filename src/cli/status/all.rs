//! `mendfs status` without a target: every mounted volume, each asked on a thread of its own.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::{ask, exit_code};
use crate::cli::{Exit, Failure, Result, print};
use crate::daemon::mounted::Mounted;
use crate::volume::Status;

/// A daemon that works answers within this time, whatever its members do.
const USUAL: Duration = Duration::from_secs(2);
/// One on a busy machine gets this long.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
struct Entry {
    mountpoint: String,
    #[serde(flatten)]
    answer: Answer,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Answer {
    Known(Box<Status>),
    Unknown { state: &'static str, error: String },
}

struct Survey {
    started: Instant,
    /// The mount points that have yet to answer, by their place in the list.
    pending: BTreeMap<usize, String>,
    answers: Receiver<(usize, Result<Status>)>,
}

pub fn run(json: bool) -> Result<Exit> {
    let mut survey = Survey::start(Mounted::all()?)?;
    let mut entries = Vec::new();
    if json {
        entries = survey.finish();
        print::result(json, &entries, |_| Vec::new())?;
    } else if survey.pending.is_empty() {
        print::lines(vec!["no mendfs volume is mounted".into()])?;
    } else {
        // Those that have answered are printed before the wait for one that hangs.
        show(survey.answered_within(USUAL).into_values(), &mut entries)?;
        show(survey.finish(), &mut entries)?;
    }
    let codes = entries.iter().map(|entry| match &entry.answer {
        Answer::Known(status) => exit_code(status),
        Answer::Unknown { .. } => Exit::Failed,
    });
    Ok(codes.max_by_key(|&exit| exit as u8).unwrap_or(Exit::Done))
}

fn show(entries: impl IntoIterator<Item = Entry>, shown: &mut Vec<Entry>) -> Result<()> {
    for entry in entries {
        let gap = if shown.is_empty() { "" } else { "\n" };
        let heading = vec![format!("{gap}==> {} <==", print::plain(&entry.mountpoint))];
        let body = match &entry.answer {
            Answer::Known(status) => print::status(status),
            Answer::Unknown { state, error } => vec![format!("{state}: {}", print::plain(error))],
        };
        print::lines([heading, body].concat())?;
        shown.push(entry);
    }
    Ok(())
}

impl Survey {
    /// The threads are never joined, since any step of asking may hang.
    fn start(mounts: Vec<Mounted>) -> Result<Self> {
        let ((sender, answers), mut pending) = (mpsc::channel(), BTreeMap::new());
        for (at, mounted) in mounts.into_iter().enumerate() {
            pending.insert(at, mounted.point().to_string_lossy().into_owned());
            let sender = sender.clone();
            thread::Builder::new()
                .spawn(move || drop(sender.send((at, ask(&mounted)))))
                .map_err(Failure::at("cannot start a thread"))?;
        }
        Ok(Self { started: Instant::now(), pending, answers })
    }

    fn answered_within(&mut self, limit: Duration) -> BTreeMap<usize, Entry> {
        let mut entries = BTreeMap::new();
        while let Ok((at, answer)) =
            self.answers.recv_timeout(limit.saturating_sub(self.started.elapsed()))
        {
            entries.extend(self.pending.remove(&at).map(|point| (at, Entry::new(point, answer))));
        }
        entries
    }

    /// All that have not been handed out yet, whether they answer or not.
    fn finish(mut self) -> Vec<Entry> {
        let mut entries = self.answered_within(PATIENCE);
        for (at, point) in self.pending {
            let silence = format!(
                "its daemon has not answered in {} s; if it stays so, run `mendfs unmount --force`",
                PATIENCE.as_secs()
            );
            entries.insert(at, Entry::new(point, Err(Failure::new(silence))));
        }
        entries.into_values().collect()
    }
}

impl Entry {
    fn new(mountpoint: String, status: Result<Status>) -> Self {
        let answer = match status {
            Ok(status) => Answer::Known(status.into()),
            Err(failure) => Answer::Unknown { state: "unknown", error: failure.message },
        };
        Self { mountpoint, answer }
    }
}
