//! A Kalman filter that follows a terminal's free-running crystal against the base station's.
//!
//! The terminal adds to each measurement the correction that the measured frame carried. What is
//! left is the crystal itself, so there is no loop that a delay could make unstable. One crystal
//! drives samples and carrier, so each tells about the other:
//!
//! ```text
//! state:     offset τ (the grid's time minus the terminal's), rate r, drift ṙ, bias c
//! motion:    dτ/dt = r · fs
//! measured:  τ, and the carrier's relative error c − r
//! ```
//!
//! The bias is what the carrier's error does not share with the sample clock: a synthesiser's step,
//! Doppler, or a simulated channel that sets the two apart.

use nalgebra::{Matrix4, RowVector4, Vector4};

/// No correction is larger: two crystals, each three times as bad as a HackRF's.
pub const MAX_PPM: f64 = 120.0;

const OFFSET: usize = 0;
const RATE: usize = 1;
const DRIFT: usize = 2;
const BIAS: usize = 3;

// Standard deviations before any measurement. A crystal that warms by 5 ppm in a minute starts with
// a drift of 0.08 ppm a second.
const RATE_PPM: f64 = 60.0;
const DRIFT_PPM_PER_S: f64 = 0.15;
const BIAS_PPM: f64 = 30.0;

// Variances that a second adds. The rate's is that of two crystals with an Allan deviation of 1e-8.
const OFFSET_WALK: f64 = 1e-4;
const RATE_WALK: f64 = 6e-4;
const DRIFT_WALK: f64 = 1e-4;
const BIAS_WALK: f64 = 3e-4;

// Standard deviations of a probe's measurements, and of a frame's until their scatter is known.
const PROBE_SAMPLES: f64 = 2.0;
const PROBE_CYCLES: f64 = 1e-5;
const FRAME_SAMPLES: f64 = 0.3;
const FRAME_CYCLES: f64 = 5e-6;
/// No measurement is taken to be better than this share of its first guess.
const LEAST_SCATTER: f64 = 0.03;
/// The weight of one measurement in the scatter.
const SCATTER_AVERAGING: f64 = 1.0 / 16.0;
/// A measurement this many standard deviations from its forecast is an outlier.
const OUTLIER_DEVIATIONS: f64 = 4.0;
/// This many outliers in a row, all to one side, are a real step.
const STEP_OUTLIERS: i32 = 3;

/// What a probe measured: the terminal's `sample` arrived at the grid's `arrival`.
#[derive(Clone, Copy, Debug)]
pub struct Fix {
    pub sample: f64,
    pub arrival: f64,
    pub cfo_cycles: f64,
}

/// The clock at one moment, within what a crystal can need.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    /// The grid's time minus the terminal's.
    pub offset_samples: f64,
    /// The grid's samples for each of the terminal's.
    pub step: f64,
    /// The carrier's offset if it is not corrected.
    pub cfo_cycles: f64,
}

/// The noise of one kind of measurement, learnt from the differences between neighbours.
#[derive(Clone, Copy)]
struct Scatter {
    variance: f64,
    least_variance: f64,
    last_surprise: Option<f64>,
    /// Outliers in a row, with their sign.
    outliers: i32,
}

enum Verdict {
    Usual,
    Outlier,
    Step,
}

impl Scatter {
    fn new(deviation: f64) -> Self {
        let least_variance = (LEAST_SCATTER * deviation).powi(2);
        Self { variance: deviation.powi(2), least_variance, last_surprise: None, outliers: 0 }
    }

    fn judge(&mut self, surprise: f64, forecast_variance: f64) -> Verdict {
        let limit = OUTLIER_DEVIATIONS.powi(2) * (self.variance + forecast_variance);
        if let Some(last) = self.last_surprise.replace(surprise).filter(|_| forecast_variance < self.variance)
        {
            let variance = ((surprise - last).powi(2) / 2.0).min(limit);
            self.variance += SCATTER_AVERAGING * (variance - self.variance);
            self.variance = self.variance.max(self.least_variance);
        }
        if surprise.powi(2) <= limit {
            self.outliers = 0;
            return Verdict::Usual;
        }
        let side = surprise.signum() as i32;
        self.outliers = if self.outliers.signum() == side { self.outliers + side } else { side };
        if self.outliers.abs() < STEP_OUTLIERS {
            return Verdict::Outlier;
        }
        self.outliers = 0;
        self.last_surprise = None;
        Verdict::Step
    }
}

