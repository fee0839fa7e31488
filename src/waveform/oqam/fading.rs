//! How far to trust each symbol's reading of a channel that fades quickly.
//!
//! Every gain and its drift follow a two-state Kalman filter. All subcarriers have the same
//! variances, so one filter gives the shares for them all. Time is in symbols.

use crate::waveform::common::tracking::RampFilter;
use std::f64::consts::TAU;

/// These two scale the model's walks. They were fitted to packet loss on three Rayleigh paths at
/// 120 km/h and 25 dB, which changes by under 2 points for a factor of three either way.
const PHASE_NOISE_WEIGHT: f64 = 0.125;
const DRIFT_WEIGHT: f64 = 3.0;

/// The shares of a reading's error that go into a gain, and into its drift for each symbol.
pub struct Shares {
    pub gain: f32,
    pub drift: f32,
}

pub struct FadingFilter {
    filter: RampFilter,
    /// What phase noise adds to a gain's variance in a symbol.
    gain_walk: f64,
    drift_walk: f64,
}

impl FadingFilter {
    /// For gains of mean `power`, known to within `variance`. Both frequencies are in cycles a symbol.
    pub fn new(power: f64, variance: f64, doppler_cycles: f64, linewidth_cycles: f64) -> Self {
        // Under Jakes's spectrum the drift has this variance, and is forgotten within a radian or so.
        let doppler_radians = TAU * doppler_cycles;
        let drift_variance = power * doppler_radians * doppler_radians / 2.0;
        Self {
            filter: RampFilter::new(0.0, variance, 0.0, drift_variance),
            gain_walk: PHASE_NOISE_WEIGHT * power * TAU * linewidth_cycles,
            drift_walk: DRIFT_WEIGHT * drift_variance * doppler_radians,
        }
    }

    pub fn predict(&mut self, symbols: f64) {
        self.filter.predict(symbols, self.gain_walk, self.drift_walk);
    }

    /// For a reading of this variance.
    pub fn update(&mut self, variance: f64) -> Shares {
        self.filter.value = 0.0;
        self.filter.rate = 0.0;
        self.filter.update(1.0, variance.recip(), f64::INFINITY);
        Shares { gain: self.filter.value as f32, drift: self.filter.rate as f32 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Kalata's relation between the two shares of a settled filter whose drift alone wanders.
    #[test]
    fn without_phase_noise_it_settles_to_the_alpha_beta_filter() {
        let mut filter = FadingFilter::new(1.0, 0.01, 0.01, 0.0);
        let step = |_| {
            filter.predict(1.0);
            filter.update(0.01)
        };
        let Shares { gain, drift } = (0..200).map(step).last().unwrap();
        assert!(
            (0.1..0.9).contains(&gain) && (drift - gain * gain / (2.0 - gain)).abs() < 1e-4,
            "{gain} {drift}"
        );
    }
}
