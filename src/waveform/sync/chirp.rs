//! The sync word: one linear chirp at the head of a frame, and its search.
//!
//! A carrier offset only moves a chirp's correlation peak in time, so one matched filter serves
//! every offset and nothing has to be searched for or locked to. Each user's copy is slightly
//! later than the one before: users add up as separate peaks and cannot cancel each other. The
//! filter spreads DC, tones and data evenly, so to it they all look like noise.

use super::ration::Ration;
use super::{FrameSearch, FrameStart};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Correlator, phasor};

/// How much later each user's chirp is than the one before.
const STAGGER_SAMPLES: usize = 2;
/// Energies are summed in cells of this many samples before windows of cells are compared.
const CELL_SAMPLES: usize = 16;
/// The short window, which suits users that arrive together.
const SHORT_CELLS: usize = 2;
/// The threshold, in standard deviations of the noise: about one false alarm in 1e9 windows.
const THRESHOLD_DEVIATIONS: f32 = 6.0;
/// Inside a frame, a peak below this multiple of the threshold is taken for that frame's data.
const CLEAR_SCORE: f32 = 1.5;
/// No more frames than this overlap and still decode, so further users earn no more starts.
const MAX_OVERLAPPING_FRAMES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Chirp {
    pub samples: usize,
    /// The share of the sample rate that it sweeps.
    pub bandwidth: f64,
    pub users: usize,
}

impl Chirp {
    /// `user`'s sync word, of constant magnitude `amplitude`.
    pub fn word(self, user: usize, amplitude: f32) -> impl Iterator<Item = Complex32> {
        let centre = (self.samples / 2 + STAGGER_SAMPLES * user) as f64;
        // Newman's phases keep the peaks of the users' sum low.
        let start_turns = (user * user) as f64 / (2 * self.users) as f64;
        let sweep = self.bandwidth / (2 * self.samples) as f64;
        (0..self.samples).map(move |n| phasor(start_turns + sweep * (n as f64 - centre).powi(2)) * amplitude)
    }

    /// How late the search puts the frame of `user` when its carrier is `cfo_cycles` per sample
    /// off.
    pub fn bias_samples(self, user: usize, cfo_cycles: f64) -> f64 {
        (STAGGER_SAMPLES * user) as f64 - cfo_cycles * self.samples as f64 / self.bandwidth
    }

    /// A search for frames of `frame_samples` whose users arrive within `spread_samples`. It
    /// reports the centre of gravity of their paths, plus [`Self::bias_samples`].
    pub fn frame_search(self, spread_samples: usize, frame_samples: usize) -> Box<dyn FrameSearch> {
        Box::new(self.search(spread_samples, frame_samples))
    }

    /// The same for users that may each start when they like. It reports starts that are only
    /// about twice `spread_samples` apart, and as many in a frame's time as there are users.
    pub fn overlap_search(self, spread_samples: usize, frame_samples: usize) -> Box<dyn FrameSearch> {
        let search = self.search(spread_samples, frame_samples);
        let ration = Ration::shared_by(self.users.min(MAX_OVERLAPPING_FRAMES));
        let hold_samples = 2 * search.long_cells * CELL_SAMPLES;
        Box::new(ChirpSearch { hold_samples, ration, full_ration: ration, ..search })
    }

    fn search(self, spread_samples: usize, frame_samples: usize) -> ChirpSearch {
        let long_cells =
            (spread_samples + STAGGER_SAMPLES * self.users).div_ceil(CELL_SAMPLES).max(SHORT_CELLS) + 1;
        let chirp_cells = self.samples.div_ceil(CELL_SAMPLES);
        let overlap_cells = chirp_cells + 2 * long_cells;
        let window_samples = (5 * overlap_cells * CELL_SAMPLES).next_power_of_two();
        // Scaled so that noise comes out with the power that it had going in.
        let word: Vec<_> = self.word(0, (self.samples as f32).sqrt().recip()).collect();
        let threshold = |cells: usize| {
            let lags = (cells * CELL_SAMPLES) as f32;
            let z = THRESHOLD_DEVIATIONS;
            (lags + z * lags.sqrt() + z * z / 3.0) / self.bandwidth as f32
        };
        ChirpSearch {
            chirp_cells,
            long_cells,
            hold_samples: (chirp_cells + long_cells) * CELL_SAMPLES,
            short_threshold: threshold(SHORT_CELLS),
            long_threshold: threshold(long_cells),
            frame_samples: frame_samples as i64,
            correlator: Correlator::new(&word, window_samples),
            input_powers: vec![0.0; window_samples],
            output_powers: vec![0.0; window_samples],
            input_sums: vec![0.0; window_samples / CELL_SAMPLES + 1],
            output_sums: vec![0.0; window_samples / CELL_SAMPLES + 1],
            input_levels: vec![0.0; window_samples / CELL_SAMPLES],
            short_energies: vec![0.0; window_samples / CELL_SAMPLES],
            long_energies: vec![0.0; window_samples / CELL_SAMPLES],
            candidate: None,
            last: None,
            ration: Ration::FULL,
            full_ration: Ration::FULL,
        }
    }
}

