//! Looks for users' preambles over a grid of offsets and delays.
//!
//! Each user and each half subcarrier of offset is a guess that costs one FFT a symbol; sixteen
//! guesses share a [strip](crate::dsp::strip). Finer offsets only turn the symbols against each
//! other, so they are tried on the few delays that matter.

use super::delays::candidate_delays;
use super::format::Format;
use super::values::Belief;
use crate::dsp::simd::*;
use crate::dsp::strip::{self, PerLane, StripFft};
use crate::dsp::{Complex32, Fft, Tone, ZERO};
use crate::waveform::common::delays::KEEP_ABOVE_NOISE;
use std::ops::Range;
use std::sync::Arc;

const STEPS_PER_SUBCARRIER: usize = 2;
/// Fine offsets are this many times closer than the preamble can resolve.
const FINE_OVERSAMPLING: f64 = 3.0;
/// A bin counts most at this many times the median power, and less and less beyond, so that a tone
/// and its skirts cannot pass for a preamble. In Gaussian noise that costs 0.1 dB.
const KNEE_RATIO: f32 = 12.0;
/// The median is that of about this many bins.
const SAMPLED_BINS: usize = 64;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub user: usize,
    pub offset_subcarriers: f64,
    /// About the log-likelihood ratio of the user's presence.
    pub score: f32,
}

/// One user at one coarse offset.
#[derive(Clone, Copy)]
struct Guess {
    /// The user's place among the sightings.
    slot: usize,
    step: isize,
    /// How much later its paths would seem.
    late_samples: isize,
}

pub struct Search {
    format: Arc<Format>,
    delays: Range<isize>,
    fft: Fft,
    strip_fft: StripFft,
    /// For each step within a subcarrier and each symbol, the spectrum twice over.
    spectra: Vec<Complex32>,
    sampled_powers: Vec<f32>,
    guesses: Vec<Guess>,
    sightings: Vec<Sighting>,
    /// For sixteen guesses: one symbol's cells with the pilots undone, and their transform.
    cells: Vec<Complex32>,
    responses: Vec<Block>,
    /// Delay after delay, each symbol's response.
    taps: Vec<Block>,
    /// For each symbol, what undoes a fine offset.
    turns: Vec<Block>,
}

