//! Restores a multitone of which the front end has blanked a part.
//!
//! All tones share one envelope `e`, and their sum repeats with every half-symbol:
//! `x[n] = e[n - start]·p[n mod hop]·exp(j2π·offset·n)`. For any start and offset, the samples that
//! are left give `p` by least squares. The best fit gives the place, and fills the gap.

use super::filter_bank::Synthesis;
use super::format::{Format, TIMING_REACH_HALVES};
use super::multitone::{HALVES, Place};
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use crate::waveform::stage::Hits;
use std::sync::Arc;

/// A gap can split a tone's spectrum, and mislead the search by up to this many subcarriers.
const OFFSET_REACH_SUBCARRIERS: f64 = 0.6;
/// The first is that of the grid, and each is that of a parabola through the best fit so far.
const OFFSET_STEPS_SUBCARRIERS: [f64; 2] = [0.1, 0.025];
/// A gap shorter than this share of a half-symbol does no harm.
const HARMLESS_HALVES: f32 = 0.1;
/// With less of its energy left, a multitone is given up.
const MIN_HEARD_SHARE: f32 = 0.2;

pub struct Mended {
    pub place: Place,
    /// The share of the multitone's energy that had not been blanked.
    pub heard_share: f32,
}

pub struct Mender {
    format: Arc<Format>,
    envelope: Vec<Complex32>,
    fft: Fft,
    /// All samples within reach, brought down; and for each, whether it was heard.
    mixed: Vec<Complex32>,
    heard: Vec<f32>,
    /// For each start, and each place in the period, the envelope's energy that was heard.
    weights: Vec<f32>,
    shaped: Vec<Complex32>,
    period: Vec<Complex32>,
}

impl Mender {
    pub fn new(format: Arc<Format>) -> Self {
        let mut synthesis = Synthesis::new(format.fft_size);
        let mut envelope = Vec::new();
        (0..HALVES).for_each(|_| synthesis.push([1.0], &mut envelope));
        synthesis.finish(&mut envelope);
        let reach_samples = format.span_samples(HALVES + 2 * TIMING_REACH_HALVES);
        Self {
            fft: Fft::new(format.hop_samples()),
            mixed: vec![ZERO; reach_samples],
            heard: vec![1.0; reach_samples],
            weights: Vec::new(),
            shaped: vec![ZERO; envelope.len()],
            period: vec![ZERO; format.hop_samples()],
            envelope,
            format,
        }
    }

    /// Whether a multitone near `guess` may have a gap that matters.
    pub fn is_needed(&self, hits: &Hits, guess: Place) -> bool {
        let first = self.first_sample(guess);
        let blanked_samples = hits.blanked_share(first..first + self.mixed.len()) * self.mixed.len() as f32;
        blanked_samples > HARMLESS_HALVES * self.period.len() as f32
    }

    /// Finds the multitone near `guess`, and fills its gaps in `samples`.
    pub fn mend(&mut self, samples: &mut [Complex32], hits: &Hits, guess: Place) -> Option<Mended> {
        let hop = self.period.len();
        let first = self.first_sample(guess);
        let samples = &mut samples[first..first + self.mixed.len()];
        self.weigh(hits, first);
        let (row, cfo_cycles) = self.best_fit(samples, guess);
        let heard_share =
            self.weights[row * hop..][..hop].iter().sum::<f32>() / vector::energy(&self.envelope);
        let mixer = self.mix(samples, Place { cfo_cycles, ..guess });
        self.fill(&mut samples[row * hop..], row, mixer.skip(row * hop));
        let place = Place { start: first + row * hop, cfo_cycles, ..guess };
        (heard_share > MIN_HEARD_SHARE && cfo_cycles.is_finite()).then_some(Mended { place, heard_share })
    }

    fn first_sample(&self, guess: Place) -> usize {
        guess.start - TIMING_REACH_HALVES * self.period.len()
    }

