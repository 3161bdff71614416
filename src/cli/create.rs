//! `mendfs create`, and the choice of a code.

use std::ffi::OsString;

use super::members::{self, Connector, Keys};
use super::values::word;
use super::{Failure, Result, print, set, values};
use crate::code::{BLOCK, Code, MAX_DATA};
use crate::member::shard::MAX_SEGMENT;
use crate::member::{Access, Address};
use crate::pool::{Blueprint, Format, Pool, Scheme, Settings};
use crate::volume::{Options, Volume};

/// Make a new volume on missing or empty members
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs create /disk{1..6}/m                     # 4+2: any two may be lost
  mendfs create --parity 3 --data 4 /disk{1..9}/m # 4+3, spread over nine members
  mendfs create --fast /ssd/m /disk{1..6}/m       # lookups wake no disk
  mendfs create --encrypt --compression zstd /disk{1..6}/m

Without --data, each segment is as wide as the members with room allow, so disks of any mix fill up.")]
pub struct Create {
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    keys: Keys,
    /// A directory, mend://HOST:PORT or s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<OsString>,
}

#[derive(Clone, clap::Args)]
pub struct Shape {
    /// How many members may be lost, from 1 to 8 [default: 2, or 1 with fewer than four members]
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: Option<usize>,
    /// Data shards in each segment, from 1 to 32 [default: as many as the members with room allow]
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: Option<usize>,
    /// One more member, such as an SSD, that serves all lookups and holds no file's bytes. Its loss loses nothing
    #[arg(long, value_name = "MEMBER")]
    fast: Vec<OsString>,
    /// zstd, zstd:LEVEL from 1 to 19, or off. `mendfs set` changes it later [default: off]
    #[arg(long, value_name = "HOW")]
    compression: Option<String>,
    /// Encrypt everything under a passphrase. Without that, the files are lost
    #[arg(long)]
    encrypt: bool,
    /// For experts and tests of scale, from 64KiB to 64MiB [default: 64MiB, or less on small members]
    #[arg(long, value_name = "SIZE", value_parser = segment_size)]
    segment_size: Option<u32>,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let named = self.shape.members(&self.members)?;
        let settings =
            Connector::new(&self.keys)?.settings(&named, Access::Write, "mendfs create")?;
        Ok(self.shape.create(&self.keys, settings, Options::default(), &named)?.close()?)
    }
}

fn segment_size(text: &str) -> std::result::Result<u32, String> {
    let expected = "a size from 64KiB to 64MiB";
    let size = values::quantity::size(text).map_err(|misread| misread.explain(expected))?;
    // Rounding up to whole blocks also makes 64K the least size, and not 64,000 bytes.
    let bytes = (size.value as u32).checked_next_multiple_of(BLOCK as u32);
    let bytes = bytes.filter(|bytes| (Scheme::LEAST_SEGMENT..=MAX_SEGMENT).contains(bytes));
    bytes.ok_or_else(|| format!("expected {expected}"))
}

pub fn code(members: usize, data: Option<usize>, parity: Option<usize>) -> Result<Code> {
    let parity = parity.unwrap_or(if members < 4 { 1 } else { 2 });
    let data = data.unwrap_or(members.saturating_sub(parity).clamp(1, MAX_DATA));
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

impl Shape {
    /// All that are named, with the fast ones last.
    pub fn members(&self, words: &[OsString]) -> Result<Vec<Address>> {
        let mut named = members::parse_list(words, &word::exists)?;
        if !self.fast.is_empty() {
            named.extend(members::parse_list(&self.fast, &word::exists)?);
        }
        members::distinct(named)
    }

    pub fn create(
        &self,
        keys: &Keys,
        settings: Settings,
        options: Options,
        named: &[Address],
    ) -> Result<Volume> {
        if keys.passphrase.is_demanded() && !self.encrypt {
            return Err(Failure::usage("a new volume takes --passphrase-file only with --encrypt"));
        }
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let fast = self.fast()?;
        let members: Vec<_> = named.iter().filter(|it| !fast.contains(it)).cloned().collect();
        let (follows_members, segment_bytes) = (self.data.is_none(), self.segment_size);
        let scheme = Scheme {
            format: Format::Classes,
            encrypted: self.encrypt,
            follows_members,
            segment_bytes,
        };
        let code = code(members.len(), self.data, self.parity)?;
        let blueprint = Blueprint { code, scheme, members, fast, properties: self.properties()? };
        let volume = Volume::create(settings, options, &blueprint, owner)?;
        let free = print::size(volume.fs.statistics()?.free_bytes);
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

    /// For a volume that exists. To go on without the encryption that was asked for would give files away.
    pub fn check_encryption(&self, pool: &Pool) -> Result<()> {
        if self.encrypt && !pool.members().scheme().encrypted {
            return Err(Failure::new(
                "the volume exists, and is not encrypted; make a new one, and copy the files there",
            ));
        }
        Ok(())
    }

    pub fn properties(&self) -> Result<Vec<(String, String)>> {
        self.compression.iter().map(|how| set::checked("compression", how)).collect()
    }

    /// Whether a flag was given that the volume does not match.
    pub fn contradicts(&self, pool: &Pool) -> bool {
        let (code, members) = (pool.placement().data_code(), pool.members());
        let is_fast =
            |address: &Address| members.iter().any(|it| it.fast && it.address == *address);
        self.data.is_some_and(|data| data != code.data())
            || self.parity.is_some_and(|parity| parity != code.parity())
            || self.segment_size.is_some_and(|it| Some(it) != members.scheme().segment_bytes)
            || self.fast().is_ok_and(|fast| !fast.iter().all(is_fast))
    }

    fn fast(&self) -> Result<Vec<Address>> {
        if self.fast.is_empty() { Ok(Vec::new()) } else { members::parse(&self.fast) }
    }
}
