//! Goes into the background, with the command waiting until the daemon is ready or has failed.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions};
use rustix::stdio;
use sd_notify::NotifyState;

use super::failure::Exit;
use super::logging;

pub enum Side {
    Command(Exit),
    Daemon(Ready),
}

/// Who waits to hear that the filesystem answers.
pub enum Ready {
    /// A service manager, if there is one.
    Foreground,
    /// The command that has forked.
    Background(PipeWriter),
}

/// Must come before any thread is started. Until it is ready, the daemon writes to the command's stderr.
pub fn fork() -> io::Result<Side> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child may do anything.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(io::Error::last_os_error());
    }
    let Some(child) = Pid::from_raw(child) else {
        return Ok(Side::Daemon(Ready::Background(writer)));
    };
    drop(writer);
    if reader.read(&mut [0])? == 1 {
        return Ok(Side::Command(Exit::Done));
    }
    let status = rustix::process::waitpid(Some(child), WaitOptions::empty())?
        .and_then(|(_, status)| status.exit_status());
    let known =
        [Exit::Usage, Exit::Unreadable].into_iter().find(|&exit| status == Some(exit as i32));
    Ok(Side::Command(known.unwrap_or(Exit::Failed)))
}

impl Ready {
    /// A daemon lets go of the terminal and the working directory, and then of the command.
    pub fn signal(self) -> io::Result<()> {
        let Self::Background(mut command) = self else {
            return sd_notify::notify(&[NotifyState::Ready]);
        };
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        logging::to_system_log();
        stdio::dup2_stdin(&null)?;
        stdio::dup2_stdout(&null)?;
        stdio::dup2_stderr(&null)?;
        command.write_all(&[1])
    }
}

/// A panic in one of FUSE's threads would otherwise go unnoticed, with its call never answered.
pub fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}\n{}", std::backtrace::Backtrace::capture());
        std::process::abort();
    }));
}
