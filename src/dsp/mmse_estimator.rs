//! The low-rank channel estimator of Savaux, Louët and Bader, "Estimation de canal MMSE pour la
//! modulation OFDM/OQAM", section 2.2.

use super::{Complex32, ZERO, phasor, require_finite};
use crate::{Error, Result};
use nalgebra::DMatrix;
use std::f64::consts::PI;
use std::ops::RangeInclusive;

/// The eigenvectors take time as its cube.
const MAX_SUBCARRIERS: usize = 2048;
/// Directions that hold less of the channel's power than this are the zeros of equation 14.
const NEGLIGIBLE_EIGENVALUE: f64 = 1e-9;

/// The linear MMSE estimate of a channel of unit power, whose paths are taken to lie evenly in a
/// range of delays.
///
/// | Paper | Here | Meaning |
/// |---|---|---|
/// | `y`, `d` | `received`, `pilots` | One cell on each subcarrier, equation 10 |
/// | `σ²` | `noise_power` | In a cell |
/// | `Ĥ` | `least_squares` | Equation 13 |
/// | `R̃_HH` | `correlation` | That of a constant delay profile |
/// | `Ũ`, `λ̃` | `directions` | Its eigenvectors and eigenvalues |
/// | `μ̃` | `weight` | Equation 14 |
///
/// The paper gives the eigenvalues as `1/L`, but they must sum to the number of subcarriers. They
/// are computed here, which also serves paths between samples and bands with guard subcarriers.
///
/// ```
/// use std::f32::consts::TAU;
/// use tutti::Complex32;
/// use tutti::algorithms::MmseEstimator;
///
/// // One path, 2.5 samples late, and an error of ±0.3 on each of 48 subcarriers.
/// let channel = |m: usize| Complex32::cis(-TAU * 2.5 * m as f32 / 64.0);
/// let received: Vec<_> = (0..48).map(|m| channel(m) + [0.3, -0.3][m % 2]).collect();
/// let estimator = MmseEstimator::new(48, 64, 0.0..=4.0)?;
/// let estimate = estimator.estimate(&received, &[Complex32::ONE; 48], 0.09)?;
/// assert!((0..48).all(|m| (estimate[m] - channel(m)).norm() < 0.15));
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct MmseEstimator {
    subcarriers: usize,
    directions: Vec<Direction>,
}

#[derive(Clone, Debug)]
struct Direction {
    eigenvalue: f64,
    eigenvector: Vec<Complex32>,
}

