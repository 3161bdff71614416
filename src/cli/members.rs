//! From the members that a person names to an open volume.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::mounted::Mounted;
use super::{Failure, Result};
use crate::member::remote::{Key, Remote};
use crate::member::{self, Access, Address, Bucket, Directory, Member};
use crate::pool::{self, Opened, Pool, Settings};
use crate::system::clock::SystemClock;
use crate::system::host_name;

/// How long to wait for a mount that is still closing, or whose lease has yet to run out.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default, clap::Args)]
pub struct KeyFile {
    /// The key from `mendfs keygen`, for members that are shard servers
    #[arg(long, value_name = "FILE", env = "MENDFS_KEY_FILE")]
    pub key_file: Option<PathBuf>,
}

/// Makes members from addresses. A mount that began without a key can be given one later.
#[derive(Clone, Default)]
pub struct Connector(Arc<OnceLock<Key>>);

/// What trying to open a volume leads to.
pub enum Found {
    Free(Opened),
    /// It is mounted on this machine.
    Mounted(Mounted),
}

impl Connector {
    pub fn new(key_file: &KeyFile) -> Result<Self> {
        let connector = Self::default();
        connector.offer_key(key_file.key_file.as_deref()).map(|()| connector)
    }

    pub fn offer_key(&self, file: Option<&Path>) -> Result<()> {
        if let Some(file) = file.filter(|_| self.0.get().is_none()) {
            let key = Key::load(file)?;
            self.0.get_or_init(|| key);
        }
        Ok(())
    }

    fn connect(&self, address: &Address) -> member::Result<Arc<dyn Member>> {
        Ok(match address {
            Address::Directory(path) => Arc::new(Directory::new(Path::new(path))),
            Address::Server { .. } => {
                Arc::new(Remote::new(address, self.0.get().ok_or_else(Key::missing)?.clone())?)
            }
            Address::Bucket { bucket, prefix } => Arc::new(Bucket::new(bucket, prefix)?),
        })
    }

    /// `doing` completes the message that another mount gets. It fails if a named member lacks its keys.
    pub fn settings(&self, named: &[Address], access: Access, doing: &str) -> Result<Settings> {
        for address in named {
            self.connect(address).map_err(Failure::at(address))?;
        }
        let connector = self.clone();
        Ok(Settings {
            connect: Arc::new(move |address| connector.connect(address)),
            clock: Arc::new(SystemClock::default()),
            seed: crate::system::random_seed().map_err(Failure::at("no source of randomness"))?,
            holder: format!("{doing} on {} (process {})", host_name(), std::process::id()),
            access,
            accept_rollback: false,
            parallel: true,
            segment_bytes: None,
        })
    }
}

pub fn parse_one(name: &OsString) -> Result<Address> {
    Address::parse(name).map_err(Failure::usage)
}

pub fn parse(names: &[OsString]) -> Result<Vec<Address>> {
    let addresses = names.iter().map(parse_one).collect::<Result<Vec<_>>>()?;
    for (at, address) in addresses.iter().enumerate() {
        if let Some(first) = addresses[..at].iter().position(|other| other == address) {
            return Err(Failure::new(format!(
                "{:?} and {:?} are the same place, {address}; name each member once",
                names[first], names[at]
            )));
        }
    }
    Ok(addresses)
}

pub fn find(settings: &Settings, named: &[Address]) -> pool::Result<Found> {
    let (started, mut told) = (Instant::now(), false);
    loop {
        match Pool::open(settings.clone(), named) {
            Err(pool::Error::Member { address, error: member::Error::Busy(holder) })
                if started.elapsed() < PATIENCE =>
            {
                if let Some(mounted) = Mounted::using(&address) {
                    return Ok(Found::Mounted(mounted));
                }
                if started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut told, true)
                {
                    log::warn!(
                        "{address} is in use by {holder}; waiting up to {} s for it",
                        PATIENCE.as_secs()
                    );
                }
                std::thread::sleep(
                    (started.elapsed() / 4)
                        .clamp(Duration::from_millis(10), Duration::from_secs(1)),
                );
            }
            opened => return opened.map(Found::Free),
        }
    }
}

impl Found {
    pub fn free(self) -> Result<Opened> {
        match self {
            Self::Free(opened) => Ok(opened),
            Self::Mounted(mounted) => Err(Failure::new(format!(
                "the volume is already mounted at {}",
                mounted.point().display()
            ))),
        }
    }
}
