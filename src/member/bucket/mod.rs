//! A member that is a prefix in an S3 bucket: one folder under it, as in a directory member.
//!
//! A shard is one object and a journal is one for each piece. Those are written first and
//! acknowledged only once the head shows that the member is still this mount's.

mod ballast;
pub(super) mod head;
pub(super) mod journal;
mod knock;
mod link;
mod process;
mod provider;
mod quota;
mod rejection;
mod session;
mod settings;
mod store;
mod swap;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::BTreeSet;
use std::sync::Arc;

use object_store::{PutPayload, PutPayloadMut};
use parking_lot::Mutex;

use super::shard::{FRAME, HEADER, MAX_SEGMENT};
use super::site::Location;
use super::{
    Access, Address, Contents, Error, Identity, JournalId, Label, MAX_WHOLE, Member, Name,
    PAGE_NAMES, Page, Probe, SegmentId,
};
use super::{Home, Owner, Result, Site, Space, Upload};
use crate::code::{BLOCK, checksum};
use ballast::{Ballast, Need};
use head::Version;
use provider::Provider;
use quota::Quota;
use session::Session;
use settings::Settings;
use store::{Entry, Store};

/// The largest shard there is. An upload waits in memory and goes out in one request, because a
/// multipart upload that a crash cuts short stays behind, unseen and billed.
const MAX_UPLOAD: usize = HEADER + MAX_SEGMENT as usize / BLOCK * FRAME;

/// What a full bucket gives as its size, since it has none that is known.
const SIZE: u64 = 1 << 50;

pub struct Bucket {
    address: Address,
    site: Site,
    provider: Provider,
    quota: Arc<Quota>,
    store: Store,
    session: Mutex<Option<Arc<Session>>>,
}

impl Bucket {
    /// Takes the endpoint and the credentials from the environment, and contacts nobody.
    pub fn new(bucket: &str, prefix: &str) -> Result<Self> {
        Self::with(Settings::from_env(bucket)?, bucket, prefix)
    }

    /// Refuses a store that is known to be unsafe, and contacts nobody.
    pub fn check_writable(address: &Address) -> Result<()> {
        let Address::Bucket { bucket, .. } = address else { return Ok(()) };
        Settings::from_env(bucket)?.provider.check_writable()
    }

    fn with(settings: Settings, bucket: &str, prefix: &str) -> Result<Self> {
        // Each bucket may have a quota of its own.
        let device = checksum(settings.bucket.as_bytes()).into();
        // The address does not say which store is meant, and an empty prefix in another is no loss.
        let filesystem = format!("{}/{}", settings.endpoint, settings.bucket);
        let location = Some(Location { filesystem, path: format!("/{prefix}").into() });
        let home = Home { location, ..Home::default() };
        Ok(Self {
            address: Address::Bucket { bucket: bucket.into(), prefix: prefix.into() },
            site: Site { host: settings.endpoint.clone(), device, home, ..Site::default() },
            provider: settings.provider,
            quota: Quota::of(&settings.endpoint, &settings.bucket),
            store: Store::new(settings, prefix)?,
            session: Mutex::new(None),
        })
    }

    fn open(&self, identity: Identity, access: Access, found: Version) -> Result<Arc<Session>> {
        let folder = self.store.folder(&identity.folder());
        let ballast = Ballast::new(folder.clone(), self.quota.clone());
        let found = knock::vacated(&folder, &ballast, identity, access, found)?;
        let session = Arc::new(Session::new(folder, ballast, identity, access, found));
        self.set_session(Some(session.clone()));
        Ok(session)
    }

    fn attached(&self) -> Option<Arc<Session>> {
        self.session.lock().clone()
    }

    fn session(&self, need: Access) -> Result<Arc<Session>> {
        match self.attached() {
            Some(session) if need == Access::Read || session.access == Access::Write => Ok(session),
            Some(_) => Err(Error::Refused("it is open for reading only".into())),
            None => Err(Error::Missing),
        }
    }

    fn set_session(&self, new: Option<Arc<Session>>) {
        let old = std::mem::replace(&mut *self.session.lock(), new);
        if let Some(Err(error)) = old.map(|session| session.release()) {
            log::warn!(
                "{}: a mount elsewhere must wait {:?} for the lease: {error}",
                self.address,
                head::LEASE
            );
        }
    }

