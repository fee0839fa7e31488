//! Follows one user's phase through a frame, from its despread points and without decisions.
//!
//! A constellation with `order` rotations gives each symbol a [log-likelihood](super::harmonic) close to
//! `Re(harmonic · exp(-j·order·phase))`. Only continuity from the preamble tells the rotations
//! apart, and a weak preamble leaves the phase's rate too vague for one filter to start from. The
//! frame tracker therefore starts several, keeps the likeliest, and smooths its path.

use super::harmonic::order;
use crate::dsp::{Complex32, phasor};
use crate::link::Modulation;
use crate::waveform::common::tracking::RampFilter;
use std::f64::consts::TAU;

/// Starting rates are this far apart, in turns of the harmonic a symbol. A filter that starts half
/// a step off is then less than a sixth of a turn off after four symbols, and pulls in.
const RATE_STEP: f64 = 0.08;
/// They reach this many standard deviations, or half a turn a symbol.
const RATE_DEVIATIONS: f64 = 3.5;

/// What the preamble says of the phase's departure from its own prediction. Turns and symbols.
#[derive(Clone, Copy)]
pub struct PhasePrior {
    pub variance: f64,
    pub rate_variance: f64,
    /// The variance that phase noise adds with each symbol.
    pub walk: f64,
    /// From the preamble's middle to the first data symbol.
    pub lead_symbols: f64,
}

/// One symbol's phase as a filter unwrapped it, and the inverse of its variance.
#[derive(Clone, Copy)]
struct Reading {
    turns: f64,
    information: f64,
}

pub struct PhaseTracker {
    /// How many rotations the constellation has.
    order: f64,
    harmonics: Vec<Complex32>,
    readings: Vec<Reading>,
    path: Vec<f64>,
    variances: Vec<f64>,
}

