//! A power spectrum, and where a signal lies in it.

use crate::dsp::{Complex32, to_db, welch};
use std::f32::consts::PI;

const BINS: usize = 1024;
/// Shown for an empty bin.
const FLOOR_DB: f32 = -200.0;
/// A running median over this many bins removes DC and tones, and keeps edges.
const MEDIAN_BINS: usize = 9;
/// Less contrast than this is no signal.
const MIN_CONTRAST_DB: f32 = 1.5;
/// Anything further below a band's top is its skirt.
const MAX_DEPTH_DB: f32 = 20.0;
const MAX_SKIRT_BINS: usize = 32;

/// Frequencies are in cycles per sample. They wrap round, as aliases do.
pub struct Spectrum {
    /// From -1/2 upwards. White noise of unit power reads 0 dB.
    pub levels_db: Vec<f32>,
    segments: usize,
}

/// The part of the spectrum that stands above the rest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Band {
    pub centre_cycles: f64,
    pub width_cycles: f64,
    pub contrast_db: f32,
}

impl Spectrum {
    pub fn of(samples: &[Complex32]) -> Self {
        let hann: Vec<f32> = (0..BINS).map(|n| (PI * n as f32 / BINS as f32).sin().powi(2)).collect();
        let level = |power| (to_db(power) as f32).max(FLOOR_DB);
        let segments = samples.windows(BINS).step_by(BINS / 2).len();
        Self { levels_db: welch(samples, &hann, BINS / 2).into_iter().map(level).collect(), segments }
    }

    /// Whether there were too few samples for even one transform.
    pub fn is_empty(&self) -> bool {
        self.segments == 0
    }

    fn without_tones(&self) -> Vec<f32> {
        let median = |bin: usize| {
            let mut near: [f32; MEDIAN_BINS] =
                std::array::from_fn(|step| self.levels_db[(bin + BINS + step - MEDIAN_BINS / 2) % BINS]);
            near.sort_by(f32::total_cmp);
            near[MEDIAN_BINS / 2]
        };
        (0..BINS).map(median).collect()
    }

    /// All but the longest quiet stretch, unless the spectrum is flat.
    pub(super) fn band(&self) -> Option<Band> {
        let levels = self.without_tones();
        let mut sorted = levels.clone();
        sorted.sort_by(f32::total_cmp);
        let floor = sorted[BINS / 32];
        let top = sorted[BINS - 1 - BINS / 128];
        // The second term is the spread that noise alone has after so few averages.
        if top - floor < MIN_CONTRAST_DB + 12.0 / (self.segments as f32).sqrt() {
            return None;
        }
        let threshold = (floor + (top - floor) / 3.0).max(top - MAX_DEPTH_DB);
        let mut run = 0;
        let mut quiet_bins = 0;
        let mut quiet_end = 0;
        for bin in 0..2 * BINS {
            run = if levels[bin % BINS] < threshold { run + 1 } else { 0 };
            if run > quiet_bins {
                (quiet_bins, quiet_end) = (run, bin + 1);
            }
        }
        let width = BINS - quiet_bins;
        let width_cycles = width as f64 / BINS as f64;
        let band =
            Band { centre_cycles: centre_cycles(quiet_end, width), width_cycles, contrast_db: top - floor };
        // The median leaves the skirt of a tone that has next to no noise under it.
        let highest = self.levels_db.iter().fold(FLOOR_DB, |highest, &level| highest.max(level));
        (width > MAX_SKIRT_BINS || highest < top + MAX_DEPTH_DB).then_some(band)
    }

    /// Where a signal of this width may be centred: where it would hold the most, and where it
    /// would best fit two edges, which finds it beside a louder neighbour.
    pub(super) fn places_for(&self, width_cycles: f64) -> [f64; 2] {
        let levels = self.without_tones();
        let width = ((width_cycles * BINS as f64).round() as usize).min(BINS);
        let edge = (width.min(BINS - width) / 8).clamp(2, 16);
        let sum =
            |first: usize, count: usize| (first..first + count).map(|bin| levels[bin % BINS]).sum::<f32>();
        let edges = |first: usize| {
            let rise = sum(first, edge) - sum(first + BINS - edge, edge);
            let fall = sum(first + BINS + width - edge, edge) - sum(first + width, edge);
            rise.min(fall)
        };
        let best = |score: &dyn Fn(usize) -> f32| {
            let scores = (0..BINS).map(|first| (first, score(first)));
            centre_cycles(scores.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(first, _)| first), width)
        };
        [best(&|first| sum(first, width)), best(&edges)]
    }
}

fn centre_cycles(first_bin: usize, bins: usize) -> f64 {
    ((first_bin as f64 + (bins as f64 - 1.0) / 2.0) / BINS as f64).fract() - 0.5
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Resampler, Tone, random, vector};

    fn noise(seed: u64) -> Vec<Complex32> {
        random::noise(&mut random::stream(seed, &[]), 100_000)
    }

    #[test]
    fn noise_reads_its_power_and_has_no_band_even_with_dc_and_a_tone() {
        let mut samples = noise(1);
        let mean_db = Spectrum::of(&samples).levels_db.iter().sum::<f32>() / BINS as f32;
        assert!(mean_db.abs() < 0.1, "{mean_db}");
        Tone::new(0.0, 0.25).add_to(&mut samples, Complex32::ONE);
        samples.iter_mut().for_each(|sample| *sample += 1.0);
        assert!([1500, 5000, 100_000].iter().all(|&len| Spectrum::of(&samples[..len]).band().is_none()));
    }

    #[test]
    fn a_tone_without_noise_is_no_band() {
        let mut samples = vec![Complex32::ZERO; 100_000];
        Tone::new(0.0, 0.0477).add_to(&mut samples, Complex32::ONE);
        assert!(Spectrum::of(&samples).band().is_none());
    }

    #[test]
    fn a_band_is_found_even_across_the_spectrums_ends() {
        for centre in [-0.2, 0.0, 0.45] {
            let (mut samples, mut narrow) = (noise(1), Vec::new());
            Resampler::new(1.0, 4.0).process(&noise(2)[..26_000], &mut narrow);
            Tone::new(0.0, centre).rotate(&mut narrow);
            vector::add_scaled(&mut samples, &narrow[..100_000], Complex32::ONE);
            let spectrum = Spectrum::of(&samples);
            let band = spectrum.band().unwrap();
            assert!((band.centre_cycles - centre).abs() < 0.003 && (band.width_cycles - 0.25).abs() < 0.01);
            assert!(spectrum.places_for(0.25).iter().all(|place| (place - centre).abs() < 0.005));
        }
    }
}
