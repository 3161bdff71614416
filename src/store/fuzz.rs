//! Fuzz targets for the tree's nodes, pointers and keys, and a way to forge any key's value.

use std::ops::RangeInclusive;

use super::commit::Record;
use super::tree::node::Node;
use super::tree::{Cursor, Pointer};
use super::txn::Op;
use super::{Key, Span, Store};
use crate::member::SegmentId;
use crate::member::envelope::encode;
use crate::system::fuzz::Target;

const POINTER: Pointer =
    Pointer { span: Span { segment: SegmentId(1), offset: 9, length: 5000 }, twin: Some(99) };

pub const TARGETS: &[Target] = &[
    Target {
        name: "node",
        seeds: || {
            let mut node = Node::new(1);
            (0..9).for_each(|n| node.push((&Key::new(b'i').number(n), &POINTER.encode())));
            vec![node.bytes().into()]
        },
        run: node,
    },
    Target { name: "pointer", seeds: || vec![POINTER.encode()], run: pointer },
    Target {
        name: "key",
        seeds: || vec![Key::new(b'n').number(300).bytes(b"name").to_vec()],
        run: |key| {
            let (number, rest) = Key::split_number(key.get(1..)?).ok()?;
            let again = Key::new(key[0]).number(number).bytes(rest);
            assert_eq!(Key::split_number(&again[1..]).unwrap(), (number, rest));
            Some(())
        },
    },
];

fn node(input: &[u8]) -> Option<()> {
    let node = Node::parse(input.into()).ok()?;
    let parts = node.split(64);
    let entries = parts.iter().flat_map(|part| (0..part.count()).map(|at| part.entry(at)));
    assert!(entries.eq((0..node.count()).map(|at| node.entry(at))));
    (0..node.count()).try_for_each(|at| {
        let (key, value) = node.entry(at).unwrap();
        assert!(node.route(key) < node.count() && node.rank(key) <= node.count());
        if node.is_leaf() { Some(()) } else { pointer(value) }
    })
}

fn pointer(input: &[u8]) -> Option<()> {
    let pointer = Pointer::decode(input).ok()?;
    assert_eq!(Pointer::decode(&pointer.encode()).unwrap(), pointer);
    let length = pointer.twin.unwrap_or(pointer.span.length) as usize;
    assert!(pointer.copies().all(|copy| copy.len() <= length));
    Some(())
}

/// Each key of these kinds and its value, as of the last checkpoint.
pub fn entries(store: &Store, kinds: RangeInclusive<u8>) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (state, mut entries) = (store.state.read(), Vec::new());
    for prefix in kinds.map(Key::new) {
        let mut cursor = Cursor::new(&store.tree, &state.tree, &prefix, prefix.clone(), None);
        while let Some((key, value)) = cursor.peek().unwrap().filter(|it| it.0.starts_with(&prefix))
        {
            entries.push((key.into(), value.into()));
            cursor.advance();
        }
    }
    entries
}

/// A journal record that puts keys and values, which come in turn. It deletes a key that has none.
pub fn record_of(parts: &[&[u8]]) -> Vec<u8> {
    let op = |entry: &[&[u8]]| match *entry {
        [key, value] => encode(&Op::Put(key, value)),
        _ => encode(&Op::Delete(entry[0])),
    };
    let ops: Vec<_> = parts.chunks(2).flat_map(op).collect();
    encode(&Record { sealed: Vec::new(), tail: None, ops: &ops })
}

/// A journal record's two parts: all that comes before its changes, and those.
pub fn parts_of(record: &[u8]) -> [&[u8]; 2] {
    let Record { ops, .. } = postcard::from_bytes(record).unwrap();
    [record.strip_suffix(&encode(&ops)[..]).unwrap(), ops]
}
