//! One terminal's multipath: paths at any delay, whose gains vary by Jakes's model.

use super::profile::{Fading, Path, PathKind, Profile};
use crate::dsp::random::{self, Rng};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fir, SINC_HALF_WIDTH, Tone, ZERO, phasor, vector, windowed_sinc};
use rand::RngExt;

/// Rays per fading path. Gaussian amplitudes make the gain exactly Rayleigh at any count, and
/// evenly spread angles make its correlation J0.
const RAYS: usize = 16;
/// The taps are held while the fastest ray turns this far, which errs by about -48 dB.
const HOLD_TURNS: f64 = 0.003;
/// The line of sight's Doppler shift over the largest, as in 3GPP TR 38.901.
const LINE_OF_SIGHT_DOPPLER: f64 = 0.7;

#[derive(Clone, Debug)]
struct Ray {
    amplitude: Complex32,
    doppler_cycles: f64,
}

#[derive(Clone, Debug)]
struct Echo {
    rays: Vec<Ray>,
    first_tap: usize,
    kernel: Vec<f32>,
}

/// Times are in samples and may be negative: the channel has a past.
#[derive(Clone, Debug)]
pub struct Multipath {
    echoes: Vec<Echo>,
    first_lag: i64,
    tap_count: usize,
    delay_samples: f64,
    doppler_cycles: f64,
}

impl Multipath {
    /// A wire.
    pub fn ideal() -> Self {
        let rays = vec![Ray { amplitude: Complex32::ONE, doppler_cycles: 0.0 }];
        Self::assemble([(0.0, rays)].into_iter(), 0.0, 0.0)
    }

    /// Draws gains for the paths of `profile`, all `delay_samples` late.
    pub(super) fn draw(profile: &Profile, delay_samples: f64, rng: &mut Rng) -> Self {
        let echo = |path: &Path| (path.delay_samples + delay_samples, draw_rays(path, profile, rng));
        Self::assemble(profile.paths.iter().map(echo), delay_samples, profile.doppler_cycles)
    }

    fn assemble(
        echoes: impl Iterator<Item = (f64, Vec<Ray>)>,
        delay_samples: f64,
        doppler_cycles: f64,
    ) -> Self {
        let lags = |delay: f64| match (delay.floor() as i64, SINC_HALF_WIDTH as i64) {
            (whole, _) if delay.fract() == 0.0 => whole..whole + 1,
            (whole, half) => whole + 1 - half..whole + 1 + half,
        };
        let echoes: Vec<_> = echoes.collect();
        let first_lag = echoes.iter().map(|(delay, _)| lags(*delay).start).min().unwrap_or(0);
        let end_lag = echoes.iter().map(|(delay, _)| lags(*delay).end).max().unwrap_or(1);
        let echo = |(delay, rays)| Echo {
            rays,
            first_tap: (lags(delay).start - first_lag) as usize,
            kernel: lags(delay).map(|lag| windowed_sinc(lag as f64 - delay) as f32).collect(),
        };
        let tap_count = (end_lag - first_lag) as usize;
        Self {
            echoes: echoes.into_iter().map(echo).collect(),
            first_lag,
            tap_count,
            delay_samples,
            doppler_cycles,
        }
    }

    pub(super) fn amplify(&mut self, factor: f32) {
        self.echoes.iter_mut().flat_map(|echo| &mut echo.rays).for_each(|ray| ray.amplitude *= factor);
    }

    /// The mean power gain at time `at`, over the band in which delays between samples are exact.
    pub(super) fn power_gain(&self, at: f64) -> f32 {
        const BAND: f64 = 0.88;
        let mut response = vec![ZERO; 2 * self.tap_count];
        let step = BAND / response.len() as f64;
        self.response(at, (step - BAND) / 2.0, step, &mut response);
        vector::energy(&response) / response.len() as f32
    }

    /// The terminal's own lateness, which is part of every path.
    pub fn delay_samples(&self) -> f64 {
        self.delay_samples
    }

    /// The largest Doppler shift, in cycles per sample.
    pub fn doppler_cycles(&self) -> f64 {
        self.doppler_cycles
    }

    /// The delay of the first output sample; slightly negative when a path falls between samples.
    pub fn first_lag(&self) -> i64 {
        self.first_lag
    }

    /// The length of the output for `input_len` samples.
    pub fn output_len(&self, input_len: usize) -> usize {
        input_len + self.tap_count - 1
    }

    /// For how long one set of taps stands for the moving paths.
    pub(super) fn hold_samples(&self) -> usize {
        (HOLD_TURNS / self.doppler_cycles) as usize
    }

