//! Arithmetic in GF(256). Addition is XOR.

const POLYNOMIAL: u16 = 0x11D;

/// `PRODUCTS[a][b]` is `a * b`.
pub static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut a = 1;
    while a < 256 {
        let mut b = 0;
        while b < 256 {
            // a * b = 2 * (a / 2 * b) + (a % 2) * b
            let doubled = (products[a / 2][b] as u16) << 1;
            let reduced = if doubled > 0xFF { doubled ^ POLYNOMIAL } else { doubled };
            products[a][b] = reduced as u8 ^ (a % 2 * b) as u8;
            b += 1;
        }
        a += 1;
    }
    products
};

pub const fn multiply(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// The inverse of a nonzero element: `a^254`, which is `a^2 * a^4 * .. * a^128`.
pub fn inverse(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    let (mut square, mut product) = (a, 1);
    for _ in 1..8 {
        square = multiply(square, square);
        product = multiply(product, square);
    }
    product
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_are_those_of_polynomials() {
        for (a, b) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
            let terms = (0..8).filter(|bit| b >> bit & 1 == 1);
            let mut product = terms.fold(0, |sum, bit| sum ^ (u16::from(a) << bit));
            for bit in (0..8).rev() {
                if product >> (bit + 8) == 1 {
                    product ^= 0x11D << bit;
                }
            }
            assert_eq!(u16::from(multiply(a, b)), product, "{a} * {b}");
        }
    }

    #[test]
    fn inverses_multiply_to_one() {
        assert!((1..=255).all(|a| multiply(a, inverse(a)) == 1));
    }
}
