//! The sigma-point Kalman filter on all users' offsets and taps, in its marginalised form.
//!
//! The state is every offset, then every tap's real and imaginary part; it does not change with
//! time. A sample is `Σ_user exp(j·offset·radians) · Σ_tap tap · pilot`, linear in the taps. With
//! the offsets first, only the first `users` columns of the covariance's Cholesky factor move an
//! offset. Points are placed along those alone, and the rest is an ordinary Kalman filter: the
//! result is the full filter's, for work that grows with the square of the state, not its cube.

use crate::dsp::matrix::Complex64;
use crate::dsp::simd::vectorised;

/// The central-difference filter's squared step: the kurtosis of a Gaussian.
const CDKF_STEP_SQUARED: f64 = 3.0;
/// The unscented filter's parameters, with κ = 0. With α near 1 its points would lie more than a
/// subcarrier out, where the preamble says nothing.
const UKF_ALPHA: f64 = 1e-3;
const UKF_BETA: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub enum Rule {
    CentralDifference,
    Unscented,
}

impl Rule {
    /// The points' squared distance in standard deviations; the weight in the prediction's
    /// covariance of each second difference; and that of the mean's shift.
    fn weights(self, states: usize) -> (f64, f64, f64) {
        match self {
            Self::CentralDifference => {
                (CDKF_STEP_SQUARED, (CDKF_STEP_SQUARED - 1.0) / (4.0 * CDKF_STEP_SQUARED.powi(2)), 0.0)
            }
            Self::Unscented => {
                let step_squared = UKF_ALPHA * UKF_ALPHA * states as f64;
                (step_squared, 0.25 / step_squared, UKF_BETA - UKF_ALPHA * UKF_ALPHA)
            }
        }
    }
}

/// The covariance of a complex number's two parts.
#[derive(Clone, Copy)]
struct Spread {
    re: f64,
    im: f64,
    cross: f64,
}

impl Spread {
    fn add(&mut self, weight: f64, deviation: Complex64) {
        self.re += weight * deviation.re * deviation.re;
        self.im += weight * deviation.im * deviation.im;
        self.cross += weight * deviation.re * deviation.im;
    }
}

pub struct SigmaPointFilter {
    rule: Rule,
    users: usize,
    taps: usize,
    state: Vec<f64>,
    covariance: Vec<f64>,
    /// The first `users` columns of the covariance's Cholesky factor.
    columns: Vec<f64>,
    /// The pilots, turned by the offsets in `state`, and each user's part of the prediction.
    regressors: Vec<Complex64>,
    parts: Vec<Complex64>,
    /// The state's covariance with the sample's real part, and with its imaginary part.
    with_re: Vec<f64>,
    with_im: Vec<f64>,
}

impl SigmaPointFilter {
    pub fn new(rule: Rule) -> Self {
        Self {
            rule,
            users: 0,
            taps: 0,
            state: Vec::new(),
            covariance: Vec::new(),
            columns: Vec::new(),
            regressors: Vec::new(),
            parts: Vec::new(),
            with_re: Vec::new(),
            with_im: Vec::new(),
        }
    }

    /// Starts from a state of zero, with `taps` for each user and each tap's mean power.
    pub fn start(&mut self, users: usize, taps: usize, offset_variance: f64, tap_power: f64) {
        let states = users * (1 + 2 * taps);
        (self.users, self.taps) = (users, taps);
        for (values, len) in [
            (&mut self.state, states),
            (&mut self.covariance, states * states),
            (&mut self.columns, users * states),
            (&mut self.with_re, states),
            (&mut self.with_im, states),
        ] {
            values.clear();
            values.resize(len, 0.0);
        }
        for index in 0..states {
            self.covariance[index * (states + 1)] =
                if index < users { offset_variance } else { tap_power / 2.0 };
        }
    }

    /// A user's offset and its variance.
    pub fn offset(&self, slot: usize) -> (f64, f64) {
        (self.state[slot], self.covariance[slot * (self.state.len() + 1)])
    }

    pub fn taps(&self, slot: usize) -> &[Complex64] {
        &taps_of(&self.state, self.users)[slot * self.taps..][..self.taps]
    }

    /// Takes one `sample`, by which an offset of 1 has turned `radians`. `pilots` has what each
    /// tap of each user multiplies.
    pub fn update(&mut self, sample: Complex64, radians: f64, pilots: &[Complex64], noise_power: f64) {
        self.regressors.clear();
        self.parts.clear();
        for (slot, pilots) in pilots.chunks_exact(self.taps).enumerate() {
            let turn = Complex64::cis(self.state[slot] * radians);
            self.regressors.extend(pilots.iter().map(|pilot| pilot * turn));
            self.parts.push(dot(self.taps(slot), &self.regressors[slot * self.taps..]));
        }
        let mut spread = Spread { re: noise_power / 2.0, im: noise_power / 2.0, cross: 0.0 };
        vectorised!(|_simd| {
            self.factor();
            self.propagate_taps(&mut spread);
            let prediction = self.propagate_offsets(radians, &mut spread);
            self.correct(sample - prediction, spread);
        })
    }

