//! The code as a whole, checked against its definition.

use super::field::multiply;
use super::*;

/// `shards[j][row]`: random data and its parity, `width` bytes to a row.
fn encode(code: Code, rows: u64, width: usize) -> Vec<Vec<Vec<u8>>> {
    let mut rng = fastrand::Rng::with_seed(rows);
    let mut shards = vec![Vec::new(); code.shards()];
    for row in 0..rows {
        let mut word = vec![vec![0; width]; code.shards()];
        word.iter_mut().for_each(|block| rng.fill(block));
        let (data, parity) = word.split_at_mut(code.data());
        code.encoder().solve(row, &slices(data), &mut slices_mut(parity));
        shards.iter_mut().zip(word).for_each(|(shard, block)| shard.push(block));
    }
    shards
}

fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}

fn slices_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Every choice of `count` shards, or in a wide code a seeded sample of `sample` choices.
fn choices(code: Code, count: usize, sample: usize) -> Vec<Vec<ShardIndex>> {
    if code.shards() <= 8 {
        let masks = (0..1u32 << code.shards()).filter(|mask| mask.count_ones() as usize == count);
        return masks
            .map(|mask| code.indexes().filter(|j| mask >> j.0 & 1 == 1).collect())
            .collect();
    }
    let mut rng = fastrand::Rng::with_seed(count as u64);
    (0..sample).map(|_| rng.choose_multiple(code.indexes(), count)).collect()
}

fn code(k: usize, m: usize) -> Code {
    Code::new(k, m).unwrap()
}

fn without(code: Code, lost: &[ShardIndex]) -> Vec<ShardIndex> {
    code.indexes().filter(|shard| !lost.contains(shard)).collect()
}

#[test]
fn every_column_passes_the_parity_checks() {
    for (k, m) in [(1, 1), (2, 2), (4, 3), (10, 4), (32, 8)] {
        let shards = encode(code(k, m), 300, 1);
        for row in 0..300 {
            let column: Vec<u8> = shards.iter().map(|shard| shard[row][0]).collect();
            let point = |j: usize| (2 * j + 1 + (row >> (j % (k + m).min(8)) & 1)) as u8;
            for t in 0..m {
                let term = |j: usize| (0..t).fold(column[j], |c, _| multiply(c, point(j)));
                assert_eq!((0..k + m).fold(0, |sum, j| sum ^ term(j)), 0, "{k}+{m} row {row}");
            }
        }
    }
}

#[test]
fn any_k_shards_give_back_every_row() {
    let codes = [(1, 1), (1, 8), (2, 1), (2, 2), (4, 2), (4, 3), (5, 3), (10, 4), (32, 8)];
    let plain = Code::try_from((4, 2, 0)).unwrap();
    for code in codes.map(|(k, m)| code(k, m)).into_iter().chain([plain]) {
        let rows = code.period() + 3;
        let shards = encode(code, rows, 70);
        let all: Vec<_> = code.indexes().collect();
        for known in choices(code, code.data(), 12) {
            let solver = code.solver(&known, &all);
            for row in 0..rows as usize {
                let blocks: Vec<_> = known.iter().map(|j| &shards[j.get()][row][..]).collect();
                let mut found = vec![vec![0xAA; 70]; code.shards()];
                solver.solve(row as u64, &blocks, &mut slices_mut(&mut found));
                let same = found.iter().zip(&shards).all(|(found, shard)| *found == shard[row]);
                assert!(same, "{code} from {known:?}, row {row}");
            }
        }
    }
}

#[test]
#[should_panic(expected = "2+2 from")]
fn a_shard_cannot_be_known_twice() {
    code(2, 2).solver(&[ShardIndex(1), ShardIndex(1)], &[ShardIndex(0)]);
}

#[test]
fn codes_beyond_the_limits_are_refused_by_name() {
    assert_eq!(Code::new(0, 2), Err(BadCode::Data(0)));
    assert_eq!(Code::new(260, 2), Err(BadCode::Data(260)));
    assert_eq!(Code::new(4, 0), Err(BadCode::Parity(0)));
    assert_eq!(
        Code::new(4, 9).unwrap_err().to_string(),
        "a code needs 1 to 8 parity shards, not 9"
    );
    assert_eq!(code(32, 8).shards(), MAX_SHARDS);
}

