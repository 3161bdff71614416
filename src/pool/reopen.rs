//! Changes what a mount does with its members: reads them, writes them, or lets go of them.

use std::sync::Arc;

use super::{Evidence, Opened, Pool, Result, Settings};
use crate::member::queue::Class;
use crate::member::{Access, Address, Member};

impl Pool {
    /// Looks for the newest root again, for a mount that is not the writer and wants to be. It opens
    /// the volume as a second pool, over this one's members and under its locks.
    pub fn reopen(&self) -> Result<Opened> {
        let (members, connect) = (self.members(), self.settings.connect.clone());
        let new_disks: Vec<_> =
            members.iter().filter(|member| member.new_disk).map(|it| it.record()).collect();
        let share = move |address: &Address| {
            let mut same = members.iter().filter(|member| member.address == *address);
            same.find_map(|member| member.queue.clone()).map_or_else(|| connect(address), Ok)
        };
        let settings = Settings {
            connect: Arc::new(share),
            access: Access::Write,
            // It was meant for the members that were away at the start, not for any that left since.
            accept_rollback: false,
            evidence: Evidence::Checksums,
            ..self.settings.clone()
        };
        let named = self.named.lock().clone();
        Self::open_with(settings, &named, &new_disks)
    }

    /// Goes on with the members and the pending jobs that `reopen` has found.
    pub fn adopt_members(&self, found: &Self) {
        self.membership.adopt(&found.members());
        self.roots.adopt(&found.roots);
    }

    /// Takes the members' locks for another kind of use. It does not make this mount the writer.
    pub fn set_access(&self, access: Access) {
        self.roots.set_access(access);
        self.settings.each(self.members().all().to_vec(), |member| {
            let Some(io) = member.readable(Class::Journal) else { return };
            let attach = || io.attach(self.roots.identity(member.id), access);
            if let Err(error) = self.prober.between_probes(member.id, attach) {
                self.membership.unreachable(&member, error);
            }
        });
    }

    /// Unlocks every member that answers. A process keeps its files for as long as one of its threads
    /// is stuck in the kernel, so it cannot leave this to its exit. False if some member is stuck.
    pub fn release(&self) -> bool {
        let members = self.members();
        self.prober.stop();
        self.settings.dispatcher.hurry();
        self.settings.each(members.all().to_vec(), |member| {
            let detach = || member.io(Class::Journal).iter().for_each(Member::detach);
            self.prober.between_probes(member.id, detach);
        });
        members.iter().flat_map(|member| &member.queue).all(|queue| queue.overdue().is_none())
    }
}