    #[inline(always)]
    fn factor(&mut self) {
        let states = self.state.len();
        for slot in 0..self.users {
            let (earlier, rest) = self.columns.split_at_mut(slot * states);
            let column = &mut rest[..states];
            column.copy_from_slice(&self.covariance[slot * states..][..states]);
            earlier.chunks_exact(states).for_each(|earlier| add_scaled(column, earlier, -earlier[slot]));
            let scale = if column[slot] > 0.0 { column[slot].sqrt().recip() } else { 0.0 };
            column.iter_mut().for_each(|value| *value *= scale);
        }
    }

    /// The covariances as they would be if the offsets had no effect.
    #[inline(always)]
    fn propagate_taps(&mut self, spread: &mut Spread) {
        let states = self.state.len();
        let (with_re, with_im) = (&mut self.with_re[..states], &mut self.with_im[..states]);
        with_re.fill(0.0);
        with_im.fill(0.0);
        for (rows, regressor) in
            self.covariance[self.users * states..].chunks_exact(2 * states).zip(&self.regressors)
        {
            let (of_re, of_im) = rows.split_at(states);
            for ((with_re, with_im), (of_re, of_im)) in
                with_re.iter_mut().zip(&mut *with_im).zip(of_re.iter().zip(of_im))
            {
                *with_re += regressor.re * of_re - regressor.im * of_im;
                *with_im += regressor.im * of_re + regressor.re * of_im;
            }
        }
        let by_re = dot(taps_of(with_re, self.users), &self.regressors);
        let by_im = dot(taps_of(with_im, self.users), &self.regressors);
        *spread =
            Spread { re: spread.re + by_re.re, im: spread.im + by_im.im, cross: spread.cross + by_re.im };
    }

    /// Along each column that moves an offset, puts what the sigma points show in place of the
    /// linear term. Returns the predicted sample.
    #[inline(always)]
    fn propagate_offsets(&mut self, radians: f64, spread: &mut Spread) -> Complex64 {
        let (step_squared, bend_weight, shift_weight) = self.rule.weights(self.state.len());
        let (step, mut shift) = (step_squared.sqrt(), Complex64::ZERO);
        for (first, column) in self.columns.chunks_exact(self.state.len()).enumerate() {
            let (mut linear, mut slope, mut bend) = (Complex64::ZERO, Complex64::ZERO, Complex64::ZERO);
            let users = taps_of(column, self.users)
                .chunks_exact(self.taps)
                .zip(self.regressors.chunks_exact(self.taps));
            for (slot, (taps, regressors)) in users.enumerate() {
                let (part, change) = (self.parts[slot], dot(taps, regressors));
                // The points are exp(±jθ)·(part ± step·change); half angles keep small θ exact.
                let half =
                    if slot < first { (0.0, 1.0) } else { (step * column[slot] * radians / 2.0).sin_cos() };
                let (j_sin, versine) = (Complex64::new(0.0, 2.0 * half.0 * half.1), 2.0 * half.0 * half.0);
                linear += change;
                slope += j_sin * part / step + change * (1.0 - versine);
                bend += 2.0 * (j_sin * change * step - part * versine);
            }
            add_scaled(&mut self.with_re, column, slope.re - linear.re);
            add_scaled(&mut self.with_im, column, slope.im - linear.im);
            spread.add(-1.0, linear);
            spread.add(1.0, slope);
            spread.add(bend_weight, bend);
            shift += bend / (2.0 * step_squared);
        }
        spread.add(shift_weight, shift);
        self.parts.iter().sum::<Complex64>() + shift
    }

    /// Whitens the innovation first, which keeps the covariance exactly symmetric.
    #[inline(always)]
    fn correct(&mut self, innovation: Complex64, spread: Spread) {
        let leak = spread.cross / spread.re;
        let (scale_re, scale_im) =
            (spread.re.sqrt().recip(), (spread.im - leak * spread.cross).sqrt().recip());
        if !(scale_re * scale_im).is_finite() {
            return;
        }
        for (with_re, with_im) in self.with_re.iter_mut().zip(&mut self.with_im) {
            (*with_re, *with_im) = (*with_re * scale_re, (*with_im - leak * *with_re) * scale_im);
        }
        add_scaled(&mut self.state, &self.with_re, innovation.re * scale_re);
        add_scaled(&mut self.state, &self.with_im, (innovation.im - leak * innovation.re) * scale_im);
        let gains = self.with_re.iter().zip(&self.with_im);
        for (row, (own_re, own_im)) in self.covariance.chunks_exact_mut(self.state.len()).zip(gains.clone()) {
            row.iter_mut()
                .zip(gains.clone())
                .for_each(|(value, (re, im))| *value -= own_re * re + own_im * im);
        }
    }
}

