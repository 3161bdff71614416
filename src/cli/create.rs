//! `mendfs create`, and the choice of a code.

use std::ffi::OsString;

use super::members::{self, Connector, KeyFile};
use super::{Failure, Result, print, values};
use crate::code::Code;
use crate::member::{Access, Address};
use crate::pool::Settings;
use crate::volume::{Options, Volume};

/// Make a new volume on missing or empty members
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs create /disk{1..6}/m                     # 4+2: any two may be lost
  mendfs create --parity 3 --data 4 /disk{1..9}/m # 4+3, spread over nine members")]
pub struct Create {
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    key: KeyFile,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Shape {
    /// How many members may be lost, from 1 to 8 [default: 2, or 1 with fewer than four members]
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: Option<usize>,
    /// Data shards in each segment, from 1 to 32 [default: the other members]
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: Option<usize>,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let named = members::parse(&self.members)?;
        let settings =
            Connector::new(&self.key)?.settings(&named, Access::Write, "mendfs create")?;
        Ok(self.shape.create(settings, Options::default(), &named)?.close()?)
    }
}

impl Shape {
    pub fn create(self, settings: Settings, options: Options, named: &[Address]) -> Result<Volume> {
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let volume = Volume::create(settings, options, self.code(named.len())?, named, owner)?;
        let (code, free) = (volume.pool().code(), print::size(volume.fs.statistics()?.free_bytes));
        print::lines(vec![format!(
            "made a {code} volume with {free} free; any {} of its {} members may be lost",
            code.parity(),
            named.len()
        )])?;
        volume
            .pool()
            .placement()
            .warnings()
            .into_iter()
            .for_each(|warning| log::warn!("{warning}"));
        Ok(volume)
    }

    /// Whether a flag was given that `code` does not match.
    pub fn contradicts(self, code: Code) -> bool {
        self.data.is_some_and(|data| data != code.data())
            || self.parity.is_some_and(|parity| parity != code.parity())
    }

    fn code(self, members: usize) -> Result<Code> {
        let parity = self.parity.unwrap_or(if members < 4 { 1 } else { 2 });
        let data = self.data.unwrap_or(members.saturating_sub(parity).max(1));
        let code = Code::new(data, parity)
            .map_err(|error| Failure::usage(format!("{error}; choose with --data and --parity")))?;
        if code.shards() > members {
            return Err(Failure::usage(format!(
                "a {code} code needs {} members, and {members} were named; name more, or lower --data or --parity",
                code.shards()
            )));
        }
        Ok(code)
    }
}
