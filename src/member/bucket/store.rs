//! Requests to the keys under one prefix: blocking, retried, and bounded in time and size.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::future::{Either, select};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore};
use object_store::path::Path;
use object_store::{BackoffConfig, GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use object_store::{RetryConfig, UpdateVersion};
use reqwest::StatusCode;
use tokio::time::{sleep, timeout};

use super::link::Link;
use super::rejection::{Names, Rejection, explain};
use super::settings::Settings;
use super::transport::{Answered, Connector};
use crate::member::{Error, Label, READ_STEP, Result, progress, runtime};

/// For a download that breaks off. The transport repeats all other requests itself.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(1),
        base: 3.0,
    },
    max_retries: 5,
    // `Store::watch` bounds the time.
    retry_timeout: Duration::MAX,
};

/// A slow link and a hung store look alike to one request. So when a request has taken `SLOW`, a
/// tiny one goes out beside it, and the store is dead only if neither gets an answer.
const SLOW: Duration = Duration::from_secs(1);
const PING: Duration = Duration::from_secs(4);

/// On a store that is alive, a request may take this long, plus its tries and its bytes at the
/// slowest rate.
const LONGEST: Duration = Duration::from_secs(15);
const SLOWEST_BYTES_PER_SECOND: u64 = 16 << 10;

/// The most keys that S3 lists or deletes at once, and roughly the size of such a message.
pub const PAGE_KEYS: usize = 1000;
const PAGE_BYTES: usize = 400 * PAGE_KEYS;

const PARALLEL_READS: usize = 16;

/// Names one version of an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Tag(pub String);

impl Tag {
    pub fn spelt(&self, bare: bool) -> Self {
        Self(if bare { self.0.trim_matches('"') } else { &self.0 }.into())
    }
}

pub struct Object {
    pub bytes: Bytes,
    pub tag: Tag,
    /// By the store's clock, so that no two machines need to agree on the time.
    pub age: Duration,
}

pub struct Entry {
    /// Relative to the store's prefix.
    pub key: String,
    pub size: u64,
}

#[derive(Clone)]
pub struct Store {
    client: AmazonS3,
    link: Arc<Link>,
    names: Arc<Names>,
    /// Empty, or ending in a slash.
    prefix: String,
}

