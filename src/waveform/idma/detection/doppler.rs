//! Smooths and forecasts channel taps that fade, from a noisy reading of each in every symbol.
//!
//! A tap is modelled as a damped oscillator that noise drives, so that it has a value and a rate of
//! change, and Jakes's mean square Doppler shift. Kalman's filter runs forwards; the smoother of
//! Bryson and Frazier, which inverts no matrix, runs back. Sixteen taps share a vector.

use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::dsp::strip::PerLane;

/// Of the oscillator. This leaves its spectrum nearly flat up to the largest shift, as suits
/// paths whose directions are not known.
const DAMPING: f64 = 0.5;

/// How a tap of unit power changes. Its rate is scaled to unit power too.
#[derive(Clone, Copy)]
pub struct FadingModel {
    /// The root of the mean square Doppler shift, in radians a symbol.
    pub radians: f64,
    /// The variance that phase noise adds with each symbol.
    pub walk: f64,
}

/// The change over some time: `state = transition · state + drive`.
#[derive(Clone, Copy)]
struct Step {
    transition: [[f32; 2]; 2],
    /// The variance that is added to the value, the covariance, and the variance added to the rate.
    drive: [f32; 3],
}

impl FadingModel {
    fn step(self, symbols: f64) -> Step {
        let ringing = (1.0 - DAMPING * DAMPING).sqrt();
        let decay = (-DAMPING * self.radians * symbols).exp();
        let (sin, cos) = (ringing * self.radians * symbols).sin_cos();
        let even = decay * cos;
        let odd = decay * sin / ringing;
        let [[a, b], [c, d]] = [[even + DAMPING * odd, odd], [-odd, even - DAMPING * odd]];
        // What keeps the state's covariance at the identity.
        let drive = [1.0 - a * a - b * b + self.walk * symbols, -a * c - b * d, 1.0 - c * c - d * d];
        Step { transition: [[a as f32, b as f32], [c as f32, d as f32]], drive: drive.map(|x| x as f32) }
    }
}

/// Readings of the taps, a row for each symbol.
pub struct Readings<'a> {
    /// Each tap's mean power. Their number is a multiple of sixteen.
    pub powers: &'a [f32],
    pub rows: &'a [Complex32],
    /// For each row, the inverse of its noise's power: zero where there is no reading.
    pub informations: &'a [f32],
    /// From the first row to the second. The others are one symbol apart.
    pub lead_symbols: f64,
}

/// What the filter had before one reading, and made of it.
#[derive(Clone, Copy, Default)]
struct Forecast {
    value: Block,
    value_variance: PerLane,
    covariance: PerLane,
    /// The inverse of the innovation's variance, and the innovation times that.
    precision: PerLane,
    surprise: Block,
}

#[derive(Default)]
pub struct TapSmoother {
    forecasts: Vec<Forecast>,
}

impl TapSmoother {
    /// Writes the taps of as many of the last rows as `taps` has room for.
    pub fn smooth(&mut self, model: FadingModel, readings: &Readings, taps: &mut [Complex32]) {
        self.forecasts.resize(readings.informations.len(), Forecast::default());
        let steps_between = [model.step(readings.lead_symbols), model.step(1.0)];
        for at in steps(readings.powers.len()) {
            self.filter(&steps_between, readings, at);
            self.look_back(&steps_between, readings.powers.len(), at, taps);
        }
    }

