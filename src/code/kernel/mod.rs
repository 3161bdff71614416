//! Multiplies runs of bytes by a matrix over GF(256), with the best instructions of this CPU.

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use super::field::PRODUCTS;
use super::{BLOCK, MAX_SHARDS, checksum};

/// The instructions that do the coding on this CPU.
pub fn kernel_name() -> &'static str {
    Kernel::fastest().name
}

type Multiply = unsafe fn(&[u8], &[&[u8]], &mut [&mut [u8]]);

/// Multiplies blocks into at most [`GROUP`] outputs, and in the same pass takes the CRC remainders
/// of the inputs and of as many outputs as there is room for.
type Fused = unsafe fn(&[u8], &[&[u8]], &mut [&mut [u8]], &mut [u32]);

/// The outputs whose sums fit in registers together.
const GROUP: usize = 4;

/// A block's checksum is its remainder plus this.
static CHECKSUM_OF_ZEROS: LazyLock<u32> = LazyLock::new(|| checksum(&[0; BLOCK]));

/// A kernel that this CPU can run: no other is ever made.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    multiply: Multiply,
    fused: Option<Fused>,
}

impl Kernel {
    pub fn fastest() -> Kernel {
        static FASTEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *FASTEST
    }

    /// Fastest first.
    fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::available());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(neon::available());
        kernels.extend([Kernel { name: "portable", multiply: portable, fused: None }]);
        kernels
    }

    /// Sets output `o` to the sum over `i` of `matrix[o * inputs.len() + i] * inputs[i]`.
    pub fn multiply(self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        check_shapes(matrix, inputs, outputs);
        // SAFETY: the CPU has this kernel's instructions, and the shapes were just checked.
        unsafe { (self.multiply)(matrix, inputs, outputs) }
    }

    /// Multiplies whole blocks, and fills `checksums` with those of the inputs and then the outputs.
    pub fn multiply_with_checksums(
        self,
        matrix: &[u8],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        checksums: &mut [u32],
    ) {
        check_shapes(matrix, inputs, outputs);
        assert_eq!((inputs[0].len(), checksums.len()), (BLOCK, inputs.len() + outputs.len()));
        let balanced = is_balanced(matrix, inputs.len());
        let (taken, derived) = checksums.split_at_mut(checksums.len() - usize::from(balanced));
        let zeros = *CHECKSUM_OF_ZEROS;
        let fits = (1..=GROUP).contains(&outputs.len()) && taken.len() <= MAX_SHARDS;
        match self.fused.filter(|_| fits) {
            Some(fused) => {
                // SAFETY: as in `multiply`, and the slices are blocks.
                unsafe { fused(matrix, inputs, outputs, taken) };
                taken.iter_mut().for_each(|remainder| *remainder ^= zeros);
            }
            None => {
                self.multiply(matrix, inputs, outputs);
                let blocks = inputs.iter().copied().chain(outputs.iter().map(|output| &**output));
                taken.iter_mut().zip(blocks).for_each(|(sum, block)| *sum = checksum(block));
            }
        }
        // The last block is the sum of the others, and a CRC is linear but for a constant.
        if let [last] = derived {
            *last = taken.iter().fold(zeros, |sum, checksum| sum ^ checksum ^ zeros);
        }
    }
}

/// Whether all inputs and outputs add up to zero, so that the last output needs no multiplication.
/// That is the code's first parity check, and holds whenever all unknown shards are wanted.
fn is_balanced(matrix: &[u8], width: usize) -> bool {
    let sum = |column| matrix.chunks(width).fold(0, |sum, row: &[u8]| sum ^ row[column]);
    (0..width).all(|column| sum(column) == 1)
}

fn check_shapes(matrix: &[u8], inputs: &[&[u8]], outputs: &[&mut [u8]]) {
    let len = inputs[0].len();
    assert_eq!(matrix.len(), inputs.len() * outputs.len());
    assert!(inputs.iter().all(|input| input.len() == len), "inputs differ in length");
    assert!(outputs.iter().all(|output| output.len() == len), "outputs differ in length");
}

