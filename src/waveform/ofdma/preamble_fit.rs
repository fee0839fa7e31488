//! Fits users' channels and offsets to the preamble, one user at a time on a common residual.
//!
//! Where the front end has blanked samples, the residual is kept at zero. A user's gains are then
//! corrected by what the other samples show, which takes more rounds.

use super::blanking::Blanking;
use super::format::Format;
use super::residual::{Carrier, Residual, Signal};
use super::values::Estimate;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, Fft, Tone, ZERO, vector};
use crate::waveform::stage::Hits;
use std::f64::consts::TAU;
use std::sync::Arc;

/// The most that one round may move an offset: beyond it the linear model does not hold.
const MAX_STEP_SUBCARRIERS: f64 = 0.1;
/// No estimate is taken to be better than this, against the frame's unit power.
const MIN_NOISE_POWER: f32 = 1e-9;
/// However much the fits have absorbed, this share of the samples is taken to be left to the noise.
const LEAST_FREE_SHARE: f32 = 0.1;

pub struct PreambleFit {
    format: Arc<Format>,
    /// Per user, for each vector of subcarriers, one block for each symbol.
    pilots: Vec<Vec<Block>>,
    /// How far before each preamble symbol's body its window opens.
    advance_samples: isize,
    residual: Residual,
    blanking: Blanking,
    /// Per user: its signal, and the dimensions of noise that its fit has absorbed.
    signals: Vec<Signal>,
    absorbed: Vec<f32>,
    smoother: DelaySmoother,
    fft: Fft,
    /// One period per symbol, in time or in frequency.
    periods: Vec<Complex32>,
}

impl PreambleFit {
    pub fn new(format: Arc<Format>) -> Self {
        let residual = Residual::new(format.preamble_symbols, format.combs, format.period);
        let blocks = |pilots: &Vec<Complex32>| {
            let column =
                |at| pilots.chunks_exact(format.carriers).map(move |symbol| Block::of(&symbol[at..]));
            steps(format.carriers).flat_map(column).collect()
        };
        Self {
            pilots: format.pilots.iter().map(blocks).collect(),
            advance_samples: 0,
            signals: vec![residual.silence(); format.link.users],
            residual,
            blanking: Blanking::default(),
            absorbed: vec![0.0; format.link.users],
            smoother: DelaySmoother::new(format.carriers),
            fft: Fft::new(format.period),
            periods: vec![ZERO; format.preamble_symbols * format.period],
            format,
        }
    }

    /// Starts on a frame whose paths lie around `delay_samples`.
    pub fn load(&mut self, samples: &[Complex32], hits: &Hits, delay_samples: f64) {
        let format = &self.format;
        self.advance_samples = format.prefix_samples as isize - delay_samples.round() as isize;
        for symbol in 0..format.preamble_symbols {
            self.residual
                .load(symbol, format.window(samples, format.preamble_body(symbol), self.advance_samples));
        }
        self.blanking.look(
            format,
            hits,
            format.window_span(format.preamble_body(0), self.advance_samples).start,
        );
        self.absorbed.fill(0.0);
    }

    pub fn residual(&self) -> &Residual {
        &self.residual
    }

    pub fn blanking(&self) -> &Blanking {
        &self.blanking
    }

    pub fn noise_power(&self) -> f32 {
        let samples = self.residual.samples() as f32 * self.blanking.share;
        let dimensions = (samples - self.absorbed.iter().sum::<f32>()).max(LEAST_FREE_SHARE * samples);
        (self.residual.energy() / dimensions).max(MIN_NOISE_POWER)
    }

    /// The middle of the samples, where the estimates' phases hold.
    pub fn reference_sample(&self) -> f64 {
        (self.format.preamble_body(0) as isize - self.advance_samples) as f64 + self.blanking.centre_samples
    }

    /// Takes `user` into the fit.
    pub fn add(&mut self, user: usize, offset_subcarriers: f64, estimate: &mut Estimate) {
        estimate.offset_subcarriers = offset_subcarriers;
        estimate.is_moving = false;
        estimate.gains.clear();
        estimate.gains.resize(self.format.carriers, ZERO);
        self.refit_channel(user, estimate);
    }

