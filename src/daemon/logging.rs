//! Messages go to stderr, and from a daemon to the system log. `MENDFS_LOG` sets the level.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

use crate::system::text::plain;

static DETACHED: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

/// A process that runs for long also tells what goes well.
pub fn start(long_running: bool) {
    let default = if long_running { "off,mendfs=info" } else { "off,mendfs=warn" };
    let mut builder =
        env_logger::Builder::from_env(env_logger::Env::new().filter_or("MENDFS_LOG", default));
    let journal = stderr_is_journal();
    builder.format(move |out, record| {
        if journal {
            return writeln!(out, "<{}>{}", priority(record.level()), one_line(record));
        }
        let warning = if record.level() == Level::Warn { "warning: " } else { "" };
        let lines: Vec<_> = record.args().to_string().split('\n').map(plain).collect();
        writeln!(out, "mendfs: {warning}{}", lines.join("\n"))
    });
    let logger = builder.build();
    log::set_max_level(logger.filter());
    // It fails only in a program that has a logger of its own, which then gets the messages.
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
}

pub fn to_system_log() {
    // SAFETY: the name is a static string, as `openlog` requires.
    unsafe { libc::openlog(c"mendfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    DETACHED.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !DETACHED.load(Ordering::Relaxed) {
            return self.0.log(record);
        }
        if self.0.matches(record) {
            let line = CString::new(one_line(record)).unwrap_or_default();
            // SAFETY: the format takes one string, and `line` outlives the call.
            unsafe { libc::syslog(priority(record.level()), c"%s".as_ptr(), line.as_ptr()) };
        }
    }

    fn flush(&self) {}
}

/// systemd names the stream that it has connected to the journal, which reads a priority from each line.
fn stderr_is_journal() -> bool {
    let stream = rustix::fs::fstat(std::io::stderr());
    let stream = stream.map(|status| format!("{}:{}", status.st_dev, status.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

fn priority(level: Level) -> libc::c_int {
    match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    }
}

fn one_line(record: &Record<'_>) -> String {
    record.args().to_string().replace(char::is_control, " ")
}