#[derive(Clone)]
pub struct ClockFilter {
    sample_rate: f64,
    /// The carrier offset of one part per million.
    cycles_per_ppm: f64,
    /// The terminal's sample for which `state` holds.
    sample: f64,
    /// In samples, ppm, ppm a second, and ppm.
    state: Vector4<f64>,
    covariance: Matrix4<f64>,
    timing: Scatter,
    carrier: Scatter,
}

impl ClockFilter {
    pub fn new(sample_rate: f64, carrier_hz: f64, fix: Fix) -> Self {
        let deviations = Vector4::new(PROBE_SAMPLES, RATE_PPM, DRIFT_PPM_PER_S, BIAS_PPM);
        let mut clock = Self {
            sample_rate,
            cycles_per_ppm: 1e-6 * carrier_hz / sample_rate,
            sample: fix.sample,
            state: Vector4::zeros(),
            covariance: Matrix4::from_diagonal(&deviations.component_mul(&deviations)),
            timing: Scatter::new(FRAME_SAMPLES),
            carrier: Scatter::new(FRAME_CYCLES),
        };
        clock.anchor(fix);
        clock
    }

    /// Takes the offset from `fix` alone, as after a slip, and keeps what is known of the crystal.
    pub fn anchor(&mut self, fix: Fix) {
        self.advance(fix.sample);
        self.state[OFFSET] += fix.arrival - fix.sample - (self.timing_row(fix.sample) * self.state).x;
        self.covariance.row_mut(OFFSET).fill(0.0);
        self.covariance.column_mut(OFFSET).fill(0.0);
        self.covariance[(OFFSET, OFFSET)] = PROBE_SAMPLES.powi(2);
        self.timing.last_surprise = None;
        self.take_carrier(fix);
    }

    /// Takes a second probe since [`Self::anchor`].
    pub fn confirm(&mut self, fix: Fix) {
        self.advance(fix.sample);
        self.update(self.timing_row(fix.sample), fix.arrival - fix.sample, PROBE_SAMPLES.powi(2));
        self.take_carrier(fix);
    }

    /// Takes the carrier of `fix` alone.
    pub fn take_carrier(&mut self, fix: Fix) {
        self.advance(fix.sample);
        self.update(self.carrier_row(fix.sample), fix.cfo_cycles, PROBE_CYCLES.powi(2));
    }

    /// Whether this crystal could have given the carrier of `fix`.
    pub fn explains_carrier(&self, fix: Fix) -> bool {
        self.explains(fix.sample, Self::carrier_row, fix.cfo_cycles, 2.0 * PROBE_CYCLES)
    }

    pub fn explains_arrival(&self, fix: Fix) -> bool {
        self.explains(fix.sample, Self::timing_row, fix.arrival - fix.sample, PROBE_SAMPLES)
    }

    fn explains(
        &self,
        sample: f64,
        row: fn(&Self, f64) -> RowVector4<f64>,
        value: f64,
        deviation: f64,
    ) -> bool {
        let mut then = self.clone();
        then.advance(sample);
        let row = row(&then, sample);
        let variance = then.variance(row) + deviation.powi(2);
        (value - (row * then.state).x).powi(2) < OUTLIER_DEVIATIONS.powi(2) * variance
    }

    /// The terminal's `sample` arrived at the grid's `arrival`.
    pub fn observe_arrival(&mut self, sample: f64, arrival: f64) {
        self.advance(sample);
        let row = self.timing_row(sample);
        let surprise = arrival - sample - (row * self.state).x;
        match self.timing.judge(surprise, self.variance(row)) {
            Verdict::Outlier => return,
            Verdict::Step => self.covariance[(OFFSET, OFFSET)] += surprise.powi(2),
            Verdict::Usual => {}
        }
        self.update(row, arrival - sample, self.timing.variance);
    }

