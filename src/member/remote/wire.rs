//! The messages of proto/mendfs.proto, and how records and errors travel in them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use crate::code::ShardIndex;
use crate::member::{Contents, Error, Home, Label, Name, Probe, Result, Site, Space, envelope};
use crate::system::drives::{Drive, MOST_DRIVES};

tonic::include_proto!("mendfs");

pub const VERSION: u32 = 1;

pub fn pack(record: &impl Serialize) -> Bytes {
    envelope::encode(record).into()
}

pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    envelope::decode(bytes).map_err(|_| malformed("a malformed record"))
}

/// The only way in which a client's text reaches a path.
pub fn name(text: &str) -> Result<Name> {
    Name::parse(text).ok_or_else(|| malformed("a name that no object can have"))
}

pub fn shard(number: u32) -> Result<ShardIndex> {
    number.try_into().map(ShardIndex).map_err(|_| malformed("an impossible shard"))
}

pub fn malformed(what: &str) -> Error {
    Error::Refused(format!("a message holds {what}; run the same mendfs on every machine"))
}

/// The part of a probe that every server gives.
#[derive(Serialize, Deserialize)]
struct BasicProbe {
    contents: Contents,
    host: String,
    device: u64,
    mount_point: OsString,
    total_and_free: Option<(u64, u64)>,
    disturbed: bool,
}

impl Probed {
    pub fn new(Probe { contents, site, space, disturbed, .. }: Probe, attached: bool) -> Self {
        let Site { host, device, drive, disks, home, bind_mount, read_only, parent_missing } = site;
        let Home { mount_point, location } = home;
        let total_and_free = space.map(|space| (space.total, space.free));
        let probe = BasicProbe { contents, host, device, mount_point, total_and_free, disturbed };
        let (location, ballast) = (pack(&location), space.and_then(|it| it.ballast).unwrap_or(0));
        let disks = disks.iter().cloned();
        let disks = disks
            .map(|Drive { device, model, serial }| PhysicalDisk { device, model, serial })
            .collect();
        let disk = Disk { location, drive, bind_mount, read_only, parent_missing, ballast, disks };
        Self { probe: pack(&probe), attached, disk: Some(disk) }
    }

    pub fn unpack(&self) -> Result<Probe> {
        let BasicProbe { contents, host, device, mount_point, total_and_free, disturbed } =
            unpack(&self.probe)?;
        let home = Home { mount_point, location: None };
        let mut site = Site { host, device, drive: device, home, ..Site::default() };
        if let Some(disk) = &self.disk {
            site.home.location = unpack(&disk.location)?;
            (site.drive, site.bind_mount) = (disk.drive, disk.bind_mount);
            (site.read_only, site.parent_missing) = (disk.read_only, disk.parent_missing);
            let disks = disk.disks.iter().take(MOST_DRIVES);
            site.disks = disks
                .map(|it| Drive::new(&it.device, it.model.as_deref(), it.serial.as_deref()))
                .collect();
        }
        let ballast = self.disk.as_ref().map(|disk| disk.ballast);
        let space = total_and_free.map(|(total, free)| Space { total, free, ballast });
        Ok(Probe { contents, site, space, owner: None, disturbed })
    }
}

impl FormatRequest {
    pub fn new(label: &Label, home: &Home) -> Self {
        Self {
            label: pack(label),
            mount_point: Bytes::copy_from_slice(home.mount_point.as_bytes()),
            location: home.location.as_ref().map(pack),
        }
    }

    pub fn unpack(&self) -> Result<(Label, Home)> {
        let mount_point = OsStr::from_bytes(&self.mount_point).into();
        let location = self.location.as_deref().map(unpack).transpose()?;
        Ok((unpack(&self.label)?, Home { mount_point, location }))
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Missing => Code::NotFound,
            Error::Damaged(_) => Code::DataLoss,
            Error::Full => Code::ResourceExhausted,
            Error::Busy(_) | Error::Fenced => Code::FailedPrecondition,
            Error::Unreachable(_) | Error::Overdue(_) => Code::Unavailable,
            Error::Refused(_) => Code::InvalidArgument,
            Error::Io(_) => Code::Internal,
        };
        Self::with_details(code, error.to_string(), pack(&error))
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        envelope::decode(status.details()).unwrap_or_else(|_| match status.code() {
            Code::Unimplemented => malformed("a call that the server does not know"),
            Code::OutOfRange => Self::Refused(status.message().into()),
            _ => {
                // One break shows differently in each call that it cuts.
                log::debug!("a call failed: {status}");
                Self::Unreachable("the connection broke".into())
            }
        })
    }
}
