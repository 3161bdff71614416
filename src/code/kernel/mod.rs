//! Multiplies runs of bytes by a matrix over GF(256), with the best instructions of this CPU.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use super::field::PRODUCTS;

/// The instructions that do the coding on this CPU.
pub fn kernel_name() -> &'static str {
    Kernel::fastest().name
}

type Multiply = unsafe fn(&[u8], &[&[u8]], &mut [&mut [u8]]);

/// A kernel that this CPU can run: no other is ever made.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    multiply: Multiply,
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
        kernels.extend([Kernel { name: "portable", multiply: portable }]);
        kernels
    }

    /// Sets output `o` to the sum over `i` of `matrix[o * inputs.len() + i] * inputs[i]`.
    pub fn multiply(self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = inputs[0].len();
        assert_eq!(matrix.len(), inputs.len() * outputs.len());
        assert!(inputs.iter().all(|input| input.len() == len), "inputs differ in length");
        assert!(outputs.iter().all(|output| output.len() == len), "outputs differ in length");
        // SAFETY: the CPU has this kernel's instructions, and the shapes were just checked.
        unsafe { (self.multiply)(matrix, inputs, outputs) }
    }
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
        for kernel in Kernel::available() {
            let mut after = before.clone();
            let mut outputs: Vec<_> = after.iter_mut().map(|o| &mut o[skew..][..len]).collect();
            kernel.multiply(matrix, &inputs, &mut outputs);
            assert!(after == expected, "{}: {width} inputs of {len} bytes", kernel.name);
        }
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
            let matrix: Vec<u8> = (0..width * height).map(|_| rng.u8(..)).collect();
            check(&mut rng, &matrix, width, len);
        }
    }

    #[test]
    #[should_panic(expected = "outputs differ in length")]
    fn a_short_output_is_refused_before_any_kernel_runs() {
        Kernel::fastest().multiply(&[1], &[&[0; 128]], &mut [&mut [0; 64]]);
    }
}
