//! How long a member takes to answer, as its queue has timed it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::member::queue::Class;
use crate::pool::MemberState;

/// In seconds. `None` for a kind of call that it has not had since the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub read: Option<f64>,
    pub long_read: Option<f64>,
    pub write: Option<f64>,
    pub journal: Option<f64>,
}

impl Latency {
    /// The calls to a member that is away fail fast, which would make it look the best of all.
    pub(super) fn of(member: &MemberState) -> Self {
        if !member.state().is_readable() && !member.is_hung() {
            return Self::default();
        }
        let seconds = |class| member.latency(class).as_ref().map(Duration::as_secs_f64);
        Self {
            read: seconds(Class::Foreground),
            long_read: seconds(Class::Run),
            write: seconds(Class::Bulk),
            journal: seconds(Class::Journal),
        }
    }

    /// Those that are known, by the names of their fields.
    pub fn each(self) -> impl Iterator<Item = (&'static str, f64)> {
        let Self { read, long_read, write, journal } = self;
        [("read", read), ("long_read", long_read), ("write", write), ("journal", journal)]
            .into_iter()
            .filter_map(|(call, seconds)| Some((call, seconds?)))
    }

    /// Reads and writes, in words.
    pub fn summary(self) -> Option<String> {
        let parts = [("read", self.read.or(self.long_read)), ("write", self.write)];
        let parts = parts.map(|(call, seconds)| Some(format!("{call} {}", short(seconds?))));
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }
}

fn short(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        0.01..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}
