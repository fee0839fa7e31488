//! Each user's level and phase, measured on despread symbols: against its pilots, and then against
//! soft decisions.

use super::format::Format;
use super::soft_output::{HARD, pilot_blocks};
use super::values::Level;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::waveform::common::tracking::{PhaseLoop, RampFilter, Reading, Sensitivity, Wander};
use std::f64::consts::TAU;
use std::sync::Arc;

/// A user is present if its pilots match this much better than chance, which is once in 5e8.
const PRESENCE: f32 = 20.0;
/// A code this far below the slot's power holds only rounding errors.
const LEAST_POWER: f32 = 1e-6;
/// The errors' power is never taken to be below this share of a user's.
const LEAST_VARIANCE: f32 = 1e-4;
/// Without a preamble, levels are measured on this many symbols.
const LEVEL_SYMBOLS: usize = 4;
/// The weight of one symbol in the running mean of the errors' power.
const AVERAGING: f32 = 0.25;
/// A symbol whose errors have this many times their running mean's power has been hit, and counts
/// for what it shows itself. Chance does so once in a thousand symbols of 8 groups.
const HIT: f32 = 2.5;
/// Standard deviations of what acquisition leaves of a user's phase and offset.
const PHASE_TURNS: f64 = 0.05;
const OFFSET_SUBCARRIERS: f64 = 0.015;

/// Sums over despread symbols `z` and the symbols `x` that they are taken for.
#[derive(Clone, Copy, Default)]
struct Match {
    /// `Σ z·conj(x)`.
    correlation: Complex32,
    /// `Σ |z|²`.
    received: f32,
    /// `Σ |x|²`, with each `x` at its mean square.
    expected: f32,
    /// `Σ` of each `x`'s variance.
    doubt: f32,
}

impl Match {
    /// `symbols` gives for each column `z`, the mean of `x`, and its variance.
    #[inline(always)]
    fn of<S: Simd>(
        simd: S,
        columns: usize,
        mut symbols: impl FnMut(usize) -> (Lanes<S>, Lanes<S>, Reals<S>),
    ) -> Self {
        let mut correlation = Lanes::zero(simd);
        let [mut received, mut expected, mut doubt] = [Reals::splat(simd, 0.0); 3];
        for column in 0..columns {
            let (z, x, variance) = symbols(column);
            correlation += z.mul_conj(x);
            received += z.norm_sqr();
            expected += x.norm_sqr() + variance;
            doubt += variance;
        }
        Self {
            correlation: correlation.sum(),
            received: received.reduce_sum(),
            expected: expected.reduce_sum(),
            doubt: doubt.reduce_sum(),
        }
    }

    fn strength(self) -> f32 {
        self.correlation.norm_sqr().sqrt()
    }

