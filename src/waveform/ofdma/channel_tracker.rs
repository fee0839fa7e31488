//! Carries one user's channel from the preamble through the data.
//!
//! The channel is a running average of what the decisions show, smoothed across the subcarriers now
//! and then. When an update is larger than noise explains, the channel moves: the average then
//! forgets faster, and learns a drift, with which it predicts.

use super::combs::Combs;
use super::values::Estimate;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, Tone, ZERO, vector};

/// An update that moves the channel this many times more than noise would shows fading. Chance
/// passes it about once in twenty updates, and then costs little.
const MOVEMENT_THRESHOLD: f32 = 1.6;
/// From an update this many times larger on, the channel is given a drift. This and the next two were
/// fitted to the packet loss on three Rayleigh paths at 120 km/h, against that of a still channel.
const DRIFT_THRESHOLD: f32 = 3.0;
/// The share of the alpha-beta filter's step that the drift takes, and the share of the drift that
/// lasts from one update to the next.
const DRIFT_DAMPING: f32 = 0.7;
const DRIFT_MEMORY: f32 = 0.9;
/// One still channel in sixteen makes such a jump by chance, and a needless drift adds noise. So a user
/// below this SNR, 10 dB, which has none to spare, must make several.
const AMPLE_SNR: f32 = 10.0;
const WEAK_USER_JUMPS: usize = 3;
/// Symbols between updates: of a channel that is new, and at most of one that moves.
const FIRST_REFRESH: usize = 2;
const LONGEST_MOVING_REFRESH: usize = 2;
/// The smoother is never taken to keep less than this share of the noise.
const LEAST_KEPT: f32 = 1e-3;

#[derive(Default)]
pub struct ChannelTracker {
    carriers: usize,
    /// With zeros behind the last subcarrier, as have `drift` and `corrections`.
    gains: Vec<Complex32>,
    energy: f32,
    /// The average before smoothing, and the power of its error.
    raw_gains: Vec<Complex32>,
    raw_noise_power: f32,
    /// From one symbol to the next; zero until the channel is found to move.
    drift: Vec<Complex32>,
    is_moving: bool,
    /// The updates so far that passed [`DRIFT_THRESHOLD`].
    jumps: usize,
    /// Since the last refresh: the sum of the symbols' corrections to `gains`, weighted by their
    /// precision; the sum of those weights; their count.
    corrections: Vec<Complex32>,
    weight: f32,
    pending: usize,
    interval: usize,
}

impl ChannelTracker {
    pub fn start(&mut self, estimate: &Estimate, padded_carriers: usize) {
        for row in [&mut self.gains, &mut self.drift, &mut self.corrections] {
            row.clear();
            row.resize(padded_carriers, ZERO);
        }
        self.carriers = estimate.gains.len();
        self.gains[..self.carriers].copy_from_slice(&estimate.gains);
        self.energy = vector::energy(&self.gains);
        self.raw_gains.clone_from(&estimate.raw_gains);
        self.raw_noise_power = estimate.raw_noise_power;
        self.is_moving = estimate.is_moving;
        self.jumps = 0;
        self.weight = 0.0;
        self.pending = 0;
        self.interval = if self.is_moving { 1 } else { FIRST_REFRESH };
    }

    pub fn gains(&self) -> &[Complex32] {
        &self.gains
    }

    /// `Σ |gains|²`.
    pub fn energy(&self) -> f32 {
        self.energy
    }

    pub fn is_moving(&self) -> bool {
        self.is_moving
    }

    /// Moves on by one symbol.
    pub fn predict(&mut self) {
        if self.is_moving {
            self.add_drift(1.0);
            self.energy = vector::energy(&self.gains);
        }
    }

    fn add_drift(&mut self, symbols: f32) {
        vector::add_scaled(&mut self.gains, &self.drift, symbols.into());
        vector::add_scaled(&mut self.raw_gains, &self.drift, symbols.into());
    }