impl MmseEstimator {
    /// For `subcarriers` neighbours of a transform of `fft_size`, and paths within `delays_samples`.
    ///
    /// # Errors
    /// Unless there are 1 to 2048 subcarriers, no more than `fft_size`, and the delays are a range.
    pub fn new(subcarriers: usize, fft_size: usize, delays_samples: RangeInclusive<f64>) -> Result<Self> {
        let most = MAX_SUBCARRIERS.min(fft_size);
        if !(1..=most).contains(&subcarriers) {
            return Err(Error::setting("subcarriers", format!("{subcarriers} is outside 1 to {most}")));
        }
        let (earliest, latest) = delays_samples.into_inner();
        let width_turns = (latest - earliest) / fft_size as f64;
        let centre_turns = (latest + earliest) / 2.0 / fft_size as f64;
        if !(0.0..=1.0).contains(&width_turns) {
            let problem = format!("{earliest} to {latest} is not a range of at most {fft_size}");
            return Err(Error::setting("delays_samples", problem));
        }
        // Real for delays around zero; their centre only turns each eigenvector.
        let correlation = DMatrix::from_fn(subcarriers, subcarriers, |row, column| {
            let angle = PI * width_turns * row.abs_diff(column) as f64;
            if angle == 0.0 { 1.0 } else { angle.sin() / angle }
        });
        let eigen = correlation.symmetric_eigen();
        let mut directions = Vec::new();
        for (&eigenvalue, centred) in eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter()) {
            if eigenvalue > NEGLIGIBLE_EIGENVALUE {
                let delayed = |m: usize| phasor(-centre_turns * m as f64) * centred[m] as f32;
                directions
                    .push(Direction { eigenvalue, eigenvector: (0..subcarriers).map(delayed).collect() });
            }
        }
        Ok(Self { subcarriers, directions })
    }

    /// Equation 12, for pilots of equal power; unequal ones count with their mean noise.
    ///
    /// # Errors
    /// Unless both slices have a finite value for each subcarrier, no pilot is zero, and
    /// `noise_power` is at least 0.
    pub fn estimate(
        &self,
        received: &[Complex32],
        pilots: &[Complex32],
        noise_power: f64,
    ) -> Result<Vec<Complex32>> {
        for (name, cells) in [("received", received), ("pilots", pilots)] {
            if cells.len() != self.subcarriers {
                return Err(Error::setting(
                    name,
                    format!("has {} cells, not {}", cells.len(), self.subcarriers),
                ));
            }
            require_finite(name, cells)?;
        }
        if pilots.iter().any(|pilot| !pilot.norm_sqr().is_normal()) {
            return Err(Error::setting("pilots", "holds a zero"));
        }
        if !(0.0..f64::INFINITY).contains(&noise_power) {
            return Err(Error::setting("noise_power", format!("{noise_power} is not a power")));
        }
        let least_squares: Vec<_> = received.iter().zip(pilots).map(|(y, d)| y / d).collect(); // (13)
        let noise_in = |pilot: &Complex32| noise_power / f64::from(pilot.norm_sqr());
        let mean_noise = pilots.iter().map(noise_in).sum::<f64>() / self.subcarriers as f64;

        let mut estimate = vec![ZERO; self.subcarriers];
        for Direction { eigenvalue, eigenvector } in &self.directions {
            let weight = eigenvalue / (eigenvalue + mean_noise); // (14)
            let projection: Complex32 =
                eigenvector.iter().zip(&least_squares).map(|(u, h)| u.conj() * h).sum();
            for (gain, u) in estimate.iter_mut().zip(eigenvector) {
                *gain += u * projection * weight as f32;
            }
        }
        Ok(estimate)
    }

    /// The mean squared error on a subcarrier, for such channels and pilots of unit power.
    pub fn expected_error(&self, noise_power: f64) -> f64 {
        let error =
            |direction: &Direction| direction.eigenvalue * noise_power / (direction.eigenvalue + noise_power);
        self.directions.iter().map(error).sum::<f64>() / self.subcarriers as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{self, Rng};
    use crate::dsp::{DelaySmoother, DelayWindow, Tone, error_db, vector};
    use rand::RngExt;

    const SUBCARRIERS: usize = 48;
    const FFT_SIZE: usize = 64;
    const NOISE_POWER: f64 = 0.05;

    /// A Rayleigh channel with paths from -1 to 7 samples, and the same in noise.
    fn draw(rng: &mut Rng) -> (Vec<Complex32>, Vec<Complex32>) {
        const PATHS: usize = 16;
        let mut channel = vec![ZERO; SUBCARRIERS];
        for _ in 0..PATHS {
            let delay_turns = rng.random_range(-1.0..7.0) / FFT_SIZE as f64;
            Tone::new(0.0, -delay_turns).add_to(&mut channel, random::gaussian(rng) / (PATHS as f32).sqrt());
        }
        let mut noisy = channel.clone();
        vector::add_scaled(&mut noisy, &random::noise(rng, SUBCARRIERS), (NOISE_POWER.sqrt() as f32).into());
        (channel, noisy)
    }

    fn estimator() -> MmseEstimator {
        MmseEstimator::new(SUBCARRIERS, FFT_SIZE, -1.0..=7.0).unwrap()
    }

    #[test]
    fn the_error_is_that_of_wiener_s_theory() {
        const DRAWS: usize = 1000;
        let estimator = estimator();
        let mut rng = random::stream(1, &[]);
        let pilots: Vec<_> = (0..SUBCARRIERS).map(|m| phasor(0.37 * (m * m) as f64)).collect();
        let mut error = 0.0;
        for _ in 0..DRAWS {
            let (channel, mut received) = draw(&mut rng);
            vector::multiply(&mut received, &pilots);
            let mut estimate = estimator.estimate(&received, &pilots, NOISE_POWER).unwrap();
            vector::add_scaled(&mut estimate, &channel, -Complex32::ONE);
            error += f64::from(vector::energy(&estimate)) / (DRAWS * SUBCARRIERS) as f64;
        }
        let theory = estimator.expected_error(NOISE_POWER);
        // About 8 directions in each draw: this is four standard errors.
        assert!((error / theory - 1.0).abs() < 0.045, "{error} against {theory}");
        // The window holds an eighth of all delays, and its edges cost a direction or two.
        assert!((6.0..9.0).contains(&(theory / NOISE_POWER * SUBCARRIERS as f64)));
    }

    #[test]
    fn the_receivers_vector_smoother_is_this_estimator() {
        let (_, mut noisy) = draw(&mut random::stream(2, &[]));
        // The smoother measures the channel's power, which is thus 1.
        let power = vector::energy(&noisy) / SUBCARRIERS as f32;
        vector::scale(&mut noisy, ((1.0 + NOISE_POWER as f32) / power).sqrt());
        let plain = estimator().estimate(&noisy, &[Complex32::ONE; SUBCARRIERS], NOISE_POWER).unwrap();

        let window = DelayWindow { centre_turns: 3.0 / FFT_SIZE as f64, width_turns: 8.0 / FFT_SIZE as f64 };
        DelaySmoother::fixed(SUBCARRIERS, window.width_turns).smooth(&mut noisy, window, NOISE_POWER as f32);
        // It leaves out directions whose weight is below 0.02, each with 1/48 of the noise.
        assert!(error_db(&noisy, &plain) < -55.0);
    }
}
