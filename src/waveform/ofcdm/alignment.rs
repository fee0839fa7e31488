//! Alignment: who is sending, each user's level and phase, and the slip of the common timing.
//!
//! A tenth of a sample of delay already leaks one code into the others, and a clock that is 40 ppm
//! off slips by most of a sample in a slot. So one loop runs over the slot on despread symbols, the
//! pilots first and then soft decisions, and follows the common delay and each user's phase. The
//! delay is a straight line; its final fit is then taken out of every symbol.
//!
//! Without a preamble, users are taken to arrive on time and in phase, as in the paper.

use super::cells::hadamard;
use super::format::Format;
use super::settings::Design;
use super::soft_output::{HARD, pilot_blocks};
use super::values::{Aligned, Arrival, Level, Slot, Spectra};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, phasor};
use crate::waveform::common::tracking::RampFilter;
use crate::waveform::{Frame, Hints, Stage};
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
/// The weight of one symbol in a running mean.
const AVERAGING: f32 = 0.25;
const LEAST_SENSITIVITY: f32 = 0.2;

// Standard deviations of what acquisition leaves.
const DELAY_SAMPLES: f64 = 0.2;
const CLOCK_ERROR: f64 = 50e-6;
const PHASE_TURNS: f64 = 0.05;
const OFFSET_SUBCARRIERS: f64 = 0.015;

/// Sums over despread symbols `z` and the symbols `x` that they are taken for.
#[derive(Clone, Copy)]
struct Match {
    /// `Σ z·conj(x)`.
    correlation: Complex32,
    /// `Σ |z|²`.
    received: f32,
    /// `Σ |x|²`.
    expected: f32,
    /// `Σ Im(z·conj(x))²`.
    quadrature: f32,
}

impl Match {
    /// `pair` gives `z` and `x` for each column.
    #[inline(always)]
    fn of<S: Simd>(simd: S, columns: usize, mut pair: impl FnMut(usize) -> (Lanes<S>, Lanes<S>)) -> Self {
        let (mut correlation, mut energies) = (Lanes::zero(simd), Lanes::zero(simd));
        let mut quadrature = Reals::splat(simd, 0.0);
        for column in 0..columns {
            let (z, x) = pair(column);
            let product = z.mul_conj(x);
            correlation += product;
            quadrature += product.im * product.im;
            energies += Lanes { re: z.norm_sqr(), im: x.norm_sqr() };
        }
        let (received, expected) = (energies.re.reduce_sum(), energies.im.reduce_sum());
        Self { correlation: correlation.sum(), received, expected, quadrature: quadrature.reduce_sum() }
    }

    /// How much of a phase error shows. Decisions lean towards the symbols that they are made on,
    /// and so hide most of it in strong noise; the spread in quadrature shrinks by the same factor.
    fn sensitivity(self, variance: f32) -> f64 {
        (2.0 * self.quadrature / (variance * self.expected + f32::MIN_POSITIVE))
            .clamp(LEAST_SENSITIVITY, 1.0)
            .into()
    }

    /// The power of `z - amplitude·x` at the best phase, over `count` symbols.
    fn variance(self, amplitude: f32, count: usize) -> f32 {
        let error = self.received + amplitude * (amplitude * self.expected - 2.0 * self.correlation.norm());
        (error / count as f32).max(LEAST_VARIANCE * amplitude * amplitude).max(f32::MIN_POSITIVE)
    }
}

#[derive(Clone, Copy, Default)]
struct Lock {
    /// In turns, and turns per symbol.
    phase: RampFilter,
    variance: f32,
    sensitivity: f64,
}

/// The stage `alignment`: finds the users, and follows their common delay and each one's phase.
pub struct Alignment {
    format: Arc<Format>,
    /// The variance that phase noise adds in a symbol, in turns.
    phase_walk: f64,
    /// Each cell's frequency in cycles per sample, as its real part.
    frequencies: Vec<Block>,
    pilots: Vec<Vec<Block>>,
    locks: Vec<Lock>,
    /// One symbol without the predicted delay.
    aligned: Vec<Block>,
    /// The same, as the decisions would have it.
    rebuilt: Vec<Block>,
}