    /// Without its correction, the carrier would have been `cfo_cycles` off at `sample`.
    pub fn observe_carrier(&mut self, sample: f64, cfo_cycles: f64) {
        self.advance(sample);
        let row = self.carrier_row(sample);
        let surprise = cfo_cycles - (row * self.state).x;
        match self.carrier.judge(surprise, self.variance(row)) {
            Verdict::Outlier => return,
            Verdict::Step => {
                let variance = (surprise / self.cycles_per_ppm).powi(2);
                self.covariance[(RATE, RATE)] += variance;
                self.covariance[(BIAS, BIAS)] += variance;
            }
            Verdict::Usual => {}
        }
        self.update(row, cfo_cycles, self.carrier.variance);
    }

    /// The grid's times have all become `samples` greater.
    pub fn shift(&mut self, samples: f64) {
        self.state[OFFSET] += samples;
    }

    pub fn forecast(&self, sample: f64) -> Forecast {
        let then = self.motion(sample) * self.state;
        let most_slip = 1e-6 * MAX_PPM * (sample - self.sample).abs();
        Forecast {
            offset_samples: self.state[OFFSET]
                + (then[OFFSET] - self.state[OFFSET]).clamp(-most_slip, most_slip),
            step: 1.0 + 1e-6 * then[RATE].clamp(-MAX_PPM, MAX_PPM),
            cfo_cycles: self.cycles_per_ppm * (then[BIAS] - then[RATE]).clamp(-MAX_PPM, MAX_PPM),
        }
    }

    /// The standard deviation of the forecast offset at `sample`.
    pub fn doubt_samples(&self, sample: f64) -> f64 {
        self.variance(self.timing_row(sample)).sqrt()
    }

    /// How much faster than the base station's this crystal runs, by its carrier.
    pub fn crystal_ppm(&self) -> f64 {
        self.state[BIAS] - self.state[RATE]
    }

    /// Carries the state to `sample`, forwards or back.
    fn motion(&self, sample: f64) -> Matrix4<f64> {
        let seconds = (sample - self.sample) / self.sample_rate;
        let samples_per_ppm = 1e-6 * (sample - self.sample);
        let mut motion = Matrix4::identity();
        motion[(OFFSET, RATE)] = samples_per_ppm;
        motion[(OFFSET, DRIFT)] = samples_per_ppm * seconds / 2.0;
        motion[(RATE, DRIFT)] = seconds;
        motion
    }

    fn timing_row(&self, sample: f64) -> RowVector4<f64> {
        self.motion(sample).row(OFFSET).into()
    }

    fn carrier_row(&self, sample: f64) -> RowVector4<f64> {
        let motion = self.motion(sample);
        (motion.row(BIAS) - motion.row(RATE)) * self.cycles_per_ppm
    }

    fn variance(&self, row: RowVector4<f64>) -> f64 {
        (row * self.covariance * row.transpose()).x.max(0.0)
    }

    /// A measurement of the past leaves the state where it is, and its row looks back.
    fn advance(&mut self, sample: f64) {
        if sample <= self.sample {
            return;
        }
        let motion = self.motion(sample);
        let seconds = motion[(RATE, DRIFT)];
        let samples_per_ppm = motion[(OFFSET, RATE)];
        let mut walk = Matrix4::from_diagonal(&Vector4::new(OFFSET_WALK, RATE_WALK, DRIFT_WALK, BIAS_WALK));
        walk[(OFFSET, OFFSET)] += RATE_WALK * samples_per_ppm.powi(2) / 3.0;
        walk[(OFFSET, RATE)] = RATE_WALK * samples_per_ppm / 2.0;
        walk[(RATE, OFFSET)] = walk[(OFFSET, RATE)];
        self.state = motion * self.state;
        self.covariance = motion * self.covariance * motion.transpose() + walk * seconds;
        self.sample = sample;
    }