    /// Learns from the symbol detected in `slot`, whose gains were `lacking` short of the truth after
    /// [`Self::gains`] had been turned by `rotation`.
    pub fn learn(&mut self, combs: &Combs, slot: usize, rotation: Tone, lacking: Tone, noise_power: f32) {
        let len = self.gains.len();
        let gains = &combs.gains[slot][..len];
        let observed = &combs.observed[slot][..len];
        let symbols = &combs.symbols[slot][..len];
        let energies = &combs.energies[slot][..len];
        let corrections = &mut self.corrections[..len];
        let weight = noise_power.recip();
        vectorised!(move |simd| {
            let mut rotation = rotation.jumbled_lanes(simd);
            let mut lacking = lacking.jumbled_lanes(simd);
            for at in steps(len) {
                let observed = Lanes::load_jumbled(simd, observed, at).mul_conj(lacking.advance());
                let seen = observed.mul_conj(Lanes::load_jumbled(simd, symbols, at));
                let expected =
                    Lanes::load_jumbled(simd, gains, at).scale(load_jumbled_reals(simd, energies, at));
                let correction = (seen - expected).mul_conj(rotation.advance());
                (Lanes::load_jumbled(simd, corrections, at) + correction.scale(weight))
                    .store_jumbled(corrections, at);
            }
        });
        self.weight += weight;
        self.pending += 1;
    }

    /// Folds the latest symbols into the channel when that is due: at intervals that double up to
    /// `longest_interval` while the channel holds still.
    pub fn refresh(&mut self, smoother: &mut DelaySmoother, longest_interval: usize) {
        if self.pending < self.interval {
            return;
        }
        let innovation_power = self.raw_noise_power + self.weight.recip();
        let share_of_new = self.raw_noise_power / innovation_power;
        vector::scale(&mut self.raw_gains, 1.0 - share_of_new);
        vector::add_scaled(&mut self.raw_gains, &self.gains, share_of_new.into());
        vector::add_scaled(&mut self.raw_gains, &self.corrections, (share_of_new / self.weight).into());
        self.raw_noise_power *= 1.0 - share_of_new;

        let change = &mut self.corrections;
        change.copy_from_slice(&self.gains);
        let gains = &mut self.gains[..self.carriers];
        gains.copy_from_slice(&self.raw_gains);
        let window = smoother.find_window(gains, self.raw_noise_power);
        let kept = smoother.smooth(gains, window, self.raw_noise_power).max(LEAST_KEPT);
        vector::scale(change, -1.0);
        vector::add_scaled(change, &self.gains, Complex32::ONE);

        let movement = vector::energy(change) / (self.carriers as f32 * kept * share_of_new * share_of_new);
        let excess = movement - MOVEMENT_THRESHOLD * innovation_power;
        self.raw_noise_power += excess.max(0.0);
        self.jumps += usize::from(movement > DRIFT_THRESHOLD * innovation_power);
        let snr = self.energy / self.carriers as f32 * self.weight / self.pending as f32;
        self.is_moving |= self.jumps >= if snr > AMPLE_SNR { 1 } else { WEAK_USER_JUMPS };
        if self.is_moving {
            self.learn_drift(share_of_new);
        }
        self.interval = match (self.is_moving, excess > 0.0) {
            (true, true) => 1,
            (true, false) => LONGEST_MOVING_REFRESH,
            (false, true) => FIRST_REFRESH,
            (false, false) => longest_interval.min(2 * self.interval),
        };
        self.energy = vector::energy(&self.gains);
        self.corrections.fill(ZERO);
        self.weight = 0.0;
        self.pending = 0;
    }

