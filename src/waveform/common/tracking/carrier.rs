//! Following a user's phase and the sample clock's slip through a frame.
//!
//! Waveforms differ in how they measure the two errors. What becomes of a measurement is the same
//! for all, and stands here.

use super::ramp::RampFilter;
use crate::dsp::{Complex32, Tone};
use std::f64::consts::TAU;

/// The standard deviation allowed for the sample clock's error: that of a cheap crystal.
pub const CLOCK_ERROR: f64 = 50e-6;
/// A phase error of this many standard deviations is no noise, but a step.
const STEP_DEVIATIONS: f64 = 5.0;

/// How far a measurement lies above the prediction, and the inverse of its variance.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub error: f64,
    pub information: f64,
}

/// The running mean of the share of an error that readings against decisions show. In strong noise
/// it is far below 1, and a loop that ignores this corrects too little and grows sure too early.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sensitivity(Option<f64>);

impl Sensitivity {
    /// The weight of one symbol in the mean.
    const AVERAGING: f64 = 0.25;
    /// A symbol measures its share no better than this.
    const LEAST: f64 = 0.15;

    pub fn share(self) -> f64 {
        self.0.map_or(1.0, |mean| mean.max(Self::LEAST))
    }

    pub fn observe(&mut self, share: f64) {
        let share = if share.is_nan() { 1.0 } else { share.clamp(0.0, 1.0) };
        self.0 = Some(self.0.map_or(share, |mean| mean + Self::AVERAGING * (share - mean)));
    }
}

impl Reading {
    /// The unbiased reading behind one that shows only `share` of the error.
    pub fn unbiased(self, share: f64) -> Self {
        Self { error: self.error / share, information: self.information * share }
    }
}

/// The variances that an oscillator adds with each sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wander {
    /// Of its phase, in turns.
    phase: f64,
    /// Of its frequency, in cycles per sample.
    rate: f64,
}

impl Wander {
    /// A Lorentzian line of full width `linewidth_cycles`, whose centre takes a random walk of
    /// variance `rate_variance` a sample.
    pub fn new(linewidth_cycles: f64, rate_variance: f64) -> Self {
        Self { phase: linewidth_cycles / TAU, rate: rate_variance }
    }
}

/// A phase in turns, and its rate in cycles per sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct PhaseLoop {
    filter: RampFilter,
    wander: Wander,
}

impl PhaseLoop {
    pub fn new(start: RampFilter, wander: Wander) -> Self {
        Self { filter: start, wander }
    }

    pub fn turns(&self) -> f64 {
        self.filter.value
    }

    pub fn cfo_cycles(&self) -> f64 {
        self.filter.rate
    }

    pub fn predict(&mut self, samples: f64) {
        self.filter.predict(samples, self.wander.phase, self.wander.rate);
    }

    /// Takes a reading in turns, and returns the phase's correction; `gamma` is that of
    /// [`RampFilter::update`]. A step is followed at once, and leaves the rate alone.
    pub fn update(&mut self, Reading { error, information }: Reading, gamma: f64) -> f64 {
        let expected_variance = self.filter.value_variance() + information.recip();
        if error * error > STEP_DEVIATIONS * STEP_DEVIATIONS * expected_variance {
            self.filter.doubt_value(error * error);
        }
        self.filter.update(error, information, gamma)
    }
}

/// A user's evenly spaced subcarriers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Band {
    pub first_cycles: f64,
    pub step_cycles: f64,
    /// The centre of power, counted in subcarriers from the first. Around it, a slip changes no
    /// common phase, so the two loops do not disturb each other.
    pub pivot: f64,
}

impl Band {
    /// The band of a user whose channel is `gains`.
    pub fn around(gains: &[Complex32], first_cycles: f64, step_cycles: f64) -> Self {
        let energy: f32 = gains.iter().map(Complex32::norm_sqr).sum();
        let moment: f32 = gains.iter().zip(0u16..).map(|(gain, at)| f32::from(at) * gain.norm_sqr()).sum();
        Self { first_cycles, step_cycles, pivot: f64::from(moment / energy.max(f32::MIN_POSITIVE)) }
    }

    /// What a phase at the pivot and a delay do to the subcarriers.
    fn rotation(self, turns: f64, delay_samples: f64) -> Tone {
        let step_turns = -self.step_cycles * delay_samples;
        Tone::new(turns - step_turns * self.pivot, step_turns)
    }
}

/// One user's phase and slip together. Times are in samples from the frame's start.
#[derive(Clone, Copy, Debug, Default)]
pub struct CarrierTracker {
    band: Band,
    /// At the pivot.
    phase: PhaseLoop,
    /// In samples, and samples per sample.
    slip: RampFilter,
    began: f64,
    now: f64,
}

