//! Changes a volume's code and its format. These only state the goal, or refuse it; the repair layer
//! then codes the segments again.

use std::sync::Arc;

use super::{Error, Format, Group, MemberState, Pool, Result, Role, SegmentClass};
use crate::code::{BLOCK, Code, MAX_DATA};
use crate::member::MemberId;
use crate::system::text::size;

impl Pool {
    /// With `follows_members`, only the parity of `code` is taken.
    pub fn reshape(&self, code: Code, follows_members: bool) -> Result<()> {
        self.membership.set_code(self.check_reshape(code, follows_members)?, follows_members);
        self.roots.set_rebalance(true);
        Ok(())
    }

    /// Returns the code that the volume would then have.
    pub(super) fn check_reshape(&self, mut code: Code, follows_members: bool) -> Result<Code> {
        self.roots.check_claimed()?;
        if follows_members {
            self.check_upgraded("a width that follows the members")?;
            code = Code::new(MAX_DATA, code.parity()).map_or(code, |it| self.code_within(it, None));
        }
        let members = self.members();
        // The shards of a member that is out are not needed, as long as they can be decoded.
        let is_unsettled = |member: &&Arc<MemberState>| match member.role {
            Role::Active => member.state().is_readable() != member.takes_shards(),
            Role::Leaving { .. } => true,
        };
        if let Some(member) = members.iter().find(is_unsettled) {
            return Err(Error::Refused(format!(
                "reshaping needs every member that is there to take writes and to stay; repair or remove {} first",
                member.address
            )));
        }
        if self.health().unreadable > 0 {
            return Err(members.unavailable("some segments cannot be read".into()));
        }
        self.check_fit(code, follows_members, None, "with these members").map(|()| code)
    }

    /// Has the next root name the feature. Its first use comes after that root.
    pub fn upgrade(&self) -> Result<()> {
        self.roots.check_writable()?;
        self.prober.measure();
        // The tree grows, and there must always be room to write all of it once more.
        let (tree, placement) = (self.catalog.length_of(SegmentClass::Metadata), self.placement());
        let needed = (tree as f64 * (2.0 * placement.upgraded_weight() - 1.0)) as u64;
        if !self.members().scheme().has_classes() && placement.room() < needed {
            return Err(Error::Refused(format!(
                "the metadata's parity needs {} free, and there is {}; delete files or add a member",
                size(needed),
                size(placement.room())
            )));
        }
        self.membership.advance_format(Format::Announced);
        Ok(())
    }

    pub fn check_upgraded(&self, what: &str) -> Result<()> {
        if self.members().scheme().has_classes() {
            return Ok(());
        }
        Err(Error::Refused(format!("{what} needs the new layout; run `mendfs upgrade` first")))
    }

    /// The same parity, and no more shards than members take them, if that leaves one for data.
    pub(super) fn code_within(&self, code: Code, without: Option<MemberId>) -> Code {
        let staying = self.members().takers().iter().filter(|it| Some(it.id) != without).count();
        let data = staying.saturating_sub(code.parity()).clamp(1, code.data());
        Code::new(data, code.parity()).unwrap_or(code)
    }

    pub(super) fn check_fit(
        &self,
        code: Code,
        follows: bool,
        without: Option<MemberId>,
        when: &str,
    ) -> Result<()> {
        self.prober.measure();
        let mut staying = self.members().takers();
        staying.retain(|member| Some(member.id) != without);
        if staying.len() < code.shards() {
            return Err(Error::Refused(format!(
                "a {code} code needs {} members online, and {when} there are {}; add a member, or reshape to a smaller code",
                code.shards(),
                staying.len()
            )));
        }
        // Each is taken to end in half a row of padding.
        let padding = (code.data() * BLOCK / 2) as u64;
        let length = |group: &Group| group.length + group.count * padding;
        let needed: u64 = self.catalog.groups().iter().map(length).sum();
        let room = self.placement().capacity(code, follows, &staying, &self.catalog.stored_bytes());
        if needed > room {
            return Err(Error::Refused(format!(
                "the volume holds {}, and {when} a {code} code has room for {}; delete files or add a member",
                size(needed),
                size(room)
            )));
        }
        Ok(())
    }
}
