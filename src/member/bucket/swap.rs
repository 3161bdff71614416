//! One compare-and-swap of the head, on stores that differ in how they spell its condition.

use std::sync::Arc;
use std::time::Duration;

use super::ballast::{Ballast, Need};
use super::head::{Head, Version};
use super::provider::unsafe_store;
use super::store::{Store, Tag};
use crate::member::{Label, Result};

/// Writes `new` if the store still has `old`. `None` if it has something else.
pub fn replace(
    folder: &Store,
    ballast: &Ballast,
    old: &Version,
    new: &Head,
) -> Result<Option<Version>> {
    let put = |bare| {
        let tag = old.tag.as_ref().map(|tag| tag.spelt(bare));
        let tag = put(folder, ballast, tag.as_ref(), new)?;
        let head = || Some(Arc::new(new.clone()));
        Ok(tag.map(|tag| Version { tag: Some(tag), head: head(), age: Duration::ZERO }))
    };
    let bare = folder.link().has_bare_tags();
    let missed: Result<_> = put(bare);
    if !matches!(missed, Ok(None)) {
        return missed;
    }
    let now = old.reload(folder, new.label.identity)?;
    // The write went through, its answer was lost, and the retry found it in the way.
    if now.head.as_ref().is_some_and(|head| head.salt == new.salt) {
        return Ok(Some(now));
    } else if now.tag != old.tag || old.tag.is_none() {
        return Ok(None);
    }
    // The condition holds, so the store may want it spelt the other way. One that cannot read
    // that spelling might take it for no condition at all.
    expect_refusal(folder, ballast, Some(&wrong_tag(!bare)), new)?;
    let stored = put(!bare)?;
    if stored.is_some() {
        folder.link().set_bare_tags(!bare);
        return Ok(stored);
    }
    let now = old.reload(folder, new.label.identity)?;
    Ok(Some(now).filter(|now| now.head.as_ref().is_some_and(|head| head.salt == new.salt)))
}

/// Tries two writes that the store must refuse. They carry the head that it has already.
pub fn test_conditions(folder: &Store, ballast: &Ballast, stored: &Head) -> Result<()> {
    expect_refusal(folder, ballast, None, stored)?;
    expect_refusal(folder, ballast, Some(&wrong_tag(folder.link().has_bare_tags())), stored)
}

fn expect_refusal(folder: &Store, ballast: &Ballast, tag: Option<&Tag>, head: &Head) -> Result<()> {
    match put(folder, ballast, tag, head)? {
        Some(_) => Err(unsafe_store("like Garage, this store ignores")),
        None => Ok(()),
    }
}

fn put(folder: &Store, ballast: &Ballast, tag: Option<&Tag>, head: &Head) -> Result<Option<Tag>> {
    let bytes = head.encode();
    let write = || folder.swap(Label::FILE, tag, bytes.clone());
    ballast.make_fit(Need::Head, bytes.len() as u64, write)
}

fn wrong_tag(bare: bool) -> Tag {
    Tag(format!("\"{:032x}\"", 0)).spelt(bare)
}
