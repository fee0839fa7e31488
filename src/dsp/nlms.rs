//! The adaptive detector of Mottier and Castelain, "Channel Pre- and Post-Equalization in Uplink
//! OFCDM Systems with Mobility", section III.B.

use super::{Complex32, nearest, require_finite};
use crate::{Error, Result};

/// A normalised least-mean-squares filter: a linear combiner that learns from its own errors.
///
/// | Paper | Here | Meaning |
/// |---|---|---|
/// | `r(n)` | `chips` | What one symbol brings on the subcarriers of a group, equation 1 |
/// | `g(n)` | `weights` | The filter; `g(1)` is the user's code |
/// | `d̃(n)` | `output` | `gᴴr`, equation 2 |
/// | `d̂(n)` | `reference` | The decision on it, or the symbol itself where that is known |
/// | `e(n)` | `error` | Equation 12 |
/// | `μ(n)` | `step / energy` | The step, normalised by `‖r‖²` |
///
/// Equation 11 is printed as `g += μ·e·r*`, which is the update of `g`'s conjugate. With the `gᴴr`
/// of equation 2 it must be `g += μ·e*·r`.
///
/// ```
/// use tutti::Complex32;
/// use tutti::algorithms::Nlms;
///
/// let code = [0.5, -0.5, 0.5, -0.5].map(Complex32::from);
/// let bpsk = [Complex32::ONE, -Complex32::ONE];
/// let mut filter = Nlms::new(&code, 0.3)?;
/// // The channel turns by three radians in all, which plain despreading would not survive.
/// for n in 0..100 {
///     let symbol = bpsk[n % 3 % 2];
///     let chips = code.map(|chip| chip * symbol * Complex32::cis(0.03 * n as f32));
///     let output = filter.detect(&chips, &bpsk)?;
///     assert!((output - symbol).norm() < 0.11);
/// }
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Nlms {
    weights: Vec<Complex32>,
    step: f32,
}

impl Nlms {
    /// A filter that starts as `weights`. The paper's `step` is 0.3, and 0 never adapts.
    ///
    /// # Errors
    /// If `weights` are none or not finite, or `step` is outside 0 to 2, where the filter diverges.
    pub fn new(weights: &[Complex32], step: f32) -> Result<Self> {
        if weights.is_empty() {
            return Err(Error::setting("weights", "is empty"));
        }
        require_finite("weights", weights)?;
        if !(0.0..=2.0).contains(&step) {
            return Err(Error::setting("step", format!("{step} is outside 0 to 2")));
        }
        Ok(Self { weights: weights.to_vec(), step })
    }

    /// Equation 2, without adapting.
    ///
    /// # Errors
    /// Unless `chips` are finite and as many as the weights.
    pub fn output(&self, chips: &[Complex32]) -> Result<Complex32> {
        if chips.len() != self.weights.len() {
            let problem = format!("has {} items for {} weights", chips.len(), self.weights.len());
            return Err(Error::setting("chips", problem));
        }
        require_finite("chips", chips)?;
        Ok(self.weights.iter().zip(chips).map(|(weight, chip)| weight.conj() * chip).sum())
    }

    /// Returns the output, and then adapts towards the point of `constellation` nearest to it.
    ///
    /// # Errors
    /// As [`Self::output`], and if `constellation` is empty or not finite.
    pub fn detect(&mut self, chips: &[Complex32], constellation: &[Complex32]) -> Result<Complex32> {
        require_finite("constellation", constellation)?;
        let decision = nearest(constellation, self.output(chips)?);
        self.train(chips, decision.ok_or_else(|| Error::setting("constellation", "is empty"))?)
    }

    /// Returns the output, and then adapts towards the known symbol `reference`.
    ///
    /// # Errors
    /// As [`Self::output`], and if `reference` is not finite.
    pub fn train(&mut self, chips: &[Complex32], reference: Complex32) -> Result<Complex32> {
        require_finite("reference", &[reference])?;
        let output = self.output(chips)?; // (2)
        let error = reference - output; // (12)
        let energy: f32 = chips.iter().map(Complex32::norm_sqr).sum();
        if energy.is_normal() {
            for (weight, chip) in self.weights.iter_mut().zip(chips) {
                *weight += self.step / energy * error.conj() * chip; // (11)
            }
        }
        Ok(output)
    }

    /// The filter as it stands.
    pub fn weights(&self) -> &[Complex32] {
        &self.weights
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, random, vector};

    /// What defines the filter: on the same input again, `1 - step` of the error is left.
    #[test]
    fn an_update_removes_its_share_of_the_error() {
        let mut rng = random::stream(1, &[]);
        let chips = random::noise(&mut rng, 8);
        let mut filter = Nlms::new(&random::noise(&mut rng, 8), 0.3).unwrap();
        let before = Complex32::I - filter.train(&chips, Complex32::I).unwrap();
        let after = Complex32::I - filter.output(&chips).unwrap();
        assert!((after - before * 0.7).norm() < 1e-5);
    }

    /// On white Gaussian input of `L` chips, the error's power settles at
    /// `σ²·(1 + μ/(2 - μ) · L/(L - 1))`.
    #[test]
    fn the_settled_error_is_that_of_theory() {
        const CHIPS: usize = 16;
        const STEP: f32 = 0.5;
        const NOISE_RMS: f32 = 0.1;
        const SETTLING: usize = 500;
        const MEASURED: usize = 10_000;
        let mut rng = random::stream(1, &[]);
        let ideal = random::noise(&mut rng, CHIPS);
        let mut filter = Nlms::new(&[ZERO; CHIPS], STEP).unwrap();
        let errors = (0..SETTLING + MEASURED).map(|_| {
            let chips = random::noise(&mut rng, CHIPS);
            let reference = vector::correlate(&chips, &ideal) + random::gaussian(&mut rng) * NOISE_RMS;
            (reference - filter.train(&chips, reference).unwrap()).norm_sqr()
        });
        let measured = errors.collect::<Vec<_>>()[SETTLING..].iter().sum::<f32>() / MEASURED as f32;
        let excess = STEP / (2.0 - STEP) * CHIPS as f32 / (CHIPS - 1) as f32;
        assert!((measured / (NOISE_RMS * NOISE_RMS * (1.0 + excess)) - 1.0).abs() < 0.05, "{measured}");
    }

    #[test]
    fn silence_teaches_nothing_and_bad_input_is_refused() {
        let mut filter = Nlms::new(&[Complex32::ONE; 2], 0.3).unwrap();
        assert_eq!(filter.detect(&[ZERO; 2], &[Complex32::ONE]).unwrap(), ZERO);
        assert!(filter.detect(&[ZERO; 3], &[Complex32::ONE]).unwrap_err().to_string().starts_with("chips"));
        assert!(filter.detect(&[ZERO; 2], &[]).unwrap_err().to_string().starts_with("constellation"));
        assert!(filter.train(&[f32::NAN.into(); 2], ZERO).is_err());
        assert_eq!(filter.weights(), [Complex32::ONE; 2]);
        assert!(Nlms::new(&[ZERO], 2.5).unwrap_err().to_string().starts_with("step"));
    }
}
