//! What the sections of the page share.

use maud::{Markup, html};

use crate::system::text::plain;

/// maud keeps a name from being markup. This keeps it from hiding characters, or from turning the
/// sentence around it backwards.
pub fn visible(text: &str) -> String {
    let spell = |c: char| match c {
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => c.escape_unicode().to_string(),
        _ => c.to_string(),
    };
    plain(text).chars().map(spell).collect()
}

/// From 0 to 1, whatever the figures.
pub fn share(part: u64, whole: u64) -> f64 {
    (part as f64 / whole.max(1) as f64).min(1.0)
}

/// Parts of `whole`, each with its class. The text beside it has the figures.
pub fn bar(parts: &[(&'static str, u64)], whole: u64) -> Markup {
    html! {
        div.bar aria-hidden="true" {
            @for &(class, part) in parts {
                span class=(class) style=(format!("width:{:.1}%", 100.0 * share(part, whole))) {}
            }
        }
    }
}
