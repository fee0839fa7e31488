//! Follows the sample clock's slip through a frame.
//!
//! A point's chips lie all over the band, so a slip must be undone before they are summed. The
//! right slip gives the sums the most energy, which takes neither decisions nor the carrier's phase.

use crate::dsp::Complex32;
use crate::waveform::common::tracking::RampFilter;
use crate::waveform::idma::format::Format;
use std::f64::consts::TAU;

/// What is believed of the clock's error, as a ratio.
#[derive(Clone, Copy)]
pub struct ClockPrior {
    pub error: f64,
    pub deviation: f64,
    /// The user's slips are already close, and the tracker only measures what is left. Following them
    /// afresh overshoots at the frame's start, and a channel fitted to that would run away with it.
    pub keeps_slips: bool,
}

/// The SNR that gives a matched filter's outputs their `mean_energy`, which is `snr² + snr`.
pub fn snr_of_points(mean_energy: f32) -> f32 {
    (mean_energy + 0.25).sqrt() - 0.5
}

pub struct ClockTracker {
    /// In samples; steps are symbols.
    slip: RampFilter,
    /// The variance of the user's power across the band, in subcarriers squared, less the share
    /// that the chips of one point have in common.
    inertia: f64,
    /// The tilt, in radians a subcarrier, of one sample's slip.
    radians_per_sample: f64,
    points: f64,
}

impl ClockTracker {
    /// Stands one symbol before the data.
    pub fn new(format: &Format, prior: ClockPrior, gains: &[Complex32]) -> Self {
        let [mut total, mut moment, mut square] = [f32::MIN_POSITIVE, 0.0, 0.0];
        for (carrier, gain) in gains.iter().enumerate() {
            let power = gain.norm_sqr();
            let arm = carrier as f32 - (gains.len() / 2) as f32;
            total += power;
            moment += power * arm;
            square += power * arm * arm;
        }
        let samples = format.symbol_samples() as f64;
        let mut slip = RampFilter::new(0.0, 0.0, prior.error * samples, (prior.deviation * samples).powi(2));
        slip.predict(format.data_since_reference(0) - 1.0, 0.0, 0.0);
        Self {
            slip,
            inertia: f64::from(square / total - (moment / total).powi(2))
                * (1.0 - 1.0 / format.spreading as f64),
            radians_per_sample: TAU / format.fft_size as f64,
            points: format.points() as f64,
        }
    }

    /// The slip in samples that is expected `symbols` after the last one taken.
    pub fn forecast(&self, symbols: usize) -> f64 {
        self.slip.value + symbols as f64 * self.slip.rate
    }

    /// Takes the next symbol: the `energy` of its points and that energy's `slope` against a tilt,
    /// when a slip of `undone_samples` is undone.
    pub fn update(&mut self, undone_samples: f64, energy: f32, slope: f32) {
        self.slip.predict(1.0, 0.0, 0.0);
        let snr = f64::from(snr_of_points(energy / self.points as f32));
        let curvature = 2.0 * self.points * snr * snr * self.inertia;
        let measured_samples = undone_samples + f64::from(slope) / curvature / self.radians_per_sample;
        let information = curvature / (snr + 1.0) * self.radians_per_sample.powi(2);
        if measured_samples.is_finite() {
            self.slip.update(measured_samples - self.slip.value, information, f64::INFINITY);
        }
    }

    /// The slip from one symbol to the next.
    pub fn samples_per_symbol(&self) -> f64 {
        self.slip.rate
    }
}
