//! Members with commas between them, and members with commas in their names.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::cli::values::word::{as_meant, end_of_name};

/// Says whether something has this name already. Such a name is never split or changed.
pub type IsName<'a> = &'a dyn Fn(&OsStr) -> bool;

/// One word for each member.
pub fn split(words: &[OsString], is_name: IsName) -> Vec<OsString> {
    // Whoever puts just spaces between members does not also put commas there.
    let goes_on = |word: &OsString| word.as_bytes().ends_with(b",") && !is_name(word);
    let by_commas = words.len() == 1 || words.iter().any(goes_on);
    let mut names = Vec::new();
    for word in words {
        let meant = as_meant(word, is_name);
        let pieces = split_word(meant.as_bytes(), by_commas, is_name).into_iter();
        // An empty word is a variable that was not set, and must be refused like any bad member.
        let pieces = pieces.filter(|piece| !piece.is_empty() || word.is_empty());
        names.extend(pieces.map(|piece| OsStr::from_bytes(piece).into()));
    }
    names
}

fn split_word<'a>(word: &'a [u8], by_commas: bool, is_name: IsName) -> Vec<&'a [u8]> {
    let is_name = |bytes: &[u8]| is_name(OsStr::from_bytes(bytes));
    let commas: Vec<_> = (0..word.len()).filter(|&at| word[at] == b',').collect();
    let (mut pieces, mut start) = (Vec::new(), 0);
    for (index, &comma) in commas.iter().enumerate() {
        let (later, name_end) = (&commas[index + 1..], end_of_name(word, comma));
        let mut ends = later.iter().copied().filter(|&end| end < name_end).chain([name_end]);
        if ends.any(|end| is_name(word[start..end].trim_ascii_start())) {
            continue;
        }
        let before = word[start..comma].trim_ascii();
        let after = word[comma + 1..later.first().copied().unwrap_or(word.len())].trim_ascii();
        if are_two(before, after, by_commas) || is_name(before) && is_name(after) {
            pieces.push(&word[start..comma]);
            start = comma + 1;
        }
    }
    pieces.push(&word[start..]);
    let is_list = pieces.len() > 1;
    for piece in &mut pieces {
        // A lone word with spaces around it may be from a list that mount(8)'s helper has split.
        let bare = piece.trim_ascii();
        if bare != *piece && !is_name(piece) && (is_list || is_anchored(bare) || is_name(bare)) {
            *piece = bare;
        }
    }
    pieces
}

/// Whether the spelling alone shows a member on each side of a comma.
fn are_two(before: &[u8], after: &[u8], by_commas: bool) -> bool {
    let is_server = before.to_ascii_lowercase().starts_with(b"mend://");
    if before.is_empty() || after.is_empty() || is_server || is_anchored(after) {
        return true;
    }
    let [first, second] = [before, after].map(|bytes| Path::new(OsStr::from_bytes(bytes)));
    match (before.contains(&b'/'), after.contains(&b'/')) {
        _ if is_anchored(before) => false,
        (true, false) => false,
        (true, true) if first.parent() == second.parent() => true,
        (true, true) if first.file_name() == second.file_name() => true,
        _ => by_commas,
    }
}

/// Whether it starts as only a whole address does.
fn is_anchored(name: &[u8]) -> bool {
    let starts = [&b"/"[..], b"./", b"../"];
    starts.iter().any(|start| name.starts_with(start)) || name.windows(3).any(|part| part == b"://")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Words have | between them.
    fn split_with(existing: &str, typed: &str) -> String {
        let words: Vec<OsString> = typed.split('|').map(Into::into).collect();
        let names = split(&words, &|name| existing.split('|').any(|known| name == known));
        names.join("|".as_ref()).into_string().unwrap()
    }

    #[test]
    fn lists_are_split() {
        for typed in
            ["a,b,c", "a, b, c", "a,|b,|c", "a|,|b|,|c", "a,b,|c", "\u{feff}a,,b,c,\r", "a|b|c|\r"]
        {
            assert_eq!(split_with("", typed), "a|b|c", "{typed:?}");
        }
        for typed in
            ["/a,/b|/c", "d/1,d/2|d/3", "1/m,2/m|x", "s3://b/1,s3://b/2,mend://h:1,d", "a,./b|c"]
        {
            assert_eq!(split_with("", typed), typed.replace(',', "|"));
        }
        assert_eq!(split_with("a|b|c|d", "a,b|c,d"), "a|b|c|d");
        assert_eq!(split_with("b", "a| b| /c"), "a|b|/c");
    }

    #[test]
    fn names_keep_their_commas() {
        for typed in
            ["a,1|a,2", "d/a,1/m|d/a,2/m", "./a,b", "/d/a, b/m", "d/a,b", "s3://b/p,q", "a||b "]
        {
            assert_eq!(split_with("", typed), typed);
        }
        for (existing, typed) in [("a,b,c|a|b", "a,b,c"), ("a,b", "a,b/new"), ("a,|b,", "a,|b,|c")]
        {
            assert_eq!(split_with(existing, typed), typed);
        }
        assert_eq!(split_with("a,b", "x, a,b, y"), "x|a,b|y");
        assert_eq!(split_with("", "/a,1/m,/a,2/m"), "/a,1/m|/a,2/m");
    }
}