#[test]
fn a_code_is_stored_as_three_bytes_and_checked_when_read() {
    assert_eq!(postcard::to_stdvec(&code(10, 4)).unwrap(), [10, 4, 8]);
    assert_eq!(postcard::from_bytes(&[4, 2, 6]), Ok(code(4, 2)));
    for bad in [[0, 2, 2], [33, 2, 8], [4, 9, 8], [4, 2, 7], [10, 4, 9]] {
        assert!(postcard::from_bytes::<Code>(&bad).is_err(), "{bad:?}");
    }
}

#[test]
fn the_checksum_is_crc32c() {
    assert_eq!(checksum(b"123456789"), 0xE306_9283);
}

/// Plays an aligned repair, checks what it rebuilds, and returns the bytes that it moved.
fn repair(aligned: &Aligned, lost: &[ShardIndex], shards: &[Vec<Vec<u8>>]) -> usize {
    let rows = shards[0].len();
    let mut rebuilt = vec![vec![vec![0xAA; BLOCK]; rows]; lost.len()];
    let (mut moved, mut exchanged) = (0, Vec::new());
    for (u, blocks) in rebuilt.iter_mut().enumerate() {
        let fold = aligned.fold(u);
        let help = |&helper: &ShardIndex| {
            let mut message = vec![0; rows * fold.bytes_from(helper)];
            fold.fold(helper, &slices(&shards[helper.get()]), &mut message);
            message
        };
        let messages: Vec<_> = aligned.helpers(u).iter().map(help).collect();
        let mut for_peers = vec![vec![0; rows * fold.width()]; lost.len() - 1];
        let blocks = &mut slices_mut(blocks);
        aligned.solver(u).solve(&slices(&messages), blocks, &mut slices_mut(&mut for_peers));
        moved += messages.iter().chain(&for_peers).map(Vec::len).sum::<usize>();
        let peers = (0..lost.len()).filter(|&v| v != u);
        exchanged.extend(peers.zip(for_peers).map(|(v, message)| (u, v, message)));
    }
    for (u, v, message) in exchanged {
        aligned.fold(u).unfold(lost[v], &message, &mut slices_mut(&mut rebuilt[v]));
    }
    assert!(lost.iter().zip(&rebuilt).all(|(j, blocks)| *blocks == shards[j.get()]), "{lost:?}");
    moved
}

#[test]
fn aligned_repair_rebuilds_the_lost_shards_and_moves_what_it_says() {
    for code in [(1, 8), (2, 2), (4, 2), (4, 3), (10, 4), (17, 8)].map(|(k, m)| code(k, m)) {
        let shards = encode(code, code.period(), BLOCK);
        let mut patterns: Vec<_> = (1..code.parity()).flat_map(|r| choices(code, r, 1)).collect();
        if code.shards() > 8 {
            // Shards 0 and 8 share a bit: one is lost and the other helps, then both are lost.
            patterns.extend([vec![ShardIndex(0)], vec![ShardIndex(0), ShardIndex(8)]]);
        }
        for lost in patterns {
            let Some(aligned) = Aligned::new(code, &without(code, &lost), &lost) else {
                assert!(code.shards() > 8 && lost.len() > 2, "{code} must align {lost:?}");
                continue;
            };
            let moved = repair(&aligned, &lost, &shards);
            assert_eq!(moved, aligned.bytes_per_row() * code.period() as usize);
        }
    }
}

#[test]
fn aligned_repair_needs_a_spare_helper_and_changing_points() {
    let aligns = |code, lost: &[u8]| {
        let lost: Vec<_> = lost.iter().copied().map(ShardIndex).collect();
        Aligned::new(code, &without(code, &lost), &lost).is_some()
    };
    assert!(aligns(code(4, 2), &[3]));
    assert!(!aligns(code(4, 2), &[3, 4]));
    assert!(!aligns(Code::try_from((4, 2, 0)).unwrap(), &[3]));
    assert!(aligns(code(10, 4), &[0, 1, 2]));
    assert!(!aligns(code(10, 4), &[0, 1, 8]));
}