impl Alignment {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let (grid, (first, step)) = (format.grid, format.frequencies());
        let frequencies: Vec<Complex32> =
            (0..grid.carriers()).map(|carrier| ((first + step * carrier as f64) as f32).into()).collect();
        Self {
            phase_walk: design.settings.linewidth_cycles * format.symbol_samples() as f64 / TAU,
            frequencies: grid.arrange(&frequencies).collect(),
            pilots: pilot_blocks(&format),
            locks: vec![Lock::default(); format.link.users],
            aligned: vec![Block::default(); grid.blocks()],
            rebuilt: vec![Block::default(); grid.blocks()],
            format,
        }
    }

    /// Fills `aligned`, and the symbol's despread cells, after taking out `delay_samples`.
    fn despread(&mut self, slot: &mut Slot, symbol: usize, delay_samples: f64) {
        let grid = self.format.grid;
        let span = symbol * grid.blocks()..(symbol + 1) * grid.blocks();
        let (cells, despread) = (&slot.cells[span.clone()], &mut slot.despread[span]);
        vectorised!(|simd| {
            let chip_turns = self.format.frequencies().1 * grid.groups as f64 * delay_samples;
            let advance = Lanes::phasors(Reals::splat(simd, chip_turns as f32));
            for first in (0..grid.columns()).map(|column| column * grid.spreading) {
                let mut turn = Lanes::phasors(self.frequencies[first].get(simd).re * delay_samples as f32);
                for index in first..first + grid.spreading {
                    let cell = cells[index].get(simd) * turn;
                    self.aligned[index].set(cell);
                    despread[index].set(cell.scale(1.0 / grid.spreading as f32));
                    turn = turn * advance;
                }
            }
            hadamard(simd, grid, despread);
        })
    }

    /// Measures every user on the first symbols: against its pilots, or else its own decisions.
    fn find_users(&mut self, slot: &mut Slot, hints: Option<&Hints>) {
        let (format, grid) = (&*self.format, self.format.grid);
        let has_pilots = format.preamble_symbols > 0;
        let symbols = if has_pilots { format.preamble_symbols } else { format.symbols.min(LEVEL_SYMBOLS) };
        let (columns, count) = (symbols * grid.columns(), symbols * grid.groups);
        for (user, (level, lock)) in slot.levels.iter_mut().zip(&mut self.locks).enumerate() {
            let (despread, pilots) = (&slot.despread[user..], &self.pilots[user]);
            let sums = vectorised!(|simd| {
                let blind = Match::of(
                    simd,
                    columns,
                    #[inline(always)]
                    |column| (despread[column * grid.spreading].get(simd), Lanes::zero(simd)),
                );
                let scale = HARD * (count as f32 / blind.received.max(LEAST_POWER)).sqrt();
                Match::of(
                    simd,
                    columns,
                    #[inline(always)]
                    |column| {
                        let z = despread[column * grid.spreading].get(simd);
                        match pilots.get(column) {
                            Some(pilot) => (z, pilot.get(simd)),
                            None => (
                                z,
                                format.link.modulation.soften(z.scale(scale), Reals::splat(simd, HARD)).mean,
                            ),
                        }
                    },
                )
            });
            level.amplitude = (sums.correlation.norm() / sums.expected).max(LEAST_POWER);
            level.variance = sums.variance(level.amplitude, count);
            level.phasors.clear();
            level.phasors.resize(format.symbols, Complex32::ONE);

            let rate = OFFSET_SUBCARRIERS * format.symbol_samples() as f64 / format.fft_size as f64;
            let turns = f64::from(sums.correlation.arg()) / TAU;
            let phase = RampFilter::new(turns, PHASE_TURNS.powi(2), 0.0, rate * rate);
            *lock = Lock { phase, variance: level.variance, sensitivity: 1.0 };
            let heard =
                sums.correlation.norm_sqr() > PRESENCE * sums.received.max(LEAST_POWER * count as f32);
            if hints.map_or(heard, |hints| hints.is_active(user)) {
                slot.active.push(user);
            }
        }
    }

    /// Updates `user`'s phase from one despread symbol, and puts its decisions in `rebuilt`.
    fn follow_phase(&mut self, user: usize, symbol: usize, despread: &[Block], level: &mut Level) {
        let (grid, modulation, lock) = (self.format.grid, self.format.link.modulation, &mut self.locks[user]);
        let (pilots, rebuilt) =
            (self.pilots[user].get(symbol * grid.columns()..).unwrap_or(&[]), &mut self.rebuilt);
        lock.phase.predict(f64::from(symbol > 0), self.phase_walk, 0.0);
        let (predicted, weight) = (phasor(lock.phase.value), level.amplitude / lock.variance);
        let sums = vectorised!(|simd| {
            let (turn, snr) = (Lanes::splat(simd, predicted), Reals::splat(simd, level.amplitude * weight));
            Match::of(
                simd,
                grid.columns(),
                #[inline(always)]
                |column| {
                    let z = despread[column * grid.spreading + user].get(simd).mul_conj(turn);
                    let x = match pilots.get(column) {
                        Some(pilot) => pilot.get(simd),
                        None => modulation.soften(z.scale(weight), snr).mean,
                    };
                    rebuilt[column * grid.spreading + user].set((x * turn).scale(level.amplitude));
                    (z, x)
                },
            )
        });
        lock.sensitivity += f64::from(AVERAGING) * (sums.sensitivity(lock.variance) - lock.sensitivity);
        let sensitivity = if pilots.is_empty() { lock.sensitivity } else { 1.0 };
        let information = TAU * TAU * f64::from(2.0 * level.amplitude * weight * sums.expected);
        let error = f64::from(sums.correlation.arg()) / TAU;
        lock.phase.update(error / sensitivity, information * sensitivity, f64::INFINITY);
        let variance = sums.variance(level.amplitude, grid.groups);
        lock.variance += AVERAGING * (variance - lock.variance);
        if !pilots.is_empty() {
            // The first measurement still held the user's offset and the error of the delay.
            level.variance += (variance - level.variance) / (symbol + 1) as f32;
        }
        level.phasors[symbol] = phasor(lock.phase.value);
    }

    /// How late `aligned` still is against `rebuilt`, and the energy of the slope that shows it.
    fn delay_error(&mut self) -> (f64, f64) {
        vectorised!(|simd| {
            hadamard(simd, self.format.grid, &mut self.rebuilt);
            let (mut lag, mut energy) = (Reals::splat(simd, 0.0), Reals::splat(simd, 0.0));
            for (index, cell) in self.aligned.iter().enumerate() {
                let slope = self.rebuilt[index].get(simd).scale(self.frequencies[index].get(simd).re);
                lag -= cell.get(simd).mul_conj(slope).im;
                energy += slope.norm_sqr();
            }
            let energy = TAU * TAU * f64::from(energy.reduce_sum() + f32::MIN_POSITIVE);
            (TAU * f64::from(lag.reduce_sum()) / energy, energy)
        })
    }

    /// Runs the loop from `delay_samples`, and returns the delay's line as of the last symbol.
    fn track(&mut self, slot: &mut Slot, delay_samples: f64) -> RampFilter {
        let (grid, slip) = (self.format.grid, CLOCK_ERROR * self.format.symbol_samples() as f64);
        let mut delay = RampFilter::new(delay_samples, DELAY_SAMPLES.powi(2), 0.0, slip * slip);
        for symbol in 0..self.format.symbols {
            delay.predict(f64::from(symbol > 0), 0.0, 0.0);
            self.despread(slot, symbol, delay.value);
            self.rebuilt.fill(Block::default());
            let (mut variance, mut sensitivity) = (0.0, 0.0);
            for &user in &slot.active {
                self.follow_phase(
                    user,
                    symbol,
                    &slot.despread[symbol * grid.blocks()..],
                    &mut slot.levels[user],
                );
                variance += f64::from(self.locks[user].variance) / slot.active.len() as f64;
                sensitivity += self.locks[user].sensitivity / slot.active.len() as f64;
            }
            let (error, energy) = self.delay_error();
            let information = 2.0 * energy / (variance * grid.spreading as f64);
            delay.update((error / sensitivity).clamp(-1.0, 1.0), information * sensitivity, f64::INFINITY);
        }
        delay
    }

    fn align(&mut self, slot: &mut Slot, arrival: Arrival, hints: Option<&Hints>) {
        let (symbols, blocks) = (self.format.symbols, self.format.grid.blocks());
        let (preamble_symbols, whole) = (self.format.preamble_symbols, arrival.whole_samples() as f64);
        slot.despread.resize(slot.cells.len(), Block::default());
        slot.levels.resize_with(self.format.link.users, Level::default);
        let mut delay = RampFilter::default();
        if preamble_symbols > 0 {
            (0..preamble_symbols)
                .for_each(|symbol| self.despread(slot, symbol, arrival.delay_samples - whole));
            self.find_users(slot, hints);
            if slot.active.is_empty() {
                return;
            }
            delay = self.track(slot, arrival.delay_samples - whole);
        }
        slot.delays_samples.clear();
        for symbol in 0..symbols {
            let delay_samples = delay.value - delay.rate * (symbols - 1 - symbol) as f64;
            self.despread(slot, symbol, delay_samples);
            slot.cells[symbol * blocks..][..blocks].copy_from_slice(&self.aligned);
            slot.delays_samples.push(whole + delay_samples);
        }
        if preamble_symbols == 0 {
            self.find_users(slot, hints);
        }
    }

    fn align_users(&mut self, frame: &mut Frame, slot: &mut Slot) {
        slot.active.clear();
        let Some(arrival) = slot.arrival else { return };
        self.align(slot, arrival, frame.hints.as_ref());
        for &index in &slot.active {
            let user = &mut frame.users[index];
            let own_cycles = self.locks[index].phase.rate / self.format.symbol_samples() as f64;
            (user.present, user.delay_samples) = (true, slot.delays_samples[0]);
            user.cfo_cycles = (self.format.preamble_symbols > 0).then_some(arrival.cfo_cycles + own_cycles);
        }
    }
}

impl Stage for Alignment {
    type Input = Spectra;
    type Output = Aligned;

    fn process(&mut self, Spectra(mut work): Spectra) -> Aligned {
        self.align_users(&mut work.frame, &mut work.state);
        Aligned(work)
    }
}
