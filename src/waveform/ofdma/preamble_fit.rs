//! Fits users' channels and offsets to the preamble, one user at a time on a common residual.

use super::format::Format;
use super::values::Estimate;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, Fft, Tone, ZERO, vector};
use std::f64::consts::TAU;
use std::sync::Arc;

/// The most that one round may move an offset: beyond it the linear model does not hold.
const MAX_STEP_SUBCARRIERS: f64 = 0.1;
/// No estimate is taken to be better than this, against the frame's unit power.
const MIN_NOISE_POWER: f32 = 1e-9;

pub struct PreambleFit {
    format: Arc<Format>,
    /// How far before each preamble symbol's body its window opens.
    advance_samples: isize,
    /// The windows, less every user's signal.
    residual: Vec<Complex32>,
    /// Per user, its signal in the windows.
    signals: Vec<Vec<Complex32>>,
    /// Per user, the dimensions of noise that its fit has absorbed.
    absorbed: Vec<f32>,
    smoother: DelaySmoother,
    fft: Fft,
    window: Vec<Complex32>,
    /// One period per symbol.
    periods: Vec<Complex32>,
}

impl PreambleFit {
    pub fn new(format: Arc<Format>) -> Self {
        let len = format.preamble_symbols * format.fft_size;
        Self {
            advance_samples: 0,
            residual: vec![ZERO; len],
            signals: vec![vec![ZERO; len]; format.link.users],
            absorbed: vec![0.0; format.link.users],
            smoother: DelaySmoother::new(format.carriers),
            fft: Fft::new(format.period),
            window: vec![ZERO; format.fft_size],
            periods: vec![ZERO; format.preamble_symbols * format.period],
            format,
        }
    }

    /// Starts on a frame whose paths lie around `delay_samples`.
    pub fn load(&mut self, samples: &[Complex32], delay_samples: f64) {
        self.advance_samples = self.format.prefix_samples as isize - delay_samples.round() as isize;
        for (symbol, window) in self.residual.chunks_exact_mut(self.format.fft_size).enumerate() {
            window.copy_from_slice(self.format.window(
                samples,
                self.format.preamble_body(symbol),
                self.advance_samples,
            ));
        }
        self.absorbed.fill(0.0);
    }

    pub fn residual(&self) -> &[Complex32] {
        &self.residual
    }

    pub fn noise_power(&self) -> f32 {
        let dimensions = self.residual.len() as f32 - self.absorbed.iter().sum::<f32>();
        (vector::energy(&self.residual) / dimensions).max(MIN_NOISE_POWER)
    }

    /// The middle of the windows, where the estimates' phases hold.
    pub fn reference_sample(&self) -> f64 {
        (self.format.preamble_body(0) as isize - self.advance_samples) as f64 - self.time_of(0)
    }

    /// The time of a symbol's first sample, from the middle of the windows.
    fn time_of(&self, symbol: usize) -> f64 {
        let symbols_from_middle = symbol as f64 - (self.format.preamble_symbols - 1) as f64 / 2.0;
        symbols_from_middle * self.format.preamble_symbol_samples() as f64
            - (self.format.fft_size - 1) as f64 / 2.0
    }

    /// Takes `user` into the fit.
    pub fn add(&mut self, user: usize, offset_subcarriers: f64, estimate: &mut Estimate) {
        estimate.offset_subcarriers = offset_subcarriers;
        self.refit_channel(user, estimate);
    }

