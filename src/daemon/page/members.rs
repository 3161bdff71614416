//! A card for each member.

use maud::{Markup, html};

use super::parts::{bar, visible};
use crate::pool::State;
use crate::system::text::{count, size};
use crate::volume::{MemberStatus, Status};

/// Those in trouble come first, since a phone shows only a few.
pub fn list(status: &Status) -> Markup {
    let newcomers = status.current_repair.as_ref().map_or(&[][..], |report| &report.newcomers);
    let rank = |member: &MemberStatus| newcomers.iter().position(|it| it.address == member.address);
    let mut members: Vec<_> = status.members.iter().map(|member| (member, rank(member))).collect();
    members.sort_by_key(|&(member, rank)| is_well(member, rank));
    html! {
        section {
            h2 { "Members" }
            ul.members { @for (member, rank) in members { (card(member, rank)) } }
        }
    }
}

fn is_well(member: &MemberStatus, rank: Option<usize>) -> bool {
    member.state == State::Online && !member.rotting && rank.is_none()
}

/// `rank` is its row in the picture of the repair under way.
fn card(member: &MemberStatus, rank: Option<usize>) -> Markup {
    let tone = match member.state {
        _ if is_well(member, rank) => "good",
        State::Online | State::Failing => "warn",
        State::Lost | State::Offline | State::Foreign => "bad",
    };
    let marks = [(member.fast, "fast"), (member.leaving, "leaving"), (member.rotting, "rotting")];
    html! {
        li class=(tone) {
            p.state {
                (member.state.name())
                @for (applies, mark) in marks { @if applies { " · " (mark) } }
                @if let Some(rank) = rank { " · newcomer " (rank + 1) }
            }
            h3.name { (visible(&member.address)) }
            @if let Some(reason) = &member.reason { p { (visible(reason)) } }
            @for disk in member.disk_lines() { p.disk { (visible(&disk)) } }
            (fill(member))
            p.quiet {
                @if member.errors > 0 { b { (count(member.errors, "error")) } } @else { "no errors" }
                @if let Some(latency) = member.latency_seconds.summary() { "; " (latency) }
            }
        }
    }
}

fn fill(member: &MemberStatus) -> Markup {
    let stored = member.stored_bytes;
    html! {
        @if let Some((free, whole)) = member.free_bytes.zip(member.size_bytes) {
            @let used = whole.saturating_sub(free);
            // During a repair, not all that belongs on it is there yet.
            (bar(&[("ours", stored.min(used)), ("other", used.saturating_sub(stored))], whole))
            p.quiet { (size(free)) " of " (size(whole)) " free" }
        }
        p.quiet { (size(stored)) " of shards belong here" }
    }
}
