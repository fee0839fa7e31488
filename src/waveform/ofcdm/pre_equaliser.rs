//! A terminal's weights for one slot.
//!
//! With `ĥ` the expected channel and `v` its variance, `w ∝ ĥ / ((users - 1)·(|ĥ|² + v) + noise)`
//! maximises the paper's modified SINR: it inverts the channel among many users and matches it
//! for one. Each group's weights are scaled to unit mean power. The methods differ in `ĥ` and `v`.

use super::downlink::{Downlink, Pilot, Sounding, sound_exactly};
use super::format::Format;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, vector};
use crate::settings::choices;
use crate::waveform::Surroundings;
use std::f64::consts::TAU;
use std::sync::Arc;

/// Power control raises a terminal's power by at most 20 dB.
const MAX_POWER_GAIN: f32 = 100.0;
/// Keeps the weights finite for a lone user without noise, and the predictor for a still channel.
const LEAST_NOISE: f64 = 1e-6;

choices! {
    pub enum Method {
        /// The true channel of each symbol, which no terminal has.
        Perfect = "perfect",
        /// The downlink's last estimate, taken as true.
        Fixed = "fixed",
        /// The same, trusted less as it ages: the paper's.
        Doppler = "doppler",
        /// A Wiener prediction from the pilots at both ends of the downlink slot.
        Predictive = "predictive",
    }
}

pub struct PreEqualiser {
    format: Arc<Format>,
    downlink: Downlink,
    earlier: Sounding,
    latest: Sounding,
    group_powers: Vec<f32>,
    /// One symbol's weights, for a channel that the base station has measured.
    fed_back: Option<Vec<Complex32>>,
}

impl PreEqualiser {
    pub fn new(format: Arc<Format>) -> Self {
        Self {
            downlink: Downlink::new(format.clone()),
            earlier: Sounding::default(),
            latest: Sounding::default(),
            group_powers: vec![0.0; format.grid.groups],
            fed_back: None,
            format,
        }
    }

    /// Takes `gains` as the channel of every later slot.
    pub fn feed_back(&mut self, gains: &[Complex32], noise_power: f64) {
        let mut weights = gains.to_vec();
        let interferers = (self.format.link.users - 1) as f32;
        self.invert(
            &mut weights,
            interferers,
            noise_power.clamp(LEAST_NOISE, LEAST_NOISE.recip()) as f32,
            1.0,
        );
        self.fed_back = Some(weights);
    }

    /// Replaces `weights` with `conj(w)`, symbol after symbol, and returns the amplitude that power
    /// control has given them.
    pub fn weigh(&mut self, mut surroundings: Surroundings, weights: &mut Vec<Complex32>) -> f32 {
        if let Some(fed_back) = &self.fed_back {
            weights.clear();
            (0..self.format.symbols).for_each(|_| vector::append(weights, fed_back));
            return 1.0;
        }
        let format = self.format.clone();
        let terminals = format.terminals;
        let doppler_cycles = surroundings.multipath.doppler_cycles();
        if terminals.method == Method::Predictive {
            self.downlink.sound(Pilot::First, &mut surroundings, &mut self.earlier);
        }
        self.downlink.sound(Pilot::Last, &mut surroundings, &mut self.latest);
        let heard_power = vector::energy(&self.latest.gains) / self.latest.gains.len() as f32;
        let power_gain = if terminals.power_control { heard_power.recip().min(MAX_POWER_GAIN) } else { 1.0 };
        let interferers = (format.link.users - 1) as f64;

        weights.clear();
        for symbol in 0..format.symbols {
            let at_sample = format.window_centre(symbol);
            if terminals.method == Method::Perfect {
                sound_exactly(&format, &surroundings, at_sample, &mut self.latest);
            }
            weights.extend_from_slice(&self.latest.gains);
            let expected = &mut weights[symbol * self.latest.gains.len()..];
            let age_samples = at_sample - self.latest.at_sample;
            let variance = match terminals.method {
                Method::Perfect | Method::Fixed => 0.0,
                Method::Doppler => (TAU * doppler_cycles * age_samples).powi(2) / 2.0,
                Method::Predictive => {
                    let span_samples = self.latest.at_sample - self.earlier.at_sample;
                    let error_power = self.latest.error_power * f64::from(power_gain);
                    let predictor = Predictor::new(doppler_cycles, span_samples, age_samples, error_power);
                    vector::scale(expected, predictor.latest as f32);
                    vector::add_scaled(expected, &self.earlier.gains, (predictor.earlier as f32).into());
                    predictor.variance
                }
            };
            let floor = (interferers * variance + surroundings.noise_power.max(LEAST_NOISE)) as f32;
            self.invert(expected, interferers as f32, floor / power_gain, power_gain);
        }
        power_gain.sqrt()
    }