#[derive(Clone, Copy)]
struct Peak {
    sample: i64,
    /// Over the threshold.
    score: f32,
    /// In the short window, over the input's power.
    height: f32,
}

struct ChirpSearch {
    chirp_cells: usize,
    long_cells: usize,
    /// Peaks closer together than this belong to one frame.
    hold_samples: usize,
    short_threshold: f32,
    long_threshold: f32,
    frame_samples: i64,
    correlator: Correlator,
    input_powers: Vec<f32>,
    output_powers: Vec<f32>,
    /// Running totals of the cells' energies, before and after the filter.
    input_sums: Vec<f64>,
    output_sums: Vec<f64>,
    /// For each cell of the hop: the input's mean power under a chirp there, and the output's
    /// energy in the two windows.
    input_levels: Vec<f32>,
    short_energies: Vec<f32>,
    long_energies: Vec<f32>,
    /// The best peak so far, held until nothing better can follow.
    candidate: Option<Peak>,
    last: Option<Peak>,
    ration: Ration,
    full_ration: Ration,
}

impl ChirpSearch {
    /// The centre of gravity of the correlation's peaks around `cell`, in samples from the
    /// window's start.
    fn centre(&self, cell: usize, input_power: f32) -> usize {
        let first = (cell + 1 - self.long_cells) * CELL_SAMPLES;
        let powers = self.output_powers[first..(cell + self.long_cells + 1) * CELL_SAMPLES].iter().copied();
        let peak = powers.clone().fold(0.0, f32::max);
        let floor = (6.0 * input_power).clamp(0.05 * peak, 0.5 * peak.max(f32::MIN_POSITIVE));
        let (weight, moment) = powers.enumerate().fold((0.0, 0.0), |(weight, moment), (lag, power)| {
            let excess = (power - floor).max(0.0);
            (weight + excess, moment + excess * lag as f32)
        });
        first + (moment / weight).round() as usize
    }

    /// The first of the hop's cells `from..to` in which a window passes its threshold.
    fn next_high_cell(&self, from: usize, to: usize) -> Option<usize> {
        vectorised!(move |simd| {
            for at in steps(to - from).map(|step| from + step) {
                let level = load_reals(simd, &self.input_levels, at);
                let short = load_reals(simd, &self.short_energies, at).simd_gt(level * self.short_threshold);
                let long = load_reals(simd, &self.long_energies, at).simd_gt(level * self.long_threshold);
                if (short | long).any_true() {
                    return Some(at + (short | long).to_bitmask().trailing_zeros() as usize)
                        .filter(|&at| at < to);
                }
            }
            None
        })
    }

    /// Weighs the hop's cell `index` against the candidate.
    fn consider(&mut self, start_sample: i64, index: usize, found: &mut Vec<FrameStart>) {
        let cell = self.long_cells + index;
        let level = self.input_levels[index];
        self.settle(start_sample + (cell * CELL_SAMPLES) as i64, found);
        let short_energy = self.short_energies[index];
        let long_energy = self.long_energies[index];
        let score = (short_energy / self.short_threshold).max(long_energy / self.long_threshold) / level;
        let score = self.candidate.map_or(score, |best| best.score.max(score));
        let height = short_energy / level;
        let (sample, height) = match self.candidate {
            Some(best) if best.height >= height => (best.sample, best.height),
            _ => (start_sample + self.centre(cell, level) as i64, height),
        };
        self.candidate = Some(Peak { sample, score, height });
    }

    /// Reports the candidate if `now` is far enough past it.
    fn settle(&mut self, now: i64, found: &mut Vec<FrameStart>) {
        let hold = self.hold_samples as i64;
        let Some(peak) = self.candidate.take_if(|peak| now > peak.sample + hold) else { return };
        let inside_last = self.last.is_some_and(|last| peak.sample + hold < last.sample + self.frame_samples);
        let as_strong = self.last.is_none_or(|last| peak.score > last.score);
        let clear = peak.score > CLEAR_SCORE;
        if (clear || as_strong || !inside_last) && self.ration.spend(clear) {
            found.push(FrameStart { start_sample: peak.sample, ..FrameStart::default() });
            self.last = Some(peak);
        }
    }
}

/// Writes to `sums[n]` the energy of the first `n` cells, whose count is a multiple of [`LANES`].
fn running_energies(powers: &[f32], sums: &mut [f64]) {
    let groups: &[[[f32; CELL_SAMPLES]; LANES]] = bytemuck::cast_slice(powers);
    vectorised!(move |simd| {
        let mut total = 0.0;
        for (sums, cells) in sums[1..].as_chunks_mut::<LANES>().0.iter_mut().zip(groups) {
            let mut parts = [Reals::splat(simd, 0.0); LANES];
            for (part, cell) in parts.iter_mut().zip(cells) {
                *part = Reals::load_array_ref(simd, cell);
            }
            // Adding neighbours four times leaves each cell's energy in a lane of its own.
            for pairs in [8, 4, 2, 1] {
                for pair in 0..pairs {
                    let (even, odd) = parts[2 * pair].deinterleave(parts[2 * pair + 1]);
                    parts[pair] = even + odd;
                }
            }
            for (sum, energy) in sums.iter_mut().zip(parts[0].to_array()) {
                total += f64::from(energy);
                *sum = total;
            }
        }
    })
}

