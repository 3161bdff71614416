//! A running mount: its control socket, signals, events and metrics, and the way that commands
//! find it.

pub mod control;
pub mod failure;
pub mod fork;
pub mod hook;
mod http;
pub mod logging;
pub mod metrics;
pub mod mounted;
pub mod session;
