//! Alignment: who is sending, each user's level and phase, and the slip of the common timing.
//!
//! A tenth of a sample of delay already leaks one code into the others, and a clock that is 40 ppm
//! off slips by most of a sample in a slot. So one loop runs over the slot:
//!
//! ```text
//! cells ─ despreader ─ phase locks ─ decisions
//!             ▲                          │
//!             └────── delay filter ◀─────┘
//! ```
//!
//! The delay is a straight line; its final fit is then taken out of every symbol. Without a preamble,
//! users are taken to arrive on time and in phase, as in the paper.

use super::despreader::Despreader;
use super::format::Format;
use super::locks::Locks;
use super::settings::Design;
use super::values::{Aligned, Level, Slot, Spectra};
use crate::dsp::simd::Block;
use crate::waveform::common::tracking::{CLOCK_ERROR, RampFilter, Reading};
use crate::waveform::{Frame, Hints, Stage};
use std::f64::consts::TAU;
use std::sync::Arc;

/// The standard deviation of what acquisition leaves of the delay.
const DELAY_SAMPLES: f64 = 0.2;
/// A symbol is despread again unless its error of delay leaks less than this share of the errors'
/// power: 0.04 dB.
const TOLERATED_LEAK: f64 = 0.01;

/// The stage `alignment`: finds the users, and follows their common delay and each one's phase.
pub struct Alignment {
    format: Arc<Format>,
    despreader: Despreader,
    locks: Locks,
    /// One despread symbol, as the decisions would have it.
    decisions: Vec<Block>,
    /// For each symbol, the delay that this stage has taken out so far.
    taken_samples: Vec<f64>,
}

