//! Members that lie with valid checksums, and changes of the passphrase.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::time::Duration;

use super::{Features, World, has, shards, with_features};
use crate::code::{BLOCK, checksum};
use crate::member::shard::{Coding, FRAME, HEADER};
use crate::member::{Epoch, Label, SECTOR, envelope};
use crate::pool::{Depth, Error, Passphrase, Pool, State};
use crate::volume::Condition;

const ENCRYPTED: Features = Features { encryption: true, compression: false, snapshots: false };

/// The polynomial of CRC-32C. Adding it anywhere changes neither a checksum nor a digest.
const UNSEEN: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];

/// Each gets a shard's frames.
const LIES: [fn(&mut [u8]); 2] = [
    |frames| {
        for frame in frames.chunks_mut(FRAME) {
            let before = checksum(&frame[..BLOCK]);
            frame[100..].iter_mut().zip(UNSEEN).for_each(|(byte, flip)| *byte ^= flip);
            assert_eq!(checksum(&frame[..BLOCK]), before);
        }
    },
    |frames| frames.rotate_left(FRAME),
];

impl World<'_> {
    fn lie(&self, disk: usize, lie: fn(&mut [u8])) {
        for (name, mut bytes) in shards(self, disk) {
            let ((coding, index), _) =
                envelope::unwrap::<(Coding, _)>(b"MENDSHRD", &bytes).unwrap();
            lie(&mut bytes[HEADER..]);
            for (row, frame) in (0..).zip(bytes[HEADER..].chunks_mut(FRAME)) {
                coding.shard(index).stamp(row, frame);
            }
            self.disks[disk].tamper(&name, Some(bytes));
        }
    }

    fn fill(&mut self) {
        (0..4).for_each(|number| self.put(&format!("file-{number}"), 200_000).unwrap());
        self.checkpoint();
    }

    fn has_all(&self) -> bool {
        (0..4).all(|number| {
            has(self.volume(), &format!("file-{number}")).is_ok_and(|same| {
                assert!(same, "a read gave wrong bytes");
                true
            })
        })
    }
}

#[test]
fn any_two_members_that_forge_every_block_are_read_around_and_put_right() {
    let pairs = (0..6).flat_map(|a| (0..a).map(move |b| [a, b]));
    for (pair, lie) in pairs.zip(LIES.into_iter().cycle()) {
        with_features(ENCRYPTED, |world| {
            world.fill();
            let sound = pair.map(|disk| shards(world, disk));
            pair.into_iter().for_each(|disk| world.lie(disk, lie));
            world.restart();
            assert!(world.has_all());
            assert!(world.volume().scrub().unwrap().unrecoverable.is_empty());
            world.checkpoint();
            for (disk, sound) in pair.into_iter().zip(sound) {
                assert!(
                    shards(world, disk)
                        .iter()
                        .all(|it| sound.get(it.0).is_none_or(|old| old == it.1))
                );
            }
        });
    }
}

#[test]
fn a_helper_that_lies_is_found_by_the_repair() {
    with_features(ENCRYPTED, |world| {
        world.fill();
        world.lie(1, LIES[0]);
        world.disks[0].wipe();
        world.restart();
        assert!(world.volume().repair(None).unwrap().unrecoverable.is_empty());
        assert!(world.volume().scrub().unwrap().unrecoverable.is_empty());
        world.unplug(&[2, 3]);
        world.restart();
        assert!(world.has_all());
    });
}

#[test]
fn more_liars_than_parity_give_errors_and_the_files_are_named() {
    with_features(ENCRYPTED, |world| {
        world.fill();
        (0..3).for_each(|disk| world.lie(disk, LIES[0]));
        world.restart();
        assert!(!world.has_all());
        assert_eq!(world.volume().scrub().unwrap().unrecoverable.len(), 4);
        assert_eq!(world.volume().status().state, Condition::Unavailable);
    });
}

