//! Starts commands from a thread that has none of the daemon's files.
//!
//! A child gets a copy of every open file and closes it at once. On a member that hangs, that close
//! would hang too, and with it the very command that is to tell of the hang.

use std::fs::File;
use std::io;
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use rustix::stdio;
use rustix::thread::{UnshareFlags, unshare_unsafe};

pub struct Spawner {
    commands: Sender<Command>,
    children: Receiver<io::Result<Child>>,
}

impl Spawner {
    /// Must come before any member is opened. With `quiet`, the commands' output is dropped.
    pub fn start(quiet: bool) -> io::Result<Self> {
        let ((commands, asked), (started, children)) = (channel::<Command>(), channel());
        let (ready, is_ready) = channel();
        thread::Builder::new().name("spawner".into()).spawn(move || {
            if ready.send(leave_files(quiet)).is_ok() {
                asked.into_iter().try_for_each(|mut command| started.send(command.spawn())).ok();
            }
        })?;
        if let Err(error) = is_ready.recv().map_err(io::Error::other)? {
            log::debug!("commands start with copies of the daemon's files: {error}");
        }
        Ok(Self { commands, children })
    }

    /// The command must have no pipe or file of its own.
    pub fn spawn(&self, command: Command) -> io::Result<Child> {
        self.commands.send(command).map_err(|_| io::ErrorKind::BrokenPipe)?;
        self.children.recv().map_err(io::Error::other)?
    }
}

fn leave_files(quiet: bool) -> io::Result<()> {
    // SAFETY: no descriptor passes between this thread and another, in either direction.
    unsafe { unshare_unsafe(UnshareFlags::FILES) }?;
    // The originals are let go of in time, and these copies would keep a terminal or a pipe open.
    let null = File::options().read(true).write(true).open("/dev/null")?;
    stdio::dup2_stdin(&null)?;
    if quiet {
        stdio::dup2_stdout(&null)?;
        stdio::dup2_stderr(&null)?;
    }
    Ok(())
}