    /// The power of `z - amplitude·x` at the best phase, over `count` symbols.
    fn variance(self, amplitude: f32, count: usize) -> f32 {
        let error = self.received + amplitude * (amplitude * self.expected - 2.0 * self.strength());
        (error / count as f32).max(LEAST_VARIANCE * amplitude * amplitude).max(f32::MIN_POSITIVE)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Lock {
    pub phase: PhaseLoop,
    /// The running mean of the errors' power.
    pub variance: f32,
    pub sensitivity: Sensitivity,
}

pub struct Locks {
    format: Arc<Format>,
    wander: Wander,
    pilots: Vec<Vec<Block>>,
    /// By user.
    pub locks: Vec<Lock>,
    /// For each present user: its phase in turns, that as a phasor, and the symbol's sums.
    turns: Vec<f32>,
    phasors: Vec<Complex32>,
    matches: Vec<Match>,
}

impl Locks {
    pub fn new(format: Arc<Format>, linewidth_cycles: f64) -> Self {
        let users = format.link.users;
        Self {
            wander: Wander::new(linewidth_cycles, 0.0),
            pilots: pilot_blocks(&format),
            locks: vec![Lock::default(); users],
            turns: vec![0.0; users.next_multiple_of(LANES)],
            phasors: vec![Complex32::ONE; users.next_multiple_of(LANES)],
            matches: vec![Match::default(); users],
            format,
        }
    }

    /// Measures `user` on the slot's first symbols: against its pilots, or else its own decisions.
    /// Returns whether it stands out from chance.
    pub fn start(&mut self, user: usize, despread: &[Block], level: &mut Level) -> bool {
        let Format { grid, preamble_symbols, .. } = *self.format;
        let symbols =
            if preamble_symbols > 0 { preamble_symbols } else { self.format.symbols.min(LEVEL_SYMBOLS) };
        let count = symbols * grid.groups;
        let sums = self.match_first_symbols(user, despread, symbols);
        level.amplitude = (sums.strength() / sums.expected).max(LEAST_POWER);
        level.variance = sums.variance(level.amplitude, count);
        level.phasors.clear();
        level.phasors.resize(self.format.symbols, Complex32::ONE);
        level.variances.clear();
        level.variances.resize(self.format.symbols, level.variance);

        let turns = f64::from(sums.correlation.arg()) / TAU;
        let rate_variance = (OFFSET_SUBCARRIERS / self.format.fft_size as f64).powi(2);
        let phase =
            PhaseLoop::new(RampFilter::new(turns, PHASE_TURNS.powi(2), 0.0, rate_variance), self.wander);
        self.locks[user] = Lock { phase, variance: level.variance, sensitivity: Sensitivity::default() };
        sums.correlation.norm_sqr() > PRESENCE * sums.received.max(LEAST_POWER * count as f32)
    }

    fn match_first_symbols(&self, user: usize, despread: &[Block], symbols: usize) -> Match {
        let grid = self.format.grid;
        let columns = symbols * grid.columns();
        vectorised!(|simd| {
            let mut energy = Reals::splat(simd, 0.0);
            for column in 0..columns {
                energy += grid.column(despread, column)[user].get(simd).norm_sqr();
            }
            let scale = HARD * ((symbols * grid.groups) as f32 / energy.reduce_sum().max(LEAST_POWER)).sqrt();
            Match::of(
                simd,
                columns,
                #[inline(always)]
                |column| {
                    let z = grid.column(despread, column)[user].get(simd);
                    let x = match self.pilots[user].get(column) {
                        Some(pilot) => pilot.get(simd),
                        None => {
                            self.format.link.modulation.soften(z.scale(scale), Reals::splat(simd, HARD)).mean
                        }
                    };
                    (z, x, Reals::splat(simd, 0.0))
                },
            )
        })
    }

    /// Updates the phases of the `active` users from one `despread` symbol, and writes what their
    /// decisions would have made of it.
    pub fn follow(
        &mut self,
        symbol: usize,
        despread: &[Block],
        active: &[usize],
        levels: &mut [Level],
        decisions: &mut [Block],
    ) {
        let samples = if symbol > 0 { self.format.symbol_samples() as f64 } else { 0.0 };
        active.iter().for_each(|&user| self.locks[user].phase.predict(samples));
        self.renew_phasors(active);
        self.match_symbol(symbol, despread, active, levels, decisions);
        for (place, &user) in active.iter().enumerate() {
            self.update(user, symbol, self.matches[place], &mut levels[user]);
        }
        self.renew_phasors(active);
        active.iter().zip(&self.phasors).for_each(|(&user, &phasor)| levels[user].phasors[symbol] = phasor);
    }

    fn renew_phasors(&mut self, active: &[usize]) {
        vectorised!(|simd| {
            for (turns, &user) in self.turns.iter_mut().zip(active) {
                *turns = self.locks[user].phase.turns().fract() as f32;
            }
            for at in steps(active.len()) {
                Lanes::phasors(load_reals(simd, &self.turns, at)).store(&mut self.phasors, at);
            }
        })
    }

    fn match_symbol(
        &mut self,
        symbol: usize,
        despread: &[Block],
        active: &[usize],
        levels: &[Level],
        decisions: &mut [Block],
    ) {
        let grid = self.format.grid;
        let modulation = self.format.link.modulation;
        vectorised!(|simd| for (place, &user) in active.iter().enumerate() {
            let pilots = self.pilots[user].get(symbol * grid.columns()..).unwrap_or(&[]);
            let amplitude = levels[user].amplitude;
            let weight = amplitude / self.locks[user].variance;
            let turn = Lanes::splat(simd, self.phasors[place]);
            self.matches[place] = Match::of(
                simd,
                grid.columns(),
                #[inline(always)]
                |column| {
                    let z = despread[column * grid.spreading + user].get(simd).mul_conj(turn);
                    let (x, variance) = match pilots.get(column) {
                        Some(pilot) => (pilot.get(simd), Reals::splat(simd, 0.0)),
                        None => {
                            let soft =
                                modulation.soften(z.scale(weight), Reals::splat(simd, amplitude * weight));
                            let in_use = first_lanes(simd, grid.groups - column * LANES);
                            (soft.mean, (soft.energy - soft.mean.norm_sqr()) * in_use)
                        }
                    };
                    decisions[column * grid.spreading + user].set((x * turn).scale(amplitude));
                    (z, x, variance)
                },
            );
        })
    }

    fn update(&mut self, user: usize, symbol: usize, sums: Match, level: &mut Level) {
        let groups = self.format.grid.groups;
        let lock = &mut self.locks[user];
        let is_pilot = symbol < self.format.preamble_symbols;
        let measured = sums.variance(level.amplitude, groups);
        let is_hit = measured > HIT * lock.variance;
        let variance = if is_hit { measured } else { lock.variance };

        if !is_pilot {
            // Decisions lean towards the symbols that they are made on; this is Stein's lemma.
            let snr = level.amplitude * level.amplitude / lock.variance;
            lock.sensitivity.observe((1.0 - (snr + 1.0) * sums.doubt / groups as f32).into());
        }
        let reading = Reading {
            error: f64::from(sums.correlation.arg()) / TAU,
            information: TAU * TAU * f64::from(2.0 * level.amplitude * sums.strength() / variance),
        };
        lock.phase.update(reading.unbiased(lock.sensitivity.share()), f64::INFINITY);

        lock.variance += AVERAGING * (measured.min(HIT * lock.variance) - lock.variance);
        level.variances[symbol] = if is_hit { measured } else { lock.variance };
        if is_pilot {
            // The first measurement still held the user's offset and the error of the delay.
            level.variance += (measured - level.variance) / (symbol + 1) as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{phasor, random, vector};

    /// One user with an offset of its own, whose phase steps by 30° in the middle of the slot.
    #[test]
    fn a_user_is_found_measured_and_followed() {
        const USER: usize = 6;
        const AMPLITUDE: f32 = 0.5;
        const VARIANCE: f32 = 0.01;
        let format = Arc::new(Format::example("fft_size = 256\nactive_subcarriers = 184"));
        let grid = format.grid;
        let mut rng = random::stream(1, &[]);
        let phase = |symbol: usize| phasor(0.3 + 0.005 * symbol as f64 + f64::from(symbol >= 20) / 12.0);
        let mut despread = Vec::new();
        for (symbol, symbols) in format.example_symbols(USER).chunks(grid.groups).enumerate() {
            let mut by_code = random::noise(&mut rng, grid.carriers());
            vector::scale(&mut by_code, VARIANCE.sqrt());
            vector::add_scaled(
                &mut by_code[USER * grid.groups..][..grid.groups],
                symbols,
                phase(symbol) * AMPLITUDE,
            );
            despread.extend(grid.arrange(&by_code));
        }

        let mut locks = Locks::new(format.clone(), 1e-6);
        let mut levels: Vec<_> = (0..8).map(|_| Level::default()).collect();
        let active: Vec<_> = (0..8).filter(|&user| locks.start(user, &despread, &mut levels[user])).collect();
        assert_eq!(active, [USER]);
        let mut decisions = vec![Block::default(); grid.blocks()];
        for (symbol, despread) in despread.chunks(grid.blocks()).enumerate() {
            locks.follow(symbol, despread, &active, &mut levels, &mut decisions);
            assert!((levels[USER].phasors[symbol] - phase(symbol)).norm() < 0.12, "symbol {symbol}");
        }
        assert!((levels[USER].amplitude / AMPLITUDE - 1.0).abs() < 0.05);
        assert!(
            (levels[USER].variances.iter().sum::<f32>() / format.symbols as f32 / VARIANCE - 1.0).abs()
                < 0.15
        );
    }
}
