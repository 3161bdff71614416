//! From the members that a person names to an open volume.

pub mod list;
mod nesting;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::secret::PassphraseFile;
use super::values::word;
use super::{Failure, Result};
use crate::daemon::mounted::Mounted;
use crate::member::queue::{DEADLINE, Dispatcher, Queue};
use crate::member::remote::{Key, Remote};
use crate::member::{self, Access, Address, Bucket, Directory, Member};
use crate::pool::{self, Ask, Evidence, Keyring, Opened, Pool, Settings};
use crate::system::clock::SystemClock;
use crate::system::host_name;
pub use nesting::leads_into;

/// How long to wait for a mount that is still closing, or whose lease has yet to run out.
const PATIENCE: Duration = Duration::from_secs(30);

/// A mount that is closing lets go of all its members within this time, but for those that hang.
const CLOSING: Duration = Duration::from_secs(5);

// It has no `Debug`, and the help hides the variable, because either may hold the key by mistake.
#[derive(Clone, Default, clap::Args)]
pub struct KeyFile {
    /// The key from `mendfs keygen`, for members that are shard servers
    #[arg(long, value_name = "FILE", env = "MENDFS_KEY_FILE", hide_env_values = true)]
    key_file: Option<PathBuf>,
}

impl KeyFile {
    pub fn path(&self) -> Option<PathBuf> {
        // The first variable of a file with a byte-order mark has that in its name.
        let marked = || std::env::var_os("\u{feff}MENDFS_KEY_FILE");
        let typed = self.key_file.clone().map(OsString::from).or_else(marked)?;
        Some(word::as_meant(&typed, word::exists).into())
    }
}

/// What it may take to open a volume.
#[derive(Clone, clap::Args)]
pub struct Keys {
    #[command(flatten)]
    key: KeyFile,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
}

/// Makes members from addresses. A mount that began without a key can be given one later.
#[derive(Clone)]
pub struct Connector {
    key: Arc<OnceLock<Key>>,
    ask: Ask,
    pub deadline: Duration,
}

/// What trying to open a volume leads to.
pub enum Found {
    Free(Box<Opened>),
    /// It is mounted on this machine.
    Mounted(Mounted),
}

impl Connector {
    pub fn new(keys: &Keys) -> Result<Self> {
        let connector =
            Self { key: Arc::default(), ask: keys.passphrase.ask(), deadline: DEADLINE };
        connector.offer_key(keys.key.path().as_deref()).map(|()| connector)
    }

    pub fn offer_key(&self, file: Option<&Path>) -> Result<()> {
        if let Some(file) = file.filter(|_| self.key.get().is_none()) {
            let key = Key::load(file)?;
            self.key.get_or_init(|| key);
        }
        Ok(())
    }

    fn connect(&self, address: &Address) -> member::Result<Arc<dyn Member>> {
        Ok(match address {
            Address::Directory(path) => Arc::new(Directory::new(Path::new(path))),
            Address::Server { .. } => {
                Arc::new(Remote::new(address, self.key.get().ok_or_else(Key::missing)?.clone())?)
            }
            Address::Bucket { bucket, prefix } => Arc::new(Bucket::new(bucket, prefix)?),
        })
    }

    /// `doing` completes the message that another mount gets. It fails if a named member lacks its keys.
    pub fn settings(&self, named: &[Address], access: Access, doing: &str) -> Result<Settings> {
        for address in named {
            self.connect(address).map_err(Failure::at(address))?;
            if access == Access::Write {
                Bucket::check_writable(address).map_err(Failure::at(address))?;
            }
        }
        let connector = self.clone();
        let dispatcher = Dispatcher::new(Arc::new(SystemClock::default()), self.deadline);
        Ok(Settings {
            dispatcher: dispatcher.clone(),
            connect: Arc::new(move |address| {
                Ok(Queue::new(connector.connect(address)?, dispatcher.clone()))
            }),
            keyring: Keyring::new(self.ask.clone()).into(),
            seed: crate::system::random_seed().map_err(Failure::at("no source of randomness"))?,
            holder: format!("{doing} on {} (process {})", host_name(), std::process::id()),
            access,
            accept_rollback: false,
            pass_locked: false,
            evidence: Evidence::Checksums,
            parallel: true,
            notes: state_directory(),
        })
    }
}

fn state_directory() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let usual = || match rustix::process::geteuid().is_root() {
        true => Some("/var/lib".into()),
        false => Some(absolute("HOME")?.join(".local/state")),
    };
    Some(absolute("XDG_STATE_HOME").or_else(usual)?.join("mendfs"))
}

fn parse_one(name: &OsString) -> Result<Address> {
    Address::parse(name).map_err(Failure::usage)
}

/// Each word is a member, or a list of them.
pub fn parse_list(words: &[OsString], is_name: list::IsName) -> Result<Vec<(OsString, Address)>> {
    let mut members = Vec::new();
    for name in list::split(words, is_name) {
        let address = parse_one(&name)?;
        let comma = name.as_bytes().iter().rposition(|&byte| byte == b',');
        let with_comma = comma.map(|at| &name.as_bytes()[..word::end_of_name(name.as_bytes(), at)]);
        if address.directory().is_some()
            && with_comma.is_some_and(|start| !is_name(OsStr::from_bytes(start)))
        {
            log::warn!("{name:?} is taken for one directory; put spaces between members");
        }
        members.push((name, address));
    }
    if members.is_empty() {
        return Err(Failure::usage("name at least one member"));
    }
    Ok(members)
}

pub fn parse(words: &[OsString]) -> Result<Vec<Address>> {
    distinct(parse_list(words, &word::exists)?)
}

pub fn distinct(members: Vec<(OsString, Address)>) -> Result<Vec<Address>> {
    let (names, addresses): (Vec<_>, Vec<_>) = members.into_iter().unzip();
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

/// A member under the mount point would make the daemon wait for itself.
pub fn check_outside(point: &Path, member: &Address) -> Result<()> {
    let Some(directory) = member.directory() else { return Ok(()) };
    if leads_into(directory, point)? || leads_into(point, directory)? {
        return Err(Failure::usage(format!(
            "the mount point {} and the member {member} must not lie inside one another, under any name",
            point.display()
        )));
    }
    Ok(())
}

pub fn find(settings: &Settings, named: &[Address]) -> pool::Result<Found> {
    let (started, mut told, mut pass_after) = (Instant::now(), false, CLOSING);
    loop {
        let settings =
            Settings { pass_locked: started.elapsed() >= pass_after, ..settings.clone() };
        match Pool::open(settings, named) {
            Err(pool::Error::Member { address, error: member::Error::Busy(holder) })
                if started.elapsed() < PATIENCE =>
            {
                if let Some(mounted) = Mounted::using(&address) {
                    return Ok(Found::Mounted(mounted));
                }
                if address.directory().is_none() {
                    // A dead mount's lease ends by itself, but not on all members at once.
                    pass_after = PATIENCE - CLOSING;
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
            opened => return opened.map(|opened| Found::Free(opened.into())),
        }
    }
}

impl Found {
    pub fn free(self) -> Result<Opened> {
        match self {
            Self::Free(opened) => Ok(*opened),
            Self::Mounted(mounted) => Err(Failure::new(format!(
                "the volume is already mounted at {}",
                mounted.point().display()
            ))),
        }
    }
}
