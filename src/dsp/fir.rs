//! Band-limited interpolation, and filtering with complex taps.

use super::Complex32;
use super::simd::*;
use std::f64::consts::PI;

/// [`windowed_sinc`] is zero this many samples or more from its centre.
pub const SINC_HALF_WIDTH: usize = 16;

/// The interpolation kernel: within -55 dB of an ideal delay up to 0.44 cycles per sample, and an
/// exact impulse at whole samples.
pub fn windowed_sinc(offset_samples: f64) -> f64 {
    const KAISER_BETA: f64 = 5.8;
    let along = offset_samples / SINC_HALF_WIDTH as f64;
    if offset_samples == 0.0 {
        1.0
    } else if along.abs() >= 1.0 || offset_samples.fract() == 0.0 {
        0.0
    } else {
        let window = bessel_i0(KAISER_BETA * (1.0 - along * along).sqrt()) / bessel_i0(KAISER_BETA);
        window * (PI * offset_samples).sin() / (PI * offset_samples)
    }
}

fn bessel_i0(x: f64) -> f64 {
    (1..=14).rev().fold(1.0, |tail, k| 1.0 + tail * (x * x * (0.25 / f64::from(k * k))))
}

/// Full convolution, with reusable working space.
#[derive(Default)]
pub struct Fir {
    re: Vec<f32>,
    im: Vec<f32>,
}

impl Fir {
    /// Adds `input * taps` to `sum`, which holds `input.len() + taps.len() - 1` samples.
    pub fn add_convolution(&mut self, sum: &mut [Complex32], input: &[Complex32], taps: &[Complex32]) {
        // Four vectors a turn hide the latency of the chained multiply-adds.
        const STRIDE: usize = 4 * LANES;
        let lead = taps.len() - 1;
        let Self { re, im } = self;
        for part in [&mut *re, &mut *im] {
            part.clear();
            part.resize(lead + sum.len() + STRIDE, 0.0);
        }
        vectorised!(move |simd| {
            for at in steps(input.len()) {
                let samples = Lanes::load(simd, input, at);
                store_reals(samples.re, re, lead + at);
                store_reals(samples.im, im, lead + at);
            }
            for at in (0..sum.len()).step_by(STRIDE) {
                let mut totals = [Lanes::zero(simd); STRIDE / LANES];
                let (re, im) = (&re[at..at + lead + STRIDE], &im[at..at + lead + STRIDE]);
                for lag in 0..taps.len() {
                    let tap = Lanes::splat(simd, taps[lead - lag]);
                    let (re, im) = (&re[lag..lag + STRIDE], &im[lag..lag + STRIDE]);
                    for (index, total) in totals.iter_mut().enumerate() {
                        let at = index * LANES;
                        let samples = Lanes { re: load_reals(simd, re, at), im: load_reals(simd, im, at) };
                        *total = total.add_product(tap, samples);
                    }
                }
                for (index, &total) in totals.iter().enumerate() {
                    let at = at + index * LANES;
                    if at < sum.len() {
                        (Lanes::load(simd, sum, at) + total).store(sum, at);
                    }
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, error_db, phasor, random};

    #[test]
    fn convolution_matches_the_double_loop() {
        let mut rng = random::stream(1, &[]);
        let mut fir = Fir::default();
        for (input_len, tap_count) in [(1, 1), (100, 1), (77, 13), (5, 40), (64, 33)] {
            let (input, taps) = (random::noise(&mut rng, input_len), random::noise(&mut rng, tap_count));
            let mut expected = vec![ZERO; input_len + tap_count - 1];
            let mut actual = expected.clone();
            for (n, x) in input.iter().enumerate() {
                taps.iter().enumerate().for_each(|(lag, tap)| expected[n + lag] += x * tap);
            }
            fir.add_convolution(&mut actual, &input, &taps);
            assert!(error_db(&actual, &expected) < -120.0);
        }
    }

    #[test]
    fn the_kernel_delays_every_frequency_in_the_band() {
        for (delay, step) in
            [0.1, 0.5, 0.77].into_iter().flat_map(|delay| (-44..=44).map(move |step| (delay, step)))
        {
            let cycles = f64::from(step) / 100.0;
            let tap = |n: i32| phasor(-cycles * f64::from(n)) * windowed_sinc(f64::from(n) - delay) as f32;
            assert!(error_db(&[(-17..=17).map(tap).sum()], &[phasor(-cycles * delay)]) < -55.0, "{cycles}");
        }
    }
}