impl PhaseTracker {
    pub fn new(modulation: Modulation) -> Self {
        Self {
            order: order(modulation),
            harmonics: Vec::new(),
            readings: Vec::new(),
            path: Vec::new(),
            variances: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        self.harmonics.clear();
    }

    /// Takes the `harmonic` of the next symbol's points, from which `undone_turns` were removed.
    pub fn push(&mut self, harmonic: Complex32, undone_turns: f64) {
        let usable = if harmonic.is_finite() { harmonic } else { Complex32::ZERO };
        self.harmonics.push(usable * phasor(self.order * undone_turns));
    }

    /// Each symbol's phase in turns, after [`Self::filter`] or [`Self::smooth`].
    pub fn path(&self) -> &[f64] {
        &self.path
    }

    /// Finds each symbol's phase from the symbols up to it.
    pub fn filter(&mut self, prior: PhasePrior) {
        self.run(prior, 0.0);
    }

    /// Finds each symbol's phase from the whole frame, and returns the mean rate.
    pub fn smooth(&mut self, prior: PhasePrior) -> f64 {
        let step = RATE_STEP / self.order;
        let reach = ((RATE_DEVIATIONS * prior.rate_variance.sqrt()).min(0.5) / step) as i32;
        let narrow = PhasePrior { rate_variance: prior.rate_variance.min(step * step), ..prior };
        let mut best = (f64::MIN, 0.0);
        for start in (-reach..=reach).filter(|_| reach > 0).map(|index| f64::from(index) * step) {
            let evidence = self.run(narrow, start).0 - start * start / (2.0 * prior.rate_variance);
            if evidence > best.0 {
                best = (evidence, start);
            }
        }
        let (_, rate) = self.run(narrow, best.1);
        self.smooth_walk(prior, rate);
        rate
    }

    /// One Kalman filter from `start_rate`. Returns its log-likelihood and its last rate.
    fn run(&mut self, prior: PhasePrior, start_rate: f64) -> (f64, f64) {
        let order = self.order;
        let mut evidence = 0.0;
        let to_information = (TAU * order).powi(2);
        let mut filter = RampFilter::new(0.0, prior.variance, start_rate, prior.rate_variance);
        filter.predict(prior.lead_symbols - 1.0, prior.walk, 0.0);
        self.readings.clear();
        self.path.clear();
        for harmonic in &self.harmonics {
            filter.predict(1.0, prior.walk, 0.0);
            let seen = harmonic * phasor(-order * filter.value);
            let re = f64::from(seen.re);
            let im = f64::from(seen.im);
            // Prediction and symbol are both von Mises laws, whose product is a sum of vectors.
            let belief = (to_information * filter.value_variance()).recip();
            evidence += ((belief + re).powi(2) + im * im).sqrt() - belief;
            let error = f64::from(turns_of(seen)) / order;
            let information = to_information * (re * re + im * im).sqrt();
            self.readings.push(Reading { turns: filter.value + error, information });
            filter.update(error, information, f64::INFINITY);
            self.path.push(filter.value);
        }
        (evidence, filter.rate)
    }

    /// With the rate settled, what is left is a random walk: Rauch, Tung and Striebel's smoother.
    fn smooth_walk(&mut self, prior: PhasePrior, rate: f64) {
        let lead = prior.lead_symbols - 1.0;
        let mut value = rate * lead;
        let mut variance = prior.variance + prior.walk * lead;
        self.variances.clear();
        for (reading, turns) in self.readings.iter().zip(&mut self.path) {
            variance = ((variance + prior.walk).recip() + reading.information).recip();
            value += rate + variance * reading.information * (reading.turns - value - rate);
            *turns = value;
            self.variances.push(variance);
        }
        for (turns, variance) in self.path.iter_mut().zip(&self.variances).rev().skip(1) {
            *turns += variance / (variance + prior.walk) * (value - rate - *turns);
            value = *turns;
        }
    }
}

/// The angle of `z` in turns, within 3e-4. The library's arc tangent took half of the tracker's time.
fn turns_of(z: Complex32) -> f32 {
    /// `atan(x)/2π` is `x/8 + x·(1 - x)·(a + b·x)` on 0 to 1; fitted for the least largest error.
    const FIT: [f32; 2] = [0.038_95, 0.010_55];
    let re = z.re.abs();
    let im = z.im.abs();
    let x = re.min(im) / re.max(im).max(f32::MIN_POSITIVE);
    let octant = x / 8.0 + x * (1.0 - x) * (FIT[0] + FIT[1] * x);
    let quadrant = if im > re { 0.25 - octant } else { octant };
    (if z.re < 0.0 { 0.5 - quadrant } else { quadrant }).copysign(z.im)
}

#[cfg(test)]
mod tests {
    use super::super::harmonic::harmonics;
    use super::*;
    use crate::dsp::random;
    use crate::dsp::strip::strips_of;

    #[test]
    fn angles_keep_their_stated_error() {
        for turns in (-499..500).map(|step| f64::from(step) / 1000.0) {
            assert!((f64::from(turns_of(phasor(turns) * 7.0)) - turns).abs() < 3e-4, "{turns}");
        }
    }

    /// The rate is so far off that the first symbol already lies nearer to a wrong rotation.
    #[test]
    fn the_frame_tracker_finds_a_rate_that_one_filter_misses() {
        const SNR: f32 = 3.0;
        const RATE: f64 = 0.08;
        let prior = PhasePrior { variance: 1e-5, rate_variance: 0.04 * 0.04, walk: 0.0, lead_symbols: 2.0 };
        let mut tracker = PhaseTracker::new(Modulation::Qpsk);
        let mut rng = random::stream(1, &[]);
        let truth: Vec<_> = (2..34).map(|symbol| RATE * f64::from(symbol)).collect();
        for turns in &truth {
            let point = |index| {
                phasor(turns + 0.125 + 0.25 * f64::from(index)) * SNR
                    + random::gaussian(&mut rng) * SNR.sqrt()
            };
            let points: Vec<_> = (0..56).map(point).collect();
            tracker.push(harmonics(Modulation::Qpsk, &strips_of(&points, 56)).lane(0), 0.0);
        }
        let worst = |path: &[f64]| path.iter().zip(&truth).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
        tracker.filter(prior);
        assert!(worst(tracker.path()) > 0.2);
        assert!((tracker.smooth(prior) - RATE).abs() < 1e-3 && worst(tracker.path()) < 0.015);
    }
}
