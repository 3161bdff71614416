//! Whether a bucket is full. S3 cannot be asked, so it is known only from a write that is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// After a refusal nothing tests for room this long, so that what ballast has freed goes to the
/// write that it was freed for.
const REST: Duration = Duration::from_secs(3);

/// By endpoint and bucket. If each prefix found out by itself, the first would be set aside as the
/// only full member, and the volume would go on writing to the others with less parity.
static QUOTAS: Mutex<BTreeMap<(String, String), Arc<Quota>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
pub struct Quota(Mutex<State>);

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Open,
    Refused(Instant),
    /// It was full, and something has been deleted since.
    Eased,
}

impl Quota {
    pub fn of(endpoint: &str, bucket: &str) -> Arc<Self> {
        QUOTAS.lock().entry((endpoint.into(), bucket.into())).or_default().clone()
    }

    pub fn is_reached(&self) -> bool {
        !matches!(*self.0.lock(), State::Open)
    }

    pub fn may_test(&self) -> bool {
        !matches!(*self.0.lock(), State::Refused(at) if at.elapsed() < REST)
    }

    pub fn note_refusal(&self) {
        *self.0.lock() = State::Refused(Instant::now());
    }

    pub fn note_deletion(&self) {
        let mut state = self.0.lock();
        if let State::Refused(_) = *state {
            *state = State::Eased;
        }
    }

    /// A test that began at this time has found room. A later refusal knows better.
    pub fn note_room(&self, began: Instant) {
        let mut state = self.0.lock();
        if !matches!(*state, State::Refused(at) if at >= began) {
            *state = State::Open;
        }
    }
}
