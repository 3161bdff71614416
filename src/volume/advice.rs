//! What to do about a volume that is not well, in sentences and commands.

use std::path::Path;

use super::{Condition, Duty, MemberStatus, Status, Volume};
use crate::member::Access;
use crate::pool::{Health, Pool, Role, Seat, State};

/// `point` is where the volume is mounted, if it is.
pub(super) fn on_members(pool: &Pool, health: &Health, point: Option<&Path>) -> Vec<String> {
    let seats = pool.seats();
    if seats.iter().any(|seat| seat.is_taken()) {
        return vec!["Another mount has taken this volume over. Leave the members as they are, and run `mendfs unmount --force` here.".into()];
    }
    if health.unreadable > 0 && seats.iter().any(|seat| !seat.state().is_readable()) {
        return vec!["Bring back the members that are not online. The shards that are left are kept until enough of them return.".into()];
    }
    let damage = (health.hopeless > 0).then(|| "More shards are damaged than the code can bear. `mendfs scrub` mends what it can and lists the files that are lost; restore or delete those.".into());
    let staying = seats.iter().filter(|seat| seat.role() == Role::Active);
    damage.into_iter().chain(staying.filter_map(|seat| on_member(seat, point))).collect()
}

fn on_member(seat: &Seat, point: Option<&Path>) -> Option<String> {
    let address = &seat.address;
    Some(match seat.state() {
        State::Offline if seat.may_have_new_disk() => {
            let member = quoted(&address.to_string());
            let (first, point) = match point {
                Some(point) => ("", quoted(&point.to_string_lossy())),
                None => ("mount the volume and ", "MOUNTPOINT".into()),
            };
            format!(
                "Mount the disk of {address}. If it has a new disk instead, {first}run `mendfs replace {point} {member} {member}`."
            )
        }
        State::Offline => format!("Bring {address} back, or move it with `mendfs replace`."),
        State::Foreign => {
            format!("Put {address} back as it was, empty it, or move it with `mendfs replace`.")
        }
        State::Failing => {
            format!("Make {address} writable again, or move it with `mendfs replace`.")
        }
        State::Online => format!(
            "{address} keeps losing data: {} of its shards have gone bad lately. Check its disk and cables, or move it with `mendfs replace`.",
            seat.rotting()?
        ),
        State::Lost => return None,
    })
}

/// As one word for a shell.
fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| format!("{word:?}"), Into::into)
}

impl Volume {
    pub(super) fn repair_advice(&self, status: &Status) -> Option<String> {
        let in_place = |member: &MemberStatus| matches!(member.state, State::Online | State::Lost);
        let mendable = status.members.iter().all(in_place)
            || status.members.iter().any(|member| member.state == State::Lost);
        let stalled = status.stalled.iter().any(|stall| stall.job <= Duty::Repair);
        let advice = match status.state {
            Condition::Degraded if !mendable || stalled => return None,
            Condition::Degraded if self.pool().access() == Access::Read => {
                "Mount the volume for writing, or run `mendfs repair`, to rebuild what is missing."
            }
            Condition::Degraded if !self.options.automatic => {
                "Repair is manual on this mount: run `mendfs repair`."
            }
            Condition::Degraded if status.waiting.is_some() => {
                "`mendfs repair` starts the waiting repairs now."
            }
            Condition::Degraded => "Repair starts by itself after the repair delay.",
            Condition::Healthy | Condition::Repairing | Condition::Unavailable => return None,
        };
        Some(advice.into())
    }
}
