//! Every bound on the protocol's messages, connections and waits. docs/cluster.md lists them.

use std::time::Duration;

/// The most bytes of an object in one message. Longer reads and writes are split.
pub const CHUNK: usize = 1 << 20;
/// How many chunks of one long read are on their way together.
pub const CHUNKS_AT_ONCE: usize = 4;
/// The most that a server reads ahead in one pass over its disk.
pub const RUN: u64 = 17 << 20;
/// A chunk or a message of a repair, with room for its checksums and other fields.
pub const MESSAGE: usize = CHUNK + (16 << 10);

/// How far a sender may run ahead of its receiver, in one call and on one connection.
pub const CALL_WINDOW: u32 = 2 << 20;
pub const CONNECTION_WINDOW: u32 = 16 << 20;
pub const FRAME: u32 = 512 << 10;

/// Connections that have shown the key.
pub const CONNECTIONS: usize = 64;
/// Connections that have yet to show it. A further one pushes out the oldest.
pub const HANDSHAKES: usize = 64;
/// Further calls wait, on one connection and in the whole server.
pub const CALLS_PER_CONNECTION: u32 = 64;
pub const CALLS: usize = 256;
pub const DISK_CALLS: usize = 64;
/// Further ones are refused: uploads on one connection, and rebuilds in the whole server.
pub const UPLOADS: usize = 32;
pub const REBUILDS: usize = 8;

/// How often a server shows that it is alive, and asks its client to.
pub const BEAT: Duration = Duration::from_millis(500);
/// How long a client waits for a connection, or for any sign of life on one.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// How long a server keeps the connection, and so the lease, of a silent client.
pub const LEASE: Duration = Duration::from_secs(10);
/// Another server is too slow to repair with if a call waits for [`PATIENCE`] while its disk is idle
/// and less than this moves. It is then left alone for a while, or it would be waited for again.
pub const LEAST_PROGRESS: u64 = 64 << 10;
pub const SHUN: Duration = Duration::from_secs(30);
