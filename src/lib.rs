//! mendfs: an erasure-coded filesystem that rebuilds lost members by cooperative repair.
//!
//! The library offers the command line as [`main`], and the paper's mathematics as [`theory`].
//! The layers are private. From the top down, each importing only from those below:
//!
//! | Layer | Job |
//! |---|---|
//! | `cli` | Parse, call, print; the control socket of a running mount |
//! | `fuse` | Translate FUSE calls |
//! | `volume` | A volume at work: background threads, jobs, status |
//! | `fs` | POSIX: inodes, directories, extents, attributes |
//! | `store` | Ordered metadata and a data log: commit, checkpoint, recovery |
//! | `repair` | Repair, scrub and moves |
//! | `pool` | Segments over members: placement, verified reads, health, roots, the journal |
//! | `server` | A member served over the network |
//! | `member` | One trait; directories, servers and buckets; the newcomers' exchange |
//! | `theory`, `code`, `system` | Mathematics, the erasure code, and this machine |

mod cli;
mod code;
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

pub use cli::main;
