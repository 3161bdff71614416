//! Results, as text for people or as JSON.

use std::io::{self, Write};

use serde::Serialize;

use super::{Failure, Result};
use crate::fs::rfc3339;
use crate::repair::{Activity, Report, ScrubReport, Task};
pub use crate::system::text::{count, plain, size, time};
use crate::volume::Status;

pub fn result<T: Serialize>(
    json: bool,
    value: &T,
    text: impl FnOnce(&T) -> Vec<String>,
) -> Result<()> {
    lines(if json {
        vec![serde_json::to_string_pretty(value).map_err(Failure::new)?]
    } else {
        text(value)
    })
}

pub fn lines(lines: Vec<String>) -> Result<()> {
    text(&(lines.join("\n") + "\n"))
}

/// A reader that has stopped reading, as `head` does, is no failure.
pub fn text(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::at("cannot print the result")(error))
        }
        _ => Ok(()),
    }
}

pub fn status(status: &Status) -> Vec<String> {
    let mut lines = vec![format!("{}: {}", status.state.name(), status.verdict()), String::new()];

    let mut field = |name: &str, value: String| lines.push(format!("  {name:<12} {value}"));
    field("code", format!("{}+{}, with the {} kernel", status.data, status.parity, status.kernel));
    if status.follows_members {
        field("width", "follows the members that have room".into());
    }
    if !status.features.is_empty() {
        field("metadata", format!("{}+{}", status.metadata_data, status.metadata_parity));
    }
    if status.segments > 0 {
        field(
            "space",
            format!("{} used, {} free", size(status.used_bytes), size(status.free_bytes)),
        );
    }
    if status.encrypted {
        field("encryption", "AES-256-GCM".into());
    }
    let setting = |name| status.settings.get(name).map_or("off", String::as_str);
    if setting("compression") != "off" || status.compression_ratio >= 1.01 {
        field(
            "compression",
            format!("{}, ratio {:.2}", setting("compression"), status.compression_ratio),
        );
    }
    if setting("snapshots") != "off" || status.snapshots > 0 {
        field(
            "snapshots",
            format!("{}, with the schedule {}", status.snapshots, setting("snapshots")),
        );
    }
    if status.lacking_segments > 0 {
        field(
            "lacking",
            format!(
                "shards of {} of {}",
                status.lacking_segments,
                count(status.segments, "segment")
            ),
        );
    }
    if status.damaged_files > 0 {
        field("damaged", count(status.damaged_files, "file"));
    }
    if status.listing {
        field("now", "listing the members, which may show that shards are missing".into());
    }
    if let Some(activity) = &status.activity {
        let percent = activity.done_bytes * 100 / activity.total_bytes.max(1);
        field(
            "now",
            format!(
                "{}: {percent}% of {}{}",
                activity.task.verb(),
                size(activity.total_bytes),
                time_left(activity)
            ),
        );
    }
    if status.rearranging && status.activity.is_none_or(|now| now.task != Task::Move) {
        field("to do", "move shards, to finish a change of members or code".into());
    }
    if let Some(waiting) = status.waiting {
        let (segments, time) = (count(waiting.segments, "segment"), time(waiting.seconds_left));
        field(
            "waiting",
            format!(
                "{segments}, until the threshold of {} missing shards, or the deadline in {time}",
                waiting.threshold
            ),
        );
    }
    let dated = |text, time: Option<u64>| match time {
        Some(time) => format!("{text} ({})", rfc3339(time)),
        None => text,
    };
    status
        .last_repair
        .iter()
        .for_each(|it| field("last repair", dated(repair_summary(it), status.repaired_at)));
    status
        .last_scrub
        .iter()
        .for_each(|it| field("last scrub", dated(scrub_summary(it), Some(status.scrubbed_at))));

    lines.push(String::new());
    let width = status
        .members
        .iter()
        .map(|member| plain(&member.address).chars().count())
        .max()
        .unwrap_or(0);
    for member in &status.members {
        let errors = (member.errors > 0).then(|| count(member.errors, "error"));
        let notes: Vec<_> = [
            member.fast.then(|| "fast".into()),
            member.leaving.then(|| "leaving".into()),
            member.rotting.then(|| "rotting".into()),
            errors,
            member.reason.as_deref().map(plain),
            member.latency_seconds.summary(),
        ]
        .into_iter()
        .flatten()
        .collect();
        let line = format!(
            "  {:<8} {:<width$} {:>10}  {}",
            member.state.name(),
            plain(&member.address),
            size(member.stored_bytes),
            notes.join("; ")
        );
        lines.push(line.trim_end().into());
        lines.extend(member.disk_lines().map(|disk| format!("  {:<8}   {}", "", plain(&disk))));
    }
    let mut notes: Vec<_> = status.advice.iter().map(|advice| plain(advice)).collect();
    for warning in &status.warnings {
        notes.extend(format!("Warning: {warning}").lines().map(plain));
    }
    if !notes.is_empty() {
        lines.push(String::new());
    }
    [lines, notes].concat()
}

pub fn repair(report: &Report) -> Vec<String> {
    let mut lines = vec![repair_summary(report)];
    if !report.newcomers.is_empty() {
        let (helpers, exchange, bound) =
            (size(report.helper_bytes), size(report.exchange_bytes), size(report.bound_bytes));
        lines.push(format!("moved {helpers} from helpers and {exchange} between newcomers; the cut-set bound is {bound}"));
    }
    let newcomers = report.newcomers.iter();
    lines.extend(newcomers.map(|it| {
        format!(
            "  {}: received {}, rebuilt {}",
            plain(&it.address),
            size(it.received_bytes),
            size(it.rebuilt_bytes)
        )
    }));
    [lines, unrecoverable(&report.unrecoverable)].concat()
}

pub fn scrub(report: &ScrubReport) -> Vec<String> {
    [vec![scrub_summary(report)], unrecoverable(&report.unrecoverable)].concat()
}

fn repair_summary(report: &Report) -> String {
    if report.rebuilt_shards == 0 {
        return "nothing was rebuilt".into();
    }
    let (members, strategy) = (
        count(report.newcomers.len() as u64, "member"),
        format!("{:?}", report.strategy).to_lowercase(),
    );
    format!(
        "rebuilt {} on {members} in {:.1} s, by {strategy} repair",
        size(report.rebuilt_bytes),
        report.seconds
    )
}

fn scrub_summary(report: &ScrubReport) -> String {
    let (checked, damaged) =
        (size(report.checked_bytes), count(report.damaged_shards, "bad shard"));
    let away = (report.unchecked_shards > 0)
        .then(|| format!("; could not check {} on members that are away", report.unchecked_shards));
    let skipped = (report.skipped_shards > 0).then(|| {
        format!("; left out {} in buckets, as scrub-buckets is off", report.skipped_shards)
    });
    format!(
        "checked {checked}, found {damaged}, rewrote {}{}{}",
        report.repaired_shards,
        away.unwrap_or_default(),
        skipped.unwrap_or_default()
    )
}

fn unrecoverable(paths: &[String]) -> Vec<String> {
    paths.iter().map(|path| format!("unrecoverable: {}", plain(path))).collect()
}

pub fn time_left(activity: &Activity) -> String {
    activity.seconds_left.map_or(String::new(), |seconds| format!(", {} left", time(seconds)))
}
