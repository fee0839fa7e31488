//! White Gaussian noise, a vector at a time, by the Box-Muller transform.

use crate::dsp::Complex32;
use crate::dsp::random::Rng;
use crate::dsp::simd::*;
use rand::Rng as _;

const BATCH_SAMPLES: usize = 256;

/// Adds circular noise of root mean square `rms`. Each sample takes one word of `rng`, so the
/// result does not depend on how a stream is cut. The tail reaches 22 times the mean power.
pub fn add_noise(samples: &mut [Complex32], rms: f32, rng: &mut Rng) {
    const UNIT: f32 = 1.0 / (1u32 << 31) as f32;
    let mut words = [0u64; BATCH_SAMPLES];
    let mut powers = [0.0; BATCH_SAMPLES];
    let mut turns = [0.0; BATCH_SAMPLES];
    for batch in samples.chunks_mut(BATCH_SAMPLES) {
        words[..batch.len()].fill_with(|| rng.next_u64());
        vectorised!(|simd| {
            for ((power, turn), &word) in powers.iter_mut().zip(&mut turns).zip(&words) {
                let uniform = ((word >> 33) as i32 as f32 + 0.5) * UNIT;
                *power = -ln(uniform);
                *turn = word as i32 as f32 * UNIT;
            }
            for at in steps(batch.len()) {
                let radius = load_reals(simd, &powers, at).max(0.0).sqrt() * rms;
                let direction = Lanes::phasors(load_reals(simd, &turns, at));
                Lanes::load(simd, batch, at).add_scaled(direction, radius).store(batch, at);
            }
        })
    }
}

/// The logarithm of a positive normal number, within 3e-6, in a form that the compiler vectorises:
/// `x = m·2^e` with `m` near 1, and `ln m = 2·artanh((m - 1) / (m + 1))` by its series.
#[inline(always)]
fn ln(x: f32) -> f32 {
    const MANTISSA_BITS: i32 = 23;
    let bits = x.to_bits() as i32;
    let exponent = (bits - std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> MANTISSA_BITS;
    let mantissa = f32::from_bits((bits - (exponent << MANTISSA_BITS)) as u32);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let square = ratio * ratio;
    let series = 2.0 + square * (2.0 / 3.0 + square * (2.0 / 5.0 + square * (2.0 / 7.0)));
    exponent as f32 * std::f32::consts::LN_2 + ratio * series
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, random, vector};

    #[test]
    fn the_logarithm_keeps_its_stated_error() {
        for x in (0..2300).map(|step| (-0.01 * step as f32).exp()) {
            assert!((f64::from(ln(x)) - f64::from(x).ln()).abs() < 3e-6, "{x}");
        }
    }

    #[test]
    fn noise_is_white_has_gaussian_tails_and_does_not_depend_on_slices() {
        const LEN: usize = 400_000;
        let noise = |slice_len: usize| {
            let mut rng = random::stream(1, &[]);
            let mut samples = vec![ZERO; LEN];
            samples.chunks_mut(slice_len).for_each(|slice| add_noise(slice, 2f32.sqrt(), &mut rng));
            samples
        };
        let samples = noise(LEN);
        assert_eq!(samples, noise(1001));
        for deviations in [0.0, 1.0, 2.0, 3.0] {
            let expected = LEN as f64 * libm::erfc(deviations / 2f64.sqrt()) / 2.0;
            for axis in [Complex32::ONE, Complex32::I, Complex32::cis(4.0)] {
                let count = samples.iter().filter(|&x| f64::from((x * axis).re) > deviations).count();
                assert!((count as f64 - expected).abs() < 4.0 * expected.sqrt(), "{deviations}");
            }
        }
        assert!(vector::correlate(&samples[1..], &samples).norm() < 8.0 * (LEN as f32).sqrt());
    }
}
