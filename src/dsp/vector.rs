//! Whole-slice arithmetic. Where two slices meet, the second may be longer than the first.

use super::Complex32;
use super::simd::*;

/// `extend_from_slice` as one block copy. That function clones complex numbers one by one, which
/// took a ninth of the OFDMA receiver's time.
pub fn append(buffer: &mut Vec<Complex32>, x: &[Complex32]) {
    buffer.reserve(x.len());
    buffer.spare_capacity_mut()[..x.len()].write_copy_of_slice(x);
    // SAFETY: the `x.len()` items behind the buffer's end have just been written.
    unsafe { buffer.set_len(buffer.len() + x.len()) };
}

/// `Σ |x|²`.
pub fn energy(x: &[Complex32]) -> f32 {
    let parts: &[f32] = bytemuck::cast_slice(x);
    vectorised!(move |simd| {
        // Two sums, so that an addition does not wait for the one before.
        let mut even = Reals::splat(simd, 0.0);
        let mut odd = Reals::splat(simd, 0.0);
        let (pairs, rest) = parts.as_chunks::<{ 2 * LANES }>();
        for pair in pairs {
            let first = load_reals(simd, pair, 0);
            let second = load_reals(simd, pair, LANES);
            even = first.mul_add(first, even);
            odd = second.mul_add(second, odd);
        }
        for at in steps(rest.len()) {
            let part = load_reals(simd, rest, at);
            even = part.mul_add(part, even);
        }
        (even + odd).reduce_sum()
    })
}

/// `Σ x · conj(reference)`.
pub fn correlate(x: &[Complex32], reference: &[Complex32]) -> Complex32 {
    vectorised!(move |simd| {
        let mut sum = Lanes::zero(simd);
        for at in steps(x.len()) {
            sum += Lanes::load_jumbled(simd, x, at).mul_conj(Lanes::load_jumbled(simd, reference, at));
        }
        sum.sum()
    })
}

/// `x *= factors`, item by item.
pub fn multiply(x: &mut [Complex32], factors: &[Complex32]) {
    vectorised!(move |simd| for at in steps(x.len()) {
        (Lanes::load_jumbled(simd, x, at) * Lanes::load_jumbled(simd, factors, at)).store_jumbled(x, at);
    })
}

/// `out = x · factors`, item by item.
pub fn product(out: &mut [Complex32], x: &[Complex32], factors: &[Complex32]) {
    vectorised!(move |simd| for at in steps(out.len()) {
        (Lanes::load_jumbled(simd, x, at) * Lanes::load_jumbled(simd, factors, at)).store_jumbled(out, at);
    })
}

/// `x *= conj(factors)`, item by item.
pub fn multiply_conj(x: &mut [Complex32], factors: &[Complex32]) {
    vectorised!(move |simd| for at in steps(x.len()) {
        Lanes::load_jumbled(simd, x, at)
            .mul_conj(Lanes::load_jumbled(simd, factors, at))
            .store_jumbled(x, at);
    })
}

/// `x *= factor`.
pub fn scale(x: &mut [Complex32], factor: f32) {
    let parts: &mut [f32] = bytemuck::cast_slice_mut(x);
    vectorised!(move |simd| for at in steps(parts.len()) {
        store_reals(load_reals(simd, parts, at) * factor, parts, at);
    })
}

/// `out = factor · x`.
pub fn scale_from(out: &mut [Complex32], x: &[Complex32], factor: f32) {
    let (out, parts): (&mut [f32], &[f32]) = (bytemuck::cast_slice_mut(out), bytemuck::cast_slice(x));
    vectorised!(move |simd| for at in steps(out.len()) {
        store_reals(load_reals(simd, parts, at) * factor, out, at);
    })
}

/// `sum += factor · x`.
pub fn add_scaled(sum: &mut [Complex32], x: &[Complex32], factor: Complex32) {
    if factor.im == 0.0 {
        // Real and imaginary parts then need not be taken apart.
        let sum: &mut [f32] = bytemuck::cast_slice_mut(sum);
        let parts: &[f32] = bytemuck::cast_slice(x);
        return vectorised!(move |simd| for at in steps(sum.len()) {
            store_reals(load_reals(simd, parts, at).mul_add(factor.re, load_reals(simd, sum, at)), sum, at);
        });
    }
    vectorised!(move |simd| for at in steps(sum.len()) {
        Lanes::load_jumbled(simd, sum, at)
            .add_product(Lanes::load_jumbled(simd, x, at), Lanes::splat(simd, factor))
            .store_jumbled(sum, at);
    })
}

/// `out = |x|²`, item by item.
pub fn powers(out: &mut [f32], x: &[Complex32]) {
    vectorised!(move |simd| for at in steps(out.len()) {
        store_reals(Lanes::load(simd, x, at).norm_sqr(), out, at);
    })
}

/// Where the first of the highest `powers` is.
pub fn peak(powers: &[f32]) -> usize {
    vectorised!(move |simd| {
        let mut highest = Reals::splat(simd, 0.0);
        for at in steps(powers.len()) {
            highest = highest.max(load_reals(simd, powers, at));
        }
        let highest = highest.reduce_max();
        for at in steps(powers.len()) {
            let lanes = load_reals(simd, powers, at).simd_eq(highest).to_bitmask();
            if lanes != 0 {
                return at + lanes.trailing_zeros() as usize;
            }
        }
        0
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, random};

    /// Single-precision rounding over a few dozen terms.
    const ROUNDING_DB: f64 = -115.0;

    #[test]
    fn kernels_match_plain_loops_at_every_tail_length() {
        let mut rng = random::stream(1, &[]);
        for len in 1..=49 {
            let (a, b) = (random::noise(&mut rng, len), random::noise(&mut rng, len + 3));
            let check = |kernel: &dyn Fn(&mut [Complex32]),
                         plain: &dyn Fn(Complex32, Complex32) -> Complex32| {
                let mut actual = a.clone();
                kernel(&mut actual);
                let expected: Vec<_> = a.iter().zip(&b).map(|(&a, &b)| plain(a, b)).collect();
                assert!(error_db(&actual, &expected) < ROUNDING_DB, "length {len}");
            };
            check(&|x| multiply(x, &b), &|a, b| a * b);
            check(&|x| multiply_conj(x, &b), &|a, b| a * b.conj());
            check(&|x| scale(x, 0.3), &|a, _| a * 0.3);
            check(&|x| scale_from(x, &b, 0.3), &|_, b| b * 0.3);
            check(&|x| product(x, &a, &b), &|a, b| a * b);
            check(&|x| add_scaled(x, &b, Complex32::I), &|a, b| a + b * Complex32::I);

            let mut squares = vec![0.0; len];
            powers(&mut squares, &a);
            assert!(squares.iter().all(|&square| square <= squares[peak(&squares)]));
            let plain_energy: f32 = a.iter().map(|a| a.norm_sqr()).sum();
            let plain_sum: Complex32 = a.iter().zip(&b).map(|(a, b)| a * b.conj()).sum();
            assert!((energy(&a) / plain_energy - 1.0).abs() < 1e-5);
            assert!((squares.iter().sum::<f32>() / plain_energy - 1.0).abs() < 1e-5);
            assert!((correlate(&a, &b) - plain_sum).norm() < 1e-5 * plain_energy.max(1.0));
        }
    }
}
