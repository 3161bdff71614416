//! Where a listing stands and where it ends, packed into one directory offset.
//!
//! A new name gets a position after all others, so a listing that ran to the present end would never
//! finish while names are made. It stops at the position that was the last when it began. The offset
//! carries that end, because nothing else lasts from one call to the next: the kernel shares cached
//! listings between programs, and an NFS server opens the directory anew for each call.
//!
//! With w as the number of bits in the end, an offset is one of:
//!
//! - 0, 1 or 2: before or among the dots, with no end yet;
//! - the end and the position, in w bits each. Its own length gives w, and it is as short as can be,
//!   for the sake of programs with 32-bit offsets;
//! - where that would not fit: `LONG`, w, the leading bits of the end, and the position.

/// The position of `..`, which follows `.`.
pub(super) const LAST_DOT: u64 = 2;

const LONG: u64 = 1 << 62;

/// What a long offset has left for the end and the position.
const LONG_BITS: u32 = 56;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cursor {
    /// The position of the last entry that was listed.
    pub after: u64,
    /// The last position to list.
    pub end: u64,
}

impl Cursor {
    /// `last` is the directory's last position, at which a listing that begins now will end.
    pub fn at(offset: u64, last: u64) -> Self {
        if offset <= LAST_DOT {
            Self { after: offset, end: last }
        } else if offset < LONG {
            let width = bits(offset) / 2;
            Self { after: offset & ones(width), end: offset >> width }
        } else {
            let width = ((offset - LONG) >> LONG_BITS).min(LONG_BITS.into()) as u32;
            let cut = (2 * width).saturating_sub(LONG_BITS);
            // Rounded up: it may meet some new names, but misses no old one.
            let end = (offset & ones(LONG_BITS)) >> width << cut | ones(cut);
            Self { after: offset & ones(width), end }
        }
    }

    /// None for an end that no directory lives to reach.
    pub fn offset(self) -> Option<u64> {
        let width = bits(self.end);
        if 2 * width < bits(LONG) {
            Some(self.end << width | self.after)
        } else if width <= LONG_BITS {
            let leading = self.end >> (2 * width - LONG_BITS);
            Some(LONG | u64::from(width) << LONG_BITS | leading << width | self.after)
        } else {
            None
        }
    }
}

fn bits(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

fn ones(count: u32) -> u64 {
    (1 << count) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_keeps_its_position_and_an_end_that_does_not_move() {
        let ends = (2..=LONG_BITS).flat_map(|width| [ones(width), ones(width) / 3 * 2 + 1]);
        for end in ends.chain((2..LONG_BITS).map(|width| 1 << width)) {
            for after in [LAST_DOT + 1, end / 2 + 2, end] {
                let offset = Cursor { after, end }.offset().unwrap();
                assert!(offset > LAST_DOT && i64::try_from(offset).is_ok());
                assert_eq!(i32::try_from(offset).is_ok(), end < 1 << 15);
                let resumed = Cursor::at(offset, u64::MAX);
                assert_eq!((resumed.after, resumed.offset()), (after, Some(offset)));
                assert!(resumed.end == end || (end >= 1 << 31 && resumed.end > end));
            }
        }
        assert_eq!(Cursor { after: 3, end: 1 << LONG_BITS }.offset(), None);
    }

    #[test]
    fn any_offset_that_a_program_seeks_to_leads_on_or_to_the_end() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let cursor = Cursor::at(random.u64(..) >> random.u32(..64), 100);
            if cursor.after.max(LAST_DOT) < cursor.end {
                let next = Cursor { after: cursor.after.max(LAST_DOT) + 1, ..cursor };
                assert_eq!(Cursor::at(next.offset().unwrap(), 100).after, next.after);
            }
        }
    }
}