#[inline(always)]
fn taps_of(state: &[f64], users: usize) -> &[Complex64] {
    bytemuck::cast_slice(&state[users..])
}

#[inline(always)]
fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[inline(always)]
fn add_scaled(sum: &mut [f64], values: &[f64], factor: f64) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use nalgebra::{DMatrix, DVector};

    const USERS: usize = 4;
    const TAPS: usize = 3;
    const STATES: usize = USERS * (1 + 2 * TAPS);
    const NOISE_POWER: f64 = 0.1;

    fn measure(state: &DVector<f64>, radians: f64, pilots: &[Complex64]) -> DVector<f64> {
        let term = |index: usize| {
            let tap = Complex64::new(state[USERS + 2 * index], state[USERS + 2 * index + 1]);
            tap * pilots[index] * Complex64::cis(state[index / TAPS] * radians)
        };
        let sum: Complex64 = (0..USERS * TAPS).map(term).sum();
        DVector::from_vec(vec![sum.re, sum.im])
    }

    /// One step of the textbook filter, with two points for every state.
    fn full_update(
        rule: Rule,
        (state, covariance): (&mut DVector<f64>, &mut DMatrix<f64>),
        sample: &DVector<f64>,
        measure: impl Fn(&DVector<f64>) -> DVector<f64>,
    ) {
        let step_squared = match rule {
            Rule::CentralDifference => 3.0,
            Rule::Unscented => UKF_ALPHA.powi(2) * STATES as f64,
        };
        let arms = covariance.clone().cholesky().unwrap().l() * f64::sqrt(step_squared);
        let pairs: Vec<_> =
            arms.column_iter().map(|arm| (measure(&(&*state + arm)), measure(&(&*state - arm)))).collect();
        let (centre, weight, centre_weight) =
            (measure(state), 0.5 / step_squared, 1.0 - STATES as f64 / step_squared);
        let mean = pairs.iter().fold(&centre * centre_weight, |mean, (up, down)| mean + (up + down) * weight);
        let square = |deviation: DVector<f64>| &deviation * deviation.transpose();
        let (mut spread, mut cross) =
            (DMatrix::identity(2, 2) * NOISE_POWER / 2.0, DMatrix::zeros(STATES, 2));
        for ((up, down), arm) in pairs.iter().zip(arms.column_iter()) {
            cross += arm * (up - down).transpose() * weight;
            spread += match rule {
                Rule::CentralDifference => {
                    square(up - down) / 12.0 + square(up + down - &centre * 2.0) / 18.0
                }
                Rule::Unscented => (square(up - &mean) + square(down - &mean)) * weight,
            };
        }
        if let Rule::Unscented = rule {
            spread += square(&centre - &mean) * (centre_weight + 1.0 - UKF_ALPHA.powi(2) + UKF_BETA);
        }
        let gain = cross * spread.clone().try_inverse().unwrap();
        *state += &gain * (sample - mean);
        *covariance -= &gain * spread * gain.transpose();
    }

    /// The textbook unscented filter has weights near a million, and loses that much to rounding.
    #[test]
    fn the_marginalised_filter_is_the_full_one() {
        for (rule, tolerance) in [(Rule::CentralDifference, 1e-12), (Rule::Unscented, 1e-8)] {
            let mut rng = random::stream(1, &[]);
            let mut normal = |deviation: f64| deviation * random::normal(&mut rng);
            let truth = DVector::from_fn(STATES, |_, _| normal(0.35));
            let mut filter = SigmaPointFilter::new(rule);
            filter.start(USERS, TAPS, 0.1, 1.0 / TAPS as f64);
            let mut state = DVector::zeros(STATES);
            let mut covariance = DMatrix::from_row_slice(STATES, STATES, &filter.covariance);
            for n in 0..512 {
                let radians = std::f64::consts::TAU * f64::from(n) / 512.0;
                let pilots: Vec<_> =
                    (0..USERS * TAPS).map(|_| Complex64::new(normal(0.7), normal(0.7))).collect();
                let sample =
                    measure(&truth, radians, &pilots).map(|part| part + normal((NOISE_POWER / 2.0).sqrt()));
                filter.update(Complex64::new(sample[0], sample[1]), radians, &pilots, NOISE_POWER);
                full_update(rule, (&mut state, &mut covariance), &sample, |state| {
                    measure(state, radians, &pilots)
                });
            }
            let apart = (DVector::from_row_slice(&filter.state) - &state).amax();
            let covariances_apart =
                (DMatrix::from_row_slice(STATES, STATES, &filter.covariance) - covariance).amax();
            assert!(
                apart < tolerance && covariances_apart < tolerance,
                "{rule:?}: {apart}, {covariances_apart}"
            );
            assert!((state - truth).amax() < 0.1, "{rule:?}");
        }
    }
}
