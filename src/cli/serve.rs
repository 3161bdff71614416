//! `mendfs serve` and `mendfs keygen`: a shard server, and the key that it needs.

use std::io::{self, Write};
use std::path::PathBuf;

use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::member::remote::Key;
use crate::member::{Error, Result};
use crate::server::Server;
use crate::system::Limits;

/// Offer a directory to mounts on other machines, as the member mend://HOST:PORT
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  mendfs serve --listen 0.0.0.0:7400 --key-file /etc/mendfs/key /srv/disk1/shards
  mendfs serve --listen 127.0.0.1:0 --key-file key d1     # takes any free port

It prints its address once it is ready, and runs until SIGTERM or SIGINT.")]
pub struct Serve {
    /// Where to listen, as HOST:PORT
    #[arg(long, value_name = "ADDRESS")]
    listen: String,
    /// The key from `mendfs keygen` that all servers and mounts of the volume share
    #[arg(long, value_name = "FILE", env = "MENDFS_KEY_FILE")]
    key_file: PathBuf,
    /// Where the shards go; if it is missing, it is made when it joins a volume
    directory: PathBuf,
}

impl Serve {
    pub fn run(self) -> Result<()> {
        Limits::raise();
        let key = Key::load(&self.key_file)?;
        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let listen = self.listen.trim().to_ascii_lowercase();
        let listen = listen.trim_start_matches("mend://").trim_end_matches('/');
        let server = Server::start(listen, key, &self.directory)?;
        let ready = writeln!(io::stdout(), "mend://{}", server.address());
        ready
            .and_then(|()| sd_notify::notify(&[NotifyState::Ready]))
            .map_err(|error| Error::Io(format!("cannot say that the server is ready: {error}")))?;
        signals.forever().next();
        Ok(())
    }
}

/// Write the key that a volume's shard servers and mounts share
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  mendfs keygen mendfs.key && scp -p mendfs.key nas1:/etc/mendfs/key

Whoever has the key can read and change every shard. An existing file is never overwritten.")]
pub struct Keygen {
    /// The new file, which only you can read
    file: PathBuf,
}

impl Keygen {
    pub fn run(self) -> Result<()> {
        Key::generate(&self.file)
    }
}
