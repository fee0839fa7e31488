//! What the receiving radio adds after its mixer: noise, interference, gain and phase steps, I/Q
//! imbalance, DC and the converter.

use super::Draw;
use super::interference::Interference;
use super::noise::add_noise;
use super::settings::RadioSettings;
use super::steps::Steps;
use crate::dsp::random::{self, Rng};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, from_db, phasor};
use rand::RngExt;

/// The root mean square that the converter sees, where full scale is 1 on each axis. Gaussian
/// peaks then stay inside it by seven standard deviations.
pub const LEVEL_RMS: f64 = 0.2;

pub struct Impairments {
    settings: RadioSettings,
    noise_rms: f32,
    interferer: Complex32,
    interference: Interference,
    steps: Option<Steps>,
    dc: Complex32,
    /// The Q branch's gain for I and for Q; the I branch is the reference.
    q_branch: (f32, f32),
    converter_gain: f32,
    noise_rng: Rng,
    impulse_rng: Rng,
}

impl Impairments {
    /// `signal_power` is the expected power of all users together. `noise_seed` decides the noise
    /// and the phases of the radio's spurs, and `seed` all else.
    pub fn new(
        settings: &RadioSettings,
        signal_power: f64,
        noise_power: f64,
        seed: u64,
        noise_seed: u64,
    ) -> Self {
        let mut rng = Draw::Noise.stream(noise_seed, 0);
        let mut at_random_phase =
            |relative: f64| phasor(rng.random()) * (relative * signal_power).sqrt() as f32;
        let antenna_power = signal_power
            * (1.0 + settings.interferer_power + settings.interference.mean_power())
            + noise_power * (1.0 + settings.impulse_probability * settings.impulse_power);
        let total_power = antenna_power * settings.steps.map_or(1.0, |steps| steps.peak_power())
            + signal_power * settings.dc_power;
        let q_gain = from_db(settings.iq_gain_db).sqrt();
        let (sin, cos) = settings.iq_phase_rad.sin_cos();
        Self {
            settings: settings.clone(),
            noise_rms: noise_power.sqrt() as f32,
            interferer: at_random_phase(settings.interferer_power),
            interference: Interference::new(&settings.interference, signal_power, seed),
            steps: settings.steps.map(|steps| steps.seeded(Draw::Steps.stream(seed, 0).random())),
            dc: at_random_phase(settings.dc_power),
            q_branch: ((q_gain * sin) as f32, (q_gain * cos) as f32),
            converter_gain: (LEVEL_RMS / total_power.sqrt()) as f32,
            noise_rng: rng,
            impulse_rng: Draw::Noise.stream(noise_seed, 1),
        }
    }

    /// The factor between input and output.
    pub fn gain(&self) -> f32 {
        self.converter_gain * self.scale()
    }

    pub fn steps(&self) -> Option<Steps> {
        self.steps
    }

    fn scale(&self) -> f32 {
        self.settings.scale.unwrap_or(1.0) as f32
    }

    /// Impairs `samples`, which begin at sample `start` of the stream.
    pub fn apply(&mut self, start: u64, samples: &mut [Complex32]) {
        if self.noise_rms > 0.0 {
            add_noise(samples, self.noise_rms, &mut self.noise_rng);
            self.add_impulses(samples);
        }
        if self.settings.interferer_power > 0.0 {
            Tone::new(0.0, self.settings.interferer_cycles)
                .skip(start as usize)
                .add_to(samples, self.interferer);
        }
        self.interference.add_to(start, samples);
        if let Some(steps) = &self.steps {
            steps.apply(start, samples);
        }
        self.convert(samples);
    }

    fn add_impulses(&mut self, samples: &mut [Complex32]) {
        let RadioSettings { impulse_probability, impulse_power, .. } = self.settings;
        if impulse_probability > 0.0 {
            let impulse_rms = self.noise_rms * impulse_power.sqrt() as f32;
            for sample in samples {
                if self.impulse_rng.random_bool(impulse_probability) {
                    *sample += random::gaussian(&mut self.impulse_rng) * impulse_rms;
                }
            }
        }
    }