    /// One Gauss-Newton step on the offset, then a new channel.
    pub fn refine(&mut self, user: usize, estimate: &mut Estimate) {
        let moment = self.restore(user);
        let symbols = self.format.preamble_symbols as f64;
        let energy = f64::from(vector::energy(&estimate.gains) * self.blanking.share) * symbols;
        let radians_per_sample = TAU / self.format.fft_size as f64;
        let slope = f64::from(moment) * radians_per_sample;
        let curvature = energy * self.blanking.time_variance * radians_per_sample.powi(2) + f64::MIN_POSITIVE;
        estimate.offset_subcarriers += (slope / curvature).clamp(-MAX_STEP_SUBCARRIERS, MAX_STEP_SUBCARRIERS);
        let noise_power = f64::from(estimate.raw_noise_power * self.blanking.share) * symbols;
        estimate.offset_variance = (noise_power / (2.0 * curvature)).min(MAX_STEP_SUBCARRIERS.powi(2));
        self.refit_channel(user, estimate);
    }

    /// Estimates the channel from a residual that holds the user's signal, and subtracts that.
    fn refit_channel(&mut self, user: usize, estimate: &mut Estimate) {
        if self.blanking.runs().is_empty() {
            self.measure(user, estimate);
        } else {
            self.measure_around_blanks(user, estimate);
        }
        estimate.gains.clone_from(&estimate.raw_gains);
        estimate.window = self.smoother.find_window(&estimate.raw_gains, estimate.raw_noise_power);
        let kept = self.smoother.smooth(&mut estimate.gains, estimate.window, estimate.raw_noise_power);
        self.absorbed[user] = kept * self.format.carriers as f32;
        self.subtract(user, estimate);
    }

    /// Sets the raw gains from the residual.
    fn measure(&mut self, user: usize, estimate: &mut Estimate) {
        self.residual.fold(self.carrier(user, estimate), &mut self.periods);
        self.fft.forward(&mut self.periods);
        self.strip_pilots(user, estimate);
    }

    /// The same where samples are missing, which smears a signal over the subcarriers: only the error
    /// of the gains so far is measured, so that the smear shrinks with it.
    fn measure_around_blanks(&mut self, user: usize, estimate: &mut Estimate) {
        let share = self.blanking.share;
        self.subtract(user, estimate);
        self.measure(user, estimate);
        vector::scale(&mut estimate.raw_gains, share.recip());
        vector::add_scaled(&mut estimate.raw_gains, &estimate.gains, Complex32::ONE);
        let power = self.residual.energy() / (self.residual.samples() as f32 * share);
        estimate.raw_noise_power =
            (power / (self.format.preamble_symbols as f32 * share)).max(MIN_NOISE_POWER);
        self.restore(user);
    }

    fn subtract(&mut self, user: usize, estimate: &Estimate) {
        self.apply_pilots(user, &estimate.gains);
        self.fft.inverse(&mut self.periods);
        self.residual.subtract(self.carrier(user, estimate), &mut self.signals[user], &self.periods);
        self.blanking.runs().iter().for_each(|run| self.residual.blank(run.clone()));
    }

    /// See [`Residual::restore`]. The next subtraction clears the blanked samples again.
    fn restore(&mut self, user: usize) -> f32 {
        let window_step = self.format.preamble_symbol_samples() as f32;
        self.residual.restore(&self.signals[user], -self.blanking.centre_samples as f32, window_step)
    }

    fn carrier(&self, user: usize, estimate: &Estimate) -> Carrier {
        let offset_cycles = estimate.offset_subcarriers / self.format.fft_size as f64;
        let first_cycles = self.format.frequencies(user).0;
        Carrier {
            tone: Tone::new(-self.blanking.centre_samples * offset_cycles, first_cycles + offset_cycles),
            window_turns: self.format.preamble_symbol_samples() as f64 * offset_cycles,
        }
    }

