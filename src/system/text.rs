//! Numbers and names, as messages show them.

use std::time::Duration;

use bytesize::ByteSize;

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

pub fn time(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(if seconds > 600 {
        seconds / 60 * 60
    } else {
        seconds
    }))
    .to_string()
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Escapes control characters, so that a name cannot forge a line or drive the terminal.
pub fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}
