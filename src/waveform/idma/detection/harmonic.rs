//! What a symbol's points say of its phase, with no decisions.
//!
//! The log-likelihood of a phase `θ`, given the matched filter's output `z` for one point, is
//!
//! ```text
//! BPSK:  ln cosh(2·Re w)                              with w = z·exp(-jθ)
//! QPSK:  ln cosh(√2·Re w) + ln cosh(√2·Im w)
//! ```
//!
//! It repeats with each of the constellation's `order` rotations, and is close to its first
//! harmonic, `Re(z^order · weight(|z|) · exp(-j·order·θ))`. Each weight below is exact for weak
//! points, by the series of ln cosh, and for strong ones, where ln cosh x tends to |x|.

use crate::dsp::simd::*;
use crate::link::Modulation;

/// For strong BPSK points the harmonic is `8|z|/3π`; this is `(3π/8)²`, rounded.
const BPSK_STRONG: f32 = 1.4;
/// For weak QPSK points the harmonic is `-|z|⁴/12`.
const QPSK_WEAK: f32 = 12.0;
/// For strong ones it is `-8√2·|z|/15π`; this is `15π/8√2`.
const QPSK_STRONG: f32 = 4.17;
/// Fitted for the least of the largest relative errors from |z| = 0.05 to 100, which is then 9 %.
const QPSK_BETWEEN: f32 = 4.5;

/// How many rotations leave the constellation as it is.
pub fn order(modulation: Modulation) -> f64 {
    if modulation == Modulation::Bpsk { 2.0 } else { 4.0 }
}

#[inline(always)]
fn bpsk_harmonic<S: Simd>(z: Lanes<S>) -> Lanes<S> {
    let one = Reals::splat(z.re.simd, 1.0);
    (z * z).scale(one / z.norm_sqr().mul_add(BPSK_STRONG, one).sqrt())
}

#[inline(always)]
fn qpsk_harmonic<S: Simd>(z: Lanes<S>) -> Lanes<S> {
    let power = z.norm_sqr();
    let denominator = power.sqrt().mul_add(QPSK_STRONG, QPSK_BETWEEN).mul_add(power, QPSK_WEAK);
    // In this order, so that the fourth power of a strong point cannot overflow.
    (z * z) * (z * z).scale(Reals::splat(z.re.simd, -1.0) / denominator)
}

/// For each symbol of a strip, the sum of its `points`' harmonics.
pub fn harmonics(modulation: Modulation, points: &[Block]) -> Block {
    let is_bpsk = modulation == Modulation::Bpsk;
    vectorised!(move |simd| {
        let mut sum = Lanes::zero(simd);
        for point in points {
            sum += if is_bpsk { bpsk_harmonic(point.get(simd)) } else { qpsk_harmonic(point.get(simd)) };
        }
        let mut block = Block::default();
        block.set(sum);
        block
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Complex32;
    use std::f64::consts::{SQRT_2, TAU};

    /// The Fourier coefficient of the log-likelihood, by the trapezoidal rule.
    fn exact(modulation: Modulation, magnitude: f64) -> f64 {
        const STEPS: u32 = 2000;
        let ln_cosh = |x: f64| x.abs() + (-2.0 * x.abs()).exp().ln_1p() - 2f64.ln();
        let term = |step: u32| {
            let angle = TAU * f64::from(step) / f64::from(STEPS);
            let (im, re) = (magnitude * angle.sin(), magnitude * angle.cos());
            let likelihood = if modulation == Modulation::Bpsk {
                ln_cosh(2.0 * re)
            } else {
                ln_cosh(SQRT_2 * re) + ln_cosh(SQRT_2 * im)
            };
            likelihood * (order(modulation) * angle).cos()
        };
        2.0 * (0..STEPS).map(term).sum::<f64>() / f64::from(STEPS)
    }

    #[test]
    fn the_weights_give_the_harmonic_of_the_exact_likelihood() {
        let magnitudes: [f32; LANES] = std::array::from_fn(|lane| 0.05 * 1.65f32.powi(lane as i32));
        let points = Block::of(&magnitudes.map(Complex32::from));
        for (modulation, tolerance) in [(Modulation::Bpsk, 0.015), (Modulation::Qpsk, 0.095)] {
            let fitted = harmonics(modulation, &[points]);
            for (lane, magnitude) in magnitudes.into_iter().enumerate() {
                let ratio = f64::from(fitted.lane(lane).re) / exact(modulation, magnitude.into());
                assert!((ratio - 1.0).abs() < tolerance, "{modulation:?} at {magnitude}: {ratio}");
            }
        }
    }
}
