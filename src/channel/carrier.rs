//! The phase of a radio's oscillator: its offset, drift and phase noise.

use super::settings::RadioSettings;
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, Tone};
use std::collections::VecDeque;

/// The phase is exact at knots this far apart, and linear between them.
const KNOT_SAMPLES: u64 = 64;

/// A stretch of the phase, in turns, by sample count.
#[derive(Clone, Debug, Default)]
pub struct PhaseTrack {
    first_knot: u64,
    turns: VecDeque<f64>,
}

impl PhaseTrack {
    /// The phase from `sample` on; beyond the track's ends, its nearest piece is extended.
    pub fn tone(&self, sample: f64) -> Tone {
        let along = sample / KNOT_SAMPLES as f64 - self.first_knot as f64;
        let knot = (along.max(0.0) as usize).min(self.turns.len() - 2);
        let rise = self.turns[knot + 1] - self.turns[knot];
        Tone::new(self.turns[knot] + rise * (along - knot as f64), rise / KNOT_SAMPLES as f64)
    }
}

pub struct Carrier {
    cfo_cycles: f64,
    drift_cycles_per_sample: f64,
    /// Of the random walk from knot to knot.
    deviation_turns: f64,
    walk_turns: f64,
    rng: Rng,
    track: PhaseTrack,
}

impl Carrier {
    pub fn new(cfo_cycles: f64, drift_cycles_per_sample: f64, linewidth_cycles: f64, rng: Rng) -> Self {
        // A Lorentzian line of full width Δf gains 2π·Δf rad² of phase variance a second.
        let variance_turns = linewidth_cycles * KNOT_SAMPLES as f64 / std::f64::consts::TAU;
        Self {
            cfo_cycles,
            drift_cycles_per_sample,
            deviation_turns: variance_turns.sqrt(),
            walk_turns: 0.0,
            rng,
            track: PhaseTrack::default(),
        }
    }

    /// The receiver's, which all users share.
    pub fn common(settings: &RadioSettings, mut rng: Rng) -> Self {
        let cfo_cycles = settings.cfo_cycles + random::within(&mut rng, settings.cfo_max_cycles);
        Self::new(cfo_cycles, settings.drift_cycles_per_sample, settings.linewidth_cycles, rng)
    }

    /// Changes the offset from the end of the track on, with no jump in phase.
    pub fn set_cfo_cycles(&mut self, cfo_cycles: f64) {
        let last_knot = (self.track.first_knot + self.track.turns.len() as u64).saturating_sub(1);
        self.walk_turns += (self.cfo_cycles - cfo_cycles) * (last_knot * KNOT_SAMPLES) as f64;
        self.cfo_cycles = cfo_cycles;
    }

    /// Makes `sample` the next to be rotated. The phase noise goes on from where it was.
    pub fn jump_to(&mut self, sample: u64) {
        self.track.turns.clear();
        self.track.first_knot = sample / KNOT_SAMPLES;
    }

    /// The offset at `sample`, without the phase noise.
    pub fn cfo_cycles(&self, sample: f64) -> f64 {
        self.cfo_cycles + self.drift_cycles_per_sample * sample
    }

    /// The phase from the first sample not yet rotated up to `end`.
    pub fn track_until(&mut self, end: u64) -> &PhaseTrack {
        for knot in self.track.first_knot + self.track.turns.len() as u64..end / KNOT_SAMPLES + 2 {
            let sample = (knot * KNOT_SAMPLES) as f64;
            self.track.turns.push_back(self.cfo_cycles(sample / 2.0) * sample + self.walk_turns);
            self.walk_turns += self.deviation_turns * random::normal(&mut self.rng);
        }
        &self.track
    }

    /// Applies the phase to `samples`, which begin at `start` and follow those of the last call.
    pub fn rotate(&mut self, start: u64, samples: &mut [Complex32]) {
        let end = start + samples.len() as u64;
        self.track_until(end);
        if self.cfo_cycles != 0.0 || self.drift_cycles_per_sample != 0.0 || self.deviation_turns != 0.0 {
            let mut at = start;
            while at < end {
                let next = (at + 1).next_multiple_of(KNOT_SAMPLES).min(end);
                self.track
                    .tone(at as f64)
                    .rotate(&mut samples[(at - start) as usize..(next - start) as usize]);
                at = next;
            }
        }
        self.track.turns.drain(..(end / KNOT_SAMPLES - self.track.first_knot) as usize);
        self.track.first_knot = end / KNOT_SAMPLES;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor};

    fn rotated(settings: &RadioSettings, len: usize) -> Vec<Complex32> {
        let mut carrier = Carrier::common(settings, random::stream(1, &[]));
        let mut samples = vec![Complex32::ONE; len];
        for (index, part) in samples.chunks_mut(1001).enumerate() {
            carrier.rotate(1001 * index as u64, part);
        }
        samples
    }

    #[test]
    fn drift_makes_the_phase_quadratic() {
        let settings =
            RadioSettings { cfo_cycles: 0.01, drift_cycles_per_sample: 1e-9, ..Default::default() };
        let expected: Vec<_> =
            (0..50_000).map(f64::from).map(|n| phasor(0.01 * n + 0.5e-9 * n * n)).collect();
        assert!(error_db(&rotated(&settings, expected.len()), &expected) < -90.0);
    }

    #[test]
    fn phase_noise_has_the_variance_of_its_linewidth() {
        const LAG: usize = 256;
        let samples =
            rotated(&RadioSettings { linewidth_cycles: 1e-5, ..Default::default() }, 4000 * LAG + 1);
        let squares =
            samples.windows(LAG + 1).step_by(LAG).map(|span| (span[LAG] * span[0].conj()).arg().powi(2));
        let variance = squares.sum::<f32>() / 4000.0;
        assert!((variance / (std::f32::consts::TAU * 1e-5 * LAG as f32) - 1.0).abs() < 0.09);
    }
}
