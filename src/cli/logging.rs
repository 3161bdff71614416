//! Messages go to stderr, and from a daemon to the system log. `MENDFS_LOG` sets the level.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

static DETACHED: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

/// A process that runs for long also tells what goes well.
pub fn start(long_running: bool) {
    let default = if long_running { "off,mendfs=info" } else { "off,mendfs=warn" };
    let mut builder =
        env_logger::Builder::from_env(env_logger::Env::new().filter_or("MENDFS_LOG", default));
    builder.format(|out, record| match record.level() {
        Level::Warn => writeln!(out, "mendfs: warning: {}", record.args()),
        _ => writeln!(out, "mendfs: {}", record.args()),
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
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        if self.0.matches(record) {
            let line = CString::new(record.args().to_string().replace(char::is_control, " "))
                .unwrap_or_default();
            // SAFETY: the format takes one string, and `line` outlives the call.
            unsafe { libc::syslog(priority, c"%s".as_ptr(), line.as_ptr()) };
        }
    }

    fn flush(&self) {}
}
