//! One user's turn in an iteration: from its cells to soft points, and back to soft chips.

use super::canceller::Canceller;
use super::clock::{ClockPrior, ClockTracker};
use super::delays::ChannelFit;
use super::format::Format;
use super::phase::{PhasePrior, PhaseTracker};
use super::settings::{Settings, TrackerKind};
use super::values::Estimate;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO, phasor, vector};
use crate::link::Modulation;
use std::f64::consts::TAU;
use std::sync::Arc;

/// A preamble that gives the offset to this deviation, in subcarriers, leaves no doubt between the
/// rates of phase that the constellation's rotations confuse.
const SURE_OFFSET: f64 = 0.02;

/// The user whose turn it is, and how it is seen.
pub struct Turn<'a> {
    pub user: usize,
    pub estimate: &'a mut Estimate,
    pub canceller: &'a mut dyn Canceller,
    /// From [`Canceller::select`].
    pub kept_amplitude: f32,
}

pub struct UserPass {
    format: Arc<Format>,
    settings: Settings,
    phase: PhaseTracker,
    fit: ChannelFit,
    /// The user's gains as the canceller shows them, times the chips' signs.
    gains: Vec<Complex32>,
    /// Symbol after symbol: the cells observed, and after [`Self::feed_back`] the soft chips.
    cells: Vec<Complex32>,
    /// The matched filter's output for every point of the frame.
    points: Vec<Complex32>,
    /// For each symbol, the rotation that `cells` turned out to lack.
    corrections: Vec<Complex32>,
    precisions: Vec<f32>,
    scratch: Vec<Complex32>,
    /// For each subcarrier, the weighted sum of what the chips say is wrong with its gain.
    gain_errors: Vec<Complex32>,
}

impl UserPass {
    pub fn new(format: Arc<Format>, settings: Settings) -> Self {
        let carriers = format.carriers;
        Self {
            phase: PhaseTracker::new(format.link.modulation),
            fit: ChannelFit::new(&format),
            gains: vec![ZERO; carriers],
            cells: vec![ZERO; format.symbols * carriers],
            points: vec![ZERO; format.symbols * format.points()],
            corrections: vec![Complex32::ONE; format.symbols],
            precisions: vec![0.0; carriers],
            scratch: vec![ZERO; carriers],
            gain_errors: vec![ZERO; carriers],
            format,
            settings,
        }
    }

    pub fn points(&self) -> &[Complex32] {
        &self.points
    }

    fn take_gains(&mut self, turn: &Turn) {
        vector::product(&mut self.gains, &turn.estimate.gains, &self.format.spreaders[turn.user].signs);
        vector::scale(&mut self.gains, turn.kept_amplitude);
    }

    /// Finds the points. Given a prior, it tracks the clock as well, and returns its error.
    pub fn despread(&mut self, turn: &mut Turn, clock: Option<ClockPrior>) -> Option<f64> {
        self.take_gains(turn);
        self.corrections.fill(Complex32::ONE);
        let (format, gains, matched) = (&*self.format, &self.gains[..], &mut self.scratch[..]);
        let mut clock = clock.map(|prior| ClockTracker::new(format, prior, gains));
        let symbols =
            self.cells.chunks_exact_mut(format.carriers).zip(self.points.chunks_exact_mut(format.points()));
        for (symbol, (cells, points)) in symbols.enumerate() {
            if let Some(clock) = &mut clock {
                turn.estimate.slips_samples[symbol] = clock.predict();
            }
            turn.canceller.observe(turn.estimate, symbol, cells);
            turn.canceller.precisions(symbol, &mut self.precisions);
            let precisions = &self.precisions[..];
            vectorised!(|simd| for at in steps(cells.len()) {
                let weight = Lanes::load(simd, gains, at).scale(load_reals(simd, precisions, at));
                Lanes::load(simd, cells, at).mul_conj(weight).store(matched, at);
            });
            let slope = format.spreaders[turn.user].despread(matched, points);
            if let Some(clock) = &mut clock {
                clock.update(vector::energy(points), slope);
            }
        }
        let samples_per_symbol = clock?.samples_per_symbol();
        for (symbol, slip) in turn.estimate.slips_samples.iter_mut().enumerate() {
            *slip = samples_per_symbol * format.data_since_reference(symbol);
        }
        Some(samples_per_symbol / format.symbol_samples() as f64)
    }

