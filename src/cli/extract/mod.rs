//! `mendfs extract`: copies out what can be read, with no FUSE and no writes to the members.

mod bytes;
mod copier;
mod staging;

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use super::members::{self, Connector, Keys};
use super::{Exit, Failure, Result, print, snapshot};
use crate::fs::{Filesystem, Ino};
use crate::member::{Access, Address};
use crate::pool::{Depth, Evidence, Settings};
use crate::volume::{Options, Volume};
use copier::Outcome;

/// Copy out everything that is readable, without mounting and without writing to the members
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs extract --to rescued disks/{1..6}
  mendfs extract --snapshot monday --to rescued disks/{1..6}

What cannot be read is listed, and the exit code is then 3. What is left of such a file is saved
as NAME.partial, with holes for the parts that are lost. What the destination does not take is
listed too, with the exit code 1.

Run it again to go on after an interruption, or once more members are back.")]
pub struct Extract {
    /// A missing or empty directory, or that of an earlier run
    #[arg(long, value_name = "DIRECTORY")]
    to: PathBuf,
    /// Copy this snapshot in place of the live files
    #[arg(long, value_name = "NAME", value_parser = snapshot::name)]
    snapshot: Option<String>,
    #[command(flatten)]
    keys: Keys,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

impl Extract {
    pub fn run(self) -> Result<Exit> {
        let named = members::parse(&self.members)?;
        let settings =
            Connector::new(&self.keys)?.settings(&named, Access::Read, "mendfs extract")?;
        let settings = Settings { evidence: Evidence::Unreadable, ..settings };
        let volume = Volume::open(members::find(&settings, &named)?.free()?, Options::default())?;
        self.keys.passphrase.check_used_by(volume.pool())?;
        volume.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        volume.pool().prober.probe(Depth::Full);
        volume.fs.store().salvage(Evidence::Unreadable)?;
        let snapshot = self.snapshot.as_ref().map(|name| volume.fs.find_snapshot(name));
        let top = snapshot.transpose()?.map_or(Ino::ROOT, Ino::top_of);
        self.prepare_destination(&volume.fs, top)?;
        let outcome =
            copier::copy(&volume.fs, top, &self.to).map_err(Failure::at(self.to.display()))?;
        self.report(&outcome)
    }

    fn prepare_destination(&self, volume: &Filesystem, top: Ino) -> Result<()> {
        let destination = Address::parse(self.to.as_os_str())?;
        let Some(path) = destination.directory() else {
            return Err(Failure::usage(format!("--to takes a directory, not {destination}")));
        };
        for member in volume.pool().members().iter().filter_map(|member| member.address.directory())
        {
            if members::leads_into(path, member)? {
                return Err(Failure::usage(format!(
                    "{destination} is inside the member {}; extract to another place",
                    member.display()
                )));
            }
        }
        let entries = fs::create_dir_all(&self.to)
            .and_then(|()| fs::read_dir(&self.to))
            .map_err(Failure::at(self.to.display()))?;
        let is_ours = |entry: &fs::DirEntry| {
            entry
                .metadata()
                .is_ok_and(|it| copier::may_have_made(volume, top, &entry.file_name(), &it))
        };
        if entries.flatten().any(|entry| !is_ours(&entry)) {
            return Err(Failure::new(format!(
                "{} is not empty, and not from an earlier run; extract to a new directory",
                self.to.display()
            )));
        }
        Ok(())
    }

    fn report(&self, Outcome { copied, kept, lost, rejected, dropped }: &Outcome) -> Result<Exit> {
        let mut lines =
            vec![format!("copied {} to {}", print::count(*copied, "path"), self.to.display())];
        lines.extend(
            (*kept > 0).then(|| format!("kept {} of an earlier run", print::count(*kept, "path"))),
        );
        for (fate, paths) in [("unrecoverable", lost), ("not copied", rejected)] {
            let paths = paths.iter().map(|path| print::plain(&path.to_string_lossy()));
            lines.extend(paths.map(|path| format!("{fate}: /{path}")));
        }
        print::lines(lines)?;
        if *dropped > 0 {
            log::warn!(
                "the destination refused {dropped} owners, attributes or special files; root may be able to keep them"
            );
        }
        Ok(match (lost.is_empty(), rejected.is_empty()) {
            (false, _) => Exit::Unreadable,
            (true, false) => Exit::Failed,
            (true, true) => Exit::Done,
        })
    }
}
