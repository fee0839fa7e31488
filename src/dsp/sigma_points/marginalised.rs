//! The sigma-point filter in its marginalised form.
//!
//! The state is every offset, then every tap's real and imaginary part; it does not change with
//! time. A sample is `Σ_user exp(j·offset·radians) · Σ_tap tap · pilot`, linear in the taps. With
//! the offsets first, only the first `users` columns of the covariance's Cholesky factor move an
//! offset. Points are placed along those alone, and the rest is an ordinary Kalman filter: the
//! result is the full filter's, for work that grows with the square of the state, not its cube.

use super::{SigmaPointRule, UKF_ALPHA, UKF_BETA, widen};
use crate::dsp::Complex32;
use crate::dsp::matrix::Complex64;
use crate::dsp::simd::*;
use fearless_simd::f64x8;

const WIDTH: usize = 8;

/// What the points' curvature adds to the covariance of the prediction.
struct Weights {
    /// Of each second difference.
    bend: f64,
    /// Of the mean's shift.
    shift: f64,
}

impl Weights {
    fn of(rule: SigmaPointRule, step_squared: f64) -> Self {
        match rule {
            SigmaPointRule::CentralDifference => {
                Self { bend: (step_squared - 1.0) / (4.0 * step_squared.powi(2)), shift: 0.0 }
            }
            SigmaPointRule::Unscented => {
                Self { bend: 0.25 / step_squared, shift: UKF_BETA - UKF_ALPHA * UKF_ALPHA }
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

#[derive(Clone, Debug)]
pub struct Marginalised {
    rule: SigmaPointRule,
    users: usize,
    taps: usize,
    /// Like every row below, padded with zeros to whole vectors.
    state: Vec<f64>,
    /// As it was before the last sample, whose `gains` are taken off in the next pass over it.
    covariance: Vec<f64>,
    gains: [Vec<f64>; 2],
    /// The first `users` columns of the covariance's Cholesky factor.
    columns: Vec<f64>,
    /// The pilots, turned by the offsets in `state`, and each user's part of the prediction.
    regressors: Vec<Complex64>,
    parts: Vec<Complex64>,
    /// The state's covariance with the sample's real part, and with its imaginary part.
    cross: [Vec<f64>; 2],
}

impl Marginalised {
    pub fn new(rule: SigmaPointRule) -> Self {
        Self {
            rule,
            users: 0,
            taps: 0,
            state: Vec::new(),
            covariance: Vec::new(),
            gains: Default::default(),
            columns: Vec::new(),
            regressors: Vec::new(),
            parts: Vec::new(),
            cross: Default::default(),
        }
    }

    fn states(&self) -> usize {
        self.users * (1 + 2 * self.taps)
    }

    /// Starts from a state of zero, with `taps` for each user and each tap's mean power.
    pub fn start(&mut self, users: usize, taps: usize, offset_variance: f64, tap_power: f64) {
        self.users = users;
        self.taps = taps;
        let states = self.states();
        let width = states.next_multiple_of(WIDTH);
        let rows = self.gains.iter_mut().chain(&mut self.cross).chain([&mut self.state]).map(|row| (row, 1));
        for (values, rows) in rows.chain([(&mut self.covariance, states), (&mut self.columns, users)]) {
            values.clear();
            values.resize(rows * width, 0.0);
        }
        for index in 0..states {
            self.covariance[index * (width + 1)] =
                if index < users { offset_variance } else { tap_power / 2.0 };
        }
    }

    pub fn covariance(&self, row: usize, column: usize) -> f64 {
        let learnt: f64 = self.gains.iter().map(|gains| gains[row] * gains[column]).sum();
        self.covariance[row * self.state.len() + column] - learnt
    }

    /// Of all users together.
    pub fn all_taps(&self) -> usize {
        self.users * self.taps
    }

    pub fn offsets(&self) -> &[f64] {
        &self.state[..self.users]
    }

    pub fn taps(&self, slot: usize) -> &[Complex64] {
        self.taps_in(&self.state, slot)
    }

    /// One user's taps within a row.
    fn taps_in<'a>(&self, row: &'a [f64], slot: usize) -> &'a [Complex64] {
        bytemuck::cast_slice(&row[self.users + 2 * slot * self.taps..][..2 * self.taps])
    }

    /// What one user's taps within `row` make of the sample.
    fn respond(&self, row: &[f64], slot: usize) -> Complex64 {
        let taps = self.taps_in(row, slot);
        let regressors = &self.regressors[slot * self.taps..][..self.taps];
        (0..self.taps).fold(Complex64::ZERO, |sum, tap| sum + taps[tap] * regressors[tap])
    }

    pub fn update(&mut self, sample: Complex64, radians: f64, pilots: &[Complex32], noise_power: f64) {
        self.regressors.clear();
        self.parts.clear();
        for (slot, pilots) in pilots.chunks_exact(self.taps).enumerate() {
            let turn = Complex64::cis(self.state[slot] * radians);
            self.regressors.extend(pilots.iter().map(|&pilot| widen(pilot) * turn));
            self.parts.push(self.respond(&self.state, slot));
        }
        self.propagate_taps();
        let [by_re, by_im] = self
            .cross
            .each_ref()
            .map(|row| (0..self.users).map(|slot| self.respond(row, slot)).sum::<Complex64>());
        let mut spread =
            Spread { re: by_re.re + noise_power / 2.0, im: by_im.im + noise_power / 2.0, cross: by_re.im };
        self.factor();
        let prediction = self.propagate_offsets(radians, &mut spread);
        self.correct(sample - prediction, spread);
    }

    /// Brings the covariance up to date, and sets `cross` as if the offsets had no effect. Nearly
    /// all the work is this one pass, a strip of columns at a time.
    fn propagate_taps(&mut self) {
        let users = self.users;
        let states = self.states();
        let strips = self.state.len() / WIDTH;
        let covariance = self.covariance.as_chunks_mut::<WIDTH>().0;
        let regressors = &self.regressors[..];
        let [gains_re, gains_im] = &self.gains;
        let [cross_re, cross_im] = &mut self.cross;
        let own_re = &gains_re[..states];
        let own_im = &gains_im[..states];
        vectorised!(|simd| for strip in 0..strips {
            let columns = strip * WIDTH..(strip + 1) * WIDTH;
            let by = [gains_re, gains_im].map(|gains| &gains[columns.clone()]);
            let by = [f64x8::from_slice(simd, by[0]), f64x8::from_slice(simd, by[1])];
            for row in 0..users {
                downdate(&mut covariance[row * strips + strip], by, [own_re[row], own_im[row]]);
            }
            let mut re = f64x8::splat(simd, 0.0);
            let mut im = f64x8::splat(simd, 0.0);
            for (tap, regressor) in regressors.iter().enumerate() {
                let row = users + 2 * tap;
                let next = row + 1;
                let of_re = downdate(&mut covariance[row * strips + strip], by, [own_re[row], own_im[row]]);
                let of_im =
                    downdate(&mut covariance[next * strips + strip], by, [own_re[next], own_im[next]]);
                re = of_re.mul_add(regressor.re, of_im.mul_add(-regressor.im, re));
                im = of_re.mul_add(regressor.im, of_im.mul_add(regressor.re, im));
            }
            re.store_slice(&mut cross_re[columns.clone()]);
            im.store_slice(&mut cross_im[columns]);
        })
    }

    fn factor(&mut self) {
        let width = self.state.len();
        for slot in 0..self.users {
            let (earlier, rest) = self.columns.split_at_mut(slot * width);
            let column = &mut rest[..width];
            column.copy_from_slice(&self.covariance[slot * width..][..width]);
            earlier.chunks_exact(width).for_each(|earlier| add_scaled(column, earlier, -earlier[slot]));
            let scale = if column[slot] > 0.0 { column[slot].sqrt().recip() } else { 0.0 };
            column.iter_mut().for_each(|value| *value *= scale);
        }
    }

    /// Along each column that moves an offset, puts what the sigma points show in place of the
    /// linear term. Returns the predicted sample.
    fn propagate_offsets(&mut self, radians: f64, spread: &mut Spread) -> Complex64 {
        let step_squared = self.rule.step_squared(self.states());
        let weights = Weights::of(self.rule, step_squared);
        let step = step_squared.sqrt();
        let mut shift = Complex64::ZERO;
        for (first, column) in self.columns.chunks_exact(self.state.len()).enumerate() {
            let [mut linear, mut slope, mut bend] = [Complex64::ZERO; 3];
            for (slot, part) in self.parts.iter().enumerate() {
                let change = self.respond(column, slot);
                // The points are exp(±jθ)·(part ± step·change); half angles keep small θ exact.
                let (sin, cos) =
                    if slot < first { (0.0, 1.0) } else { (step * column[slot] * radians / 2.0).sin_cos() };
                let j_sin = Complex64::new(0.0, 2.0 * sin * cos);
                let versine = 2.0 * sin * sin;
                linear += change;
                slope += j_sin * part / step + change * (1.0 - versine);
                bend += 2.0 * (j_sin * change * step - part * versine);
            }
            add_scaled(&mut self.cross[0], column, slope.re - linear.re);
            add_scaled(&mut self.cross[1], column, slope.im - linear.im);
            spread.add(-1.0, linear);
            spread.add(1.0, slope);
            spread.add(weights.bend, bend);
            shift += bend / (2.0 * step_squared);
        }
        spread.add(weights.shift, shift);
        self.parts.iter().sum::<Complex64>() + shift
    }

    /// The gains are for the whitened innovation, so the covariance loses just their two squares.
    fn correct(&mut self, innovation: Complex64, spread: Spread) {
        let leak = spread.cross / spread.re;
        let scale_re = spread.re.sqrt().recip();
        let scale_im = (spread.im - leak * spread.cross).sqrt().recip();
        let [gains_re, gains_im] = &mut self.gains;
        let [cross_re, cross_im] = &self.cross;
        gains_re.fill(0.0);
        gains_im.fill(0.0);
        if (scale_re * scale_im).is_finite() {
            add_scaled(gains_re, cross_re, scale_re);
            add_scaled(gains_im, cross_im, scale_im);
            add_scaled(gains_im, cross_re, -leak * scale_im);
            add_scaled(&mut self.state, gains_re, innovation.re * scale_re);
            add_scaled(&mut self.state, gains_im, (innovation.im - leak * innovation.re) * scale_im);
        }
    }
}

/// Takes the products of the columns' `gains` and the row's `own` off a piece of that row.
#[inline(always)]
fn downdate<S: Simd>(piece: &mut [f64; WIDTH], gains: [f64x8<S>; 2], own: [f64; 2]) -> f64x8<S> {
    let old = f64x8::load_array_ref(gains[0].simd, piece);
    let new = gains[0].mul_add(-own[0], gains[1].mul_add(-own[1], old));
    new.store_array(piece);
    new
}

fn add_scaled(sum: &mut [f64], values: &[f64], factor: f64) {
    let sum = sum.as_chunks_mut::<WIDTH>().0;
    let values = values.as_chunks::<WIDTH>().0;
    vectorised!(|simd| for (index, sum) in sum.iter_mut().enumerate() {
        f64x8::load_array_ref(simd, &values[index])
            .mul_add(factor, f64x8::load_array_ref(simd, sum))
            .store_array(sum);
    })
}

#[cfg(test)]
mod tests {
    use super::super::plain::{PlainFilter, measure};
    use super::*;
    use crate::dsp::random;
    use nalgebra::{DMatrix, DVector};

    const USERS: usize = 4;
    const TAPS: usize = 3;
    const STATES: usize = USERS * (1 + 2 * TAPS);
    const NOISE_POWER: f64 = 0.1;

    /// The textbook unscented filter has weights near a million, and loses that much to rounding.
    #[test]
    fn the_marginalised_filter_is_the_plain_one() {
        for (rule, tolerance) in
            [(SigmaPointRule::CentralDifference, 1e-12), (SigmaPointRule::Unscented, 1e-8)]
        {
            let mut rng = random::stream(1, &[]);
            let mut normal = |deviation: f64| deviation * random::normal(&mut rng);
            let truth = DVector::from_fn(STATES, |_, _| normal(0.35));
            let mut filter = Marginalised::new(rule);
            filter.start(USERS, TAPS, 0.1, 1.0 / TAPS as f64);
            let mut plain = PlainFilter::new(rule, USERS, TAPS, 0.1, 1.0 / TAPS as f64);
            for n in 0..512 {
                let radians = std::f64::consts::TAU * f64::from(n) / 512.0;
                let pilots: Vec<_> = (0..USERS * TAPS)
                    .map(|_| Complex32::new(normal(0.7) as f32, normal(0.7) as f32))
                    .collect();
                let clean = measure(&truth, USERS, radians, &pilots);
                let parts = clean.map(|part| part + normal((NOISE_POWER / 2.0).sqrt()));
                let sample = Complex64::new(parts[0], parts[1]);
                filter.update(sample, radians, &pilots, NOISE_POWER);
                plain.update(sample, radians, &pilots, NOISE_POWER);
            }
            let state = DVector::from_row_slice(&filter.state[..STATES]);
            let covariance = DMatrix::from_fn(STATES, STATES, |row, column| filter.covariance(row, column));
            assert!((&state - plain.state).amax() < tolerance, "{rule:?}");
            assert!((covariance - plain.covariance).amax() < tolerance, "{rule:?}");
            assert!((state - truth).amax() < 0.1, "{rule:?}");
        }
    }
}
