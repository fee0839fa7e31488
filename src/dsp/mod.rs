//! Signal processing that knows no waveform: everything here works on slices.

mod correlator;
mod delay_smoother;
mod ese;
mod fft;
mod fir;
mod h_infinity;
pub mod matrix;
pub mod mmse_estimator;
mod nlms;
mod ordered_mmse;
mod oscillator;
pub mod polyphase;
pub mod random;
mod resampler;
mod sigma_points;
pub mod simd;
pub mod strip;
pub mod vector;
mod welch;

pub use correlator::Correlator;
pub use delay_smoother::{DelaySmoother, DelayWindow};
pub use ese::{ElementarySignalEstimator, kept_amplitude};
pub use fft::Fft;
pub use fir::{Fir, SINC_HALF_WIDTH, windowed_sinc};
pub use h_infinity::HInfinityFilter;
pub use nlms::Nlms;
pub use num_complex::Complex32;
pub use ordered_mmse::OrderedMmse;
pub use oscillator::{Tone, phasor};
pub use resampler::Resampler;
pub use sigma_points::{SigmaPointFilter, SigmaPointRule};
pub use welch::welch;

pub const ZERO: Complex32 = Complex32::new(0.0, 0.0);

/// The power ratio that `db` stands for.
pub fn from_db(db: f64) -> f64 {
    10f64.powf(db / 10.0)
}

/// A power ratio in decibels.
pub fn to_db(ratio: f64) -> f64 {
    10.0 * ratio.log10()
}

/// The point of `constellation` that is closest to `value`.
fn nearest(constellation: &[Complex32], value: Complex32) -> Option<Complex32> {
    constellation.iter().copied().min_by(|a, b| (a - value).norm_sqr().total_cmp(&(b - value).norm_sqr()))
}

/// Refuses an argument called `name` that holds an infinity, or what is not a number.
pub fn require_finite(name: &str, values: &[Complex32]) -> crate::Result<()> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(index) => Err(crate::Error::setting(name, format!("item {index} is not finite"))),
        None => Ok(()),
    }
}

/// The energy of `actual - expected` over that of `expected`, in decibels.
#[cfg(test)]
pub fn error_db(actual: &[Complex32], expected: &[Complex32]) -> f64 {
    assert_eq!(actual.len(), expected.len());
    let error: f64 = actual.iter().zip(expected).map(|(a, e)| f64::from((a - e).norm_sqr())).sum();
    to_db(error / expected.iter().map(|e| f64::from(e.norm_sqr())).sum::<f64>())
}
