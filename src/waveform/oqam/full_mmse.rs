//! The paper's equation 8: the MMSE channel estimate that also knows the intrinsic interference.
//!
//! The paper leaves `R_II` and `R_HI` open. They follow from the same constant delay profile as
//! `R_HH`. Let column `p` of `E` be the frequency response of path `p`, and column `p` of `A` the
//! least-squares estimate that the pilot gives through that path alone, so that `A - E` is its
//! interference. With `P` paths of equal power, equation 8 is
//!
//! ```text
//! Ĥ = E·Aᴴ·(A·Aᴴ + P·σ²·I)⁻¹·LS = E·(Aᴴ·A + P·σ²·I)⁻¹·Aᴴ·LS
//! ```
//!
//! and the second form needs only the eigenvectors of a matrix of `P` rows.

use super::demodulator::Demodulator;
use super::filter_bank::Synthesis;
use super::format::Format;
use crate::dsp::{Complex32, Fft, Tone, ZERO, phasor, vector};
use nalgebra::DMatrix;
use num_complex::Complex64;
use std::iter::repeat_n;
use std::ops::RangeInclusive;

/// Twice as dense as samples, so that paths in between are sums of these.
const PATHS_PER_SAMPLE: f64 = 2.0;
/// Of the channel's power. Directions below it hold only rounding.
const NEGLIGIBLE_EIGENVALUE: f64 = 1e-7;

/// One eigenvector `v` of `Aᴴ·A / P`.
struct Direction {
    eigenvalue: f32,
    /// `A·v / √P`.
    heard: Vec<Complex32>,
    /// `E·v / √P`.
    channel: Vec<Complex32>,
}

pub struct FullMmse {
    directions: Vec<Direction>,
    least_squares: Vec<Complex32>,
}

impl FullMmse {
    pub fn new(format: &Format, demodulator: &mut Demodulator, delays_samples: RangeInclusive<f64>) -> Self {
        let (earliest, latest) = delays_samples.into_inner();
        let paths = ((latest - earliest) * PATHS_PER_SAMPLE).ceil() as usize;
        let delay_samples = |path: usize| earliest + (latest - earliest) * (path as f64 + 0.5) / paths as f64;
        let mut pilot = DelayedPilot::new(format);
        let mut heard = DMatrix::zeros(format.carriers, paths);
        let mut channel = DMatrix::zeros(format.carriers, paths);
        let mut gains = vec![ZERO; format.carriers];
        let per_path =
            |value: Complex32| Complex64::new(value.re.into(), value.im.into()) / (paths as f64).sqrt();
        for path in 0..paths {
            demodulator.pilot(&pilot.delayed(delay_samples(path)), &mut gains);
            for carrier in 0..format.carriers {
                let turns = -delay_samples(path) * carrier as f64 * format.spacing_cycles();
                heard[(carrier, path)] = per_path(gains[carrier]);
                channel[(carrier, path)] = per_path(phasor(turns));
            }
        }
        let eigen = heard.ad_mul(&heard).symmetric_eigen();
        let mut directions = Vec::new();
        for (&eigenvalue, eigenvector) in eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter()) {
            let along = |matrix: &DMatrix<Complex64>| {
                (matrix * eigenvector)
                    .iter()
                    .map(|value| Complex32::new(value.re as f32, value.im as f32))
                    .collect()
            };
            if eigenvalue > NEGLIGIBLE_EIGENVALUE {
                directions.push(Direction {
                    eigenvalue: eigenvalue as f32,
                    heard: along(&heard),
                    channel: along(&channel),
                });
            }
        }
        Self { directions, least_squares: gains }
    }

    /// Replaces the least-squares `gains` by the estimate.
    pub fn smooth(&mut self, gains: &mut [Complex32], noise_power: f32) {
        self.least_squares.copy_from_slice(gains);
        let channel_power = (vector::energy(gains) / gains.len() as f32).max(f32::MIN_POSITIVE);
        gains.fill(ZERO);
        for direction in &self.directions {
            let projection = vector::correlate(&self.least_squares, &direction.heard);
            let share = projection / (direction.eigenvalue + noise_power / channel_power);
            vector::add_scaled(gains, &direction.channel, share); // (8)
        }
    }
}

/// The start of a frame that holds only the pilot, as the demodulator takes it.
struct DelayedPilot {
    fft: Fft,
    spectrum: Vec<Complex32>,
    /// How many bins lie below zero frequency: half of those outside the user's band.
    negative_bins: usize,
}

impl DelayedPilot {
    fn new(format: &Format) -> Self {
        let mut synthesis = Synthesis::new(format.fft_size);
        let mut spectrum = vec![ZERO; format.max_slip_samples];
        synthesis.rest_until(format.pilot_half(), &mut spectrum);
        synthesis.push(repeat_n(1.0, format.carriers), &mut spectrum);
        synthesis.finish(&mut spectrum);
        let len = spectrum.len().next_power_of_two();
        spectrum.resize(len, ZERO);
        let mut fft = Fft::new(len);
        fft.forward(&mut spectrum);
        vector::scale(&mut spectrum, (len as f32).recip());
        Self {
            fft,
            spectrum,
            negative_bins: len * (format.fft_size - format.carriers + 1) / (2 * format.fft_size),
        }
    }

    fn delayed(&mut self, delay_samples: f64) -> Vec<Complex32> {
        let mut samples = self.spectrum.clone();
        let step_turns = -delay_samples / samples.len() as f64;
        let (positive, negative) = samples.split_at_mut(self.spectrum.len() - self.negative_bins);
        Tone::new(0.0, step_turns).rotate(positive);
        Tone::new(-step_turns * self.negative_bins as f64, step_turns).rotate(negative);
        self.fft.inverse(&mut samples);
        samples
    }
}
