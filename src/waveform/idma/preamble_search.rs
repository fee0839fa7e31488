//! Looks for users' preambles over a grid of offsets and delays.
//!
//! Each user and each half subcarrier of offset is a guess that costs one FFT a symbol; sixteen
//! guesses share a [strip](crate::dsp::strip). Finer offsets only turn the symbols against each
//! other, so they are tried on the few delays that matter.

use super::delays::{ChannelFit, candidate_delays};
use super::format::Format;
use super::preamble_spectra::{Pilots, PreambleSpectra, RUN_STEPS, STEPS_PER_SUBCARRIER};
use super::values::Belief;
use crate::dsp::simd::*;
use crate::dsp::strip::{PerLane, StripFft};
use crate::dsp::{Complex32, Tone, ZERO, phasor};
use crate::waveform::common::delays::{KEEP_ABOVE_NOISE, richest_run};
use std::sync::Arc;

/// Fine offsets are this many times closer than the preamble can resolve.
const FINE_OVERSAMPLING: f64 = 3.0;
/// Subcarriers are summed in pairs, for an FFT of half the size, if a symbol is this many times as long
/// as the candidate delays. A path half a prefix from the middle then scores 0.17 dB less.
const FOLDING_RATIO: usize = 3;
/// Pairs cannot tell a path from one that is half a symbol away, such as another frame's. So a score
/// above this, well below any that counts as a user, is taken again from single subcarriers.
const CONFIRMED_SCORE: f32 = 15.0;
/// The guesses of a run share one lateness, and their true ones may span this share of the prefix.
const LATENESS_SHARE: f64 = 0.25;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub user: usize,
    pub offset_subcarriers: f64,
    /// About the log-likelihood ratio of the user's presence.
    pub score: f32,
}

/// One user at neighbouring coarse offsets, in half of a strip's lanes.
#[derive(Clone, Copy)]
struct Run {
    /// The user's place among the sightings.
    slot: usize,
    first_step: isize,
    steps: usize,
    /// How much later its paths would seem.
    late_samples: f64,
}

pub struct Search {
    format: Arc<Format>,
    spectra: PreambleSpectra,
    /// The middle one of the candidate delays.
    middle_samples: f64,
    fold: usize,
    fft: StripFft,
    /// Where the transform leaves each candidate delay.
    places: Vec<usize>,
    runs: Vec<Run>,
    sightings: Vec<Sighting>,
    /// For two runs: one symbol's pilots, delayed, and the transform of its cells with those undone.
    pilots: [Vec<Complex32>; 2],
    responses: Vec<Block>,
    /// Delay after delay, each symbol's response.
    taps: Vec<Block>,
    /// For one sighting: the sum of its symbols' cells, and their power by delay.
    gains: Vec<Complex32>,
    fit: ChannelFit,
    powers: Vec<f32>,
}

impl Search {
    pub fn new(format: Arc<Format>) -> Self {
        let delays = candidate_delays(&format);
        let middle = delays.start.midpoint(delays.end);
        let folds = format.fft_size.is_multiple_of(2) && format.fft_size >= FOLDING_RATIO * delays.len();
        let fold = if folds { 2 } else { 1 };
        let size = format.fft_size / fold;
        let fft = StripFft::new(size);
        let place =
            |delay: isize| usize::from(fft.places()[(delay - middle).rem_euclid(size as isize) as usize]);
        Self {
            spectra: PreambleSpectra::new(format.clone()),
            middle_samples: middle as f64,
            fold,
            places: delays.clone().map(place).collect(),
            fft,
            runs: Vec::new(),
            sightings: Vec::new(),
            pilots: std::array::from_fn(|_| vec![ZERO; format.carriers]),
            responses: vec![Block::default(); size],
            taps: vec![Block::default(); delays.len() * format.preamble_symbols],
            gains: vec![ZERO; format.carriers],
            fit: ChannelFit::new(&format),
            powers: Vec::new(),
            format,
        }
    }