    /// Finds every symbol's phase afresh, and turns the points by what they lacked.
    pub fn track_phase(&mut self, estimate: &mut Estimate) {
        let (format, preamble) = (&*self.format, &estimate.preamble);
        let rate_turns = estimate.coarse_offset.centre * format.symbol_turns();
        let predicted = |symbol| rate_turns * format.data_since_reference(symbol);
        self.phase.clear();
        for (symbol, points) in self.points.chunks_exact(format.points()).enumerate() {
            self.phase.push(points, estimate.turns[symbol] - predicted(symbol));
        }
        let preamble_snr = f64::from(vector::energy(&estimate.gains) / preamble.noise_power);
        let walk = self.settings.linewidth_cycles * format.symbol_samples() as f64 / TAU;
        let prior = PhasePrior {
            variance: 1.0 / (1.0 + 2.0 * preamble_snr) / (TAU * TAU),
            // Phase noise within the preamble passes for an offset.
            rate_variance: estimate.coarse_offset.variance * format.symbol_turns().powi(2)
                + walk / format.preamble_symbols as f64,
            walk,
            lead_symbols: format.data_since_reference(0),
        };
        match self.settings.tracker {
            TrackerKind::None => return,
            TrackerKind::Causal => self.phase.filter(prior),
            TrackerKind::Frame => {
                estimate.offset_subcarriers = (rate_turns + self.phase.smooth(prior)) / format.symbol_turns();
            }
        }
        for (symbol, points) in self.points.chunks_exact_mut(format.points()).enumerate() {
            let turns = predicted(symbol) + self.phase.path()[symbol];
            let correction = phasor(estimate.turns[symbol] - turns);
            points.iter_mut().for_each(|point| *point *= correction);
            (estimate.turns[symbol], self.corrections[symbol]) = (turns, correction);
        }
    }

    /// Hands the canceller the user's soft chips, or exact ones if its coded `bits` are certain.
    /// Before that, the chips may serve as pilots for the channel.
    pub fn feed_back(&mut self, turn: &mut Turn, bits: Option<&[u8]>, track_channel: bool) {
        let (modulation, carriers) = (self.format.link.modulation, self.format.carriers);
        if let Some(bits) = bits {
            self.points.iter_mut().zip(modulation.map(bits)).for_each(|(point, sent)| *point = sent);
        }
        self.gain_errors.fill(ZERO);
        let mut information = 0.0;
        for (symbol, points) in self.points.chunks_exact(self.format.points()).enumerate() {
            self.format.spreaders[turn.user].spread(points, &mut self.scratch);
            let weight = turn.canceller.precisions(symbol, &mut self.precisions);
            let chips = Chips {
                soften: bits.is_none().then_some(modulation),
                points: &self.scratch,
                gains: &self.gains,
                precisions: &self.precisions,
                correction: self.corrections[symbol],
                weight,
            };
            information +=
                chips.replace(&mut self.cells[symbol * carriers..][..carriers], &mut self.gain_errors);
        }
        if track_channel {
            self.refit(turn, information / carriers as f32);
        }
        for (symbol, chips) in self.cells.chunks_exact(carriers).enumerate() {
            turn.canceller.replace(turn.estimate, symbol, &self.gains, chips);
        }
        let preamble = turn.estimate.preamble.offset;
        if bits.is_none()
            && self.settings.tracker == TrackerKind::Frame
            && preamble.variance > SURE_OFFSET.powi(2)
            && let Some(seen) = turn.canceller.offset_within_symbols(turn.estimate)
        {
            turn.estimate.coarse_offset = preamble.and(seen);
        }
    }

    /// Estimates the channel from the preamble and from data that hold `information` on each gain.
    fn refit(&mut self, turn: &mut Turn, information: f32) {
        let Estimate { gains, preamble, paths_samples, .. } = turn.estimate;
        let information = information * turn.kept_amplitude.powi(2);
        let noise_power = (information + preamble.noise_power.recip()).recip();
        vector::multiply_conj(&mut self.gain_errors, &self.format.spreaders[turn.user].signs);
        vector::scale(gains, information * noise_power);
        vector::add_scaled(gains, &self.gain_errors, (turn.kept_amplitude * noise_power).into());
        vector::add_scaled(gains, &preamble.gains, (noise_power / preamble.noise_power).into());
        *paths_samples = self.fit.smooth(gains, noise_power).paths_samples;
        self.take_gains(turn);
    }
}

/// What one symbol's chips are made from; the slices go by subcarrier.
struct Chips<'a> {
    /// None if the points are certain.
    soften: Option<Modulation>,
    points: &'a [Complex32],
    gains: &'a [Complex32],
    precisions: &'a [f32],
    correction: Complex32,
    weight: f32,
}

impl Chips<'_> {
    /// Replaces the observed `cells` by their chips, adds to `gain_errors`, and returns the chips'
    /// weighted energy.
    ///
    /// A soft chip is extrinsic: it leaves out what its own cell said, so it is independent of
    /// that cell's noise, both for the other users and as a pilot.
    fn replace(&self, cells: &mut [Complex32], gain_errors: &mut [Complex32]) -> f32 {
        let Self { soften, points, gains, precisions, correction, weight } = *self;
        vectorised!(|simd| {
            let mut energy = Reals::splat(simd, 0.0);
            for at in steps(cells.len()) {
                let cell = Lanes::load(simd, cells, at) * Lanes::splat(simd, correction);
                let (gain, mut chip) = (Lanes::load(simd, gains, at), Lanes::load(simd, points, at));
                if let Some(modulation) = soften {
                    let precision = load_reals(simd, precisions, at);
                    // Only 16-QAM would need the SNR.
                    chip = modulation.soften(chip - cell.mul_conj(gain).scale(precision), precision).mean;
                }
                let error = (cell - gain * chip).mul_conj(chip).scale(weight);
                (Lanes::load(simd, gain_errors, at) + error).store(gain_errors, at);
                chip.store(cells, at);
                energy += chip.norm_sqr();
            }
            weight * energy.reduce_sum()
        })
    }
}