    /// An early window looks like a delay.
    fn delay(&self, user: usize) -> Tone {
        let (first_cycles, step_cycles) = self.format.frequencies(user);
        let advance = self.advance_samples as f64;
        Tone::new(-first_cycles * advance, -step_cycles * advance)
    }

    /// Sets the raw gains to the symbols' mean. Their disagreement measures the noise, and whatever
    /// interference is left.
    fn strip_pilots(&self, user: usize, estimate: &mut Estimate) {
        let Format { carriers, period, preamble_symbols, fft_size, .. } = *self.format;
        let symbols = preamble_symbols as f32;
        let unit = (fft_size as f32).sqrt().recip();
        let delay = self.delay(user);
        estimate.raw_gains.resize(carriers, ZERO);
        let disagreement = vectorised!(|simd| {
            let mut delay = delay.lanes(simd);
            let mut total = Reals::splat(simd, 0.0);
            for (at, pilots) in steps(carriers).zip(self.pilots[user].chunks_exact(preamble_symbols)) {
                let symbols_and_pilots = self.periods.chunks_exact(period).zip(pilots);
                let mut sum = Lanes::zero(simd);
                for (cells, pilot) in symbols_and_pilots.clone() {
                    sum += Lanes::load(simd, cells, at).mul_conj(pilot.get(simd));
                }
                let mean = sum.scale(symbols.recip());
                for (cells, pilot) in symbols_and_pilots {
                    total += (Lanes::load(simd, cells, at).mul_conj(pilot.get(simd)) - mean).norm_sqr();
                }
                mean.mul_conj(delay.advance()).scale(unit).store(&mut estimate.raw_gains, at);
            }
            total.reduce_sum() * unit * unit
        });
        estimate.raw_noise_power =
            (disagreement / (carriers as f32 * symbols * (symbols - 1.0))).max(MIN_NOISE_POWER);
    }

    /// Fills `periods` with the cells that `gains` make of the pilots.
    fn apply_pilots(&mut self, user: usize, gains: &[Complex32]) {
        let Format { carriers, period, preamble_symbols, fft_size, .. } = *self.format;
        let unit = (fft_size as f32).sqrt().recip();
        let delay = self.delay(user);
        self.periods.fill(ZERO);
        vectorised!(|simd| {
            let mut delay = delay.lanes(simd);
            for (at, pilots) in steps(carriers).zip(self.pilots[user].chunks_exact(preamble_symbols)) {
                let gain = (Lanes::load(simd, gains, at) * delay.advance()).scale(unit);
                for (cells, pilot) in self.periods.chunks_exact_mut(period).zip(pilots) {
                    (gain * pilot.get(simd)).store(cells, at);
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, random, to_db};

    #[test]
    fn offset_channel_and_noise_are_found_from_a_rough_start() {
        const USER: usize = 2;
        const OFFSET: f64 = -1.3;
        const NOISE_POWER: f32 = 0.01;
        let format = Arc::new(Format::example("fft_size = 300"));
        let (samples, gains) =
            format.example_preamble(USER, OFFSET, NOISE_POWER, &mut random::stream(1, &[]));
        let mut fit = PreambleFit::new(format.clone());
        let mut estimate = Estimate::default();
        fit.load(&samples, &Hits::default(), 0.0);
        fit.add(USER, OFFSET + 0.08, &mut estimate);
        (0..3).for_each(|_| fit.refine(USER, &mut estimate));

        assert!((estimate.offset_subcarriers - OFFSET).abs() < 4.0 * estimate.offset_variance.sqrt());
        assert!(estimate.offset_variance.sqrt() < 2e-3);
        assert!((fit.noise_power() / NOISE_POWER - 1.0).abs() < 0.12);
        let turn = crate::dsp::phasor(OFFSET * fit.reference_sample() / format.fft_size as f64);
        let expected: Vec<_> = gains.iter().map(|gain| gain * turn).collect();
        let raw_db = to_db(f64::from(NOISE_POWER) / format.preamble_symbols as f64);
        assert!((error_db(&estimate.raw_gains, &expected) - raw_db).abs() < 2.0);
        assert!(error_db(&estimate.gains, &expected) < raw_db - 4.0);
    }
}
