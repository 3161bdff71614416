//! mendfs: an erasure-coded filesystem that rebuilds lost members by cooperative repair.
//!
//! The library offers the command line as [`main`], and the paper's mathematics as [`theory`].
//! The layers are private. From the top down, each importing only from those below:
//!
//! | Layer | Job |
//! |---|---|
//! | `cli` | Parse, call, print |
//! | `daemon` | A running mount: control socket, signals, events, metrics |
//! | `fuse` | Translate FUSE calls |
//! | `volume` | A volume at work: one scheduler for the background jobs; status |
//! | `fs` | POSIX: inodes, directories, extents, attributes |
//! | `store` | Ordered metadata and a data log: commit, checkpoint, recovery |
//! | `repair` | Repair, scrub and moves |
//! | `pool` | Segments over members: placement, verified reads, health, roots, the journal |
//! | `server` | A member served over the network |
//! | `exchange` | The paper: what helpers and newcomers do |
//! | `member` | One trait; directories, servers and buckets; a queue in front of each |
//! | `theory`, `code`, `system` | Mathematics, the erasure code, and this machine |

mod cli;
mod code;
mod daemon;
mod exchange;
mod fs;
mod fuse;
mod member;
mod pool;
mod repair;
mod server;
#[cfg(test)]
mod simulation;
mod store;
mod system;
pub mod theory;
mod volume;

#[cfg(fuzzing)]
pub use cli::fuzz;
pub use cli::main;
