//! Finds steady tones: a peak in one window's spectrum, whose phase then holds through two windows.
//!
//! The second test tells a tone from a strong subcarrier, whose phase changes with each symbol.

use super::bands::taper;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use std::f64::consts::TAU;

/// A window holds this many of the blocks in which a tone's amplitude is measured.
pub const WINDOW_BLOCKS: usize = 4;
/// A peak passes the spectrum's mean by this factor. In 4096 samples, that takes a tone 21 dB
/// below everything else.
const PEAK_THRESHOLD: f32 = 20.0;
/// The least length of the mean of the blocks' unit phasors. Data reach it once in 10⁴ tries.
const MIN_STEADINESS: f32 = 0.95;
/// How many peaks may turn out not to be tones before the search gives up.
const MAX_TRIES: usize = 3;

/// A tone from the start of a window on.
pub struct Sighting {
    pub cycles: f64,
    pub amplitude: Complex32,
}

#[derive(Clone)]
pub struct ToneSearch {
    fft: Fft,
    taper: Vec<Complex32>,
    bins: Vec<Complex32>,
    powers: Vec<f32>,
    threshold: f32,
}

impl ToneSearch {
    pub fn new(window_samples: usize) -> Self {
        Self {
            fft: Fft::new(window_samples),
            taper: taper(window_samples),
            bins: vec![ZERO; window_samples],
            powers: vec![0.0; window_samples],
            threshold: 0.0,
        }
    }

    /// Takes the spectrum of the window that `samples` begin with, and tells whether it has a peak
    /// away from `known_cycles`.
    pub fn has_peak(&mut self, samples: &[Complex32], known_cycles: impl Iterator<Item = f64>) -> bool {
        vector::product(&mut self.bins, samples, &self.taper);
        self.fft.forward(&mut self.bins);
        vector::powers(&mut self.powers, &self.bins);
        self.threshold = PEAK_THRESHOLD * vector::energy(&self.bins) / self.bins.len() as f32;
        known_cycles.for_each(|cycles| self.rule_out(cycles));
        self.peak_cycles().is_some()
    }

    /// After [`Self::has_peak`]: the strongest peak that is a tone in `two_windows`.
    pub fn find(&mut self, two_windows: &[Complex32]) -> Option<Sighting> {
        for _ in 0..MAX_TRIES {
            let cycles = self.peak_cycles()?;
            self.rule_out(cycles);
            if let Some(sighting) = self.examine(two_windows, cycles) {
                return Some(sighting);
            }
        }
        None
    }

    fn peak_cycles(&self) -> Option<f64> {
        let bin = vector::peak(&self.powers);
        (self.powers[bin] > self.threshold).then_some(bin as f64 / self.powers.len() as f64)
    }

    /// Clears the bins that one block cannot tell from `cycles`.
    fn rule_out(&mut self, cycles: f64) {
        let len = self.powers.len() as isize;
        let centre = (cycles * len as f64).round() as isize;
        let reach = WINDOW_BLOCKS as isize;
        (centre - reach..=centre + reach).for_each(|bin| self.powers[bin.rem_euclid(len) as usize] = 0.0);
    }

    fn examine(&mut self, two_windows: &[Complex32], bin_cycles: f64) -> Option<Sighting> {
        let block_samples = self.bins.len() / WINDOW_BLOCKS;
        let mut amplitudes = [ZERO; 2 * WINDOW_BLOCKS];
        for (index, (amplitude, block)) in
            amplitudes.iter_mut().zip(two_windows.chunks(block_samples)).enumerate()
        {
            *amplitude = amplitude_at(block, Tone::new(0.0, bin_cycles).skip(index * block_samples));
        }
        // From neighbouring blocks first, which cannot be ambiguous, then more exactly from the windows.
        let mut turns_per_block = 0.0;
        for lag in [1, WINDOW_BLOCKS] {
            let turns =
                f64::from(vector::correlate(&amplitudes[lag..], &amplitudes).arg()) / TAU / lag as f64;
            Tone::new(-turns / 2.0, -turns).rotate(&mut amplitudes);
            turns_per_block += turns;
        }
        let count = amplitudes.len() as f32;
        let steadiness =
            amplitudes.iter().map(|amplitude| amplitude / amplitude.norm()).sum::<Complex32>().norm();
        let cycles = bin_cycles + turns_per_block / block_samples as f64;
        (steadiness > MIN_STEADINESS * count).then(|| Sighting {
            cycles: cycles - cycles.round(),
            amplitude: amplitudes.iter().sum::<Complex32>() / count,
        })
    }
}

/// The complex amplitude of `tone` in `samples`.
pub fn amplitude_at(samples: &[Complex32], tone: Tone) -> Complex32 {
    /// [`Tone::lanes`] stays exact for this long.
    const RUN_SAMPLES: usize = 1024;
    let sum = vectorised!(move |simd| {
        let mut sum = Lanes::zero(simd);
        for (index, run) in samples.chunks(RUN_SAMPLES).enumerate() {
            let mut tone = tone.skip(index * RUN_SAMPLES).lanes(simd);
            for at in steps(run.len()) {
                sum += Lanes::load(simd, run, at).mul_conj(tone.advance());
            }
        }
        sum.sum()
    });
    sum / samples.len() as f32
}
