//! Lets go of one member's disk for a while, so that it can be unmounted or pulled.

use super::membership::Standing;
use super::{Depth, Error, Pool, Result, Segment};
use crate::member::queue::Class;
use crate::member::{Address, Member};

impl Pool {
    /// It is refused if some data could then not be read, or none be written.
    pub fn take_offline(&self, address: &Address) -> Result<()> {
        self.prober.probe(Depth::Quick);
        self.prober.finish_listings();
        let (member, members) = (self.member_at(address)?, self.members());
        let needs_it = |segment: &Segment| {
            let (lacking, index) = (members.lacking(segment), segment.index_on(member.id));
            index.is_some_and(|it| !lacking.contains(it))
                && lacking.len() >= segment.code().parity()
        };
        let stops_writes = members.check_writable(None).is_ok()
            && members.check_writable(Some(member.id)).is_err();
        if self.catalog.any(needs_it) || stops_writes {
            return Err(Error::Refused(format!(
                "the volume cannot do without {address} now; bring other members back, or repair them, first"
            )));
        }
        self.prober.between_probes(member.id, || {
            self.membership.set_standing(&member, Standing::Released);
            member.io(Class::Journal).iter().for_each(Member::detach);
        });
        Ok(())
    }

    /// It then catches up like any member that was away.
    pub fn bring_online(&self, address: &Address) -> Result<()> {
        let member = self.member_at(address)?;
        if member.standing == Standing::Released {
            self.membership.set_standing(&member, Standing::Unprobed);
            self.membership
                .set_standing(&member, Standing::Absent("it has yet to be probed".into()));
        }
        self.check_online(&[&member])
    }
}