    pub(super) fn taps(&self, at: f64) -> Vec<Complex32> {
        let mut taps = vec![ZERO; self.tap_count];
        for echo in &self.echoes {
            let gain = sum_of_rays(&echo.rays, at);
            taps[echo.first_tap..]
                .iter_mut()
                .zip(&echo.kernel)
                .for_each(|(tap, weight)| *tap += gain * weight);
        }
        taps
    }

    /// Writes the frequency response at time `at`, from `first_cycles` per sample upwards in
    /// steps of `step_cycles`.
    pub fn response(&self, at: f64, first_cycles: f64, step_cycles: f64, response: &mut [Complex32]) {
        response.fill(ZERO);
        for (lag, tap) in (self.first_lag..).zip(self.taps(at)) {
            Tone::new(-first_cycles * lag as f64, -step_cycles * lag as f64).add_to(response, tap);
        }
    }

    /// Replaces `output` with what `input`, sent from time `start`, becomes. The output begins at
    /// `start` plus [`Self::first_lag`].
    pub fn apply(&self, input: &[Complex32], start: f64, fir: &mut Fir, output: &mut Vec<Complex32>) {
        output.clear();
        output.resize(self.output_len(input.len()), ZERO);
        let hold = self.hold_samples().clamp(1, input.len().max(1));
        for (index, block) in input.chunks(hold).enumerate() {
            let taps = self.taps(start + (index * hold) as f64 + block.len() as f64 / 2.0);
            fir.add_convolution(&mut output[index * hold..][..self.output_len(block.len())], block, &taps);
        }
    }
}

fn draw_rays(path: &Path, profile: &Profile, rng: &mut Rng) -> Vec<Ray> {
    let Profile { fading, doppler_cycles, .. } = *profile;
    match path.kind {
        PathKind::Given(amplitude) if fading == Fading::None => vec![Ray { amplitude, doppler_cycles: 0.0 }],
        PathKind::LineOfSight => vec![Ray {
            amplitude: phasor(rng.random()) * path.power.sqrt() as f32,
            doppler_cycles: LINE_OF_SIGHT_DOPPLER * doppler_cycles,
        }],
        _ => {
            let count = if doppler_cycles > 0.0 && fading != Fading::None { RAYS } else { 1 };
            let ray = |index: usize| {
                let angle = std::f64::consts::PI * (index as f64 + rng.random::<f64>()) / count as f64;
                let unit = if fading == Fading::None { phasor(rng.random()) } else { random::gaussian(rng) };
                let amplitude = unit * (path.power / count as f64).sqrt() as f32;
                Ray { amplitude, doppler_cycles: doppler_cycles * angle.cos() }
            };
            (0..count).map(ray).collect()
        }
    }
}