    /// The second half of an alpha-beta filter, with Benedict and Bordner's `β = α²/(2 - α)`.
    /// `corrections` holds the change that the first half has made.
    fn learn_drift(&mut self, alpha: f32) {
        let symbols = self.pending as f32;
        let share = DRIFT_DAMPING * alpha / (2.0 - alpha) / symbols;
        vector::scale(&mut self.drift, DRIFT_MEMORY);
        vector::add_scaled(&mut self.drift, &self.corrections, share.into());
        // The change was measured in the middle of those symbols.
        let catch_up = Complex32::from(share * (symbols - 1.0) / 2.0);
        vector::add_scaled(&mut self.gains, &self.corrections, catch_up);
        vector::add_scaled(&mut self.raw_gains, &self.corrections, catch_up);
    }
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{error_db, phasor, random, to_db};

    const NOISE_POWER: f32 = 0.003;
    const SYMBOLS: usize = 30;

    /// The error with which the symbol after the last is predicted, on two paths whose phases turn
    /// against each other by `doppler_turns` a symbol each.
    fn prediction_error_db(doppler_turns: f64, seed: u64) -> f64 {
        let mut rng = random::stream(seed, &[]);
        let mut example = Example::new(256, 0.0, 0.0, &mut rng);
        example.decide_rightly();
        let combs = &mut example.combs;
        let len = combs.period;
        let truth = |symbol: usize| {
            let mut gains = vec![ZERO; len];
            Tone::new(0.0, 0.01).add_to(&mut gains, phasor(doppler_turns * symbol as f64) * 0.8);
            Tone::new(0.0, -0.04).add_to(&mut gains, phasor(-doppler_turns * symbol as f64) * 0.6);
            gains
        };
        let mut noisy = |mut cells: Vec<Complex32>| {
            vector::add_scaled(&mut cells, &random::noise(&mut rng, len), NOISE_POWER.sqrt().into());
            cells
        };
        let mut smoother = DelaySmoother::new(len);
        let raw_gains = noisy(truth(0));
        let window = smoother.find_window(&raw_gains, NOISE_POWER);
        let mut gains = raw_gains.clone();
        smoother.smooth(&mut gains, window, NOISE_POWER);
        let mut tracker = ChannelTracker::default();
        tracker.start(
            &Estimate { gains, raw_gains, raw_noise_power: NOISE_POWER, window, ..Estimate::default() },
            len,
        );

        let rotation = Tone::new(0.3, 0.02);
        let lacking = Tone::new(-0.1, 0.001);
        for symbol in 1..=SYMBOLS {
            tracker.predict();
            rotation.rotate_from(&mut combs.gains[0], tracker.gains());
            vector::product(&mut combs.observed[0], &noisy(truth(symbol)), &combs.symbols[0]);
            [rotation, lacking].iter().for_each(|tone| tone.rotate(&mut combs.observed[0]));
            tracker.learn(combs, 0, rotation, lacking, NOISE_POWER);
            tracker.refresh(&mut smoother, 16);
        }
        tracker.predict();
        error_db(tracker.gains(), &truth(SYMBOLS + 1))
    }

    fn median_error_db(doppler_turns: f64) -> f64 {
        let mut errors_db = [1, 2, 3, 4, 5].map(|seed| prediction_error_db(doppler_turns, seed));
        errors_db.sort_by(f64::total_cmp);
        errors_db[2]
    }

    #[test]
    fn a_still_channel_is_averaged_and_smoothed() {
        let error_db = median_error_db(0.0);
        assert!(error_db < to_db(f64::from(NOISE_POWER) / SYMBOLS as f64) - 3.0, "{error_db}");
    }

    /// Without a drift, the last two symbols' mean would lag by one and a half.
    #[test]
    fn a_moving_channel_is_predicted() {
        const DOPPLER_TURNS: f64 = 0.012;
        let error_db = median_error_db(DOPPLER_TURNS);
        let lag_db = to_db((1.5 * std::f64::consts::TAU * DOPPLER_TURNS).powi(2));
        assert!(error_db < lag_db - 6.0, "{error_db} against {lag_db}");
    }
}
