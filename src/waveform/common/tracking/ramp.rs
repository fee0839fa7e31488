//! Following a quantity that changes at a nearly steady rate: a carrier's phase, a clock's slip.

/// A two-state filter on a value and its rate per step: Kalman's, or H-infinity's.
#[derive(Clone, Copy, Debug, Default)]
pub struct RampFilter {
    pub value: f64,
    pub rate: f64,
    value_variance: f64,
    covariance: f64,
    rate_variance: f64,
}

impl RampFilter {
    /// Starts from a value and a rate with independent errors.
    pub fn new(value: f64, value_variance: f64, rate: f64, rate_variance: f64) -> Self {
        Self { value, rate, value_variance, covariance: 0.0, rate_variance }
    }

    pub fn value_variance(&self) -> f64 {
        self.value_variance
    }

    /// Allows for a jump of the value alone.
    pub fn doubt_value(&mut self, variance: f64) {
        self.value_variance += variance;
    }

    /// Moves `steps` ahead, while value and rate each take a random walk of the given variance
    /// per step.
    pub fn predict(&mut self, steps: f64, value_walk: f64, rate_walk: f64) {
        self.value += steps * self.rate;
        self.value_variance += steps * (2.0 * self.covariance + steps * self.rate_variance + value_walk);
        self.covariance += steps * self.rate_variance;
        self.rate_variance += steps * rate_walk;
    }

    /// Takes a measurement that lies `error` above the value, with `information` the inverse of
    /// its variance, and returns the value's correction.
    ///
    /// With a finite `gamma` (above 1) this is the H-infinity filter that bounds the value's error
    /// by `gamma` times the disturbances, in units of the measurement's noise: it corrects alike
    /// but grows less sure. Infinity gives Kalman's filter.
    pub fn update(&mut self, error: f64, information: f64, gamma: f64) -> f64 {
        let gain = information / (1.0 + information * self.value_variance);
        let correction = gain * self.value_variance * error;
        self.value += correction;
        self.rate += gain * self.covariance * error;

        let trusted = information * (1.0 - gamma.powi(-2));
        let shrink = trusted / (1.0 + trusted * self.value_variance);
        self.rate_variance -= shrink * self.covariance * self.covariance;
        self.covariance *= 1.0 - shrink * self.value_variance;
        self.value_variance *= 1.0 - shrink * self.value_variance;
        correction
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_process_noise_the_filter_is_the_least_squares_line() {
        let points = [0.3, 1.4, 1.9, 3.2, 4.4, 4.9];
        let mut filter = RampFilter::new(0.0, 1e7, 0.0, 1e7);
        for point in points {
            filter.predict(1.0, 0.0, 0.0);
            filter.update(point - filter.value, 1.0, f64::INFINITY);
        }
        let slope = points.iter().zip(0..).map(|(y, x)| y * (f64::from(x) - 2.5)).sum::<f64>() / 17.5;
        assert!((filter.rate - slope).abs() < 1e-5);
        assert!((filter.value - (points.iter().sum::<f64>() / 6.0 + 2.5 * slope)).abs() < 1e-5);
        assert!((filter.rate_variance - 1.0 / 17.5).abs() < 1e-5);
    }
}
