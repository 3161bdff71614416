//! The status page: one document, with no script and nothing to fetch.
//!
//! Whoever reaches the port can read it, so it names no file of the volume.

mod flow;
mod members;
mod parts;

use std::path::Path;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::fs::rfc3339;
use crate::system::text::{count, size, time};
use crate::volume::{Condition, Status};
use parts::{bar, visible};

const STYLE: &str = include_str!("style.css");
const REFRESH_SECONDS: u32 = 5;

pub fn render(status: &Status, point: Option<&Path>) -> String {
    let name = visible(&point.map_or(status.volume.as_str().into(), Path::to_string_lossy));
    let state = status.state.name();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content=(REFRESH_SECONDS);
                // Or else a browser asks for an icon at each refresh.
                link rel="icon" href="data:,";
                title { (state) ": " (name) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header class=(tone(status)) {
                    p.name { (name) }
                    h1 { (state) }
                    p.verdict { (status.verdict()) "." }
                }
                main {
                    (notes(status))
                    (job(status))
                    (volume(status))
                    (members::list(status))
                    @if let (None, Some(report)) = (&status.current_repair, &status.last_repair) {
                        section {
                            h2 { "Last repair" }
                            @if let Some(ended) = status.repaired_at { p.quiet { (rfc3339(ended)) } }
                            (flow::figure(report, false))
                        }
                    }
                }
                footer {
                    "mendfs " (env!("CARGO_PKG_VERSION")) " · volume " (status.volume) " · "
                    a href="metrics" { "metrics" }
                }
            }
        }
    };
    page.into_string()
}

fn tone(status: &Status) -> &'static str {
    match status.state {
        Condition::Healthy => "good",
        Condition::Degraded | Condition::Repairing => "warn",
        Condition::Unavailable => "bad",
    }
}

fn notes(status: &Status) -> Markup {
    html! {
        @if !(status.advice.is_empty() && status.warnings.is_empty()) {
            section {
                h2 { "What to do" }
                ul.notes {
                    @for advice in &status.advice { li { (visible(advice)) } }
                    @for warning in &status.warnings {
                        li { b { "Warning: " } @for line in warning.lines() { (visible(line)) br; } }
                    }
                }
            }
        }
    }
}

fn job(status: &Status) -> Markup {
    html! {
        @if let Some(job) = status.activity {
            section {
                h2 { (job.task.verb()) @if status.paused { ", paused" } }
                (bar(&[("ours", job.done_bytes)], job.total_bytes))
                p {
                    (size(job.done_bytes)) " of " (size(job.total_bytes))
                    @if let Some(seconds) = job.seconds_left { ", " (time(seconds)) " left" }
                }
                @if let Some(report) = &status.current_repair { (flow::figure(report, !status.paused)) }
            }
        }
    }
}

fn volume(status: &Status) -> Markup {
    let (used, free) = (status.used_bytes, status.free_bytes);
    html! {
        section {
            h2 { "Volume" }
            (bar(&[("ours", used)], used.saturating_add(free)))
            p { (size(used)) " used, " (size(free)) " free" }
            dl {
                dt { "Code" }
                dd {
                    (status.data) "+" (status.parity)
                    @if status.encrypted { ", encrypted" }
                    @if status.read_only { ", read-only" }
                }
                @if status.lacking_segments > 0 {
                    dt { "Lacking" }
                    dd {
                        "shards of " (status.lacking_segments)
                        " of " (count(status.segments, "segment"))
                    }
                }
                @if let Some(waiting) = status.waiting {
                    dt { "Waiting" }
                    dd {
                        (count(waiting.segments, "segment"))
                        ", for at most " (time(waiting.seconds_left))
                    }
                }
                @if status.damaged_files > 0 {
                    dt { "Damaged" }
                    dd { (count(status.damaged_files, "file")) }
                }
                @if status.snapshots > 0 {
                    dt { "Snapshots" }
                    dd { (status.snapshots) }
                }
                @if let Some(scrub) = &status.last_scrub {
                    dt { "Last scrub" }
                    dd {
                        (count(scrub.damaged_shards, "bad shard"))
                        " in " (size(scrub.checked_bytes))
                        ", " (scrub.repaired_shards) " rewritten"
                        @if scrub.unchecked_shards > 0 { ", " (scrub.unchecked_shards) " out of reach" }
                        p.quiet { (rfc3339(status.scrubbed_at)) }
                    }
                }
            }
        }
    }
}
