//! The coding kernels beside ISA-L, on one core. Run it with `benches/run.sh kernels`.
//!
//! Each side works as it would in use. mendfs goes row by row, with a new matrix for each, over
//! frames: blocks that a checksum pushes out of alignment. ISA-L gets whole aligned shards and one
//! matrix. Both checksum every block of every shard. Only data bytes count, and each figure is the
//! median of samples in which the two take turns.

/// Shadows the standard macro, so that `--avx2` hides GFNI from the choice of a kernel.
#[cfg(target_arch = "x86_64")]
macro_rules! is_x86_feature_detected {
    ($feature:tt) => {
        std::is_x86_feature_detected!($feature) && !($feature == "gfni" && crate::only_avx2())
    };
}

// The module is private to the library, and this program needs only a part of it.
#[allow(dead_code, unused_imports)]
#[path = "../../src/code/mod.rs"]
mod code;
mod isal;

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use code::{BLOCK, Code, Solver, checksum};
use isal::{Isal, Tables};

const FRAME: usize = BLOCK + 4;
const SAMPLES: usize = 21;
const SAMPLE_TIME: Duration = Duration::from_millis(10);
const IN_CACHE: usize = 64 << 10;
const FROM_MEMORY: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Encode,
    /// Gives back the first m shards, which are all data, from the last k.
    Decode,
    EncodeWithChecksums,
}

type Side<'a> = &'a dyn Fn(Job, &mut Memory);

fn only_avx2() -> bool {
    std::env::args().any(|argument| argument == "--avx2")
}

fn main() -> ExitCode {
    let library = std::env::var("ISAL_LIBRARY").map_err(|error| format!("ISAL_LIBRARY: {error}"));
    let isal = match library.and_then(|path| Isal::load(&path, only_avx2())) {
        Ok(isal) => isal,
        Err(cause) => {
            eprintln!("cannot load ISA-L ({cause}); run benches/run.sh kernels, which builds it");
            return ExitCode::FAILURE;
        }
    };
    println!("GB/s of data on one core, with the {} kernel\n", code::kernel_name());
    println!("| Code | Shards | Job | mendfs | ISA-L | Ratio |\n|---|---|---|--:|--:|--:|");
    for (k, m) in [(4, 2), (8, 3), (10, 4)] {
        for (place, size) in [("64 KiB, in cache", IN_CACHE), ("32 MiB, from memory", FROM_MEMORY)]
        {
            compare(isal, Code::new(k, m).expect("a valid code"), place, size);
        }
    }
    ExitCode::SUCCESS
}

fn compare(isal: Isal, code: Code, place: &str, size: usize) {
    let (k, m) = (code.data(), code.parity());
    let indexes: Vec<_> = code.indexes().collect();
    let (encoder, decoder) = (code.encoder(), code.solver(&indexes[m..], &indexes[..m]));
    let (encode_tables, decode_tables) = isal.tables(k, m);
    let ours = |job, memory: &mut Memory| {
        let solver = if job == Job::Decode { &decoder } else { &encoder };
        mendfs(job, k, solver, &mut memory.shards(size / BLOCK * FRAME));
    };
    let theirs = |job, memory: &mut Memory| {
        let tables = if job == Job::Decode { &decode_tables } else { &encode_tables };
        peer(job, k, isal, tables, &mut memory.shards(size));
    };
    // How pages happen to fall into cache sets matters, so both sides get the same ones.
    let mut memory = Memory::new(code, size / BLOCK * FRAME);
    let sides: [Side; 2] = [&ours, &theirs];
    for side in sides {
        side(Job::Encode, &mut memory);
        let expected = isal.checksum(memory.shards(BLOCK)[0]);
        memory.shards(BLOCK)[0].fill(0);
        side(Job::Decode, &mut memory);
        assert_eq!(checksum(memory.shards(BLOCK)[0]), expected, "decoding went wrong");
    }
    for (name, job) in [
        ("encode", Job::Encode),
        ("decode", Job::Decode),
        ("encode with checksums", Job::EncodeWithChecksums),
    ] {
        let [a, b, ratio] = race(sides, job, &mut memory);
        let [a, b] = [a, b].map(|calls| calls * (k * size) as f64 / 1e9);
        println!("| {code} | {place} | {name} | {a:.1} | {b:.1} | {ratio:.2} |");
    }
}