impl Store {
    pub fn new(settings: Settings, prefix: &str) -> Result<Self> {
        let Settings { bucket, builder, authorities, names, provider, .. } = settings;
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !bucket.chars().all(in_name)
            || bucket.len() > 255
        {
            return Err(Error::Refused(
                "a bucket's name has only letters, digits, dots and hyphens".into(),
            ));
        }
        // Keys may have 1024 bytes, and ours need room after the prefix.
        if prefix.len() > 800 || Path::parse(prefix).is_err() {
            let rule = "a prefix has at most 800 bytes, no control characters, and no part that is empty, . or ..";
            return Err(Error::Refused(rule.into()));
        }
        let (_context, link) = (runtime::get().enter(), Arc::new(Link::default()));
        if provider.limits_writes_to_a_key() {
            link.slow_swaps_down();
        }
        let builder = builder.with_http_connector(Connector { authorities, link: link.clone() });
        let client = builder.with_bucket_name(bucket).with_retry(RETRY).build();
        let client = client.map_err(|error| {
            Error::Refused(format!("no S3 client: {error}; check {}CA_BUNDLE", names.store))
        })?;
        Ok(Self {
            client,
            link,
            names: names.into(),
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}/") },
        })
    }

    pub fn folder(&self, name: &str) -> Self {
        Self { prefix: format!("{}{name}/", self.prefix), ..self.clone() }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    /// The object, or `None` if it is still the version `known`. One longer than `limit` is damaged.
    pub fn get(&self, key: &str, known: Option<&Tag>, limit: usize) -> Result<Option<Object>> {
        runtime::block_on(self.fetch(key, known, limit))
    }

    /// The bytes of each entry, or `None` where it has gone since it was listed.
    pub fn get_each(&self, entries: &[Entry]) -> Result<Vec<Option<Bytes>>> {
        let reads = stream::iter(entries).map(async |entry| {
            match self.fetch(&entry.key, None, entry.size as usize).await {
                Err(Error::Missing) => Ok(None),
                object => Ok(object?.map(|object| object.bytes)),
            }
        });
        runtime::block_on(reads.buffered(PARALLEL_READS).try_collect())
    }

    /// Returns fewer bytes only at the end of the object.
    pub fn read(&self, key: &str, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        // Stores count in signed numbers, and have no empty range.
        let offset = offset.min(i64::MAX as u64 / 2);
        let options =
            GetOptions::new().with_range(Some(offset..offset + buffer.len().max(1) as u64));
        let (path, length) = (self.path(key)?, buffer.len());
        let read = async {
            let answer = unless(
                &[StatusCode::RANGE_NOT_SATISFIABLE],
                self.client.get_opts(&path, options).await,
            )?;
            let Some(answer) = answer else { return Ok(0) };
            let (mut body, mut filled) = (answer.into_stream(), 0);
            while let Some(chunk) = body.try_next().await? {
                let count = chunk.len().min(length - filled);
                buffer[filled..][..count].copy_from_slice(&chunk[..count]);
                let steps = filled as u64 / READ_STEP;
                filled += count;
                if filled < length && filled as u64 / READ_STEP > steps {
                    progress::note();
                }
            }
            Ok(filled)
        };
        runtime::block_on(self.watch(length, read))
    }

    pub fn put(&self, key: &str, payload: PutPayload) -> Result<()> {
        let path = self.path(key)?;
        runtime::block_on(self.watch(payload.content_length(), self.client.put(&path, payload)))
            .map(drop)
    }

    /// Writes only over the version `old`, or only where there is nothing. `None` if the store has
    /// something else, which may be this very write if its first answer was lost.
    pub fn swap(&self, key: &str, old: Option<&Tag>, bytes: Bytes) -> Result<Option<Tag>> {
        let update = |tag: &Tag| {
            PutMode::Update(UpdateVersion { e_tag: Some(tag.0.clone()), version: None })
        };
        let (path, length, mode) =
            (self.path(key)?, bytes.len(), old.map_or(PutMode::Create, update));
        let conflicts =
            [StatusCode::PRECONDITION_FAILED, StatusCode::NOT_MODIFIED, StatusCode::NOT_FOUND];
        let put = async {
            unless(&conflicts, self.client.put_opts(&path, bytes.into(), mode.into()).await)
        };
        self.link.wait_to_swap();
        let stored = runtime::block_on(self.watch(length, put))?;
        stored.inspect(|_| self.link.note_swap()).map(|stored| tag(stored.e_tag)).transpose()
    }

    pub fn delete(&self, keys: &[String]) -> Result<()> {
        keys.chunks(PAGE_KEYS).try_for_each(|keys| {
            let paths = keys.iter().map(|key| self.path(key)).collect::<Result<Vec<_>>>()?;
            let deleted = self.client.delete_stream(stream::iter(paths).map(Ok).boxed());
            runtime::block_on(self.watch(PAGE_BYTES, deleted.try_for_each(async |_| Ok(()))))
        })
    }

    /// Every object whose key begins with `start`.
    pub fn list(&self, start: &str) -> Result<Vec<Entry>> {
        Ok(self.list_after(start, None, |_| false)?.0)
    }

    /// The same in order, from after one key on, until there are `enough`. True if there may be more.
    pub fn list_after(
        &self,
        start: &str,
        after: Option<&str>,
        enough: impl Fn(&[Entry]) -> bool,
    ) -> Result<(Vec<Entry>, bool)> {
        let (mut entries, mut page_token) = (Vec::new(), None);
        let mut offset = after.map(|key| format!("{}{key}", self.prefix));
        loop {
            let options = PaginatedListOptions {
                offset: offset.take(),
                page_token: page_token.clone(),
                ..Default::default()
            };
            let page = self.page(start, options)?;
            progress::note();
            let objects = page.result.objects.iter();
            entries.extend(objects.filter_map(|meta| {
                Some(Entry { key: self.key(&meta.location)?, size: meta.size })
            }));
            match page.page_token {
                None => return Ok((entries, false)),
                _ if enough(&entries) => return Ok((entries, true)),
                next if next == page_token => {
                    return Err(Error::Io("the store's listing does not advance".into()));
                }
                next => page_token = next,
            }
        }
    }

    /// The key of some object, if there is any. The marker that consoles make for a folder is none.
    pub fn any_key(&self) -> Result<Option<String>> {
        let page =
            self.page("", PaginatedListOptions { max_keys: Some(2), ..Default::default() })?;
        Ok(page.result.objects.iter().find_map(|meta| self.key(&meta.location)))
    }

    /// One page of the folders whose names begin with `start`. Some stores keep emptied ones.
    pub fn folders(&self, start: &str) -> Result<Vec<String>> {
        let page = self.page(
            start,
            PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() },
        )?;
        Ok(page.result.common_prefixes.iter().filter_map(|path| self.key(path)).collect())
    }

    fn page(&self, start: &str, options: PaginatedListOptions) -> Result<PaginatedListResult> {
        let prefix = Some(format!("{}{start}", self.prefix)).filter(|prefix| !prefix.is_empty());
        runtime::block_on(
            self.watch(PAGE_BYTES, self.client.list_paginated(prefix.as_deref(), options)),
        )
    }

    async fn fetch(&self, key: &str, known: Option<&Tag>, limit: usize) -> Result<Option<Object>> {
        let (path, options) =
            (self.path(key)?, GetOptions::new().with_if_none_match(known.map(|tag| &tag.0)));
        let get = async {
            unless(&[StatusCode::NOT_MODIFIED], self.client.get_opts(&path, options).await)
        };
        let Some(answer) = self.watch(0, get).await? else { return Ok(None) };
        if answer.meta.size > limit as u64 {
            return Err(Error::Damaged(format!("{key} is too long")));
        }
        let now =
            answer.extensions.get::<Answered>().map_or_else(SystemTime::now, |answered| answered.0);
        let age = now.duration_since(answer.meta.last_modified.into()).unwrap_or_default();
        let tag = tag(answer.meta.e_tag.clone())?;
        Ok(Some(Object {
            bytes: self.watch(answer.meta.size as usize, answer.bytes()).await?,
            tag,
            age,
        }))
    }

    /// Runs a request that moves about `bytes`, for as long as the store shows signs of life.
    async fn watch<T>(
        &self,
        bytes: usize,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let (began, any) = (Instant::now(), self.path(Label::FILE)?);
        let silence = async {
            loop {
                sleep(SLOW).await;
                if self.link.silence_since(began) >= SLOW
                    && timeout(PING, self.client.head(&any)).await.is_err()
                    && self.link.silence_since(began) >= self.link.patience()
                {
                    return format!("the store has been silent for {:?}", self.link.patience());
                }
            }
        };
        let transfer = LONGEST + Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND);
        let overtime = async {
            while began.elapsed() < transfer + self.link.patience() {
                sleep(SLOW).await;
            }
            format!("a request took more than {:?}", transfer + self.link.patience())
        };
        match select(pin!(request), select(pin!(silence), pin!(overtime))).await {
            Either::Left((result, _)) => result.map_err(|error| explain(&error, &self.names)),
            Either::Right((Either::Left((why, _)) | Either::Right((why, _)), _)) => {
                Err(Error::Unreachable(why))
            }
        }
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(format!("{}{key}", self.prefix))
            .map_err(|error| Error::Refused(error.to_string()))
    }

    fn key(&self, path: &Path) -> Option<String> {
        path.as_ref().strip_prefix(&self.prefix).map(str::to_owned)
    }
}

/// Turns the statuses that a request expects into `None`.
fn unless<T>(
    expected: &[StatusCode],
    result: object_store::Result<T>,
) -> object_store::Result<Option<T>> {
    match result {
        Err(error)
            if Rejection::behind(&error)
                .is_some_and(|answer| expected.contains(&answer.status)) =>
        {
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn tag(e_tag: Option<String>) -> Result<Tag> {
    e_tag.map(Tag).ok_or_else(|| {
        Error::Refused("the store gives no ETag, which mendfs needs for fencing".into())
    })
}