impl Search {
    pub fn new(format: Arc<Format>) -> Self {
        let delays = candidate_delays(&format);
        let size = format.fft_size;
        let symbols = format.preamble_symbols;
        Self {
            fft: Fft::new(size),
            strip_fft: StripFft::new(size),
            spectra: vec![ZERO; STEPS_PER_SUBCARRIER * symbols * 2 * size],
            sampled_powers: Vec::new(),
            guesses: Vec::new(),
            sightings: Vec::new(),
            cells: vec![ZERO; LANES * format.carriers],
            responses: vec![Block::default(); size],
            taps: vec![Block::default(); delays.len() * symbols],
            turns: vec![Block::default(); symbols],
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
                let usual_power = median_power(&spectrum[..self.format.carriers], &mut self.sampled_powers);
                limit(spectrum, KNEE_RATIO * usual_power);
                again.copy_from_slice(spectrum);
            }
        }
    }

    /// [`Self::look_for_all`] for one user.
    pub fn look_for(
        &mut self,
        user: usize,
        prior: Belief,
        reach: f64,
        samples_per_subcarrier: f64,
    ) -> Sighting {
        self.look_for_all([user], prior, reach, samples_per_subcarrier)[0]
    }

    /// The best sight of each of `users` within `reach` subcarriers of the prior's centre, where
    /// paths seem `samples_per_subcarrier` later for each subcarrier of offset.
    pub fn look_for_all(
        &mut self,
        users: impl IntoIterator<Item = usize>,
        prior: Belief,
        reach: f64,
        samples_per_subcarrier: f64,
    ) -> &[Sighting] {
        let steps = STEPS_PER_SUBCARRIER as f64;
        let step_at = |offset: f64| (offset * steps).round() as isize;
        self.sightings.clear();
        self.guesses.clear();
        for (slot, user) in users.into_iter().enumerate() {
            self.sightings.push(Sighting { user, offset_subcarriers: prior.centre, score: f32::MIN });
            self.guesses.extend((step_at(prior.centre - reach)..=step_at(prior.centre + reach)).map(
                |step| {
                    let late_samples = (step as f64 / steps * samples_per_subcarrier).round() as isize;
                    Guess { slot, step, late_samples }
                },
            ));
        }
        for first in (0..self.guesses.len()).step_by(LANES) {
            self.judge(first..self.guesses.len().min(first + LANES), prior);
        }
        &self.sightings
    }

    /// Scores up to sixteen `guesses` at every fine offset, and keeps each user's best.
    fn judge(&mut self, guesses: Range<usize>, prior: Belief) {
        let steps = STEPS_PER_SUBCARRIER as f64;
        let span_turns = (self.format.preamble_symbols - 1) as f64 * self.format.symbol_turns();
        let fine_steps = (FINE_OVERSAMPLING * span_turns / steps) as usize + 1;
        let noise_powers = self.correlate(guesses.clone());
        for fine in 0..fine_steps {
            let mut offsets = [0.0; LANES];
            for (offset, guess) in offsets.iter_mut().zip(&self.guesses[guesses.clone()]) {
                *offset = (guess.step as f64 + (fine as f64 + 0.5) / fine_steps as f64 - 0.5) / steps;
            }
            let excesses = self.richest_runs(offsets, noise_powers.map(|power| KEEP_ABOVE_NOISE * power));
            for (lane, guess) in self.guesses[guesses.clone()].iter().enumerate() {
                let surprise = (offsets[lane] - prior.centre).powi(2) / (2.0 * prior.variance);
                let score = excesses[lane] / noise_powers[lane] - surprise as f32;
                let best = &mut self.sightings[guess.slot];
                if score > best.score {
                    *best = Sighting { user: best.user, offset_subcarriers: offsets[lane], score };
                }
            }
        }
    }

    /// Fills `taps` for `guesses`, and returns the power that chance gives the sum of each one's.
    fn correlate(&mut self, guesses: Range<usize>) -> PerLane {
        let format = &*self.format;
        let size = format.fft_size;
        let steps = STEPS_PER_SUBCARRIER as isize;
        let mut energies = [f32::MIN_POSITIVE; LANES];
        for symbol in 0..format.preamble_symbols {
            let rows = &mut self.cells[..guesses.len() * format.carriers];
            let lanes = rows.chunks_exact_mut(format.carriers).zip(&mut energies);
            for ((cells, energy), guess) in lanes.zip(&self.guesses[guesses.clone()]) {
                let spectrum = guess.step.rem_euclid(steps) as usize * format.preamble_symbols + symbol;
                let shift = guess.step.div_euclid(steps).rem_euclid(size as isize) as usize;
                let bins = &self.spectra[spectrum * 2 * size + shift..][..format.carriers];
                *energy += undo_pilots(cells, bins, format.pilots(self.sightings[guess.slot].user, symbol));
                if guess.late_samples != 0 {
                    Tone::new(0.0, guess.late_samples as f64 / size as f64).rotate(cells);
                }
            }
            let (cells, guard) = self.responses.split_at_mut(format.carriers);
            strip::gather(rows, cells);
            strip::clear(guard);
            self.strip_fft.inverse(&mut self.responses);
            let (early, late) =
                self.strip_fft.places().split_at(self.delays.start.rem_euclid(size as isize) as usize);
            for (taps, &place) in
                self.taps.chunks_exact_mut(format.preamble_symbols).zip(late.iter().chain(early))
            {
                taps[symbol] = self.responses[usize::from(place)];
            }
        }
        energies
    }

    /// For each guess, with its symbols summed at one of `offsets`: by how much the best run of
    /// delays exceeds its price a delay.
    fn richest_runs(&mut self, offsets: [f64; LANES], prices: PerLane) -> PerLane {
        let turns_per_symbol = offsets.map(|offset| (-offset * self.format.symbol_turns()).fract() as f32);
        let turns = &mut self.turns[..];
        let taps = &self.taps[..];
        vectorised!(move |simd| {
            for (symbol, turn) in turns.iter_mut().enumerate() {
                turn.set(Lanes::phasors(Reals::load_array(simd, turns_per_symbol) * symbol as f32));
            }
            let mut gain = Reals::splat(simd, 0.0);
            let mut best = Reals::splat(simd, f32::MIN);
            for taps in taps.chunks_exact(turns.len()) {
                let mut sum = Lanes::zero(simd);
                for (symbol, tap) in taps.iter().enumerate() {
                    sum = sum.add_product(tap.get(simd), turns[symbol].get(simd));
                }
                gain = gain.max(0.0) + (sum.norm_sqr() - Reals::load_array(simd, prices));
                best = best.max(gain);
            }
            best.to_array()
        })
    }
}