    /// Finds out what the prefix holds by listing it, which costs far more than reading a label.
    fn contents(&self) -> Result<Contents> {
        let Some(stranger) = self.store.any_key()? else { return Ok(Contents::Vacant) };
        let mut members = Vec::new();
        for identity in
            self.store.folders("mendfs-")?.iter().filter_map(|name| Identity::from_folder(name))
        {
            if members.len() < 2 && self.store.folder(&identity.folder()).any_key()?.is_some() {
                members.push(identity);
            }
        }
        Ok(match members[..] {
            [identity] => {
                let version = Version::load(&self.store.folder(&identity.folder()), identity)?;
                Contents::Member { identity, label: version.label().cloned() }
            }
            // The last objects of a member went while we looked.
            [] if self.store.any_key()?.is_none() => Contents::Vacant,
            [] => Contents::Foreign(format!("{stranger:?}")),
            _ => Contents::Foreign("several mendfs members".into()),
        })
    }
}

impl Member for Bucket {
    fn address(&self) -> &Address {
        &self.address
    }

    fn probe(&self) -> Result<Probe> {
        let session = self.attached();
        let version = session.as_ref().map(|session| session.look()).transpose()?;
        let (contents, disturbed) = match version.as_ref().and_then(Version::label) {
            Some(label) => {
                (Contents::Member { identity: label.identity, label: Some(label.clone()) }, false)
            }
            None => (self.contents()?, session.is_some()),
        };
        let ballast = session.map(|session| session.ballast.bytes());
        Ok(Probe {
            contents,
            site: self.site.clone(),
            space: self.quota.is_reached().then_some(Space { total: SIZE, free: 0, ballast }),
            owner: None,
            disturbed,
        })
    }

    fn format(&self, label: &Label, home: &Home, _: Option<Owner>) -> Result<()> {
        self.provider.check_writable()?;
        if let Some(session) = self.attached() {
            session.check_successor(&Version::default())?;
        }
        if self.contents()? != Contents::Vacant {
            return Err(Error::Refused("it is not empty".into()));
        }
        if !home.mount_point.is_empty() {
            return Err(Error::Refused(format!(
                "it is a bucket, not a disk at {}",
                home.mount_point.display()
            )));
        }
        self.open(label.identity, Access::Write, Version::default())?.claim(label)
    }

    fn attach(&self, identity: Identity, access: Access) -> Result<()> {
        if access == Access::Write {
            self.provider.check_writable()?;
        }
        let folder = self.store.folder(&identity.folder());
        let mut found = Version::load(&folder, identity)?;
        if let Some(session) = self.attached().filter(|session| session.identity == identity) {
            session.check_successor(&found)?;
            if session.wrote(&found) {
                if access == Access::Write {
                    return Ok(());
                }
                session.release()?;
                found = session.look()?;
            }
        }
        if found.tag.is_none() && folder.any_key()?.is_none() {
            return Err(Error::Missing);
        }
        self.open(identity, access, found).map(drop)
    }

    fn abandon(&self) {
        self.set_needed(false);
    }

    fn set_needed(&self, needed: bool) {
        self.store.link().set_needed(needed);
    }

    fn claim(&self, label: &Label) -> Result<()> {
        self.session(Access::Write)?.claim(label)
    }