impl Alignment {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        Self {
            despreader: Despreader::new(&format),
            locks: Locks::new(format.clone(), design.settings.linewidth_cycles),
            decisions: vec![Block::default(); format.grid.blocks()],
            taken_samples: vec![0.0; format.symbols],
            format,
        }
    }

    /// Aligns the slot for all users but the `removed`, whose delay is about `delay_samples` more than
    /// what has been taken out of the cells before.
    pub(super) fn align(
        &mut self,
        frame: &mut Frame,
        slot: &mut Slot,
        delay_samples: f64,
        removed: &[usize],
    ) {
        let Format { symbols, preamble_symbols, .. } = *self.format;
        slot.despread.resize(slot.cells.len(), Block::default());
        slot.levels.resize_with(self.format.link.users, Level::default);
        self.taken_samples.fill(0.0);
        if preamble_symbols == 0 {
            (0..symbols).for_each(|symbol| self.despread(slot, symbol, 0.0));
        }
        (0..preamble_symbols).for_each(|symbol| self.despread(slot, symbol, delay_samples));
        self.find_users(slot, frame.hints.as_ref(), removed);
        if preamble_symbols > 0 && !slot.active.is_empty() {
            let line = self.track(slot, delay_samples);
            self.straighten(slot, line);
            tracing::trace!(delay_samples = line.value, slip_samples_per_symbol = line.rate, "aligned");
        }
        slot.delays_samples.iter_mut().zip(&self.taken_samples).for_each(|(total, taken)| *total += taken);
        self.report(frame, slot);
    }

    /// Despreads `symbol` with `delay_samples` taken out in all.
    fn despread(&mut self, slot: &mut Slot, symbol: usize, delay_samples: f64) {
        let blocks = self.format.grid.blocks();
        let span = symbol * blocks..(symbol + 1) * blocks;
        let further = delay_samples - std::mem::replace(&mut self.taken_samples[symbol], delay_samples);
        self.despreader.despread(&mut slot.cells[span.clone()], further, &mut slot.despread[span]);
    }

    fn find_users(&mut self, slot: &mut Slot, hints: Option<&Hints>, removed: &[usize]) {
        slot.active.clear();
        for (user, level) in slot.levels.iter_mut().enumerate().filter(|(user, _)| !removed.contains(user)) {
            let is_heard = self.locks.start(user, &slot.despread, level);
            if hints.map_or(is_heard, |hints| hints.is_active(user)) {
                slot.active.push(user);
            } else {
                tracing::trace!(user, "left out: no pilots above chance");
            }
        }
    }

    /// Runs the loop from `delay_samples`, and returns the delay's line as of the last symbol.
    fn track(&mut self, slot: &mut Slot, delay_samples: f64) -> RampFilter {
        let grid = self.format.grid;
        let slip = CLOCK_ERROR * self.format.symbol_samples() as f64;
        let mut delay = RampFilter::new(delay_samples, DELAY_SAMPLES.powi(2), 0.0, slip * slip);
        let users = slot.active.len() as f64;
        for symbol in 0..self.format.symbols {
            delay.predict(f64::from(symbol > 0), 0.0, 0.0);
            self.despread(slot, symbol, delay.value);
            let span = symbol * grid.blocks()..(symbol + 1) * grid.blocks();
            if slot.active.len() < grid.spreading {
                self.decisions.fill(Block::default());
            }
            self.locks.follow(
                symbol,
                &slot.despread[span.clone()],
                &slot.active,
                &mut slot.levels,
                &mut self.decisions,
            );

            let (error, energy) = self.despreader.delay_error(&slot.cells[span], &mut self.decisions);
            let variances = slot.active.iter().map(|&user| f64::from(slot.levels[user].variances[symbol]));
            let chip_variance = variances.sum::<f64>() / users * grid.spreading as f64;
            let shares = slot.active.iter().map(|&user| self.locks.locks[user].sensitivity.share());
            let reading = Reading { error, information: 2.0 * energy / chip_variance }
                .unbiased(shares.sum::<f64>() / users);
            delay.update(reading.error.clamp(-1.0, 1.0), reading.information, f64::INFINITY);
        }
        delay
    }

    /// Despreads again where the loop's delay was too far from its final `line`.
    fn straighten(&mut self, slot: &mut Slot, line: RampFilter) {
        let leak_per_square_sample = (TAU * self.format.layout.bandwidth).powi(2) / 12.0;
        let levels = slot.active.iter().map(|&user| &slot.levels[user]);
        let strongest = levels.clone().map(|level| level.amplitude.powi(2)).fold(0.0, f32::max);
        let least_variance = levels.map(|level| level.variance).fold(f32::INFINITY, f32::min);
        let tolerated = TOLERATED_LEAK * f64::from(least_variance / strongest) / leak_per_square_sample;
        for symbol in 0..self.format.symbols {
            let delay_samples = line.value - line.rate * (self.format.symbols - 1 - symbol) as f64;
            if (delay_samples - self.taken_samples[symbol]).powi(2) > tolerated {
                self.despread(slot, symbol, delay_samples);
            }
        }
    }

    fn report(&self, frame: &mut Frame, slot: &Slot) {
        let common_cycles = slot.arrival.unwrap_or_default().cfo_cycles;
        for &index in &slot.active {
            let level = &slot.levels[index];
            let user = &mut frame.users[index];
            user.present = true;
            user.delay_samples = slot.delays_samples[0];
            let own_cycles = self.locks.locks[index].phase.cfo_cycles();
            user.cfo_cycles = (self.format.preamble_symbols > 0).then_some(common_cycles + own_cycles);
            user.note_trajectory(
                "phase_turns",
                level.phasors.iter().map(|phasor| f64::from(phasor.arg()) / TAU),
            );
            user.note_trajectory("delay_samples", slot.delays_samples.iter().copied());
            tracing::trace!(user = index, level.amplitude, sinr = level.sinr(), user.cfo_cycles, "locked");
        }
    }
}

impl Stage for Alignment {
    type Input = Spectra;
    type Output = Aligned;

    fn process(&mut self, Spectra(mut work): Spectra) -> Aligned {
        let slot = &mut *work.state;
        slot.active.clear();
        if let Some(arrival) = slot.arrival {
            let whole_samples = arrival.whole_samples() as f64;
            slot.delays_samples.clear();
            slot.delays_samples.resize(self.format.symbols, whole_samples);
            self.align(&mut work.frame, slot, arrival.delay_samples - whole_samples, &[]);
        }
        Aligned(work)
    }
}
