//! Looks for one user's preamble over a grid of offsets and delays.
//!
//! Each half subcarrier of offset costs one inverse FFT a symbol. Finer offsets only turn the
//! symbols against each other, so they are tried on the few delays that matter.

use super::delays::candidate_delays;
use super::format::Format;
use super::values::Belief;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, phasor, vector};
use crate::waveform::common::delays::{KEEP_ABOVE_NOISE, copy_delays, richest_run};
use std::ops::Range;
use std::sync::Arc;

const STEPS_PER_SUBCARRIER: usize = 2;
/// Fine offsets are this many times closer than the preamble can resolve.
const FINE_OVERSAMPLING: f64 = 3.0;
/// Bins are limited to about this many times their mean magnitude, so that a tone cannot pass for
/// a preamble. Gaussian noise is barely changed.
const LIMIT: f32 = 2.0;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub user: usize,
    pub offset_subcarriers: f64,
    /// About the log-likelihood ratio of the user's presence.
    pub score: f32,
}

pub struct Search {
    format: Arc<Format>,
    delays: Range<isize>,
    fft: Fft,
    /// For each step within a subcarrier and each symbol, the spectrum twice over.
    spectra: Vec<Complex32>,
    response: Vec<Complex32>,
    /// For each symbol, the response at the candidate delays.
    taps: Vec<Complex32>,
    sum: Vec<Complex32>,
    powers: Vec<f32>,
}

impl Search {
    pub fn new(format: Arc<Format>) -> Self {
        let (delays, size, symbols) = (candidate_delays(&format), format.fft_size, format.preamble_symbols);
        Self {
            fft: Fft::new(size),
            spectra: vec![ZERO; STEPS_PER_SUBCARRIER * symbols * 2 * size],
            response: vec![ZERO; size],
            taps: vec![ZERO; symbols * delays.len()],
            sum: vec![ZERO; delays.len()],
            powers: vec![0.0; delays.len()],
            delays,
            format,
        }
    }

    /// Takes the preamble's windows.
    pub fn load(&mut self, windows: &[Complex32]) {
        let size = self.format.fft_size;
        for (step, spectra) in self.spectra.chunks_exact_mut(2 * windows.len()).enumerate() {
            let carrier = self.format.carrier(step as f64 / STEPS_PER_SUBCARRIER as f64, 0.0);
            for (twice, window) in spectra.chunks_exact_mut(2 * size).zip(windows.chunks_exact(size)) {
                let (spectrum, again) = twice.split_at_mut(size);
                carrier.conj().rotate_from(spectrum, window);
                self.fft.forward(spectrum);
                limit(spectrum);
                again.copy_from_slice(spectrum);
            }
        }
    }

    /// The best sight of `user` within `reach` subcarriers of the prior's centre, where paths
    /// seem `samples_per_subcarrier` later for each subcarrier of offset.
    pub fn look_for(
        &mut self,
        user: usize,
        prior: Belief,
        reach: f64,
        samples_per_subcarrier: f64,
    ) -> Sighting {
        let (steps, symbol_turns) = (STEPS_PER_SUBCARRIER as f64, self.format.symbol_turns());
        let span_turns = (self.format.preamble_symbols - 1) as f64 * symbol_turns;
        let fine_steps = (FINE_OVERSAMPLING * span_turns / steps) as usize + 1;
        let mut best = Sighting { user, offset_subcarriers: prior.centre, score: f32::MIN };
        let step_at = |offset: f64| (offset * steps).round() as isize;
        for step in step_at(prior.centre - reach)..=step_at(prior.centre + reach) {
            let late_samples = (step as f64 / steps * samples_per_subcarrier).round() as isize;
            let noise_power = self.correlate(user, step, self.delays.start + late_samples);
            for fine in 0..fine_steps {
                let offset = (step as f64 + (fine as f64 + 0.5) / fine_steps as f64 - 0.5) / steps;
                self.sum.fill(ZERO);
                for (symbol, taps) in self.taps.chunks_exact(self.delays.len()).enumerate() {
                    vector::add_scaled(&mut self.sum, taps, phasor(-offset * symbol_turns * symbol as f64));
                }
                vector::powers(&mut self.powers, &self.sum);
                let (_, excess) = richest_run(&self.powers, KEEP_ABOVE_NOISE * noise_power);
                let score =
                    excess / noise_power - ((offset - prior.centre).powi(2) / (2.0 * prior.variance)) as f32;
                if score > best.score {
                    best = Sighting { user, offset_subcarriers: offset, score };
                }
            }
        }
        best
    }

    /// Fills `taps` for one step of offset, and returns the power that chance gives their sum.
    fn correlate(&mut self, user: usize, step: isize, first_delay: isize) -> f32 {
        let (format, size, steps) = (&self.format, self.format.fft_size, STEPS_PER_SUBCARRIER as isize);
        let shift = step.div_euclid(steps).rem_euclid(size as isize) as usize;
        let spectra = &self.spectra[step.rem_euclid(steps) as usize * format.preamble_symbols * 2 * size..];
        let mut energy = f32::MIN_POSITIVE;
        for (symbol, taps) in self.taps.chunks_exact_mut(self.delays.len()).enumerate() {
            let (cells, guard) = self.response.split_at_mut(format.carriers);
            cells.copy_from_slice(&spectra[symbol * 2 * size + shift..][..format.carriers]);
            vector::multiply_conj(cells, format.pilots(user, symbol));
            guard.fill(ZERO);
            energy += vector::energy(cells);
            self.fft.inverse(&mut self.response);
            copy_delays(&self.response, first_delay, taps);
        }
        energy
    }
}

fn limit(spectrum: &mut [Complex32]) {
    vectorised!(|simd| {
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(spectrum.len()) {
            total += Lanes::load(simd, spectrum, at).norm_sqr().sqrt();
        }
        let knee = (LIMIT * total.reduce_sum() / spectrum.len() as f32).powi(2) + f32::MIN_POSITIVE;
        for at in steps(spectrum.len()) {
            let bin = Lanes::load(simd, spectrum, at);
            bin.scale(Reals::splat(simd, 1.0) / (bin.norm_sqr() + knee).sqrt()).store(spectrum, at);
        }
    })
}
