//! `mendfs snapshot`.

use std::path::PathBuf;

use super::target::{Target, Unmounted};
use super::{Failure, Result, print};
use crate::daemon::control::Request;
use crate::fs::Filesystem;
use crate::volume::SnapshotStatus;

#[derive(clap::Subcommand)]
pub enum Snapshot {
    /// Take a snapshot, and print its name
    Create {
        mountpoint: PathBuf,
        /// [default: the time, in UTC]
        #[arg(value_parser = name)]
        name: Option<String>,
    },
    /// List the snapshots, the oldest first, with what deleting each would free
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        mountpoint: PathBuf,
    },
    /// Delete snapshots
    Delete {
        mountpoint: PathBuf,
        #[arg(required = true, value_name = "NAME", value_parser = name)]
        names: Vec<String>,
    },
    /// Take a volume that is not mounted back to a snapshot. The present is kept as another
    Rollback {
        #[arg(value_parser = name)]
        name: String,
        #[command(flatten)]
        volume: Unmounted,
    },
}

pub const EXAMPLES: &str = "\
Examples:
  mendfs snapshot create mnt monday
  cp mnt/.snapshots/monday/notes.txt mnt/
  mendfs snapshot rollback monday disks/{1..6}
  mendfs set mnt snapshots=hourly:24,daily:30";

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create { mountpoint, name } => {
                print::lines(vec![Target::recent(&mountpoint)?.call(Request::TakeSnapshot(name))?])
            }
            Self::List { json, mountpoint } => {
                let list: Vec<_> = Target::recent(&mountpoint)?.call(Request::ListSnapshots)?;
                print::result(json, &list, |list| table(list))
            }
            Self::Delete { mountpoint, names } => {
                Target::recent(&mountpoint)?.call(Request::DeleteSnapshots(names))
            }
            Self::Rollback { name, volume } => {
                Unmounted::change(volume.open("mendfs snapshot rollback")?, |volume| {
                    let undo = roll_back(&volume.fs, &name)?;
                    let name = print::plain(&name);
                    print::lines(vec![format!(
                        "rolled back to {name}; to undo that, roll back to {undo}"
                    )])
                })
            }
        }
    }
}

/// Returns the name of the snapshot that undoes it.
fn roll_back(fs: &Filesystem, name: &str) -> Result<String> {
    let count = || fs.store().snapshots().iter().count();
    let (id, before) = (fs.find_snapshot(name)?, count());
    fs.roll_back(id).map_err(|error| match count() > before {
        true => Failure::at("it may have taken effect; the newest snapshot undoes it")(error),
        false => error.into(),
    })
}

/// Without the spaces, line ends and byte-order marks that a script may bring along.
pub fn name(text: &str) -> std::result::Result<String, std::convert::Infallible> {
    Ok(text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').into())
}

fn table(list: &[SnapshotStatus]) -> Vec<String> {
    let line =
        |created: &str, frees: &str, name: &str| format!("{created:<20}  {frees:>10}  {name}");
    let rows = list
        .iter()
        .map(|it| line(&it.created, &print::size(it.unique_bytes), &print::plain(&it.name)));
    let head = if list.is_empty() {
        "there are no snapshots".into()
    } else {
        line("CREATED", "FREES", "NAME")
    };
    [head].into_iter().chain(rows).collect()
}
