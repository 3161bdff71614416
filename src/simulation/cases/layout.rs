//! Readahead and rewriting, over hours and remounts that a real mount cannot wait for.

use std::time::Duration;

use super::super::disk::Fault;
use super::super::model::Model;
use super::super::world::World;
use super::{contents, in_a_world};
use crate::fs::{Ino, NewNode};
use crate::pool::{Depth, State};

const PIECE: usize = 3000;
const PIECES: usize = 128;

impl World<'_> {
    fn make_file(&self, name: &str) -> Ino {
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        self.fs().make(Ino::ROOT, Some(name.as_bytes()), new).unwrap().0
    }

    fn write_pieces(&self, file: Ino, pieces: &[usize]) {
        for &piece in pieces {
            self.fs().write(file, (piece * PIECE) as u64, &[piece as u8; PIECE], false).unwrap();
        }
        self.checkpoint();
    }

    fn remount_as_it_is(&mut self) {
        self.model = Model::of(self.fs()).unwrap();
        self.acknowledge();
        self.reopen().unwrap();
    }

    /// Runs the jobs for a while, and returns how many segments they have made.
    fn idle(&mut self, seconds: u64) -> u64 {
        let before = self.fs().pool().catalog.next_id();
        for _ in 0..seconds {
            self.clock.advance(Duration::from_secs(1));
            self.run_jobs();
        }
        self.fs().pool().catalog.next_id().0 - before.0
    }
}

#[test]
fn a_download_is_put_in_order_once_it_is_whole_even_after_a_pause_and_a_remount() {
    in_a_world(2, 1, |world| {
        let (file, mut pieces) = (world.make_file("download"), Vec::from_iter(0..PIECES));
        world.random.shuffle(&mut pieces);
        world.write_pieces(file, &pieces[2..]);
        world.idle(100);
        assert!(world.fs().count_extents(file) > PIECES / 2);

        world.write_pieces(file, &pieces[..2]);
        world.remount_as_it_is();
        world.idle(100);
        assert!(world.fs().count_extents(file) <= PIECES / 8);
        let mut bytes = vec![0; PIECES * PIECE];
        world.fs().read(file, 0, &mut bytes).unwrap();
        assert!(bytes.iter().enumerate().all(|(at, &byte)| byte == (at / PIECE) as u8));
        assert_eq!(world.idle(100), 0);
    });
}

#[test]
fn a_few_changes_to_an_image_buy_no_rewrite() {
    in_a_world(2, 1, |world| {
        let file = world.make_file("image");
        world.write_pieces(file, &Vec::from_iter(0..PIECES));
        world.idle(100);
        world.write_pieces(file, &Vec::from_iter((0..PIECES).step_by(4)));
        let extents = world.fs().count_extents(file);
        world.idle(100);
        assert!(extents >= PIECES / 2 && world.fs().count_extents(file) == extents);
    });
}

#[test]
fn short_segments_of_many_tiny_files_come_to_rest() {
    in_a_world(2, 1, |world| {
        let length = world.fs().pool().placement().segment_bytes() / 500;
        for number in 0..600 {
            let file = world.make_file(&number.to_string());
            world.fs().write(file, 0, &contents("tiny", length), false).unwrap();
            if number % 10 == 9 {
                world.checkpoint();
            }
        }
        assert!(world.idle(100) > 0);
        world.remount_as_it_is();
        world.idle(100);
        assert_eq!(world.idle(100), 0);
    });
}

#[test]
fn an_error_that_readahead_met_long_ago_is_not_held_against_the_member() {
    in_a_world(2, 1, |world| {
        world.put("film", 20_000).unwrap();
        world.checkpoint();
        let pool = world.fs().pool();
        let segments = pool.catalog.range(..).collect::<Vec<_>>();
        let segment = segments.iter().max_by_key(|it| it.layout().length()).unwrap();
        let mut bytes = vec![0; segment.layout().length()];
        world.disks[..3].iter().for_each(|disk| disk.set_fault(Some(Fault::Away)));
        let ahead = pool.io.read_ahead(segment, 0..bytes.len()).unwrap();
        world.unplug(&[]);
        pool.prober.probe(Depth::Quick);

        pool.io.read_after(&[ahead], segment, 0, &mut bytes).unwrap();
        assert!(bytes == contents("film", bytes.len()));
        assert_eq!((pool.members().count(State::Online), pool.health().lacking), (3, 0));
    });
}

#[test]
fn a_large_deletion_goes_in_batches() {
    in_a_world(2, 1, |world| {
        let length = 20 * world.fs().pool().placement().segment_bytes();
        world.put("large", length).unwrap();
        world.fs().unlink(Ino::ROOT, b"large").unwrap();
        world.fs().forget_all();
        world.fs().finish_all().unwrap();
        world.fs().store().checkpoint().unwrap();
        let batches = std::iter::from_fn(|| world.fs().pool().io.collect_some().then_some(()));
        assert!(batches.count() >= 5);
        assert!(super::shards(world, 0).len() < 5);
    });
}
