//! Tells of a volume's events: in the log, and to the command of `--on-event`.
//!
//! The shell sees only the user's own words. Everything about the event is in the environment.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use super::failure::{Failure, Result};
use crate::system::text::{count, plain, size};
use crate::system::{Notify, Spawner};
use crate::volume::{Event, Happening, Volume};

/// A command gets this long before the next one starts. Quick ones so run in order, and a hung
/// one holds up nothing.
const HEAD_START: Duration = Duration::from_secs(2);

/// Then a command is killed. With the head start, this bounds how many run at once.
const TIME_LIMIT: Duration = Duration::from_secs(60);

const POLL: Duration = Duration::from_millis(200);

/// The kernel refuses a variable that is much longer.
const MAX_LIST: usize = 64 << 10;

/// Dropping it starts the commands for the last events, and waits for none.
pub struct Hook {
    stop: Arc<Notify>,
    thread: Option<JoinHandle<()>>,
}

struct Teller {
    command: Option<(OsString, Spawner)>,
    /// Where `mendfs mount` was run. The daemon itself moves away.
    directory: PathBuf,
    point: PathBuf,
    volume: String,
}

struct Run {
    child: Child,
    started: Instant,
}

impl Hook {
    pub fn start(
        command: Option<(OsString, Spawner)>,
        volume: &Volume,
        point: &Path,
    ) -> Result<Self> {
        let teller = Teller {
            command,
            directory: std::env::current_dir().unwrap_or_default(),
            point: point.into(),
            volume: volume.pool().volume().to_string(),
        };
        let (events, stop) = (volume.subscribe(), Arc::<Notify>::default());
        let stopped = stop.clone();
        let thread = thread::Builder::new()
            .name("events".into())
            .spawn(move || teller.follow(&events, &stopped))
            .map_err(Failure::at("cannot watch for events"))?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        self.stop.close();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            log::error!("the thread that tells of events has panicked");
        }
    }
}

impl Teller {
    fn follow(&self, events: &Receiver<Event>, stop: &Notify) {
        let mut running: Vec<Run> = Vec::new();
        while stop.wait(POLL) {
            running.retain_mut(Run::goes_on);
            while running.last().is_none_or(|last| last.started.elapsed() >= HEAD_START)
                && let Ok(event) = events.try_recv()
            {
                running.extend(self.tell(&event));
            }
        }
        running.extend(events.try_iter().filter_map(|event| self.tell(&event)));
    }

    fn tell(&self, event: &Event) -> Option<Run> {
        let (name, level, message) = describe(event);
        log::log!(level, "{}: {message}", self.point.display());
        let (damaged, unrecoverable) = match &event.what {
            Happening::Damage(scrub) => (scrub.damaged_shards, &scrub.unrecoverable[..]),
            _ => (0, &[][..]),
        };
        let directory = if self.directory.is_dir() { &self.directory } else { Path::new("/") };
        let ((script, spawner), mut command) = (self.command.as_ref()?, Command::new("/bin/sh"));
        command
            .arg("-c")
            .arg(script)
            .current_dir(directory)
            .process_group(0)
            .stdin(Stdio::null())
            .env_remove("NOTIFY_SOCKET")
            .env("MENDFS_EVENT", name)
            .env("MENDFS_MESSAGE", message)
            .env("MENDFS_MOUNTPOINT", &self.point)
            .env("MENDFS_VOLUME", &self.volume)
            .env("MENDFS_CAN_LOSE", event.can_lose.to_string())
            .env("MENDFS_MEMBERS", list(&event.members))
            .env("MENDFS_DAMAGED_SHARDS", damaged.to_string())
            .env("MENDFS_UNRECOVERABLE", list(unrecoverable));
        let child = spawner
            .spawn(command)
            .inspect_err(|error| log::error!("cannot run --on-event: {error}"));
        Some(Run { child: child.ok()?, started: Instant::now() })
    }
}

impl Run {
    fn goes_on(&mut self) -> bool {
        self.check().unwrap_or_else(|error| {
            log::error!("cannot look after the command of --on-event: {error}");
            false
        })
    }

    fn check(&mut self) -> io::Result<bool> {
        if let Some(status) = self.child.try_wait()? {
            if !status.success() {
                log::error!("the command of --on-event has failed ({status})");
            }
            return Ok(false);
        }
        if self.started.elapsed() >= TIME_LIMIT {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL)?;
        }
        Ok(true)
    }
}

fn describe(event: &Event) -> (&'static str, log::Level, String) {
    let margin = format!("{} may be lost", count(event.can_lose as u64, "more member"));
    match &event.what {
        Happening::Healthy => {
            ("healthy", log::Level::Info, format!("the volume is healthy; {margin}"))
        }
        Happening::Degraded => {
            ("degraded", log::Level::Warn, format!("the volume is degraded; {margin}"))
        }
        Happening::CannotWrite(stall) => {
            let why = stall.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
            ("degraded", log::Level::Error, format!("the volume is degraded, and {}", plain(&why)))
        }
        Happening::LowSpace { free_bytes } => (
            "low-space",
            log::Level::Warn,
            format!("the volume has only {} free", size(*free_bytes)),
        ),
        Happening::Unavailable => {
            ("unavailable", log::Level::Error, "some data cannot be read".into())
        }
        Happening::Damage(scrub) => {
            let message = format!(
                "a scrub has found {} and rewritten {}; {} cannot be recovered",
                count(scrub.damaged_shards, "bad shard"),
                scrub.repaired_shards,
                count(scrub.unrecoverable.len() as u64, "file")
            );
            ("damage", log::Level::Error, message)
        }
    }
}

/// One name on each line, for as many as fit.
fn list(names: &[String]) -> String {
    let mut length = 0;
    let lines = names.iter().map(|name| plain(name)).take_while(|line| {
        length += line.len() + 1;
        length <= MAX_LIST
    });
    lines.collect::<Vec<_>>().join("\n")
}