fn portable(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    for (output, coefficients) in outputs.iter_mut().zip(matrix.chunks(inputs.len())) {
        output.fill(0);
        for (input, &coefficient) in inputs.iter().zip(coefficients) {
            let products = &PRODUCTS[usize::from(coefficient)];
            for (sum, &byte) in output.iter_mut().zip(*input) {
                *sum ^= products[usize::from(byte)];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::field::multiply;
    use super::*;

    /// Runs every kernel on unaligned slices, with a guard byte on each side of each output.
    fn check(rng: &mut fastrand::Rng, matrix: &[u8], width: usize, len: usize) {
        let skew = rng.usize(1..=64);
        let mut random = || (0..skew + len + 1).map(|_| rng.u8(..)).collect::<Vec<_>>();
        let inputs: Vec<_> = (0..width).map(|_| random()).collect();
        let inputs: Vec<_> = inputs.iter().map(|input| &input[skew..][..len]).collect();
        let before: Vec<_> = matrix.chunks(width).map(|_| random()).collect();
        let mut expected = before.clone();
        for (output, row) in expected.iter_mut().zip(matrix.chunks(width)) {
            for at in 0..len {
                let terms = row.iter().zip(&inputs).map(|(&c, input)| multiply(c, input[at]));
                output[skew + at] = terms.fold(0, |sum, term| sum ^ term);
            }
        }
        let runs = inputs.iter().copied().chain(expected.iter().map(|o| &o[skew..][..len]));
        let expected_checksums: Vec<_> = runs.map(checksum).collect();
        for kernel in Kernel::available() {
            for with_checksums in [false, len == BLOCK] {
                let mut after = before.clone();
                let mut outputs: Vec<_> = after.iter_mut().map(|o| &mut o[skew..][..len]).collect();
                if with_checksums {
                    let mut checksums = vec![7; expected_checksums.len()];
                    kernel.multiply_with_checksums(matrix, &inputs, &mut outputs, &mut checksums);
                    assert_eq!(checksums, expected_checksums, "{}: {width} inputs", kernel.name);
                } else {
                    kernel.multiply(matrix, &inputs, &mut outputs);
                }
                assert!(after == expected, "{}: {width} inputs of {len} bytes", kernel.name);
            }
        }
    }

    /// Checks a random matrix, and then the same with a last row that balances it.
    fn check_shape(rng: &mut fastrand::Rng, width: usize, height: usize, len: usize) {
        let mut matrix: Vec<u8> = (0..width * height).map(|_| rng.u8(..)).collect();
        check(rng, &matrix, width, len);
        let Some(last) = matrix.len().checked_sub(width) else { return };
        for column in 0..width {
            matrix[last + column] =
                matrix[..last].chunks(width).fold(1, |sum, row| sum ^ row[column]);
        }
        assert!(is_balanced(&matrix, width));
        check(rng, &matrix, width, len);
    }

    #[test]
    fn every_kernel_agrees_with_plain_arithmetic_for_every_coefficient() {
        let matrix: Vec<u8> = (0..=255).collect();
        check(&mut fastrand::Rng::with_seed(1), &matrix, 1, 4096);
    }

    #[test]
    fn every_kernel_agrees_with_plain_arithmetic_for_every_shape() {
        let mut rng = fastrand::Rng::with_seed(2);
        for len in (0..=600).chain([1365, 4095, 4096]) {
            let (width, height) = (rng.usize(1..=40), rng.usize(0..=10));
            check_shape(&mut rng, width, height, len);
        }
    }

    #[test]
    fn every_kernel_agrees_with_plain_arithmetic_for_whole_blocks_of_every_code() {
        let mut rng = fastrand::Rng::with_seed(3);
        for (width, height) in [1, 4, 32].into_iter().flat_map(|k| (0..=8).map(move |m| (k, m))) {
            check_shape(&mut rng, width, height, BLOCK);
        }
    }

    #[test]
    #[cfg(target_arch = "aarch64")]
    fn arm_codes_with_neon() {
        assert_eq!(kernel_name(), "neon");
    }

    #[test]
    #[should_panic(expected = "outputs differ in length")]
    fn a_short_output_is_refused_before_any_kernel_runs() {
        Kernel::fastest().multiply(&[1], &[&[0; 128]], &mut [&mut [0; 64]]);
    }
}
