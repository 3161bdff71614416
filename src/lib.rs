//! mendfs: an erasure-coded filesystem that rebuilds lost members by cooperative repair.

mod code;
mod member;
mod system;
