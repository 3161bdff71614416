//! The linear map from the known symbols of a Reed-Solomon word to the wanted ones.

use super::field::{inverse, multiply};
use super::kernel::Kernel;

/// One row of coefficients per output, one column per input.
pub struct Matrix(Box<[u8]>);

impl Matrix {
    /// Solves the parity checks for the symbols at the `wanted` points.
    ///
    /// The word has the points `known` and `unknown`, all distinct, and as many checks as it has
    /// unknown points. Together the checks say that the sum of `f(p) * c[p]` is zero for every
    /// polynomial `f` of lower degree than that. Take the `f` that vanishes at all unknown points
    /// but `x`, and `c[x]` is the only unknown left, so no elimination is needed.
    pub fn interpolate(known: &[u8], unknown: &[u8], wanted: &[u8]) -> Matrix {
        let mut coefficients = Vec::with_capacity(wanted.len() * known.len());
        for &x in wanted {
            if known.contains(&x) {
                coefficients.extend(known.iter().map(|&p| u8::from(p == x)));
                continue;
            }
            let roots = unknown.iter().filter(|&&root| root != x);
            let f = |p: u8| roots.clone().fold(1, |product, root| multiply(product, p ^ root));
            let scale = inverse(f(x));
            coefficients.extend(known.iter().map(|&p| multiply(f(p), scale)));
        }
        Matrix(coefficients.into())
    }

    /// Overwrites `outputs`. All slices must have one length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        Kernel::fastest().multiply(&self.0, inputs, outputs);
    }

    /// For whole blocks. It fills `checksums` with those of the inputs and then the outputs.
    pub fn apply_with_checksums(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        checksums: &mut [u32],
    ) {
        Kernel::fastest().multiply_with_checksums(&self.0, inputs, outputs, checksums);
    }
}