    /// Takes the preamble's windows.
    pub fn load(&mut self, windows: &[Complex32]) {
        self.spectra.load(windows);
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
        let last_step = step_at(prior.centre + reach);
        let samples_per_step = samples_per_subcarrier / STEPS_PER_SUBCARRIER as f64;
        let alike_steps = LATENESS_SHARE * self.format.prefix_samples as f64 / samples_per_step.abs();
        let run_steps = (alike_steps as usize).clamp(1, RUN_STEPS);
        self.sightings.clear();
        self.runs.clear();
        for (slot, user) in users.into_iter().enumerate() {
            self.sightings.push(Sighting { user, offset_subcarriers: prior.centre, score: f32::MIN });
            for first_step in (step_at(prior.centre - reach)..=last_step).step_by(run_steps) {
                let steps = run_steps.min(first_step.abs_diff(last_step) + 1);
                let middle_step = first_step as f64 + (steps - 1) as f64 / 2.0;
                let late_samples = (middle_step * samples_per_step).round();
                self.runs.push(Run { slot, first_step, steps, late_samples });
            }
        }
        for index in (0..self.runs.len()).step_by(2) {
            let first = self.runs[index];
            let second = self.runs.get(index + 1).copied().unwrap_or(Run { steps: 0, ..first });
            self.judge([first, second], prior);
        }
        for slot in 0..self.sightings.len() {
            let Sighting { user, offset_subcarriers, score } = self.sightings[slot];
            if self.fold > 1 && score > CONFIRMED_SCORE {
                let late_samples = offset_subcarriers * samples_per_subcarrier;
                let evidence = self.unfolded_evidence(user, offset_subcarriers, late_samples);
                self.sightings[slot].score = evidence - surprise(prior, offset_subcarriers);
            }
        }
        &self.sightings
    }

    /// The score of one guess, but for its prior, from single subcarriers.
    fn unfolded_evidence(&mut self, user: usize, offset_subcarriers: f64, late_samples: f64) -> f32 {
        let format = &*self.format;
        let mut energy = f32::MIN_POSITIVE;
        self.gains.fill(ZERO);
        for symbol in 0..format.preamble_symbols {
            let pilots =
                Pilots { cells: format.pilots(user, symbol), first_step: step_at(offset_subcarriers) };
            let turn = phasor(-offset_subcarriers * format.symbol_turns() * symbol as f64);
            energy += self.spectra.add_cells(symbol, pilots, turn, &mut self.gains);
        }
        Tone::new(0.0, late_samples / format.fft_size as f64).rotate(&mut self.gains);
        self.powers.clear();
        self.powers.extend(self.fit.profile(&self.gains).map(|(_, power)| power));
        let noise_power = energy / (format.carriers as f32).powi(2);
        richest_run(&self.powers, KEEP_ABOVE_NOISE * noise_power).1 / noise_power
    }

    /// Scores the guesses of two `runs` at every fine offset, and keeps each user's best.
    fn judge(&mut self, runs: [Run; 2], prior: Belief) {
        let steps = STEPS_PER_SUBCARRIER as f64;
        let span_turns = (self.format.preamble_symbols - 1) as f64 * self.format.symbol_turns();
        let fine_steps = (FINE_OVERSAMPLING * span_turns / steps) as usize + 1;
        let noise_powers = self.correlate(runs);
        for fine in 0..fine_steps {
            let within_step = (fine as f64 + 0.5) / fine_steps as f64 - 0.5;
            let offsets: [f64; LANES] = std::array::from_fn(|lane| {
                let step = runs[lane / RUN_STEPS].first_step + (lane % RUN_STEPS) as isize;
                (step as f64 + within_step) / steps
            });
            let excesses = self.richest_runs(offsets, noise_powers.map(|power| KEEP_ABOVE_NOISE * power));
            for lane in (0..LANES).filter(|lane| lane % RUN_STEPS < runs[lane / RUN_STEPS].steps) {
                let score = excesses[lane] / noise_powers[lane] - surprise(prior, offsets[lane]);
                let best = &mut self.sightings[runs[lane / RUN_STEPS].slot];
                if score > best.score {
                    *best = Sighting { user: best.user, offset_subcarriers: offsets[lane], score };
                }
            }
        }
    }