    /// The I/Q imbalance, DC and the converter.
    fn convert(&self, samples: &mut [Complex32]) {
        let Self { dc, q_branch: (q_from_i, q_from_q), converter_gain: gain, .. } = *self;
        let scale = self.scale();
        let levels = self.settings.adc_bits.map(|bits| (1u32 << (bits - 1)) as f32);
        vectorised!(move |simd| for at in steps(samples.len()) {
            let Lanes { re, im } = Lanes::load_jumbled(simd, samples, at);
            let skewed = Lanes { re, im: re.mul_add(q_from_i, im * q_from_q) };
            let mut output = (skewed + Lanes::splat(simd, dc)).scale(gain);
            if let Some(levels) = levels {
                output = Lanes { re: quantise(output.re, levels), im: quantise(output.im, levels) };
            }
            output.scale(scale).store_jumbled(samples, at);
        })
    }
}

/// Rounds and clips to `levels` steps on each side of zero.
#[inline(always)]
fn quantise<S: Simd>(axis: Reals<S>, levels: f32) -> Reals<S> {
    (axis * levels).round_ties_even().max(-levels).min(levels - 1.0) * levels.recip()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{to_db, vector};

    const LEN: usize = 100_000;

    fn tone(cycles: f64) -> Vec<Complex32> {
        (0..LEN).map(|n| phasor(cycles * n as f64)).collect()
    }

    /// A unit tone at 0.1234 cycles per sample after the impairments, back at its own level.
    fn impaired_tone(settings: RadioSettings, noise_power: f64) -> Vec<Complex32> {
        let mut impairments = Impairments::new(&settings, 1.0, noise_power, 1, 1);
        let mut samples = tone(0.1234);
        impairments.apply(0, &mut samples);
        vector::scale(&mut samples, impairments.gain().recip());
        samples
    }

    fn line_db(samples: &[Complex32], cycles: f64) -> f64 {
        to_db((vector::correlate(samples, &tone(cycles)) / LEN as f32).norm_sqr().into())
    }

    fn residue_db(samples: &[Complex32]) -> f64 {
        crate::dsp::error_db(samples, &tone(0.1234))
    }

    #[test]
    fn noise_and_impulses_have_their_power() {
        assert!((residue_db(&impaired_tone(RadioSettings::default(), 0.01)) + 20.0).abs() < 0.06);
        let impulses = RadioSettings { impulse_probability: 0.1, impulse_power: 90.0, ..Default::default() };
        assert!((residue_db(&impaired_tone(impulses, 0.01)) + 10.0).abs() < 0.25);
    }

    #[test]
    fn spurs_have_their_power_and_frequency() {
        let settings = RadioSettings {
            dc_power: 1.0,
            interferer_power: 0.1,
            interferer_cycles: 0.3,
            iq_gain_db: 0.3,
            iq_phase_rad: 2f64.to_radians(),
            ..Default::default()
        };
        let samples = impaired_tone(settings, 0.0);
        let (gain, cos) = (from_db(0.3).sqrt(), 2f64.to_radians().cos());
        let rejection_db =
            to_db((1.0 + gain * gain + 2.0 * gain * cos) / (1.0 + gain * gain - 2.0 * gain * cos));
        assert!((line_db(&samples, 0.1234) - line_db(&samples, -0.1234) - rejection_db).abs() < 0.01);
        assert!((line_db(&samples, 0.1234) - line_db(&samples, 0.3) - 10.0).abs() < 0.01);
        assert!(line_db(&samples, 0.0).abs() < 0.01);
    }

    #[test]
    fn the_converter_adds_a_twelfth_of_its_step_squared_on_each_axis() {
        let settings = RadioSettings { adc_bits: Some(8), scale: Some(1e4), ..Default::default() };
        let mut impairments = Impairments::new(&settings, 1.0, 0.0, 1, 1);
        let signal = random::noise(&mut random::stream(2, &[]), LEN);
        let mut samples = signal.clone();
        impairments.apply(0, &mut samples);
        vector::scale(&mut samples, impairments.gain().recip());
        let expected_db = to_db((1.0 / 128.0 / LEVEL_RMS).powi(2) / 6.0);
        assert!((crate::dsp::error_db(&samples, &signal) - expected_db).abs() < 0.05);
    }
}
