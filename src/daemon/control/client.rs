//! A command's end of the control socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::process::Pid;
use serde::de::DeserializeOwned;

use super::{Request, lock_names, receive, send, trusted_peer};
use crate::daemon::failure::{Failure, Result};
use crate::system::Process;

const SHORT_WAIT: Duration = Duration::from_secs(5);

pub struct Client {
    stream: UnixStream,
    /// `None` if it is in a namespace that this process cannot see.
    daemon: Option<Pid>,
}

impl Client {
    pub fn connect(socket: &Path, owner: u32) -> io::Result<Self> {
        // This only waits for a daemon that is mounting. If the lock fails, the socket says why.
        drop(lock_names(socket));
        let stream = UnixStream::connect(socket)?;
        Ok(Self { daemon: Pid::from_raw(trusted_peer(&stream, owner)?), stream })
    }

    pub fn process(&self) -> Option<Process> {
        Process::open(self.daemon?).ok()
    }

    pub fn limit_wait(&self) -> io::Result<()> {
        self.stream.set_read_timeout(Some(SHORT_WAIT))
    }

    /// Fails with `WouldBlock` if the daemon is there and silent.
    pub fn ping(self) -> io::Result<()> {
        self.limit_wait()?;
        send(&self.stream, &Request::Activity)?;
        receive::<serde_json::Value>(&self.stream).map(drop)
    }

    pub fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        send(&self.stream, request).map_err(Failure::at("cannot reach the daemon"))?;
        self.answer()
    }

    /// Whether the daemon has answered, or gone, within a short wait.
    pub fn has_answer(&self) -> io::Result<bool> {
        self.limit_wait()?;
        let peeked = rustix::net::recv(&self.stream, &mut [0], rustix::net::RecvFlags::PEEK);
        self.stream.set_read_timeout(None)?;
        Ok(peeked.err() != Some(rustix::io::Errno::AGAIN))
    }

    /// After [`Request::WaitForClose`], this waits for the second answer.
    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        receive::<Result<T>>(&self.stream).map_err(Failure::at(
            "the daemon stopped before it answered; the next mount carries on",
        ))?
    }
}