    /// Fills `taps` for the guesses of `runs`, and returns the power that chance gives the sum of each one's.
    fn correlate(&mut self, runs: [Run; 2]) -> PerLane {
        let format = &*self.format;
        let symbols = format.preamble_symbols;
        let mut energies = [f32::MIN_POSITIVE; LANES];
        for symbol in 0..symbols {
            for (delayed, run) in self.pilots.iter_mut().zip(runs) {
                let delay =
                    Tone::new(0.0, -(self.middle_samples + run.late_samples) / format.fft_size as f64);
                delay.rotate_from(delayed, format.pilots(self.sightings[run.slot].user, symbol));
            }
            let pilots =
                [0, 1].map(|half| Pilots { cells: &self.pilots[half], first_step: runs[half].first_step });
            let own_energies = self.spectra.undo_pilots(symbol, pilots, self.fold, &mut self.responses);
            energies.iter_mut().zip(own_energies).for_each(|(energy, own)| *energy += own);
            self.fft.inverse(&mut self.responses);
            let responses = &self.responses[..];
            let delays = self.taps.chunks_exact_mut(symbols).zip(&self.places);
            vectorised!(move |simd| for (taps, &place) in delays {
                taps[symbol].set(responses[place].get(simd));
            });
        }
        energies
    }

    /// For each guess, with its symbols summed at one of `offsets`: by how much the best run of
    /// delays exceeds its price a delay.
    fn richest_runs(&self, offsets: [f64; LANES], prices: PerLane) -> PerLane {
        let turns_per_symbol = offsets.map(|offset| (-offset * self.format.symbol_turns()).fract() as f32);
        let symbols = self.format.preamble_symbols;
        let taps = &self.taps[..];
        vectorised!(move |simd| {
            let mut turn = Block::default();
            turn.set(Lanes::phasors(Reals::load_array(simd, turns_per_symbol)));
            richest_runs_at(simd, taps, symbols, &turn, prices)
        })
    }
}

/// The coarse offset that is nearest to `offset_subcarriers`.
fn step_at(offset_subcarriers: f64) -> isize {
    (offset_subcarriers * STEPS_PER_SUBCARRIER as f64).round() as isize
}

/// What an offset loses of its score by lying far from the `prior`'s centre.
fn surprise(prior: Belief, offset_subcarriers: f64) -> f32 {
    ((offset_subcarriers - prior.centre).powi(2) / (2.0 * prior.variance)) as f32
}

/// A register's worth of lanes at a time, with the symbols summed by Horner's rule in `turn`.
#[inline(always)]
fn richest_runs_at<S: Simd>(
    simd: S,
    taps: &[Block],
    symbols: usize,
    turn: &Block,
    prices: PerLane,
) -> PerLane {
    let width = Register::<S>::WIDTH;
    let mut excesses = PerLane::default();
    for index in 0..Register::<S>::PER_BLOCK {
        let turn = turn.register(simd, index);
        let price = S::f32s::from_slice(simd, &prices[index * width..][..width]);
        let mut gain = S::f32s::splat(simd, 0.0);
        let mut best = S::f32s::splat(simd, f32::MIN);
        for taps in taps.chunks_exact(symbols) {
            let mut sum = taps[symbols - 1].register(simd, index);
            for tap in taps[..symbols - 1].iter().rev() {
                sum = tap.register(simd, index).add_product(sum, turn);
            }
            gain = gain.max(0.0) + (sum.norm_sqr() - price);
            best = best.max(gain);
        }
        best.store_slice(&mut excesses[index * width..][..width]);
    }
    excesses
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Fft, random, vector};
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
    fn a_path_half_a_symbol_from_any_candidate_is_nobody() {
        let format = small_format();
        let mut search = Search::new(format.clone());
        assert_eq!(search.fold, 2);
        for delay in candidate_delays(&format) {
            search.load(&windows(&format, 2, 0.4, (delay + 64) as f64));
            assert!(search.look_for(2, ANYWHERE, 1.5, 0.0).score < PRESENCE_SCORE, "{delay}");
        }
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
