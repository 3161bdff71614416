//! All members as of one moment, and what they are enough for.

use std::sync::Arc;

use super::member::{MemberState, Standing, State};
use crate::code::Code;
use crate::member::MemberId;
use crate::member::queue::Queue;
use crate::pool::error::{Error, Result};
use crate::pool::record::Role;
use crate::pool::scheme::Scheme;
use crate::pool::segment::{Segment, ShardSet};

#[derive(Clone)]
pub struct Members {
    pub(super) code: Code,
    pub(super) scheme: Scheme,
    /// In the order of their ids.
    pub(super) list: Vec<Arc<MemberState>>,
    pub(super) next_id: MemberId,
}

impl Members {
    /// For a volume that is only being thought about. All its members count as online.
    pub(in crate::pool) fn imagined(code: Code, scheme: Scheme, list: Vec<MemberState>) -> Self {
        let online = |member| Arc::new(MemberState { standing: Standing::Online, ..member });
        Self { code, scheme, list: list.into_iter().map(online).collect(), next_id: MemberId(0) }
    }

    /// The volume's code. Its parity is the promise, and its k the quorum. The journal has it, and
    /// so does every segment to which the scheme gives no other.
    pub fn code(&self) -> Code {
        self.code
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn all(&self) -> &[Arc<MemberState>] {
        &self.list
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<MemberState>> + Clone {
        self.list.iter()
    }

    pub fn get(&self, id: MemberId) -> Option<&Arc<MemberState>> {
        self.position(id).ok().map(|at| &self.list[at])
    }

    pub fn count(&self, state: State) -> usize {
        self.iter().filter(|member| member.state() == state).count()
    }

    /// All but the fast ones, which the volume can do without.
    pub fn voters(&self) -> impl Iterator<Item = &Arc<MemberState>> {
        self.iter().filter(|member| !member.fast)
    }

    pub fn online_voters(&self) -> usize {
        self.voters().filter(|member| member.state() == State::Online).count()
    }

    /// The members that take new shards of every kind.
    pub fn takers(&self) -> Vec<Arc<MemberState>> {
        self.voters().filter(|member| member.takes_shards()).cloned().collect()
    }

    /// Whether a new segment with the volume's code would get all its shards.
    pub fn takes_whole_segments(&self) -> bool {
        self.voters().filter(|member| member.takes_shards()).count() >= self.code.shards()
    }

    /// Whether some member has yet to be compared with the catalog.
    pub fn is_being_listed(&self) -> bool {
        self.iter().any(|member| member.is_to_be_listed())
    }

    /// The members that can be read.
    pub fn reach(&self) -> Vec<MemberId> {
        self.iter().filter(|member| member.state().is_readable()).map(|member| member.id).collect()
    }

    /// The shards that cannot be read at all.
    pub fn absent(&self, segment: &Segment) -> ShardSet {
        let is_away = |id| self.get(id).is_none_or(|member| !member.state().is_readable());
        segment.shards_on(is_away) | segment.missing()
    }

    /// The shards that are absent or cannot be trusted.
    pub fn lacking(&self, segment: &Segment) -> ShardSet {
        self.absent(segment) | segment.suspect()
    }

    /// The shards on members that are leaving, or have left.
    pub fn leaving(&self, segment: &Segment) -> ShardSet {
        segment.shards_on(|id| self.get(id).is_none_or(|member| member.role != Role::Active))
    }

    /// Whether fewer than k of its shards are within reach.
    pub fn is_unreadable(&self, segment: &Segment) -> bool {
        self.absent(segment).len() > segment.code().parity()
    }

    /// Whether fewer than k of its shards are within reach and trusted.
    pub fn is_unsound(&self, segment: &Segment) -> bool {
        self.lacking(segment).len() > segment.code().parity()
    }

    /// As users should see them. A member that the volume cannot spare stays in use however long it
    /// takes, but it does not answer either.
    pub fn as_shown(&self) -> Self {
        self.hanging(Queue::overdue)
    }

    /// As they would be if those that are late missed their deadline.
    pub(in crate::pool) fn without_late(&self) -> Self {
        self.hanging(|queue| queue.is_late().then(Default::default))
    }

    /// Fails if more members are gone than the code can bear.
    pub fn check_readable(&self) -> Result<()> {
        let (code, all) = (self.code, self.voters().count());
        let gone = self.voters().filter(|member| !member.state().is_readable()).count();
        if gone > code.parity() {
            return Err(self.unavailable(format!(
                "{gone} of {all} members are gone, and a {code} code bears the loss of {}",
                code.parity()
            )));
        }
        Ok(())
    }

    /// Fails unless k members can be read. Fewer are not worth claiming.
    pub fn check_reach(&self) -> Result<()> {
        let readable = self.voters().filter(|member| member.state().is_readable()).count();
        if readable < self.code.data() {
            Err(self.too_few(readable, self.code.data()))
        } else {
            Ok(())
        }
    }

    /// Fails unless k members take writes, which is enough to bring in more.
    pub(in crate::pool) fn check_enough(&self) -> Result<()> {
        let (online, needed) = (self.online_voters(), self.code.data());
        if online < needed { Err(self.too_few(online, needed)) } else { Ok(()) }
    }

    /// All files depend on the newest metadata. So with more than m members out, it is written
    /// only if it gets all its shards: or else, once they were back, fewer than m losses could
    /// take files that were safe before. `spared` counts as out.
    pub fn check_writable(&self, spared: Option<MemberId>) -> Result<()> {
        let (mut online, mut missed) = (0, 0);
        for member in self.voters() {
            if member.state() == State::Online && Some(member.id) != spared {
                online += 1;
            } else if Some(member.id) == spared || member.is_missed() {
                missed += 1;
            }
        }
        if online < self.code.data() {
            return Err(self.too_few(online, self.code.data()));
        } else if missed <= self.code.parity() || online >= self.code.shards() {
            return Ok(());
        }
        Err(self.full_or(online, self.code.shards(), format!(
            "{missed} members are out, and a write to the other {online} would leave older files less safe"
        )))
    }

    /// An error that names the members which are not there.
    pub fn unavailable(&self, what: String) -> Error {
        let absent = self.iter().filter(|member| member.state() != State::Online);
        Error::Unavailable { what, absent: absent.map(|member| member.describe()).collect() }
    }

    pub(in crate::pool) fn too_few(&self, took: usize, needed: usize) -> Error {
        self.full_or(
            took,
            needed,
            format!("a write needs {needed} members, and {took} can take it"),
        )
    }

    pub(in crate::pool) fn next_id(&self) -> MemberId {
        self.next_id
    }

    pub(super) fn position(&self, id: MemberId) -> std::result::Result<usize, usize> {
        self.list.binary_search_by_key(&id, |member| member.id)
    }

    /// It is the lack of space that is to blame, if the full members would make up the number.
    fn full_or(&self, took: usize, needed: usize, what: String) -> Error {
        if took + self.voters().filter(|member| member.is_full()).count() >= needed {
            return Error::Full;
        }
        self.unavailable(what)
    }

    fn hanging(&self, missed: impl Fn(&Queue) -> Option<std::time::Duration>) -> Self {
        let mut members = self.clone();
        for member in &mut members.list {
            if let Some(deadline) = member.queue.as_ref().and_then(&missed) {
                Arc::make_mut(member).standing = Standing::Hung(deadline);
            }
        }
        members
    }
}