/// Writes `bins · conj(pilots)`, and returns its energy.
fn undo_pilots(cells: &mut [Complex32], bins: &[Complex32], pilots: &[Complex32]) -> f32 {
    vectorised!(move |simd| {
        let mut energy = Reals::splat(simd, 0.0);
        for at in steps(cells.len()) {
            let cell = Lanes::load(simd, bins, at).mul_conj(Lanes::load(simd, pilots, at));
            cell.store(cells, at);
            energy += cell.norm_sqr();
        }
        energy.reduce_sum()
    })
}

fn median_power(bins: &[Complex32], powers: &mut Vec<f32>) -> f32 {
    powers.clear();
    powers.extend(bins.iter().step_by(bins.len().div_ceil(SAMPLED_BINS)).map(|bin| bin.norm_sqr()));
    let middle = powers.len() / 2;
    *powers.select_nth_unstable_by(middle, f32::total_cmp).1
}

/// Weighs each bin down by its own power, to a magnitude of 1/2 at `knee_power`.
fn limit(spectrum: &mut [Complex32], knee_power: f32) {
    vectorised!(move |simd| for at in steps(spectrum.len()) {
        let bin = Lanes::load(simd, spectrum, at);
        let level = bin.norm_sqr() + (knee_power + f32::MIN_POSITIVE);
        bin.scale(Reals::splat(simd, knee_power.sqrt()) / level).store(spectrum, at);
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{phasor, random, vector};
    use crate::waveform::idma::format::tests::format;

    const ANYWHERE: Belief = Belief { centre: 0.0, variance: f64::INFINITY };
    /// What acquisition takes for a user.
    const PRESENCE_SCORE: f32 = 24.0;

    fn small_format() -> Arc<Format> {
        Arc::new(format("fft_size = 128\npreamble_symbols = 3"))
    }

    /// The preamble's windows of `user` on one path, by the signal model.
    fn windows(format: &Format, user: usize, offset: f64, delay: f64) -> Vec<Complex32> {
        let mut windows = vec![ZERO; format.preamble_symbols * format.fft_size];
        for (symbol, window) in windows.chunks_mut(format.fft_size).enumerate() {
            window[..format.carriers].copy_from_slice(format.pilots(user, symbol));
            format.delay(delay).rotate(window);
            Fft::new(format.fft_size).inverse(window);
            format.carrier(offset, offset * format.symbol_turns() * symbol as f64).rotate(window);
            vector::scale(window, (format.fft_size as f32).sqrt().recip());
        }
        windows
    }

    /// A path's score is about the energy of its preamble over the power of all else in a cell.
    #[test]
    fn each_user_is_seen_at_its_own_offset_and_no_other_user_is() {
        let format = small_format();
        let mut samples = random::noise(&mut random::stream(1, &[]), 3 * 128);
        vector::add_scaled(&mut samples, &windows(&format, 1, 2.3, 9.0), Complex32::ONE);
        vector::add_scaled(&mut samples, &windows(&format, 3, -1.15, 4.0), Complex32::I);
        let mut search = Search::new(format.clone());
        search.load(&samples);
        let sightings = search.look_for_all(0..4, ANYWHERE, 3.0, 0.0).to_vec();
        for (user, offset) in [(1, 2.3), (3, -1.15)] {
            assert!((sightings[user].offset_subcarriers - offset).abs() < 0.08, "{user}");
            assert!((sightings[user].score / (336.0 / 3.0) - 1.0).abs() < 0.4, "{}", sightings[user].score);
        }
        assert!(sightings[0].score.max(sightings[2].score) < PRESENCE_SCORE);

        // At 2.3 subcarriers, this path is 50 samples later than any candidate would be.
        search.load(&windows(&format, 0, 2.3, 59.0));
        assert!(search.look_for(0, ANYWHERE, 3.0, 0.0).score < PRESENCE_SCORE);
        assert!(search.look_for(0, ANYWHERE, 3.0, 20.0).score > 10.0 * PRESENCE_SCORE);
    }

    #[test]
    fn a_tone_between_bins_is_nobody() {
        let format = small_format();
        let mut search = Search::new(format);
        for (seed, level) in (1..).zip([3.0, 30.0, 1000.0]) {
            let mut samples = random::noise(&mut random::stream(seed, &[]), 3 * 128);
            Tone::new(0.0, 0.0713 * seed as f64).add_to(&mut samples, phasor(0.3) * level);
            search.load(&samples);
            let sightings = search.look_for_all(0..4, ANYWHERE, 1.5, 0.0);
            assert!(sightings.iter().all(|sighting| sighting.score < PRESENCE_SCORE), "{level}");
        }
    }
}
