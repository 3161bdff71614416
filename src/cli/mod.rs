//! The command line: parse, call, print.

mod create;
mod extract;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod helper;
mod import;
mod manual;
mod members;
mod mount;
mod passphrase;
mod plan;
mod print;
mod rearrange;
mod remount;
mod repair;
mod secret;
mod serve;
mod set;
mod snapshot;
mod status;
mod steer;
mod subject;
mod target;
mod unmount;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::daemon::control::Request;
use crate::daemon::failure::{Exit, Failure, Result};
use crate::daemon::logging;

/// A filesystem that survives the loss of disks, and grows them back
#[derive(Parser)]
#[command(
    name = "mendfs",
    version,
    max_term_width = 100,
    after_help = "\
Example:
  mendfs mount --create mnt disks/{1..6}    # any two of the six may be lost
  mendfs status mnt
  mendfs unmount mnt

A MEMBER is a directory, mend://HOST:PORT or s3://BUCKET/PREFIX.
A TARGET is a mount point, or the members of a volume that is not mounted.

Exit codes: 0 done or healthy; 1 failed or degraded; 2 wrong usage; 3 some data cannot be read."
)]
enum Command {
    Create(create::Create),
    Mount(Box<mount::Mount>),
    Unmount(unmount::Unmount),
    Status(status::Status),
    Set(set::Set),
    /// Keep the files as they are now, read-only under .snapshots/NAME
    #[command(subcommand, after_help = snapshot::EXAMPLES)]
    Snapshot(snapshot::Snapshot),
    Passphrase(passphrase::Passphrase),
    Repair(repair::Repair),
    Scrub(repair::Scrub),
    /// Hold repair, moves, scrub and compaction, until `mendfs resume`
    Pause(steer::Jobs),
    /// Let the background jobs go on
    Resume(steer::Jobs),
    /// Let go of a member's disk, until `mendfs online`
    Offline(steer::Disks),
    /// Take a member back, which then catches up
    Online(steer::Disks),
    Replace(rearrange::Replace),
    Add(rearrange::Add),
    Remove(rearrange::Remove),
    Reshape(rearrange::Reshape),
    Upgrade(rearrange::Upgrade),
    Import(import::Import),
    Extract(extract::Extract),
    Keygen(serve::Keygen),
    Serve(serve::Serve),
    Plan(plan::Args),
    Completions(manual::Completions),
    ManPages(manual::ManPages),
}

/// Runs the `mendfs` command with this process's arguments, or the helper of mount(8) or
/// umount(8) if the program was called by that name.
pub fn main() -> ExitCode {
    if let Some(exit) = helper::run_if_called() {
        return exit;
    }
    let command = Command::parse();
    logging::start(matches!(command, Command::Mount(_) | Command::Serve(_)));
    ExitCode::from(command.run().unwrap_or_else(Failure::report) as u8)
}

impl Command {
    fn run(self) -> Result<Exit> {
        let done = |()| Exit::Done;
        match self {
            Self::Create(create) => create.run().map(done),
            Self::Mount(mount) => mount.run(),
            Self::Unmount(unmount) => unmount.run().map(done),
            Self::Status(status) => status.run(),
            Self::Set(set) => set.run().map(done),
            Self::Snapshot(snapshot) => snapshot.run().map(done),
            Self::Passphrase(passphrase) => passphrase.run().map(done),
            Self::Repair(repair) => repair.run(),
            Self::Scrub(scrub) => scrub.run(),
            Self::Pause(jobs) => jobs.run(true).map(done),
            Self::Resume(jobs) => jobs.run(false).map(done),
            Self::Offline(disks) => disks.run(Request::Offline).map(done),
            Self::Online(disks) => disks.run(Request::Online).map(done),
            Self::Replace(replace) => replace.run(),
            Self::Add(add) => add.run(),
            Self::Remove(remove) => remove.run(),
            Self::Reshape(reshape) => reshape.run(),
            Self::Upgrade(upgrade) => upgrade.run().map(done),
            Self::Import(import) => import.run(),
            Self::Extract(extract) => extract.run(),
            Self::Keygen(keygen) => Ok(keygen.run().map(done)?),
            Self::Serve(serve) => Ok(serve.run().map(done)?),
            Self::Plan(args) => args.run().map(done),
            Self::Completions(completions) => completions.run(Self::command()).map(done),
            Self::ManPages(pages) => pages.run(Self::command()).map(done),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_well_formed_and_has_an_example() {
        Command::command().debug_assert();
        for command in Command::command().get_subcommands_mut() {
            assert!(command.render_long_help().to_string().contains("Example"), "{command}");
        }
    }
}
