//! What to do about a volume that is not well, in sentences and commands.

use std::path::Path;
use std::sync::Arc;

use super::{Condition, Duty, MemberStatus, Status, Volume};
use crate::member::Access;
use crate::pool::{Health, MemberState, Members, Role, State};

/// What the commands in the advice must fit.
#[derive(Clone, Copy, Default)]
pub(super) struct Setting<'a> {
    /// Where the volume is mounted, if it is.
    pub point: Option<&'a Path>,
    pub in_doubt: bool,
}

pub(super) fn on_members(members: &Members, health: &Health, setting: Setting<'_>) -> Vec<String> {
    if members.iter().any(|member| member.is_taken()) {
        return vec!["Another mount has taken this volume over. Leave the members as they are, and run `mendfs unmount --force` here.".into()];
    }
    if health.unreadable > 0 && members.iter().any(|member| !member.state().is_readable()) {
        return vec!["Bring back the members that are not online. The shards that are left are kept until enough of them return. `mendfs scrub` lists the files that cannot be read, and `mendfs extract` saves all that can.".into()];
    }
    let damage = (health.unsound > 0).then(|| "More shards are damaged than the code can bear. `mendfs scrub` repairs what it can and lists the files that are lost; restore or delete those.".into());
    let staying = members.iter().filter(|member| member.role == Role::Active);
    let files = (health.damaged_files > 0).then(|| "Some files have lost bytes, entries or attributes with a part of the metadata. `mendfs scrub` lists them. Restore or delete each, or check it and `touch` it. What has lost its name is in lost+found.".into());
    let on_each = staying.filter_map(|member| on_member(member, setting));
    let narrower = without_a_spare(members, setting).filter(|_| health.lacking > 0);
    damage.into_iter().chain(files).chain(on_each).chain(narrower).collect()
}

/// How to get back to full parity with the members that are left, where none can stand in.
fn without_a_spare(members: &Members, Setting { point, .. }: Setting<'_>) -> Option<String> {
    let is_away = |it: &&Arc<MemberState>| {
        it.role == Role::Active && matches!(it.state(), State::Offline | State::Foreign)
    };
    let away: Vec<_> =
        members.voters().filter(is_away).map(|it| quoted(&it.address.to_string())).collect();
    let (left, parity) = (members.takers().len(), members.code().parity());
    let follows = members.scheme().follows_members;
    if away.is_empty() || left <= parity || (!follows && members.takes_whole_segments()) {
        return None;
    }
    let point = point.map_or("MOUNTPOINT".into(), |point| quoted(&point.to_string_lossy()));
    let reshape =
        format!("`mendfs reshape --data {} --parity {parity} {point}` and then ", left - parity);
    Some(format!(
        "With no disk to spare, {}`mendfs remove {point} {}` gets back to full parity on the other {left} members, if they have the room.",
        if follows { "" } else { &reshape },
        away.join(" ")
    ))
}

fn on_member(member: &MemberState, Setting { point, in_doubt }: Setting<'_>) -> Option<String> {
    let address = &member.address;
    Some(match member.state() {
        State::Offline if member.may_have_new_disk() => {
            let (name, flag) =
                (quoted(&address.to_string()), if in_doubt { "--accept-rollback " } else { "" });
            let cost =
                if in_doubt { ", which gives up any newer changes on the old one" } else { "" };
            let (first, point) = match point {
                Some(point) => ("", quoted(&point.to_string_lossy())),
                None => ("mount the volume and ", "MOUNTPOINT".into()),
            };
            format!(
                "Mount the disk of {address}. If it has a new disk instead, {first}run `mendfs replace {flag}{point} {name} {name}`{cost}."
            )
        }
        State::Offline if member.is_hung() => format!(
            "{address} hangs, and rejoins when it answers. Check its disk or link, or move it with `mendfs replace`."
        ),
        State::Offline => format!("Bring {address} back, or move it with `mendfs replace`."),
        State::Foreign => {
            format!("Put {address} back as it was, empty it, or move it with `mendfs replace`.")
        }
        State::Failing => {
            format!("Make {address} writable again, or move it with `mendfs replace`.")
        }
        State::Online => format!(
            "{address} keeps losing data: {} of its shards have gone bad lately. Check its disk and cables, or move it with `mendfs replace`.",
            member.rotting()?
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
        let repairable = status.members.iter().all(in_place)
            || status.members.iter().any(|member| member.state == State::Lost);
        let stalled = status.stalled.iter().any(|stall| stall.job <= Duty::Repair);
        let advice = match status.state {
            Condition::Degraded if !repairable || stalled => return None,
            Condition::Degraded if self.pool().roots.access() == Access::Read => {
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
