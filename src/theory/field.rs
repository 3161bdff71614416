//! Linear algebra over GF(2^w), for w up to 16.
//!
//! Volumes use GF(256) alone. The simulation has its own field because the size of the field is
//! what decides whether random coding works.

use fastrand::Rng;

use super::error::{Error, require};

/// A primitive polynomial of each degree from 1.
const POLYNOMIALS: [usize; 16] = [
    0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x89, 0x11D, 0x211, 0x409, 0x805, 0x1053, 0x201B, 0x4443,
    0x8003, 0x1100B,
];

/// A coded packet, known by its coefficient for each packet of the file.
pub(super) type Packet = Vec<u16>;

pub(super) struct Field {
    /// The number of elements other than zero.
    units: u16,
    /// Two periods, so that a sum of logarithms needs no reduction.
    powers: Vec<u16>,
    logarithms: Vec<u16>,
}

impl Field {
    pub fn new(bits: u32) -> Result<Self, Error> {
        require!((1..=16).contains(&bits), "the field must have 1 to 16 bits, not {bits}");
        let units = u16::MAX >> (16 - bits);
        let mut powers = Vec::new();
        let mut logarithms = vec![0; 1 << bits];
        let mut power = 1;
        for exponent in 0..units {
            powers.push(power as u16);
            logarithms[power] = exponent;
            power <<= 1;
            if power >> bits != 0 {
                power ^= POLYNOMIALS[bits as usize - 1];
            }
        }
        powers.extend_from_within(..);
        Ok(Self { units, powers, logarithms })
    }

    /// `count` random combinations of `packets`, which have `width` coefficients each.
    pub fn mix(&self, packets: &[Packet], count: u32, width: usize, rng: &mut Rng) -> Vec<Packet> {
        let combination = |_| {
            let mut sum = vec![0; width];
            for packet in packets {
                let factor = rng.u16(..=self.units);
                if factor != 0 {
                    self.add_multiple(&mut sum, self.log(factor), packet);
                }
            }
            sum
        };
        (0..count).map(combination).collect()
    }

    /// How many of `packets` are independent.
    pub fn rank<'a>(&self, packets: impl IntoIterator<Item = &'a Packet>) -> usize {
        let units = usize::from(self.units);
        let mut basis: Vec<(usize, Packet)> = Vec::new();
        for packet in packets {
            if basis.len() == packet.len() {
                break;
            }
            let mut rest = packet.clone();
            for &(lead, ref known) in &basis {
                if rest[lead] != 0 {
                    let ratio = (self.log(rest[lead]) + units - self.log(known[lead])) % units;
                    self.add_multiple(&mut rest[lead..], ratio, &known[lead..]);
                }
            }
            if let Some(lead) = rest.iter().position(|&x| x != 0) {
                basis.push((lead, rest));
            }
        }
        basis.len()
    }

    fn log(&self, unit: u16) -> usize {
        self.logarithms[usize::from(unit)].into()
    }

    fn add_multiple(&self, sum: &mut [u16], log_factor: usize, packet: &[u16]) {
        for (total, &x) in sum.iter_mut().zip(packet) {
            if x != 0 {
                *total ^= self.powers[log_factor + self.log(x)];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_polynomial_is_primitive() {
        for bits in 1..=16 {
            let distinct: HashSet<u16> = Field::new(bits).unwrap().powers.into_iter().collect();
            assert_eq!(distinct.len(), (1 << bits) - 1, "{bits} bits");
        }
    }

    #[test]
    fn mixing_adds_no_information() {
        let packets = [vec![0, 1, 1, 0, 1], vec![1, 0, 1, 1, 0], vec![0, 0, 0, 1, 1]];
        for bits in 1..=16 {
            let field = Field::new(bits).unwrap();
            assert_eq!(field.rank(&field.mix(&packets, 30, 5, &mut Rng::with_seed(1))), 3);
        }
    }
}