    /// Turns `ĥ` into `conj(ĥ) / (interferers·|ĥ|² + floor)`, with a mean `power` in each group.
    fn invert(&mut self, gains: &mut [Complex32], interferers: f32, floor: f32, power: f32) {
        let grid = self.format.grid;
        let sums = &mut self.group_powers;
        sums.fill(0.0);
        vectorised!(|simd| {
            for at in steps(gains.len()) {
                let gain = Lanes::load(simd, gains, at);
                let scale = Reals::splat(simd, floor) / gain.norm_sqr().mul_add(interferers, floor);
                Lanes { re: gain.re, im: -gain.im }.scale(scale).store(gains, at);
            }
        });
        for row in gains.chunks_exact(grid.groups) {
            for (group, gain) in row.iter().enumerate() {
                sums[group] += gain.re * gain.re + gain.im * gain.im;
            }
        }
        for sum in sums.iter_mut() {
            *sum = (power * grid.spreading as f32).sqrt() / sum.max(f32::MIN_POSITIVE).sqrt();
        }
        for row in gains.chunks_exact_mut(grid.groups) {
            for (group, gain) in row.iter_mut().enumerate() {
                (gain.re, gain.im) = (gain.re * sums[group], gain.im * sums[group]);
            }
        }
    }
}

/// The best linear forecast of a unit-power Jakes channel from two noisy looks at it.
struct Predictor {
    earlier: f64,
    latest: f64,
    variance: f64,
}

impl Predictor {
    /// The looks are `span_samples` apart, and the forecast is for `age_samples` after the second.
    fn new(doppler_cycles: f64, span_samples: f64, age_samples: f64, error_power: f64) -> Self {
        let correlation = |samples: f64| libm::j0(TAU * doppler_cycles * samples);
        let own = 1.0 + error_power.max(LEAST_NOISE);
        let mutual = correlation(span_samples);
        let with_earlier = correlation(span_samples + age_samples);
        let with_latest = correlation(age_samples);
        let determinant = own * own - mutual * mutual;
        let earlier = (own * with_earlier - mutual * with_latest) / determinant;
        let latest = (own * with_latest - mutual * with_earlier) / determinant;
        Self { earlier, latest, variance: (1.0 - earlier * with_earlier - latest * with_latest).max(0.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};

    #[test]
    fn the_weights_follow_the_papers_formula_under_its_power_constraint() {
        let format = Arc::new(Format::example("active_subcarriers = 296"));
        let grid = format.grid;
        let gains = random::noise(&mut random::stream(1, &[]), grid.carriers());
        let mut weights = gains.clone();
        PreEqualiser::new(format).invert(&mut weights, 7.0, 0.4, 1.0);
        let raw: Vec<_> = gains.iter().map(|gain| gain.conj() / (7.0 * gain.norm_sqr() + 0.4)).collect();
        let scaled = |carrier: usize| {
            let group = raw[carrier % grid.groups..].iter().step_by(grid.groups);
            raw[carrier] * (grid.spreading as f32 / group.map(Complex32::norm_sqr).sum::<f32>()).sqrt()
        };
        assert!(error_db(&weights, &(0..grid.carriers()).map(scaled).collect::<Vec<_>>()) < -120.0);
    }

    /// A Jakes channel is an even mix of rays from all sides, so its error is their mean error.
    #[test]
    fn the_predictor_errs_as_it_says_and_far_less_than_holding_the_last_look() {
        let (doppler_cycles, span, age, noise) = (4.8e-6, 36_000.0, 20_000.0, 1e-3);
        let predictor = Predictor::new(doppler_cycles, span, age, noise);
        let error = |earlier: f64, latest: f64| {
            let ray_error = |ray: u32| {
                let cycles = doppler_cycles * (TAU * f64::from(ray) / 360.0).cos();
                (phasor(-cycles * span) * earlier as f32 + latest as f32 - phasor(cycles * age)).norm_sqr()
            };
            f64::from((0..360).map(ray_error).sum::<f32>()) / 360.0
                + noise * (earlier.powi(2) + latest.powi(2))
        };
        assert!((error(predictor.earlier, predictor.latest) / predictor.variance - 1.0).abs() < 1e-3);
        assert!(predictor.variance < error(0.0, 1.0) / 4.0);
    }
}
