//! A mounted volume that is to change, and its members as a person names them.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::values::word;
use super::{Failure, Result, members};
use crate::daemon::control::Request;
use crate::daemon::mounted::Mounted;
use crate::member::Address;
use crate::volume::Status;

pub struct Subject {
    pub mounted: Mounted,
    addresses: Vec<String>,
    is_upgraded: bool,
}

impl Subject {
    pub fn at(point: &Path) -> Result<Self> {
        let mounted = Mounted::require(point)?;
        let status: Status = mounted.connect()?.call(&Request::Status { fresh: false })?;
        let addresses = status.members.into_iter().map(|member| member.address).collect();
        Ok(Self { mounted, addresses, is_upgraded: !status.features.is_empty() })
    }

    /// The daemon checks too, unless it is of the first release.
    pub fn check_upgraded(&self, what: &str) -> Result<()> {
        let refusal =
            || Failure::new(format!("{what} needs the new layout; run `mendfs upgrade` first"));
        self.is_upgraded.then_some(()).ok_or_else(refusal)
    }

    pub fn has(&self, address: &Address) -> bool {
        self.addresses.contains(&address.to_string())
    }

    /// A member that has gone must still be found by its name, whatever characters that holds.
    pub fn members(&self, words: &[OsString]) -> Result<Vec<(OsString, Address)>> {
        let is_member = |name: &OsStr| Address::parse(name).is_ok_and(|address| self.has(&address));
        let named = members::parse_list(words, &|name| word::exists(name) || is_member(name))?;
        Ok(named.into_iter().map(|(name, address)| (name, self.as_recorded(address))).collect())
    }

    /// A script with CRLF may have made a directory whose name ends in a carriage return. Once that
    /// has gone, it answers to the name without it.
    fn as_recorded(&self, address: Address) -> Address {
        let mut recorded = self.addresses.iter().map(OsStr::new);
        let is_meant =
            |name: &&OsStr| Address::Directory(word::as_meant(name, word::exists)) == address;
        match recorded.find(is_meant) {
            Some(name) if !self.has(&address) => Address::Directory(name.into()),
            _ => address,
        }
    }

    /// The daemon checks too, but knows only the mount point and the mounts that it began with.
    pub fn check_outside<'a>(&self, new: impl IntoIterator<Item = &'a Address>) -> Result<()> {
        new.into_iter().try_for_each(|member| members::check_outside(self.mounted.point(), member))
    }
}
