//! A running mount: its control socket, signals, events, metrics and status page, and the way
//! that commands find it.

pub mod control;
pub mod failure;
pub mod fork;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod hook;
mod http;
pub mod logging;
pub mod metrics;
pub mod mounted;
mod page;
pub mod passphrase_file;
pub mod session;
