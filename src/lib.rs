//! mendfs: an erasure-coded filesystem that rebuilds lost members by cooperative repair.

mod cli;
mod code;
mod member;
mod server;
mod system;
pub mod theory;