    /// In Joseph's form, which keeps the covariance positive while it shrinks by many decades.
    fn update(&mut self, row: RowVector4<f64>, value: f64, variance: f64) {
        let gain = self.covariance * row.transpose() / (self.variance(row) + variance);
        self.state += gain * (value - (row * self.state).x);
        let kept = Matrix4::identity() - gain * row;
        self.covariance = kept * self.covariance * kept.transpose() + gain * gain.transpose() * variance;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    const SAMPLE_RATE: f64 = 10e6;
    const CARRIER_HZ: f64 = 2.45e9;
    const STEP_SECONDS: f64 = 0.02;
    const STEP_SAMPLES: f64 = STEP_SECONDS * SAMPLE_RATE;

    /// The rms errors in samples and hertz of forecasts `ahead` steps, after the first 3 s. The
    /// crystal warms up and wanders; `trouble` adds samples and hertz to each step's truth.
    fn residuals(ahead: usize, trouble: impl Fn(usize) -> (f64, f64)) -> (f64, f64) {
        let (mut rng, mut offset, mut walk_ppm) = (random::stream(1, &[]), 1e9, 0.0);
        let mut truths = Vec::new();
        for step in 0..1000 {
            let ppm = 15.0 + 5.0 * (1.0 - (-(step as f64) * STEP_SECONDS / 60.0).exp()) + walk_ppm;
            let (samples, hz) = trouble(step);
            truths.push((offset + samples, (1e-6 * ppm * CARRIER_HZ + hz) / SAMPLE_RATE));
            offset -= 1e-6 * ppm * STEP_SAMPLES;
            walk_ppm += 0.01 * (3.0 * STEP_SECONDS).sqrt() * random::normal(&mut rng);
        }
        let fix = Fix { sample: 0.0, arrival: truths[0].0 + 2.0, cfo_cycles: truths[0].1 + 1e-5 };
        let (mut clock, mut errors) = (ClockFilter::new(SAMPLE_RATE, CARRIER_HZ, fix), Vec::new());
        for step in 1..truths.len() - ahead {
            let (sample, (offset, cfo_cycles)) = (step as f64 * STEP_SAMPLES, truths[step]);
            let wild = if step % 97 == 0 { 9.0 } else { 0.0 };
            clock.observe_arrival(sample, sample + offset + wild + 0.05 * random::normal(&mut rng));
            clock.observe_carrier(sample, cfo_cycles + 20.0 / SAMPLE_RATE * random::normal(&mut rng));
            let (forecast, truth) =
                (clock.forecast(sample + ahead as f64 * STEP_SAMPLES), truths[step + ahead]);
            errors.push((forecast.offset_samples - truth.0, (forecast.cfo_cycles - truth.1) * SAMPLE_RATE));
        }
        let rms = |part: fn(&(f64, f64)) -> f64| {
            (errors[150..].iter().map(|it| part(it).powi(2)).sum::<f64>() / errors[150..].len() as f64).sqrt()
        };
        (rms(|it| it.0), rms(|it| it.1))
    }

    /// No filter can beat `fc·σ·√(3D)`, which is 22 Hz at 260 ms.
    #[test]
    fn a_crystal_is_forecast_near_the_floor_that_its_wander_sets() {
        let (samples, hz) = residuals(13, |_| (0.0, 0.0));
        assert!(samples < 0.05 && (15.0..35.0).contains(&hz), "{samples} samples, {hz} Hz");
    }

    #[test]
    fn a_carrier_that_does_not_follow_the_clock_and_small_steps_are_followed() {
        let trouble = |step| (if step < 60 { 0.0 } else { 5.0 }, -80e3 + 100.0 * step as f64 * STEP_SECONDS);
        let (samples, hz) = residuals(13, trouble);
        assert!(samples < 0.1 && hz < 50.0, "{samples} samples, {hz} Hz");
    }

    #[test]
    fn corrections_stay_within_what_a_crystal_can_need() {
        let clock =
            ClockFilter::new(SAMPLE_RATE, CARRIER_HZ, Fix { sample: 0.0, arrival: 0.0, cfo_cycles: 0.4 });
        let forecast = clock.forecast(1e6);
        assert!((forecast.cfo_cycles * SAMPLE_RATE - 294e3).abs() < 1e-3);
        assert!((forecast.step - 0.99988).abs() < 1e-12 && (forecast.offset_samples + 120.0).abs() < 1e-6);
    }
}