    fn filter(&mut self, steps: &[Step; 2], readings: &Readings, at: usize) {
        let forecasts = &mut self.forecasts[..];
        vectorised!(move |simd| {
            let powers = load_reals(simd, readings.powers, at);
            let one = Reals::splat(simd, 1.0);
            let [mut value, mut rate] = [Lanes::zero(simd); 2];
            let [mut value_variance, mut covariance, mut rate_variance] = [one, Reals::splat(simd, 0.0), one];
            for (row, (forecast, &information)) in forecasts.iter_mut().zip(readings.informations).enumerate()
            {
                // The correction.
                let information = powers * information;
                let kept = one / information.mul_add(value_variance, one);
                let precision = information * kept;
                let reading = Lanes::load(simd, readings.rows, row * readings.powers.len() + at);
                let surprise = (reading - value).scale(precision);
                forecast.value.set(value);
                forecast.surprise.set(surprise);
                forecast.value_variance = value_variance.to_array();
                forecast.covariance = covariance.to_array();
                forecast.precision = precision.to_array();
                value = value.add_scaled(surprise, value_variance);
                rate = rate.add_scaled(surprise, covariance);
                rate_variance -= precision * covariance * covariance;
                covariance *= kept;
                value_variance *= kept;

                // The step to the next row.
                let Step { transition: [[a, b], [c, d]], drive } = steps[row.min(1)];
                (value, rate) = (value.scale(a) + rate.scale(b), value.scale(c) + rate.scale(d));
                let upper = [value_variance * a + covariance * b, covariance * a + rate_variance * b];
                let lower = [value_variance * c + covariance * d, covariance * c + rate_variance * d];
                value_variance = upper[0] * a + upper[1] * b + drive[0];
                covariance = upper[0] * c + upper[1] * d + drive[1];
                rate_variance = lower[0] * c + lower[1] * d + drive[2];
            }
        })
    }

    fn look_back(&self, steps: &[Step; 2], width: usize, at: usize, taps: &mut [Complex32]) {
        vectorised!(move |simd| {
            // What the later readings ask of the value and of the rate.
            let [mut on_value, mut on_rate] = [Lanes::zero(simd); 2];
            for ((row, forecast), taps) in
                self.forecasts.iter().enumerate().rev().zip(taps.rchunks_exact_mut(width))
            {
                let [[a, b], [c, d]] = steps[row.min(1)].transition;
                (on_value, on_rate) =
                    (on_value.scale(a) + on_rate.scale(c), on_value.scale(b) + on_rate.scale(d));
                let value_variance = Reals::load_array_ref(simd, &forecast.value_variance);
                let covariance = Reals::load_array_ref(simd, &forecast.covariance);
                let explained = on_value.scale(value_variance).add_scaled(on_rate, covariance);
                on_value += forecast.surprise.get(simd)
                    - explained.scale(Reals::load_array_ref(simd, &forecast.precision));
                let value = forecast.value.get(simd).add_scaled(on_value, value_variance);
                value.add_scaled(on_rate, covariance).store(taps, at);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, random};
    use nalgebra::{DMatrix, DVector};

    /// Wiener's estimate from the oscillator's correlation function, with rows missing in the
    /// middle and at the end.
    #[test]
    fn the_smoother_is_the_wiener_filter_of_its_model() {
        const RADIANS: f64 = 0.3;
        const LEAD: f64 = 2.5;
        let informations = [40.0, 3.0, 10.0, 0.0, 25.0, 8.0, 0.0, 0.0];
        let powers: Vec<f32> = (1..=32).map(|tap| tap as f32 / 16.0).collect();
        let rows = random::noise(&mut random::stream(1, &[]), informations.len() * powers.len());
        let readings =
            Readings { powers: &powers, rows: &rows, informations: &informations, lead_symbols: LEAD };
        let mut taps = vec![ZERO; rows.len()];
        TapSmoother::default().smooth(FadingModel { radians: RADIANS, walk: 0.0 }, &readings, &mut taps);

        let time = |row: usize| if row == 0 { 0.0 } else { LEAD + (row - 1) as f64 };
        let ringing = (1.0 - DAMPING * DAMPING).sqrt();
        let correlation = DMatrix::from_fn(8, 8, |row, column| {
            let lag = RADIANS * (time(row) - time(column)).abs();
            (-DAMPING * lag).exp() * ((ringing * lag).cos() + DAMPING / ringing * (ringing * lag).sin())
        });
        let noise = DMatrix::from_diagonal(&DVector::from_fn(8, |row, _| {
            1.0 / (f64::from(informations[row]) + 1e-9)
        }));
        for tap in [0, 9, 31] {
            let signal = &correlation * f64::from(powers[tap]);
            let seen = DVector::from_fn(8, |row, _| f64::from(rows[row * 32 + tap].im));
            let expected = &signal * (&signal + &noise).try_inverse().unwrap() * seen;
            for (row, expected) in expected.iter().enumerate() {
                assert!((f64::from(taps[row * 32 + tap].im) - expected).abs() < 1e-4, "tap {tap}, row {row}");
            }
        }
    }
}