/// Writes to `energies[n]` the energy of the `cells` from `n` on, given running `sums`.
fn window_energies(sums: &[f64], cells: usize, energies: &mut [f32]) {
    vectorised!(move |_simd| for ((energy, before), after) in
        energies.iter_mut().zip(sums).zip(&sums[cells..])
    {
        *energy = (after - before) as f32;
    })
}

impl FrameSearch for ChirpSearch {
    fn window_samples(&self) -> usize {
        self.input_powers.len()
    }

    fn hop_samples(&self) -> usize {
        self.input_powers.len() - (self.chirp_cells + 2 * self.long_cells) * CELL_SAMPLES
    }

    fn lookback_samples(&self) -> usize {
        self.hold_samples
    }

    fn restart(&mut self) {
        self.candidate = None;
        self.last = None;
        self.ration = self.full_ration;
    }

    fn scan(&mut self, start_sample: i64, window: &[Complex32], found: &mut Vec<FrameStart>) {
        self.correlator.powers(window, &mut self.input_powers, &mut self.output_powers);
        running_energies(&self.input_powers, &mut self.input_sums);
        running_energies(&self.output_powers, &mut self.output_sums);

        let long = self.long_cells;
        let hop = self.hop_samples();
        self.ration.earn(hop, self.frame_samples as usize);
        // The FFT's rounding spreads this much of the window's power over its silent parts.
        let floor = (1e-10 * self.input_sums[self.input_sums.len() - 1]) as f32 / window.len() as f32
            + f32::MIN_POSITIVE;
        let span = self.chirp_cells + long;
        let cells = hop / CELL_SAMPLES;
        // Cell `long + index` has its short window there, and the longer ones around it.
        let first = long + 1 - long / 2;
        window_energies(&self.input_sums[first..], span, &mut self.input_levels[..cells]);
        window_energies(&self.output_sums[long..], SHORT_CELLS, &mut self.short_energies[..cells]);
        window_energies(&self.output_sums[first..], long, &mut self.long_energies[..cells]);
        let per_sample = ((span * CELL_SAMPLES) as f32).recip();
        self.input_levels[..cells].iter_mut().for_each(|energy| *energy = *energy * per_sample + floor);
        let mut from = 0;
        while let Some(index) = self.next_high_cell(from, cells) {
            self.consider(start_sample, index, found);
            from = index + 1;
        }
        self.settle(start_sample + (hop + long * CELL_SAMPLES) as i64, found);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, ZERO, from_db, random, vector};

    const CHIRP: Chirp = Chirp { samples: 512, bandwidth: 0.875, users: 4 };

    fn detect(samples: &[Complex32]) -> Vec<i64> {
        let (mut search, mut found) = (CHIRP.frame_search(64, 5000), Vec::new());
        let (window, hop) = (search.window_samples(), search.hop_samples());
        for (index, window) in samples.windows(window).step_by(hop).enumerate() {
            search.scan((index * hop) as i64, window, &mut found);
        }
        found.iter().map(|frame_start| frame_start.start_sample).collect()
    }

    #[test]
    fn a_chirp_below_the_noise_is_found_where_theory_puts_it() {
        let mut samples = random::noise(&mut random::stream(1, &[]), 520_000);
        let offset = |index: usize| (index as f64 - 50.0) * 2e-4;
        for index in 0..100 {
            let mut word: Vec<_> = CHIRP.word(index % 4, from_db(-5.0).sqrt() as f32).collect();
            Tone::new(0.0, offset(index)).rotate(&mut word);
            vector::add_scaled(&mut samples[1000 + 5003 * index..][..word.len()], &word, Complex32::ONE);
        }
        let starts = detect(&samples);
        assert_eq!(starts.len(), 100);
        for (index, start) in starts.into_iter().enumerate() {
            let expected = (1000 + 5003 * index) as f64 + CHIRP.bias_samples(index % 4, offset(index));
            assert!((start as f64 - expected).abs() < 3.0, "frame {index} at {start}");
        }
    }

    #[test]
    fn noise_tones_impulses_and_silence_are_not_frames() {
        let mut samples = random::noise(&mut random::stream(2, &[]), 2_000_000);
        samples[1_500_000..].fill(ZERO);
        Tone::new(0.0, 0.123).add_to(&mut samples[1_000_000..], Complex32::new(30.0, 0.0));
        samples[1_700_000..].fill(ZERO);
        (samples[400_000], samples[1_800_000]) = (Complex32::new(1e6, 0.0), Complex32::ONE);
        let edges = [1_000_000, 1_700_000];
        let away_from_edges = |start: &i64| edges.iter().all(|edge| (start - edge).abs() > 600);
        assert_eq!(detect(&samples).into_iter().filter(away_from_edges).count(), 0);
    }
}
