//! The power spectral density of a stream, by Welch's method.

use super::plot::{Mark, Plot, Scale, Series};
use super::style::Role;
use crate::dsp::{Complex32, welch};
use crate::sweep::Interval;
use std::f32::consts::PI;

/// A plot gets at most this many points a curve.
const MAX_POINTS: usize = 1024;
/// Below this lies only rounding.
const FLOOR_DB: f64 = -120.0;

pub struct Spectrum {
    pub label: String,
    sample_rate: f64,
    /// From the lowest frequency up; they sum to 1.
    shares: Vec<f64>,
}

impl Spectrum {
    /// Averages overlapping blocks of `bins` samples, which must be even. The taper's leakage is
    /// 100 dB down from 12 bins away.
    pub fn of(label: String, samples: &[Complex32], sample_rate: f64, bins: usize) -> Self {
        let taper: Vec<f32> = (0..bins).map(|n| (PI * n as f32 / bins as f32).sin().powi(4)).collect();
        let mut shares = welch(samples, &taper, bins / 4);
        let total = shares.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        shares.iter_mut().for_each(|share| *share /= total);
        Self { label, sample_rate, shares }
    }

    fn cycles(&self, bin: f64) -> f64 {
        bin / self.shares.len() as f64 - 0.5
    }

    /// The share of the power that lies outside the middle `bandwidth` of the sample rate.
    pub fn share_outside(&self, bandwidth: f64) -> f64 {
        let outside = |(bin, _): &(usize, &f64)| self.cycles(*bin as f64).abs() > bandwidth / 2.0;
        self.shares.iter().enumerate().filter(outside).map(|(_, share)| share).sum()
    }

    fn series(&self) -> Series {
        let group = self.shares.len().div_ceil(MAX_POINTS);
        let means: Vec<f64> = self.shares.chunks_exact(group).map(|shares| shares.iter().sum()).collect();
        let peak = means.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let mark = |(index, mean): (usize, &f64)| {
            let bin = (index * group) as f64 + (group - 1) as f64 / 2.0;
            let value = crate::dsp::to_db(mean / peak).max(FLOOR_DB);
            Mark {
                x: self.cycles(bin) * self.sample_rate / 1e6,
                y: Interval { value, low: value, high: value },
            }
        };
        Series {
            label: self.label.clone(),
            marks: means.iter().enumerate().map(mark).collect(),
            role: Role::Other,
        }
    }
}

pub fn plot(spectra: &[Spectrum], description: String) -> Plot {
    Plot {
        x_label: "Frequency (MHz)".to_owned(),
        y_label: "Power spectral density, over its peak (dB)".to_owned(),
        scale: Scale::Linear,
        series: spectra.iter().map(Spectrum::series).collect(),
        description,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, random};

    #[test]
    fn power_is_found_where_it_was_put() {
        let mut samples = random::noise(&mut random::stream(1, &[]), 200_000);
        Tone::new(0.0, -0.1003).add_to(&mut samples, 3f32.sqrt().into());
        let spectrum = Spectrum::of(String::new(), &samples, 2e6, 512);
        assert!((spectrum.share_outside(0.5) - 0.125).abs() < 0.003);
        let peak = spectrum.series().marks.into_iter().find(|mark| mark.y.value == 0.0).unwrap();
        assert!((peak.x + 0.2006).abs() < 1.0 / 512.0);
    }
}
