//! The link to one shard server: opened when first needed, and again after it has ended.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::Key;
use super::limits::BEAT;
use super::link::{End, Link};
use super::wire::{Hello, VERSION};
use crate::member::{Address, Error, Result};

pub struct Dialer {
    host: String,
    port: u16,
    key: Key,
    /// Tells the server that a new connection takes over from an old one.
    client: u64,
    has_deadlines: bool,
    latest: Mutex<Option<std::result::Result<Arc<Link>, End>>>,
    dialing: tokio::sync::Mutex<()>,
}

impl Dialer {
    /// For a mount, whose calls come through a queue.
    pub(super) fn with_deadlines(self) -> Self {
        Self { has_deadlines: true, ..self }
    }

    pub fn new(address: &Address, key: Key) -> Result<Self> {
        let Address::Server { host, port } = address.clone() else {
            return Err(Error::Refused(format!("{address} is not a shard server")));
        };
        Ok(Self {
            host,
            port,
            key,
            client: fastrand::u64(..),
            has_deadlines: false,
            latest: Mutex::new(None),
            dialing: Default::default(),
        })
    }

    pub fn client(&self) -> u64 {
        self.client
    }

    /// The link that is open, without any wait.
    pub fn current(&self) -> Result<Arc<Link>> {
        self.latest().ok_or(Error::Missing)?.map_err(|end| end.error)
    }

    /// As [`Self::dial`], but a server that has been waited for in vain is not waited for again.
    /// The attempt goes on in the background, and a later call finds its result.
    pub async fn redial(self: &Arc<Self>) -> Result<Arc<Link>> {
        if !matches!(self.latest(), Some(Err(_))) {
            return self.dial().await;
        }
        let dialer = self.clone();
        let attempt = timeout(BEAT, tokio::spawn(async move { dialer.dial().await })).await;
        attempt.ok().and_then(|joined| joined.ok()).unwrap_or_else(|| self.current())
    }

    /// The link that is open, or a new one. Callers that come together share one attempt.
    pub async fn dial(&self) -> Result<Arc<Link>> {
        let asked = Instant::now();
        let _dialing = self.dialing.lock().await;
        if self.latest().is_none_or(|latest| latest.is_err_and(|end| end.retry <= asked)) {
            let link = Link::open(
                &self.host,
                self.port,
                &self.key,
                Hello { version: VERSION, client: self.client, has_deadlines: self.has_deadlines },
            )
            .await;
            *self.latest.lock() =
                Some(link.map(Arc::new).map_err(|error| End { error, retry: Instant::now() }));
        }
        self.current()
    }

    fn latest(&self) -> Option<std::result::Result<Arc<Link>, End>> {
        let latest = self.latest.lock().clone()?;
        Some(latest.and_then(|link| link.end().cloned().map_or(Ok(link), Err)))
    }
}