    /// One Gauss-Newton step on the offset, then a new channel.
    pub fn refine(&mut self, user: usize, estimate: &mut Estimate) {
        let size = self.format.fft_size;
        let (mut slope, mut curvature) = (0.0, f64::MIN_POSITIVE);
        for (symbol, (residual, signal)) in
            self.residual.chunks_exact(size).zip(self.signals[user].chunks_exact(size)).enumerate()
        {
            let start = self.time_of(symbol) as f32;
            vectorised!(|simd| {
                let (mut moment, mut inertia) = (Reals::splat(simd, 0.0), Reals::splat(simd, 0.0));
                for at in steps(size) {
                    let (signal, time) =
                        (Lanes::load(simd, signal, at), lane_indices(simd) + (start + at as f32));
                    moment += time * Lanes::load(simd, residual, at).mul_conj(signal).im;
                    inertia += time * time * signal.norm_sqr();
                }
                slope += f64::from(moment.reduce_sum()) * TAU / size as f64;
                curvature += f64::from(inertia.reduce_sum()) * (TAU / size as f64).powi(2);
            });
        }
        estimate.offset_subcarriers += (slope / curvature).clamp(-MAX_STEP_SUBCARRIERS, MAX_STEP_SUBCARRIERS);
        let noise_power = f64::from(estimate.raw_noise_power) * self.format.preamble_symbols as f64;
        estimate.offset_variance = (noise_power / (2.0 * curvature)).min(MAX_STEP_SUBCARRIERS.powi(2));
        vector::add_scaled(&mut self.residual, &self.signals[user], Complex32::ONE);
        self.refit_channel(user, estimate);
    }

    /// Estimates the channel from a residual that holds the user's signal, and subtracts that.
    fn refit_channel(&mut self, user: usize, estimate: &mut Estimate) {
        let format = self.format.clone();
        let (size, period, carriers) = (format.fft_size, format.period, format.carriers);
        let (first_cycles, step_cycles) = format.frequencies(user);
        let offset_cycles = estimate.offset_subcarriers / size as f64;
        let start_turns = self.time_of(0) * offset_cycles;
        let symbol_turns = format.preamble_symbol_samples() as f64 * offset_cycles;
        let carrier = |symbol: usize| {
            Tone::new(start_turns + symbol as f64 * symbol_turns, first_cycles + offset_cycles)
        };
        // An early window looks like a delay.
        let advance = Tone::new(
            -first_cycles * self.advance_samples as f64,
            -step_cycles * self.advance_samples as f64,
        );
        let unit = (size as f32).sqrt().recip();

        for (symbol, (folded, residual)) in
            self.periods.chunks_exact_mut(period).zip(self.residual.chunks_exact(size)).enumerate()
        {
            carrier(symbol).conj().rotate_from(&mut self.window, residual);
            folded.fill(ZERO);
            self.window.chunks_exact(period).for_each(|row| vector::add_scaled(folded, row, unit.into()));
        }
        self.fft.forward(&mut self.periods);

        let symbols = format.preamble_symbols as f32;
        let raw = &mut estimate.raw_gains;
        raw.clear();
        raw.resize(carriers, ZERO);
        let mut energy = 0.0;
        for (cells, pilots) in
            self.periods.chunks_exact_mut(period).zip(format.pilots[user].chunks_exact(carriers))
        {
            vector::multiply_conj(&mut cells[..carriers], pilots);
            vector::add_scaled(raw, cells, symbols.recip().into());
        }
        // The symbols' disagreement measures noise and whatever interference is left.
        for cells in self.periods.chunks_exact_mut(period) {
            vector::add_scaled(&mut cells[..carriers], raw, -Complex32::ONE);
            energy += vector::energy(&cells[..carriers]);
        }
        estimate.raw_noise_power =
            (energy / (carriers as f32 * symbols * (symbols - 1.0))).max(MIN_NOISE_POWER);
        advance.conj().rotate(raw);
        estimate.gains.clone_from(raw);
        estimate.window = self.smoother.find_window(raw, estimate.raw_noise_power);
        let share = self.smoother.smooth(&mut estimate.gains, estimate.window, estimate.raw_noise_power);
        self.absorbed[user] = share * carriers as f32;

        for (cells, pilots) in
            self.periods.chunks_exact_mut(period).zip(format.pilots[user].chunks_exact(carriers))
        {
            cells.fill(ZERO);
            vector::add_scaled(&mut cells[..carriers], &estimate.gains, unit.into());
            advance.rotate(&mut cells[..carriers]);
            vector::multiply(&mut cells[..carriers], pilots);
        }
        self.fft.inverse(&mut self.periods);
        for (symbol, (signal, row)) in
            self.signals[user].chunks_exact_mut(size).zip(self.periods.chunks_exact(period)).enumerate()
        {
            signal.chunks_exact_mut(period).for_each(|copy| copy.copy_from_slice(row));
            carrier(symbol).rotate(signal);
        }
        vector::add_scaled(&mut self.residual, &self.signals[user], -Complex32::ONE);
    }
}