impl CarrierTracker {
    /// Starts at the moment `sample`, for which the channel was estimated.
    pub fn new(band: Band, phase: PhaseLoop, slip: RampFilter, sample: f64) -> Self {
        Self { band, phase, slip, began: sample, now: sample }
    }

    pub fn band(&self) -> Band {
        self.band
    }

    pub fn phase(&self) -> &PhaseLoop {
        &self.phase
    }

    pub fn slip_samples(&self) -> f64 {
        self.slip.value
    }

    pub fn now(&self) -> f64 {
        self.now
    }

    /// Moves to the moment `sample`.
    pub fn predict(&mut self, sample: f64) {
        self.phase.predict(sample - self.now);
        self.slip.predict(sample - self.now, 0.0, 0.0);
        self.now = sample;
    }

    /// What phase and slip have done to the subcarriers since the start.
    pub fn rotation(&self) -> Tone {
        self.band.rotation(self.phase.turns(), self.slip.value)
    }

    /// The same for the slip alone.
    pub fn slip_rotation(&self) -> Tone {
        self.band.rotation(0.0, self.slip.value)
    }

    /// Takes a symbol's `phase` error in radians at the pivot, and its `tilt` in radians a
    /// subcarrier. Returns the rotation that the prediction turns out to have lacked.
    pub fn update(&mut self, phase: Reading, tilt: Reading, gamma: f64) -> Tone {
        let in_turns = Reading { error: phase.error / TAU, information: phase.information * TAU * TAU };
        let turns = self.phase.update(in_turns, gamma);
        let tilt_per_sample = -TAU * self.band.step_cycles;
        let samples =
            self.slip.update(tilt.error / tilt_per_sample, tilt.information * tilt_per_sample.powi(2), gamma);
        self.band.rotation(turns, samples)
    }

    /// The mean offset since the start, in cycles per sample, at the carrier's own frequency.
    pub fn mean_cfo_cycles(&self) -> f64 {
        let pivot_cycles = self.band.first_cycles + self.band.pivot * self.band.step_cycles;
        (self.phase.turns() + pivot_cycles * self.slip.value) / (self.now - self.began)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYMBOL_SAMPLES: f64 = 500.0;

    #[test]
    fn a_step_is_followed_at_once_and_leaves_the_rate_alone() {
        const CFO_CYCLES: f64 = 1e-5;
        let mut phase = PhaseLoop::new(RampFilter::new(0.0, 0.0, 0.0, 1e-8), Wander::new(1e-8, 0.0));
        for symbol in 1..=12 {
            let step = if symbol >= 10 { 0.1 } else { 0.0 };
            let truth = CFO_CYCLES * SYMBOL_SAMPLES * f64::from(symbol) + step;
            phase.predict(SYMBOL_SAMPLES);
            phase.update(Reading { error: truth - phase.turns(), information: 1e5 }, f64::INFINITY);
            assert!((phase.turns() - truth).abs() < 2e-4, "symbol {symbol}");
        }
        assert!((phase.cfo_cycles() / CFO_CYCLES - 1.0).abs() < 0.01);
    }

    /// A subcarrier at `f` turns by `(cfo - f·clock_error)·t`.
    #[test]
    fn an_offset_and_a_clock_error_are_told_apart() {
        const CFO_CYCLES: f64 = 3e-6;
        const SLIP_RATE: f64 = 40e-6;
        let band = Band::around(&[0.0, 1.0, 0.0, 1.0].map(Complex32::from), 0.1, 0.01);
        assert_eq!(band.pivot, 2.0);
        let phase = PhaseLoop::new(RampFilter::new(0.0, 0.0, 0.0, 1e-10), Wander::default());
        let slip = RampFilter::new(0.0, 0.0, 0.0, CLOCK_ERROR * CLOCK_ERROR);
        let mut tracker = CarrierTracker::new(band, phase, slip, 0.0);
        for sample in (1..=20).map(|symbol| SYMBOL_SAMPLES * f64::from(symbol)) {
            tracker.predict(sample);
            let predicted = tracker.rotation();
            let error = |at: f64| {
                let cycles = CFO_CYCLES - (band.first_cycles + at * band.step_cycles) * SLIP_RATE;
                TAU * (cycles * sample - predicted.start_turns - at * predicted.step_turns)
            };
            let phase = Reading { error: error(band.pivot), information: 1e6 };
            let tilt = Reading { error: error(1.0) - error(0.0), information: 1e8 };
            tracker.update(phase, tilt, f64::INFINITY);
        }
        assert!((tracker.mean_cfo_cycles() / CFO_CYCLES - 1.0).abs() < 1e-3);
        assert!((tracker.slip_samples() / (SLIP_RATE * tracker.now()) - 1.0).abs() < 1e-3);
    }
}