#[test]
fn forged_roots_and_journal_pieces_count_as_damaged() {
    type Forge = fn(&mut Vec<String>, &mut Vec<u8>);
    let roots: [Forge; 3] = [
        |features, _| features.push("teleport".into()),
        |features, _| features.clear(),
        |_, body| *body.last_mut().unwrap() ^= 1,
    ];
    for forge in roots {
        with_features(ENCRYPTED, |world| {
            world.put("journaled", 100).unwrap();
            world.stop();
            for disk in &world.disks[..2] {
                for (name, mut bytes) in disk.objects() {
                    if let Ok(((mut features, mut body), _)) = envelope::unwrap(b"MENDROOT", &bytes)
                    {
                        forge(&mut features, &mut body);
                        bytes = envelope::wrap(b"MENDROOT", &(features, body));
                    }
                    type Head = ([u8; 16], u64, u64, u64, u8, u32, u32, bool);
                    for piece in bytes.chunks_mut(SECTOR) {
                        let Ok((mut head, _)) = envelope::unwrap::<Head>(b"MENDJRNL", piece) else {
                            continue;
                        };
                        piece[140] ^= 1;
                        head.6 = checksum(&piece[96..][..head.5.div_ceil(4) as usize + 48]);
                        let head = envelope::wrap(b"MENDJRNL", &head);
                        piece[..head.len()].copy_from_slice(&head);
                    }
                    disk.tamper(&name, Some(bytes));
                }
            }
            world.restart();
            assert!(has(world.volume(), "journaled").unwrap() && world.fs().store().is_writer());
        });
    }
}

#[test]
fn a_segment_id_that_repeats_after_a_crash_gets_another_key() {
    with_features(ENCRYPTED, |world| {
        world.volume().close().unwrap();
        let before: Vec<_> = world.disks.iter().map(|disk| disk.objects()).collect();
        let mut written = Vec::new();
        for _ in 0..2 {
            for (disk, objects) in world.disks.iter().zip(&before) {
                disk.objects().into_keys().for_each(|name| disk.tamper(&name, None));
                objects.iter().for_each(|(name, bytes)| disk.tamper(name, Some(bytes.clone())));
            }
            world.restart();
            world.fill();
            let last = world.fs().pool().catalog.range(..).last().unwrap();
            written.push((last.id(), last.packing().encrypted.unwrap().salt));
        }
        assert!(written[0].0 == written[1].0 && written[0].1 != written[1].1);
    });
}

#[test]
fn just_one_passphrase_opens_the_volume_wherever_its_change_is_cut_short() {
    let mut outcomes = BTreeSet::new();
    for steps in (0..60).step_by(3) {
        with_features(ENCRYPTED, |world| {
            world.put("file", 100).unwrap();
            world.checkpoint();
            world.unplug(&[5]);
            world.restart();
            world.volume().pool().roots.set_passphrase(&Passphrase::new("second".into())).unwrap();
            world.power.cut_after(steps);
            let is_done = world.fs().store().checkpoint().is_ok() && !world.is_crashed();
            world.stop();
            world.disks.iter().for_each(|disk| disk.lose_power(steps.into()));
            world.power.restore();
            world.stir();
            world.unplug(&[]);
            let mut opens = |passphrase| {
                world.passphrase = passphrase;
                match Pool::open(world.settings(), &world.addresses()) {
                    Err(Error::WrongPassphrase) => false,
                    opened => opened.map(|_| true).unwrap(),
                }
            };
            let (old, new) = (opens("first"), opens("second"));
            assert!(old != new && (new || !is_done));
            world.passphrase = if new { "second" } else { "first" };
            world.restart();
            assert!(has(world.volume(), "file").unwrap());
            outcomes.insert(new);
        });
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_forged_shard_that_is_moved_is_found_soon_after() {
    with_features(ENCRYPTED, |world| {
        world.fill();
        world.lie(1, LIES[0]);
        world.volume().rearrange(true, |pool| world.replace(pool, &[(1, 6)])).unwrap();
        world.note_members();
        for _ in 0..100 {
            world.clock.advance(Duration::from_secs(10));
            world.run_jobs();
        }
        world.unplug(&[2, 3]);
        world.restart();
        assert!(world.has_all());
    });
}

#[test]
fn a_forged_label_does_not_use_up_the_epochs() {
    with_features(ENCRYPTED, |world| {
        world.fill();
        let (mut label, _) =
            envelope::unwrap::<Label>(b"MENDLABL", &world.disks[0].objects()[OsStr::new("label")])
                .unwrap();
        label.epoch = Epoch(u64::MAX);
        world.disks[0].tamper(&"label".into(), Some(label.encode()));
        for _ in 0..2 {
            world.volume().pool().prober.probe(Depth::Quick);
            world.fs().store().outbid_dead_rival();
            assert_eq!(world.volume().status().members[0].state, State::Foreign);
            world.restart();
            assert!(world.has_all() && world.fs().store().is_writer());
        }
    });
}