fn mendfs(job: Job, k: usize, solver: &Solver, shards: &mut [&mut [u8]]) {
    let (rows, mut checksums) = (shards[0].len() / FRAME, vec![0; shards.len()]);
    let (known, wanted) = split(job, k, shards);
    let mut sources: Vec<_> = known.iter_mut().map(|shard| shard.chunks_mut(FRAME)).collect();
    let mut sinks: Vec<_> = wanted.iter_mut().map(|shard| shard.chunks_mut(FRAME)).collect();
    let mut known: Vec<&[u8]> = Vec::with_capacity(sources.len());
    let mut wanted: Vec<&mut [u8]> = Vec::with_capacity(sinks.len());
    for row in 0..rows as u64 {
        known.extend(sources.iter_mut().filter_map(Iterator::next).map(|frame| &frame[..BLOCK]));
        wanted.extend(sinks.iter_mut().filter_map(Iterator::next).map(|frame| &mut frame[..BLOCK]));
        if job == Job::EncodeWithChecksums {
            solver.solve_with_checksums(row, &known, &mut wanted, black_box(&mut checksums));
        } else {
            solver.solve(row, &known, &mut wanted);
        }
        known.clear();
        wanted.clear();
    }
}

fn peer(job: Job, k: usize, isal: Isal, tables: &Tables, shards: &mut [&mut [u8]]) {
    let (known, wanted) = split(job, k, shards);
    isal.multiply(tables, known, wanted);
    if job == Job::EncodeWithChecksums {
        for block in shards.iter().flat_map(|shard| shard.chunks(BLOCK)) {
            black_box(isal.checksum(block));
        }
    }
}

/// The shards that a job reads, and those that it writes.
fn split<T>(job: Job, k: usize, shards: &mut [T]) -> (&mut [T], &mut [T]) {
    if job == Job::Decode {
        let (wanted, known) = shards.split_at_mut(shards.len() - k);
        return (known, wanted);
    }
    shards.split_at_mut(k)
}

/// The medians of each side's calls a second, and of their ratio from one turn to the next.
fn race(sides: [Side; 2], job: Job, memory: &mut Memory) -> [f64; 3] {
    let mut sample = |side: Side| {
        let (start, cpu_start, mut calls) = (Instant::now(), cpu_time(), 0.0);
        while start.elapsed() < SAMPLE_TIME {
            side(job, memory);
            calls += 1.0;
        }
        calls / (cpu_time() - cpu_start).as_secs_f64()
    };
    let mut samples: Vec<_> =
        (0..SAMPLES).map(|_| sides.map(&mut sample)).map(|[a, b]| [a, b, a / b]).collect();
    [0, 1, 2].map(|column| {
        samples.sort_by(|a, b| a[column].total_cmp(&b[column]));
        samples[SAMPLES / 2][column]
    })
}

/// Unlike the clock on the wall, this stands still while another program has the core.
fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Random bytes, in an allocation of its own for each shard.
struct Memory(Vec<Vec<u8>>);

impl Memory {
    const LINE: usize = 64;

    fn new(code: Code, len: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut shards = vec![vec![0; len + Self::LINE]; code.shards()];
        shards.iter_mut().for_each(|shard| rng.fill(shard));
        Self(shards)
    }

    /// Each starts on a cache line.
    fn shards(&mut self, len: usize) -> Vec<&mut [u8]> {
        let skips = self.0.iter_mut().map(|shard| (shard.as_ptr().align_offset(Self::LINE), shard));
        skips.map(|(skip, shard)| &mut shard[skip..][..len]).collect()
    }
}