    fn list(&self, from: SegmentId) -> Result<Page> {
        let (session, is_first) = (self.session(Access::Read)?, from == SegmentId::default());
        let name = |entry: &Entry| match journal::parse_piece(&entry.key) {
            Some((journal, _)) => Some(Name::Journal(journal)),
            None => Name::parse(&entry.key).filter(|name| matches!(name, Name::Shard(..))),
        };
        // The last segment may have more shards to come, so it is left for the next page. Some stores
        // do not list in order, and are listed whole.
        let next = |entries: &[Entry]| {
            let is_cut = entries.len() >= PAGE_NAMES && entries.is_sorted_by_key(|it| &it.key);
            name(entries.last()?)?.segment().filter(|&last| is_cut && last > from)
        };
        let after = (!is_first).then(|| format!("{:010x}", from.0));
        let (entries, more) =
            session.folder.list_after("", after.as_deref(), |entries| next(entries).is_some())?;
        if entries.is_empty() && (is_first || session.folder.any_key()?.is_none()) {
            return Err(Error::Missing);
        }
        let next = next(&entries).filter(|_| more);
        let is_within = |id| id >= from && next.is_none_or(|next| id < next);
        let names = entries.iter().filter_map(name);
        let mut names: BTreeSet<_> =
            names.filter(|it| it.segment().is_none_or(is_within)).collect();
        if is_first {
            names.extend(session.look()?.root().map(|_| Name::Root));
        }
        Ok(Page { names: names.into_iter().collect(), next })
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Name::Shard(..) = name {
            return self.session(Access::Read)?.folder.read(&name.to_string(), offset, buffer);
        }
        let whole = self.read_all(name)?;
        let rest = &whole[offset.min(whole.len() as u64) as usize..];
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn read_all(&self, name: Name) -> Result<Vec<u8>> {
        let session = self.session(Access::Read)?;
        let found = match name {
            Name::Root => session.look()?.root().cloned(),
            Name::Journal(journal) => Some(journal::read_all(&session.folder, journal)?),
            Name::Shard(..) => session
                .folder
                .get(&name.to_string(), None, MAX_WHOLE)?
                .map(|shard| shard.bytes.into()),
        };
        found.ok_or(Error::Missing)
    }

    fn create(&self, name: Name) -> Result<Box<dyn Upload>> {
        let session = self.session(Access::Write)?;
        session.prepare()?;
        Ok(Box::new(Draft {
            session,
            name,
            bytes: PutPayloadMut::new().with_block_size(256 << 10),
        }))
    }

    fn append(&self, journal: JournalId, offset: u64, piece: &[u8]) -> Result<()> {
        if offset.saturating_add(piece.len() as u64) > MAX_WHOLE as u64 / 2 {
            return Err(Error::Refused("the journal is too long".into()));
        }
        let session = self.session(Access::Write)?;
        session.prepare()?;
        session.ballast.cover_journal(offset + piece.len() as u64)?;
        put(&session, Need::Journal, &journal::piece_key(journal, offset), piece.to_vec().into())
    }

    fn delete(&self, name: Name) -> Result<()> {
        let session = self.session(Access::Write)?;
        match name {
            Name::Root => session.set_root(None),
            Name::Journal(journal) => delete_journal(&session, journal),
            Name::Shard(..) => delete(&session, &[name.to_string()]),
        }
    }

    fn hold_ballast(&self, bytes: u64) -> Result<()> {
        let session = self.session(Access::Write)?;
        session.prepare()?;
        session.ballast.hold(bytes)
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.set_session(None);
    }
}

/// The check comes last: an object stored before any later claim is one that the successor finds.
fn put(session: &Session, need: Need, key: &str, payload: PutPayload) -> Result<()> {
    session.prepare()?;
    let bytes = payload.content_length() as u64;
    session.ballast.make_fit(need, bytes, || session.folder.put(key, payload.clone()))?;
    session.confirm()
}

/// The check comes first: keys chosen before any later claim are none of the successor's making.
fn delete(session: &Session, keys: &[String]) -> Result<()> {
    session.confirm()?;
    session.folder.delete(keys).inspect(|()| session.ballast.quota().note_deletion())
}

fn delete_journal(session: &Session, journal: JournalId) -> Result<()> {
    let pieces = journal::pieces(&session.folder, journal)?;
    delete(session, &pieces.into_iter().map(|(_, entry)| entry.key).collect::<Vec<_>>())
}

struct Draft {
    session: Arc<Session>,
    name: Name,
    bytes: PutPayloadMut,
}

impl Upload for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let limit = if self.name == Name::Root { MAX_WHOLE } else { MAX_UPLOAD };
        if self.bytes.content_length() + bytes.len() > limit {
            return Err(Error::Refused(format!("{} is longer than {limit} bytes", self.name)));
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn commit(self: Box<Self>) -> Result<()> {
        let Self { session, name, bytes } = *self;
        match name {
            Name::Root => session.set_root(Some(bytes.freeze().as_ref().concat())),
            Name::Journal(_) => Err(Error::Refused("a journal is written piece by piece".into())),
            Name::Shard(..) => put(&session, Need::Shard, &name.to_string(), bytes.freeze()),
        }
    }
}
