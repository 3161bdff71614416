//! A newcomer's downloads: one thread for each helper, running a few windows ahead of the
//! newcomer, so that links and disks stay busy while it decodes, exchanges and stores.

use std::ops::Range;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::Scope;

use super::Failure;
use crate::code::ShardIndex;
use crate::member::Result;

/// Answers that wait for the newcomer, beside the one that each thread is fetching.
const READ_AHEAD: usize = 2;

/// Dropping it stops the threads, each after the request that it is in.
pub struct Downloads<T>(Vec<(ShardIndex, Receiver<Result<T>>)>);

impl<T: Send> Downloads<T> {
    /// Calls `fetch` for each of the `windows` in turn, for all `helpers` at once.
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        helpers: &[ShardIndex],
        windows: impl Iterator<Item = Range<u64>> + Clone + Send + 'scope,
        fetch: impl Fn(ShardIndex, Range<u64>) -> Result<T> + Clone + Send + 'scope,
    ) -> Self
    where
        T: 'scope,
    {
        let start = |&helper: &ShardIndex| {
            let (sender, receiver) = sync_channel(READ_AHEAD);
            let (windows, fetch) = (windows.clone(), fetch.clone());
            scope.spawn(move || {
                for rows in windows {
                    let answer = fetch(helper, rows);
                    let failed = answer.is_err();
                    if sender.send(answer).is_err() || failed {
                        break;
                    }
                }
            });
            (helper, receiver)
        };
        Self(helpers.iter().map(start).collect())
    }

    /// Every helper's answer for the next window.
    pub fn next(&self) -> std::result::Result<Vec<T>, Failure> {
        let answer = |(helper, answers): &(ShardIndex, Receiver<Result<T>>)| {
            let answer =
                answers.recv().expect("there is an answer for each window up to a failure");
            answer.map_err(|error| Failure::Helper(*helper, error))
        };
        self.0.iter().map(answer).collect()
    }
}