    fn weigh(&mut self, hits: &Hits, first: usize) {
        let hop = self.period.len();
        let inside = |sample: usize| sample.saturating_sub(first).min(self.mixed.len());
        self.heard.fill(1.0);
        hits.blanked().for_each(|run| self.heard[inside(run.start)..inside(run.end)].fill(0.0));
        self.weights.clear();
        self.weights.resize(2 * TIMING_REACH_HALVES * hop, 0.0);
        for (row, weights) in self.weights.chunks_mut(hop).enumerate() {
            for (envelope, heard) in self.envelope.chunks(hop).zip(self.heard[row * hop..].chunks(hop)) {
                for ((weight, shape), heard) in weights.iter_mut().zip(envelope).zip(heard) {
                    *weight += shape.norm_sqr() * heard;
                }
            }
        }
    }

    /// The half-symbol at which the multitone starts, and its offset.
    fn best_fit(&mut self, samples: &[Complex32], guess: Place) -> (usize, f64) {
        let spacing = self.format.spacing_cycles();
        let grid_step = OFFSET_STEPS_SUBCARRIERS[0];
        let reach = (OFFSET_REACH_SUBCARRIERS / grid_step).round() as i32;
        let mut best = (0.0, TIMING_REACH_HALVES, guess.cfo_cycles);
        for index in -reach..=reach {
            let cfo_cycles = guess.cfo_cycles + f64::from(index) * grid_step * spacing;
            self.mix(samples, Place { cfo_cycles, ..guess });
            for row in 1..2 * TIMING_REACH_HALVES {
                let energy = self.explained_energy(row);
                if energy > best.0 {
                    best = (energy, row, cfo_cycles);
                }
            }
        }
        let (_, row, mut cfo_cycles) = best;
        for step in OFFSET_STEPS_SUBCARRIERS.map(|step| step * spacing) {
            let [below, at, above] = [-step, 0.0, step].map(|shift| {
                self.mix(samples, Place { cfo_cycles: cfo_cycles + shift, ..guess });
                f64::from(self.explained_energy(row))
            });
            cfo_cycles +=
                step * (0.5 * (above - below) / (2.0 * at - below - above).max(1e-30)).clamp(-1.0, 1.0);
        }
        (row, cfo_cycles)
    }

    fn mix(&mut self, samples: &[Complex32], place: Place) -> Tone {
        let mixer = self.format.mixer(place.user, place.cfo_cycles, 0);
        mixer.rotate_from(&mut self.mixed, samples);
        mixer
    }

    /// Leaves in `period` the user's tones for a multitone from `row` on, with each place in the
    /// period divided by what `divisor` makes of its weight.
    fn fold(&mut self, row: usize, divisor: impl Fn(f32) -> f32) {
        let hop = self.period.len();
        self.shaped.copy_from_slice(&self.mixed[row * hop..][..self.envelope.len()]);
        vector::multiply_conj(&mut self.shaped, &self.envelope);
        self.period.fill(ZERO);
        self.shaped.chunks(hop).for_each(|half| vector::add_scaled(&mut self.period, half, Complex32::ONE));
        // It keeps the noise down where nearly nothing was heard.
        let least = 0.01 * vector::energy(&self.envelope) / hop as f32;
        for (sum, weight) in self.period.iter_mut().zip(&self.weights[row * hop..]) {
            *sum /= divisor(weight.max(least));
        }
        self.fft.forward(&mut self.period);
        self.period[self.format.tones()..].fill(ZERO);
    }

    fn explained_energy(&mut self, row: usize) -> f32 {
        self.fold(row, f32::sqrt);
        vector::energy(&self.period)
    }

    /// Writes the fit to the blanked ones of `samples`, which begin with the multitone.
    fn fill(&mut self, samples: &mut [Complex32], row: usize, mixer: Tone) {
        let hop = self.period.len();
        self.fold(row, |weight| weight * hop as f32);
        self.fft.inverse(&mut self.period);
        for (half, envelope) in self.shaped.chunks_mut(hop).zip(self.envelope.chunks(hop)) {
            vector::product(half, envelope, &self.period);
        }
        mixer.conj().rotate(&mut self.shaped);
        for ((sample, fit), heard) in samples.iter_mut().zip(&self.shaped).zip(&self.heard[row * hop..]) {
            *sample += fit * (1.0 - heard);
        }
    }
}
