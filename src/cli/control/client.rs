//! A command's end of the control socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::{Request, receive, send, trusted_peer};
use crate::cli::failure::{Failure, Result};

const SHORT_WAIT: Duration = Duration::from_secs(5);

pub struct Client {
    stream: UnixStream,
    daemon: i32,
}

impl Client {
    pub fn connect(socket: &Path, owner: u32) -> io::Result<Self> {
        let stream = UnixStream::connect(socket)?;
        Ok(Self { daemon: trusted_peer(&stream, owner)?, stream })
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

    /// After [`Request::Farewell`]: waits until the daemon has closed the volume and gone.
    pub fn see_off(mut self) -> Result<()> {
        let closed = self.answer();
        let (started, stat) = (Instant::now(), format!("/proc/{}/stat", self.daemon));
        let is_running = |stat: String| {
            stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
        };
        while started.elapsed() < SHORT_WAIT && std::fs::read_to_string(&stat).is_ok_and(is_running)
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        closed
    }

    fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        receive::<Result<T>>(&self.stream).map_err(Failure::at(
            "the daemon stopped before it answered; the next mount carries on",
        ))?
    }
}
