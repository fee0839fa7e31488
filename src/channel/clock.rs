//! A sample clock that is slightly off.
//!
//! Within a thousand ppm, the delay between the two clocks' samples changes so slowly that one
//! kernel serves a run of outputs. That is over twice as fast as a general resampler.

use crate::dsp::simd::*;
use crate::dsp::{Complex32, SINC_HALF_WIDTH, ZERO, vector, windowed_sinc};
use std::sync::LazyLock;

const TAPS: usize = 2 * SINC_HALF_WIDTH;
/// Kernels per sample; the nearest is used.
const PHASES: usize = 512;
/// The outputs that are computed at once.
const RUN_SAMPLES: usize = 32;
/// A kernel is held while the delay moves this far, which errs by -50 dB at the band's edge.
const HOLD_SLIP_SAMPLES: f64 = 4e-3;

static KERNELS: LazyLock<Vec<[f32; TAPS]>> = LazyLock::new(|| {
    let delay = |phase: usize| (SINC_HALF_WIDTH - 1) as f64 + phase as f64 / PHASES as f64;
    (0..=PHASES)
        .map(|phase| std::array::from_fn(|tap| windowed_sinc(tap as f64 - delay(phase)) as f32))
        .collect()
});

/// Output `n` is the input at time `(n - lateness) · step`, however the input is cut into slices.
pub struct Clock {
    step: f64,
    history: Vec<Complex32>,
    /// Where in `history` the next output's first tap lies, and how far past that sample.
    whole: usize,
    fraction: f64,
}

impl Clock {
    pub fn new(step: f64, lateness_samples: f64) -> Self {
        let early = lateness_samples * step;
        let history = vec![ZERO; SINC_HALF_WIDTH - 1 + early.ceil() as usize];
        Self { step, history, whole: 0, fraction: early.ceil() - early }
    }

    /// From the next output on.
    pub fn set_step(&mut self, step: f64) {
        self.step = step;
    }

    /// Appends to `output` the runs that `input` completes.
    pub fn process(&mut self, input: &[Complex32], output: &mut Vec<Complex32>) {
        vector::append(&mut self.history, input);
        let slip = self.step - 1.0;
        let hold = ((HOLD_SLIP_SAMPLES / slip.abs()) as usize).clamp(1, RUN_SAMPLES);
        let kernels = &KERNELS[..];
        let Self { history, whole, fraction, .. } = self;
        vectorised!(
            |simd| while let Some(span) = history[*whole..].first_chunk::<{ RUN_SAMPLES + TAPS }>() {
                let middle = *fraction + slip * (hold - 1) as f64 / 2.0;
                let kernel = &kernels[((middle * PHASES as f64 + 0.5) as usize).min(PHASES)];
                let parts: &[f32; 2 * (RUN_SAMPLES + TAPS)] = bytemuck::cast_ref(span);
                let mut sums = [Reals::splat(simd, 0.0); 2 * RUN_SAMPLES / LANES];
                for (tap, &weight) in kernel.iter().enumerate() {
                    for (index, sum) in sums.iter_mut().enumerate() {
                        *sum = load_reals(simd, parts, 2 * tap + index * LANES).mul_add(weight, *sum);
                    }
                }
                let mut run = [ZERO; RUN_SAMPLES];
                for (index, sum) in sums.into_iter().enumerate() {
                    store_reals(sum, bytemuck::cast_slice_mut(&mut run), index * LANES);
                }
                vector::append(output, &run[..hold]);
                let moved = *fraction + hold as f64 * (1.0 + slip);
                *whole += moved as usize;
                *fraction = moved - (moved as usize) as f64;
            }
        );
        self.history.drain(..std::mem::take(&mut self.whole));
    }

    /// Ends the stream: appends the outputs up to the input's end, and `tail_samples` more.
    pub fn finish(&mut self, tail_samples: usize, output: &mut Vec<Complex32>) {
        let unread = self.history.len() as f64 - (SINC_HALF_WIDTH - 1) as f64 - self.fraction;
        let end = output.len() + (unread / self.step).ceil() as usize + tail_samples;
        self.process(&vec![ZERO; tail_samples + 2 * RUN_SAMPLES + TAPS], output);
        output.truncate(end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor};

    #[test]
    fn a_tone_at_the_bands_edge_keeps_its_phase_and_duration_however_it_is_cut() {
        let input: Vec<_> = (0..6000).map(|n| phasor(0.43 * f64::from(n))).collect();
        for (ppm, lateness) in [(0.0, 0.3), (40.0, 0.0), (-120.0, 16.7), (1000.0, 0.0)] {
            let step = 1.0 + ppm * 1e-6;
            let resample = |slice_len: usize| {
                let mut clock = Clock::new(step, lateness);
                let mut output = Vec::new();
                input.chunks(slice_len).for_each(|slice| clock.process(slice, &mut output));
                clock.finish(0, &mut output);
                output
            };
            let output = resample(6000);
            assert!((output.len() as f64 - lateness - 6000.0 / step).abs() <= 1.0, "length at {ppm}");
            let expected: Vec<_> =
                (50..5950).map(|n| phasor(0.43 * step * (f64::from(n) - lateness))).collect();
            assert!(error_db(&output[50..5950], &expected) < -47.0, "{ppm} ppm");
            assert_eq!(output, resample(7));
        }
    }
}