/// A path's gain at the time `at`.
fn sum_of_rays(rays: &[Ray], at: f64) -> Complex32 {
    vectorised!(move |simd| {
        let mut sum = Lanes::zero(simd);
        for rays in rays.chunks(LANES) {
            let mut amplitudes = [ZERO; LANES];
            let mut turns = [0.0; LANES];
            for (lane, ray) in rays.iter().enumerate() {
                let whole_turns = ray.doppler_cycles * at;
                amplitudes[lane] = ray.amplitude;
                turns[lane] = (whole_turns - whole_turns.round_ties_even()) as f32;
            }
            let phasors = Lanes::phasors(Reals::load_array(simd, turns));
            sum = sum.add_product(Lanes::load(simd, &amplitudes, 0), phasors);
        }
        sum.sum()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::error_db;
    use std::f64::consts::TAU;

    const DRAWS: usize = 8000;

    fn gain(multipath: &Multipath, at: f64, cycles: f64) -> Complex32 {
        let mut response = [ZERO];
        multipath.response(at, cycles, 0.0, &mut response);
        response[0]
    }

    /// From each path's delay and power.
    fn rayleigh(paths: &[(f64, f64)], doppler_cycles: f64) -> Profile {
        let path = |&(delay_samples, power)| Path { delay_samples, power, kind: PathKind::Scattered };
        Profile { paths: paths.iter().map(path).collect(), fading: Fading::Rayleigh, doppler_cycles }
    }

    fn profile(keys: &str) -> Profile {
        Profile::read(&mut crate::settings::Section::root(keys.parse().unwrap()), 1e7, 2.45e9).unwrap()
    }

    fn draws(profile: &Profile) -> Vec<Multipath> {
        let mut rng = random::stream(1, &[]);
        (0..DRAWS).map(|_| Multipath::draw(profile, 0.0, &mut rng)).collect()
    }

    fn mean(draws: &[Multipath], value: impl Fn(&Multipath) -> Complex32) -> Complex32 {
        draws.iter().map(value).sum::<Complex32>() / DRAWS as f32
    }

    // The tolerances are four standard errors of a mean over `DRAWS`.

    #[test]
    fn power_is_exponential_and_correlation_in_time_is_bessel() {
        let draws = draws(&rayleigh(&[(0.0, 1.0)], 1e-4));
        for level in [0.1f32, 1.0, 3.0] {
            let below = mean(&draws, |draw| f32::from(gain(draw, 777.0, 0.0).norm_sqr() < level).into());
            assert!((below.re - (1.0 - (-level).exp())).abs() < 0.023, "below {level}");
        }
        for lag in [0.0, 2000.0, 3827.0, 6000.0, 11000.0] {
            let correlation =
                mean(&draws, |draw| gain(draw, lag - 50.0, 0.0) * gain(draw, -50.0, 0.0).conj());
            assert!((correlation - libm::j0(TAU * 1e-4 * lag) as f32).norm() < 0.045, "lag {lag}");
        }
    }

    #[test]
    fn correlation_in_frequency_is_the_transform_of_the_profile() {
        let paths = [(0.3, 0.7), (7.5, 0.3)];
        let draws = draws(&rayleigh(&paths, 0.0));
        for apart in [0.02, 0.1, 0.6] {
            let expected: Complex32 =
                paths.iter().map(|&(delay, power)| phasor(-apart * delay) * power as f32).sum();
            let measured = mean(&draws, |draw| gain(draw, 0.0, apart - 0.3) * gain(draw, 0.0, -0.3).conj());
            assert!((measured - expected).norm() < 0.045, "{apart} apart");
        }
    }

    /// Rice's formula: `√(2π)·f·ρ·exp(-ρ²)` upward crossings of the level `ρ` in a unit of time.
    #[test]
    fn fades_come_as_often_as_theory_says() {
        let draws = draws(&rayleigh(&[(0.0, 1.0)], 1e-4));
        for level in [0.5f32, 1.0] {
            let is_below =
                |draw: &Multipath, step: u8| gain(draw, 250.0 * f64::from(step), 0.0).norm() < level;
            let crossings =
                |draw: &Multipath| (0..8).filter(|&n| is_below(draw, n) && !is_below(draw, n + 1)).count();
            let measured = mean(&draws, |draw| (crossings(draw) as f32).into()).re;
            let expected = (TAU.sqrt() * 1e-4 * 2000.0) as f32 * level * (-level * level).exp();
            assert!((measured - expected).abs() < 0.018, "level {level}");
        }
    }

    #[test]
    fn rician_power_has_the_variance_of_its_k_factor() {
        for (keys, k_factor) in
            [("k_factor_db = 6", 3.981f32), ("profile = 'tdl-d'\ndelay_spread_ns = 0", 7.916)]
        {
            let draws = draws(&profile(&format!("fading = 'rician'\n{keys}")));
            let power = |draw: &Multipath| gain(draw, 0.0, 0.0).norm_sqr();
            assert!((mean(&draws, |draw| power(draw).into()).re - 1.0).abs() < 0.027, "{keys}");
            let variance = mean(&draws, |draw| (power(draw) - 1.0).powi(2).into()).re;
            assert!((variance - (1.0 + 2.0 * k_factor) / (1.0 + k_factor).powi(2)).abs() < 0.03, "{keys}");
        }
    }

    #[test]
    fn given_taps_are_the_impulse_response() {
        let profile = profile("profile = 'taps'\ntaps_re = [2, 0, -0.5]\ntaps_im = [0, 0, 0.25]");
        let multipath = Multipath::draw(&profile, 0.0, &mut random::stream(1, &[]));
        let mut output = Vec::new();
        multipath.apply(&[Complex32::ONE], 0.0, &mut Fir::default(), &mut output);
        assert_eq!(output, [2.0.into(), ZERO, Complex32::new(-0.5, 0.25)]);
    }

    #[test]
    fn a_tone_comes_out_times_the_response_of_the_moment() {
        let profile = rayleigh(&[(0.0, 0.5), (4.4, 0.5)], 2e-5);
        let multipath = Multipath::draw(&profile, 9.25, &mut random::stream(2, &[]));
        let tone = |n: i64| phasor(0.21 * n as f64);
        let mut output = Vec::new();
        multipath.apply(&(0..20000).map(tone).collect::<Vec<_>>(), 500.0, &mut Fir::default(), &mut output);
        let at = |index: i64| index + multipath.first_lag();
        let expected: Vec<_> =
            (100..19000).map(|n| tone(at(n)) * gain(&multipath, 500.0 + at(n) as f64, 0.21)).collect();
        assert!(error_db(&output[100..19000], &expected) < -40.0);
    }
}
