//! An upload through a queue. Its pieces wait in a short backlog, so the writer goes on meanwhile.
//!
//! One call takes pieces for as long as there are any. So a member that is the bottleneck for a
//! whole deadline misses it, however small each piece is.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::calls::Waiter;
use super::{Class, Queue};
use crate::member::{Member, Name, Result, Upload};
use crate::system::Notify;

/// The writer waits while this many pieces do.
const BACKLOG: usize = 4;

pub struct QueuedUpload {
    queue: Queue,
    class: Class,
    name: Name,
    waiter: Waiter,
    pipe: Arc<Mutex<Pipe>>,
}

#[derive(Default)]
struct Pipe {
    steps: VecDeque<Step>,
    /// Buffers that have been written, for the next pieces.
    spare: Vec<Vec<u8>>,
    stage: Stage,
}

enum Step {
    Write(Vec<u8>),
    Commit,
    Abandon,
}

enum Stage {
    /// No call is under way. There is no upload before the first piece.
    Idle(Option<Box<dyn Upload>>),
    /// A call is waiting to begin.
    Submitted(Option<Box<dyn Upload>>),
    /// A call has the upload.
    Draining,
    Ended(Result<()>),
}

impl Default for Stage {
    fn default() -> Self {
        Self::Idle(None)
    }
}

impl QueuedUpload {
    pub fn new(queue: &Queue, class: Class, name: Name) -> Self {
        let waiter = queue.0.calls.waiter(Arc::default());
        Self { queue: queue.clone(), class, name, waiter, pipe: Arc::default() }
    }

    /// A buffer for the next piece, of any length and contents.
    pub fn buffer(&self) -> Vec<u8> {
        self.pipe.lock().spare.pop().unwrap_or_default()
    }

    /// An error may be that of an earlier piece.
    pub fn send(&mut self, piece: Vec<u8>) -> Result<()> {
        self.waiter.until(|| (self.pipe.lock().steps.len() < BACKLOG).then_some(()))?;
        self.push(Step::Write(piece))
    }

    /// Lets several uploads be synced at the same time.
    pub fn begin_commit(&mut self) -> Result<()> {
        self.push(Step::Commit)
    }

    pub fn await_commit(self) -> Result<()> {
        self.waiter.until(|| self.outcome())?
    }

    fn outcome(&self) -> Option<Result<()>> {
        match &self.pipe.lock().stage {
            Stage::Ended(outcome) => Some(outcome.clone()),
            _ => None,
        }
    }

    fn push(&mut self, step: Step) -> Result<()> {
        self.waiter.failure().map_or(Ok(()), Err)?;
        let mut pipe = self.pipe.lock();
        match &mut pipe.stage {
            Stage::Ended(outcome) => return outcome.clone(),
            Stage::Submitted(_) | Stage::Draining => pipe.steps.push_back(step),
            Stage::Idle(upload) => {
                pipe.stage = Stage::Submitted(upload.take());
                pipe.steps.push_back(step);
                drop(pipe);
                let (pipe, member) = (self.pipe.clone(), self.queue.member().clone());
                let (name, room) = (self.name, self.waiter.notifier());
                self.waiter.submit(self.class, Box::new(move || drain(&pipe, member, name, &room)));
            }
        }
        Ok(())
    }
}

fn drain(pipe: &Mutex<Pipe>, member: Arc<dyn Member>, name: Name, room: &Notify) {
    let mut pipe = pipe.lock();
    let Stage::Submitted(upload) = &mut pipe.stage else { return };
    let mut upload = upload.take();
    pipe.stage = Stage::Draining;
    let outcome = loop {
        let Some(step) = pipe.steps.pop_front() else {
            pipe.stage = Stage::Idle(upload);
            return;
        };
        // One wake for several pieces.
        if pipe.steps.len() == BACKLOG / 2 {
            room.notify();
        }
        let mut open = || upload.take().map_or_else(|| member.create(name), Ok);
        match step {
            Step::Write(piece) => {
                let write = || open().and_then(|mut upload| upload.write(&piece).map(|()| upload));
                match MutexGuard::unlocked(&mut pipe, write) {
                    Ok(written) => upload = Some(written),
                    Err(error) => break Err(error),
                }
                pipe.spare.push(piece);
            }
            Step::Commit => break MutexGuard::unlocked(&mut pipe, || open()?.commit()),
            Step::Abandon => break Ok(()),
        }
    };
    MutexGuard::unlocked(&mut pipe, || drop((upload, member)));
    pipe.steps.clear();
    pipe.stage = Stage::Ended(outcome);
}

impl Upload for QueuedUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut piece = self.buffer();
        piece.clear();
        piece.extend_from_slice(bytes);
        self.send(piece)
    }

    fn commit(mut self: Box<Self>) -> Result<()> {
        self.begin_commit()?;
        self.await_commit()
    }
}

impl Drop for QueuedUpload {
    /// Removing a draft is a call to the member like any other.
    fn drop(&mut self) {
        let mut pipe = self.pipe.lock();
        pipe.steps = [Step::Abandon].into();
        match &mut pipe.stage {
            Stage::Ended(_) => {}
            Stage::Idle(upload) | Stage::Submitted(upload) => {
                let upload = upload.take();
                pipe.stage = Stage::Ended(Ok(()));
                drop(pipe);
                upload.into_iter().for_each(|upload| self.waiter.calls().dispose(upload));
            }
            Stage::Draining => {
                drop(pipe);
                if let Err(error) = self.waiter.until(|| self.outcome()) {
                    log::debug!("{} is left to end by itself: its member {error}", self.name);
                }
            }
        }
    }
}
