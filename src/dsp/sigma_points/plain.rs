//! The sigma-point filter as the textbook has it, with two points for every state.
//!
//! Numbers in brackets are equations of Poveda, Ferré and Grivel. For the recursion itself they
//! refer to van der Merwe, Wan and Julier, "Sigma-point Kalman filters for nonlinear estimation and
//! sensor-fusion".

use super::{SigmaPointRule, UKF_ALPHA, UKF_BETA, widen};
use crate::dsp::Complex32;
use crate::dsp::matrix::Complex64;
use nalgebra::{DMatrix, DVector};

pub struct PlainFilter {
    rule: SigmaPointRule,
    users: usize,
    /// (11), but with each tap's real and imaginary part side by side.
    pub state: DVector<f64>,
    pub covariance: DMatrix<f64>,
}

/// The sample that `state` would give without noise, as its two parts: `A(n, x)` of (13).
pub fn measure(state: &DVector<f64>, users: usize, radians: f64, pilots: &[Complex32]) -> DVector<f64> {
    let taps = pilots.len() / users;
    let mut sample = Complex64::ZERO;
    for (index, &pilot) in pilots.iter().enumerate() {
        let offset = state[index / taps]; // (6)
        let tap = Complex64::new(state[users + 2 * index], state[users + 2 * index + 1]); // (7)
        sample += Complex64::cis(offset * radians) * tap * widen(pilot); // (4), (8)
    }
    DVector::from_vec(vec![sample.re, sample.im])
}

fn square(deviation: DVector<f64>) -> DMatrix<f64> {
    &deviation * deviation.transpose()
}

impl PlainFilter {
    pub fn new(
        rule: SigmaPointRule,
        users: usize,
        taps: usize,
        offset_variance: f64,
        tap_power: f64,
    ) -> Self {
        let states = users * (1 + 2 * taps);
        let variance = |index, _| if index < users { offset_variance } else { tap_power / 2.0 };
        let covariance = DMatrix::from_diagonal(&DVector::from_fn(states, variance));
        Self { rule, users, state: DVector::zeros(states), covariance }
    }

    /// One sample. By (12) there is nothing to predict: state and covariance carry over.
    pub fn update(&mut self, sample: Complex64, radians: f64, pilots: &[Complex32], noise_power: f64) {
        let states = self.state.len();
        let measure = |state: DVector<f64>| measure(&state, self.users, radians, pilots);

        // The points: the state, and a step either way along each column of the covariance's root.
        let step_squared = self.rule.step_squared(states);
        let arms = self.covariance.clone().cholesky().unwrap().l() * step_squared.sqrt();
        let weight = 0.5 / step_squared;
        let centre_weight = 1.0 - states as f64 / step_squared;

        // What each point would have given, and their mean.
        let centre = measure(self.state.clone());
        let ups: Vec<_> = arms.column_iter().map(|arm| measure(&self.state + arm)).collect();
        let downs: Vec<_> = arms.column_iter().map(|arm| measure(&self.state - arm)).collect();
        let predicted = &centre * centre_weight + ups.iter().chain(&downs).sum::<DVector<f64>>() * weight;

        // The covariance of the sample, from that of V(n) in (13) on, and that between state and sample.
        let mut spread = DMatrix::identity(2, 2) * noise_power / 2.0;
        let mut cross = DMatrix::zeros(states, 2);
        for ((up, down), arm) in ups.iter().zip(&downs).zip(arms.column_iter()) {
            cross += arm * (up - down).transpose() * weight;
            spread += match self.rule {
                SigmaPointRule::CentralDifference => {
                    let slope = square(up - down) / (4.0 * step_squared);
                    let bend = square(up + down - &centre * 2.0) / (4.0 * step_squared * step_squared);
                    slope + bend * (step_squared - 1.0)
                }
                SigmaPointRule::Unscented => (square(up - &predicted) + square(down - &predicted)) * weight,
            };
        }
        if self.rule == SigmaPointRule::Unscented {
            spread += square(&centre - &predicted) * (centre_weight + 1.0 - UKF_ALPHA * UKF_ALPHA + UKF_BETA);
        }

        // Kalman's correction.
        let observed = DVector::from_vec(vec![sample.re, sample.im]); // Y(n) of (13)
        let gain = cross * spread.clone().try_inverse().unwrap();
        self.state += &gain * (observed - predicted);
        self.covariance -= &gain * spread * gain.transpose();
    }
}

mod tests {
    use super::*;
    use crate::dsp::{phasor, random};
    use std::f64::consts::{PI, TAU};

    const RULES: [SigmaPointRule; 2] = [SigmaPointRule::CentralDifference, SigmaPointRule::Unscented];
    const NOISE_POWER: f64 = 0.01;

    #[test]
    fn with_no_doubt_about_the_offset_it_is_the_linear_mmse_estimate() {
        const TAP_POWER: f64 = 0.002;
        let mut rng = random::stream(1, &[]);
        let [pilots, samples] = [(); 2].map(|()| random::noise(&mut rng, 10));
        let matched: Complex64 = samples.iter().zip(&pilots).map(|(&y, &x)| widen(y) * widen(x).conj()).sum();
        let energy: f64 = pilots.iter().map(|&pilot| widen(pilot).norm_sqr()).sum();
        let expected = matched / (energy + NOISE_POWER / TAP_POWER);
        for rule in RULES {
            let mut filter = PlainFilter::new(rule, 1, 1, 1e-20, TAP_POWER);
            for (&sample, &pilot) in samples.iter().zip(&pilots) {
                filter.update(widen(sample), 1.0, &[pilot], NOISE_POWER);
            }
            assert!((Complex64::new(filter.state[1], filter.state[2]) - expected).norm() < 1e-7, "{rule:?}");
        }
    }

    /// The bound for a tone of unknown phase and unit power is `3σ²/(2π²K)`.
    #[test]
    fn it_ends_at_the_cramer_rao_bound() {
        const SIZE: u32 = 200;
        const OFFSET: f64 = 0.31;
        let bound = 3.0 * NOISE_POWER / (2.0 * PI * PI * f64::from(SIZE));
        for rule in RULES {
            let mut rng = random::stream(2, &[]);
            let mut filter = PlainFilter::new(rule, 1, 1, 0.1, 1.0);
            for n in 0..SIZE {
                let radians = TAU * f64::from(n) / f64::from(SIZE);
                let pilot = phasor(random::normal(&mut rng));
                let noise = widen(random::gaussian(&mut rng)) * NOISE_POWER.sqrt();
                let sample = widen(pilot) * Complex64::cis(1.0 + OFFSET * radians) + noise;
                filter.update(sample, radians, &[pilot], NOISE_POWER);
            }
            assert!((filter.covariance[(0, 0)] / bound - 1.0).abs() < 0.1, "{rule:?}");
            assert!((filter.state[0] - OFFSET).abs() < 4.0 * bound.sqrt(), "{rule:?}");
        }
    }
}
