//! Streaming rate conversion by any ratio, with a polyphase windowed sinc.

use super::simd::*;
use super::{Complex32, SINC_HALF_WIDTH, ZERO, vector, windowed_sinc};

/// Kernels per sample of the slower side. The nearest one is used, which errs by about -56 dB at
/// the band's edge.
const PHASES_PER_SAMPLE: f64 = 512.0;

/// Output `n` is the input at time `n · input_rate / output_rate`, with no delay, however the
/// input is cut into slices. The middle 88 % of the narrower band passes undistorted.
pub struct Resampler {
    /// Each tap twice, to line up with interleaved I and Q.
    kernels: Vec<f32>,
    phases: usize,
    taps: usize,
    history: Vec<Complex32>,
    /// Where in `history` the next output's first tap lies, with 64 fractional bits.
    position: u128,
    step: u128,
}

impl Resampler {
    /// The most by which the two rates may differ, as a factor.
    pub const MAX_RATIO: f64 = 1000.0;

    /// The rates must be positive and within [`Self::MAX_RATIO`] of each other.
    pub fn new(input_rate: f64, output_rate: f64) -> Self {
        let step = input_rate / output_rate;
        let stretch = step.max(1.0);
        let taps = ((2 * SINC_HALF_WIDTH) as f64 * stretch).round() as usize;
        let taps = taps.next_multiple_of(LANES);
        let phases = (PHASES_PER_SAMPLE / stretch).ceil() as usize;
        let lead = taps / 2 - 1;
        let kernels = (0..=phases)
            .flat_map(|phase| {
                (0..taps).map(move |tap| tap as f64 - lead as f64 - phase as f64 / phases as f64)
            })
            .flat_map(|offset| [(windowed_sinc(offset / stretch) / stretch) as f32; 2])
            .collect();
        Self {
            kernels,
            phases,
            taps,
            history: vec![ZERO; lead],
            position: 0,
            step: (step * 2f64.powi(64)) as u128,
        }
    }

    /// Appends to `output` all that `input` completes.
    pub fn process(&mut self, input: &[Complex32], output: &mut Vec<Complex32>) {
        vector::append(&mut self.history, input);
        let Self { kernels, phases, taps, history, position, step } = self;
        vectorised!(|simd| while let Some(samples) =
            history.get((*position >> 64) as usize..).and_then(|rest| rest.get(..*taps))
        {
            let phase = ((u128::from(*position as u64) * *phases as u128 + (1 << 63)) >> 64) as usize;
            let kernel = kernels[2 * *taps * phase..].as_chunks::<LANES>().0;
            let mut sum = Reals::splat(simd, 0.0);
            for (parts, kernel) in
                bytemuck::cast_slice::<_, f32>(samples).as_chunks::<LANES>().0.iter().zip(kernel)
            {
                sum = Reals::load_array_ref(simd, parts).mul_add(Reals::load_array_ref(simd, kernel), sum);
            }
            let (low, high) = sum.split();
            let (low, high) = (low + high).split();
            let [re_even, im_even, re_odd, im_odd] = (low + high).to_array();
            output.push(Complex32::new(re_even + re_odd, im_even + im_odd));
            *position += *step;
        });
        let spent = ((self.position >> 64) as usize).min(self.history.len());
        self.history.drain(..spent);
        self.position -= (spent as u128) << 64;
    }

    /// Ends the stream: appends the outputs that were waiting for later input.
    pub fn finish(&mut self, output: &mut Vec<Complex32>) {
        self.process(&vec![ZERO; self.taps / 2], output);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, to_db};

    fn resample_tone(cycles_per_input: f64, ratio: f64, slice_len: usize) -> Vec<Complex32> {
        let input: Vec<_> = (0..6000).map(|n| phasor(cycles_per_input * f64::from(n))).collect();
        let (mut resampler, mut output) = (Resampler::new(ratio, 1.0), Vec::new());
        input.chunks(slice_len).for_each(|slice| resampler.process(slice, &mut output));
        resampler.finish(&mut output);
        output
    }

    #[test]
    fn a_tone_keeps_its_frequency_phase_and_duration() {
        for ratio in [0.4, 0.99996, 1.00004, 1.536, 2.0, 6.1] {
            let cycles = 0.43 / f64::max(ratio, 1.0);
            let output = resample_tone(cycles, ratio, 6000);
            assert!((output.len() as f64 - 6000.0 / ratio).abs() <= 1.0, "length at {ratio}");
            let expected: Vec<_> = (0..output.len()).map(|n| phasor(cycles * ratio * n as f64)).collect();
            let middle = 50..output.len() - 50;
            assert!(error_db(&output[middle.clone()], &expected[middle]) < -50.0, "ratio {ratio}");
            assert_eq!(output, resample_tone(cycles, ratio, 7));
        }
    }

    #[test]
    fn what_would_alias_into_the_band_is_removed() {
        let output = resample_tone(0.57 / 2.5, 2.5, 6000);
        assert!(to_db(f64::from(vector::energy(&output[50..2050])) / 2000.0) < -55.0);
    }
}
