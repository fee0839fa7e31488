//! Band-limited interpolation, and filtering with complex taps.

use super::simd::*;
use super::{Complex32, Fft, ZERO, vector};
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

/// From this many taps on, transforms are quicker than the plain sum.
const MIN_TRANSFORM_TAPS: usize = 32;

/// Full convolution, with reusable working space.
#[derive(Clone, Default)]
pub struct Fir {
    re: Vec<f32>,
    im: Vec<f32>,
    /// For the length of `response`.
    fft: Option<Fft>,
    response: Vec<Complex32>,
    block: Vec<Complex32>,
}

impl Fir {
    /// Adds `input * taps` to `sum`, which holds `input.len() + taps.len() - 1` samples.
    pub fn add_convolution(&mut self, sum: &mut [Complex32], input: &[Complex32], taps: &[Complex32]) {
        let fft_size = (4 * taps.len()).next_power_of_two().max(512);
        if taps.len() >= MIN_TRANSFORM_TAPS && input.len() >= 2 * fft_size {
            self.overlap_and_add(sum, input, taps, fft_size);
        } else {
            self.add_products(sum, input, taps);
        }
    }

    fn overlap_and_add(
        &mut self,
        sum: &mut [Complex32],
        input: &[Complex32],
        taps: &[Complex32],
        fft_size: usize,
    ) {
        let Self { fft, response, block, .. } = self;
        fft.take_if(|_| response.len() != fft_size);
        let fft = fft.get_or_insert_with(|| Fft::new(fft_size));
        let transform = |fft: &mut Fft, samples: &[Complex32], bins: &mut Vec<Complex32>| {
            bins.clear();
            vector::append(bins, samples);
            bins.resize(fft_size, ZERO);
            fft.forward(bins);
        };
        transform(fft, taps, response);
        let scale = Complex32::from((fft_size as f32).recip());
        // Whole vectors.
        let hop = (fft_size + 1 - taps.len()) / LANES * LANES;
        for (index, part) in input.chunks(hop).enumerate() {
            transform(fft, part, block);
            vector::multiply(block, response);
            fft.inverse(block);
            let rest = &mut sum[index * hop..];
            let len = rest.len().min(fft_size);
            vector::add_scaled(&mut rest[..len], block, scale);
        }
    }

    fn add_products(&mut self, sum: &mut [Complex32], input: &[Complex32], taps: &[Complex32]) {
        // Four vectors a turn hide the latency of the chained multiply-adds.
        const STRIDE: usize = 4 * LANES;
        let lead = taps.len() - 1;
        let Self { re, im, .. } = self;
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
                let re = &re[at..at + lead + STRIDE];
                let im = &im[at..at + lead + STRIDE];
                for lag in 0..taps.len() {
                    let tap = Lanes::splat(simd, taps[lead - lag]);
                    let re = &re[lag..lag + STRIDE];
                    let im = &im[lag..lag + STRIDE];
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
    use crate::dsp::{error_db, phasor, random};

    #[test]
    fn convolution_matches_the_double_loop() {
        let mut rng = random::stream(1, &[]);
        let mut fir = Fir::default();
        for (input_len, tap_count) in
            [(1, 1), (100, 1), (77, 13), (5, 40), (64, 33), (1500, 57), (2100, 200), (1024, 32)]
        {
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
