//! What soft bits say of their own worth, and their way into a decoder's integers.

use crate::dsp::simd::*;

/// With `u` the square of a soft bit, its entropy in bits is within 0.004 of
/// `1 / (1 + a·u + b·u² + c·u³)`. `a` is the Taylor coefficient 1/(8·ln 2); `b` and `c` were
/// fitted at soft bits of 2, 3 and 4.
const ENTROPY_FIT: [f32; 3] = [0.180_34, 0.0098, 0.000_32];

/// The mutual information, in bits from 0 to 1, between a coded bit and its soft bit, if `llrs`
/// are true log-likelihood ratios. It needs no knowledge of what was sent: it is 1 less the mean
/// entropy that the soft bits leave. One that is not a number says nothing.
pub fn information(llrs: &[f32]) -> f32 {
    scaled_information(llrs, 1.0)
}

fn scaled_information(llrs: &[f32], scale: f32) -> f32 {
    let [a, b, c] = ENTROPY_FIT;
    vectorised!(move |simd| {
        let one = Reals::splat(simd, 1.0);
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(llrs.len()) {
            let llr = load_reals(simd, llrs, at) * scale;
            let square = (llr * llr).max_precise(0.0);
            let entropy = one / square.mul_add(c, b).mul_add(square, a).mul_add(square, 1.0);
            total += one - entropy;
        }
        total.reduce_sum() / llrs.len().max(1) as f32
    })
}

/// The factor that gives `llrs` the [`information`] `wanted`.
pub(super) fn scale_for_information(llrs: &[f32], wanted: f32) -> f32 {
    const MAX_STEPS: usize = 12;
    const TOLERANCE: f32 = 0.005;
    /// The odds of the information grow with a power of the scale between 1 and 4.
    const INVERSE_POWER: f32 = 0.45;
    const LEAST_SHARE: f32 = 1e-4;
    let odds = |information: f32| information.max(LEAST_SHARE) / (1.0 - information).max(LEAST_SHARE);
    let mut scale = 1.0;
    for _ in 0..MAX_STEPS {
        let claimed = scaled_information(llrs, scale);
        if (claimed - wanted).abs() < TOLERANCE {
            break;
        }
        scale *= (odds(wanted) / odds(claimed)).powf(INVERSE_POWER);
    }
    scale
}

pub(super) fn mean_magnitude(llrs: &[f32]) -> f32 {
    vectorised!(move |simd| {
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(llrs.len()) {
            total += load_reals(simd, llrs, at).abs();
        }
        total.reduce_sum() / llrs.len() as f32
    })
}

/// Replaces `levels` with `scale` times `llrs`, rounded and held within `±limit`, and some zeros.
pub(super) fn quantise(llrs: &[f32], scale: f32, limit: f32, levels: &mut Vec<i32>) {
    levels.resize(llrs.len().next_multiple_of(LANES), 0);
    let levels = levels.as_chunks_mut().0;
    vectorised!(move |simd| for (at, levels) in steps(llrs.len()).zip(levels) {
        let scaled = load_reals(simd, llrs, at) * scale;
        let scaled = scaled.is_nan().select(Reals::splat(simd, 0.0), scaled);
        let rounded: fearless_simd::i32x16<_> = scaled.max(-limit).min(limit).round_ties_even().to_int();
        rounded.store_array(levels);
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    #[test]
    fn one_soft_bit_holds_one_less_its_entropy() {
        for llr in (-120..=120).map(|step| step as f32 / 10.0) {
            let p = 1.0 / (1.0 + llr.exp());
            let entropy = -p * p.log2() - (1.0 - p) * (1.0 - p).log2();
            assert!((information(&[llr]) - (1.0 - entropy)).abs() < 0.004, "{llr}");
        }
        assert_eq!(information(&[f32::NAN, f32::INFINITY, 0.0, -1e30]), 0.5);
    }

    /// BPSK carries half a bit at an Eb/N0 of 0.187 dB, which is a noise deviation of 0.979.
    #[test]
    fn it_is_the_capacity_of_bpsk_and_a_wrong_scale_is_undone() {
        let mut rng = random::stream(1, &[]);
        let mut llr = || (2.0 * (1.0 + 0.979 * random::normal(&mut rng)) / 0.979f64.powi(2)) as f32;
        let llrs: Vec<f32> = (0..40_000).map(|_| llr()).collect();
        assert!((information(&llrs) - 0.5).abs() < 0.006);
        for error in [1e-9, 0.3, 2.0, 1e12] {
            let wrong: Vec<f32> = llrs.iter().map(|llr| llr * error).collect();
            let scale = scale_for_information(&wrong, 0.5);
            assert!((scale * error - 1.0).abs() < 0.04, "{error}: {scale}");
        }
    }
}
