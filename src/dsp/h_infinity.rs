//! The H-infinity offset filter of Poveda, Ferré and Grivel, "Estimation aveugle itérative par
//! filtrage H∞ des décalages Doppler d'un système OFDMA entrelacé en liaison montante", section 3.2.

use super::Complex32;
use super::matrix::{Complex64, widen};
use crate::{Error, Result};
use std::f64::consts::TAU;

/// The most users of one filter.
const MAX_USERS: usize = 1024;

/// Estimates each user's carrier offset from a sum of known signals, sample by sample.
///
/// The model is `R(n) = Σ A_u(n)·exp(j2πn·ε_u/N) + B(n)` with constant offsets, equations 15 to 17.
/// Each user has a scalar filter, which keeps the energy of its error below `γ²` times that of the
/// disturbances, whatever their law (equation 18). The model is linearised, so an offset must start
/// within about half a subcarrier of the truth.
///
/// | Paper | Here | Meaning |
/// |---|---|---|
/// | `N` | `fft_size` | Samples in a cycle of the subcarrier spacing |
/// | `γ` | `gamma` | The attenuation level; infinity gives the extended Kalman filter |
/// | `V` | `weight` | The weight of the disturbance; for Kalman's filter, its power |
/// | `R(n)` | `received` | All users together |
/// | `Â_u(n)` | `references` | Each user's signal without its offset, equation 14 |
/// | `ε̂_u(n)` | `offsets_subcarriers` | The estimates |
/// | `P_u(n)` | `uncertainties` | For Kalman's filter, the estimates' variances |
/// | `χ_u(n)` | `slope` | The derivative of a user's signal by its offset |
/// | `K_u(n)` | `gain` | |
///
/// ```
/// use std::f32::consts::TAU;
/// use tutti::Complex32;
/// use tutti::algorithms::HInfinityFilter;
///
/// let tone = |subcarrier: f32| -> Vec<Complex32> {
///     (0..512).map(|n| Complex32::cis(TAU * subcarrier * n as f32 / 512.0)).collect()
/// };
/// // Two users on subcarriers 40 and 90, which arrive 0.1 high and 0.2 low.
/// let received: Vec<_> = tone(40.1).iter().zip(tone(89.8)).map(|(a, b)| a + b).collect();
///
/// let mut filter = HInfinityFilter::new(2, 512, 1000.0, 1.0)?;
/// filter.run(&received, &[tone(40.0), tone(90.0)])?;
/// assert!((filter.offsets_subcarriers()[0] - 0.1).abs() < 0.005);
/// assert!((filter.offsets_subcarriers()[1] + 0.2).abs() < 0.005);
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct HInfinityFilter {
    fft_size: usize,
    gamma: f64,
    weight: f64,
    offsets_subcarriers: Vec<f64>,
    uncertainties: Vec<f64>,
    /// Each user's sample as its offset so far would have it.
    estimates: Vec<Complex64>,
    trajectories: Vec<Vec<f64>>,
}

impl HInfinityFilter {
    /// The paper's first `P`.
    pub(crate) const FIRST_UNCERTAINTY: f64 = 1.0;
    /// Where `γ` is too small for a filter to exist, `P` would turn negative. It may then at most
    /// double in a step, up to [`Self::MAX_UNCERTAINTY`].
    pub(crate) const MIN_DIVISOR: f64 = 0.5;
    pub(crate) const MAX_UNCERTAINTY: f64 = 100.0;

    /// Step 1 of the paper: every offset at 0 and every `P` at 1. The paper takes a `gamma` of 1000
    /// and a `weight` of 1, for a signal of unit power.
    ///
    /// # Errors
    /// Unless there are 1 to 1024 users, and the other three values are above 0.
    pub fn new(users: usize, fft_size: usize, gamma: f64, weight: f64) -> Result<Self> {
        if !(1..=MAX_USERS).contains(&users) {
            return Err(Error::setting("users", format!("{users} is outside 1 to {MAX_USERS}")));
        }
        for (key, value) in [("fft_size", fft_size as f64), ("gamma", gamma), ("weight", weight)] {
            if value.is_nan() || value <= 0.0 {
                return Err(Error::setting(key, format!("{value} is not above 0")));
            }
        }
        Ok(Self {
            fft_size,
            gamma,
            weight,
            offsets_subcarriers: vec![0.0; users],
            uncertainties: vec![Self::FIRST_UNCERTAINTY; users],
            estimates: vec![Complex64::ZERO; users],
            trajectories: vec![Vec::new(); users],
        })
    }

    /// The paper's comparison: the same recursion with no attenuation level, told the noise's power.
    ///
    /// # Errors
    /// As [`Self::new`].
    pub fn extended_kalman(users: usize, fft_size: usize, noise_power: f64) -> Result<Self> {
        Self::new(users, fft_size, f64::INFINITY, noise_power)
    }

    /// Starts again from the given offsets, with every `P` at 1.
    ///
    /// # Errors
    /// Unless there is one finite offset for each user.
    pub fn restart(&mut self, offsets_subcarriers: &[f64]) -> Result<()> {
        let users = self.offsets_subcarriers.len();
        if offsets_subcarriers.len() != users || !offsets_subcarriers.iter().all(|it| it.is_finite()) {
            return Err(Error::setting("offsets_subcarriers", format!("must be {users} finite numbers")));
        }
        self.offsets_subcarriers.copy_from_slice(offsets_subcarriers);
        self.uncertainties.fill(Self::FIRST_UNCERTAINTY);
        Ok(())
    }

    /// One iteration: runs along a symbol, whose first sample is `n = 0`. A further call goes on from
    /// this one's offsets and `P`, as the paper's iterations do.
    ///
    /// # Errors
    /// Unless each user has a reference as long as `received`, and all samples are finite.
    pub fn run(&mut self, received: &[Complex32], references: &[impl AsRef<[Complex32]>]) -> Result<()> {
        let users = self.offsets_subcarriers.len();
        if references.len() != users || references.iter().any(|it| it.as_ref().len() != received.len()) {
            let problem = format!("must be {users} signals of {} samples each", received.len());
            return Err(Error::setting("references", problem));
        }
        super::require_finite("received", received)?;
        references.iter().try_for_each(|it| super::require_finite("references", it.as_ref()))?;

        self.trajectories.iter_mut().for_each(Vec::clear);
        for (n, &sample) in received.iter().enumerate() {
            self.update(n, widen(sample), references.iter().map(|it| widen(it.as_ref()[n])));
        }
        Ok(())
    }

    /// Steps 2 to 4 for sample `n`.
    fn update(&mut self, n: usize, received: Complex64, references: impl Iterator<Item = Complex64>) {
        let radians_per_subcarrier = TAU * n as f64 / self.fft_size as f64;

        // Step 3, estimation: equation 17 at the offsets so far.
        for (user, reference) in references.enumerate() {
            let rotation = Complex64::cis(radians_per_subcarrier * self.offsets_subcarriers[user]);
            self.estimates[user] = reference * rotation;
        }
        let all_users: Complex64 = self.estimates.iter().sum();

        for (user, &estimate) in self.estimates.iter().enumerate() {
            // Step 3, correction: the other users' estimates are subtracted.
            let corrected = received - (all_users - estimate);

            // Step 2: χ, K and the next P.
            let uncertainty = self.uncertainties[user];
            let slope = Complex64::I * radians_per_subcarrier * estimate;
            let gain = uncertainty * slope.conj() / (slope.norm_sqr() * uncertainty + self.weight);
            let divisor =
                1.0 - uncertainty / self.gamma.powi(2) + slope.norm_sqr() * uncertainty / self.weight;
            self.uncertainties[user] =
                (uncertainty / divisor.max(Self::MIN_DIVISOR)).min(Self::MAX_UNCERTAINTY);

            // Step 4: the update.
            self.offsets_subcarriers[user] += (gain * (corrected - estimate)).re;
            self.trajectories[user].push(self.offsets_subcarriers[user]);
        }
    }

    /// Each user's offset, in subcarrier spacings.
    pub fn offsets_subcarriers(&self) -> &[f64] {
        &self.offsets_subcarriers
    }

    /// Each user's `P`.
    pub fn uncertainties(&self) -> &[f64] {
        &self.uncertainties
    }

    /// `user`'s offset after each sample of the last run, or None if there is no such user.
    pub fn trajectory(&self, user: usize) -> Option<&[f64]> {
        self.trajectories.get(user).map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, random, vector};

    const SIZE: usize = 512;

    /// One user's reference of unit magnitude, and what arrives of it.
    fn symbol(offset: f64, noise_power: f32, rng: &mut random::Rng) -> (Vec<Complex32>, Vec<Complex32>) {
        let reference: Vec<_> = random::noise(rng, SIZE).iter().map(|x| x / x.norm()).collect();
        let mut received = reference.clone();
        Tone::new(0.0, offset / SIZE as f64).rotate(&mut received);
        vector::add_scaled(&mut received, &random::noise(rng, SIZE), noise_power.sqrt().into());
        (reference, received)
    }

    /// With the phase known at n = 0, the bound is `σ² / (2·Σ (2πn/N)²)`.
    #[test]
    fn the_error_meets_the_cramer_rao_bound() {
        const DRAWS: usize = 400;
        const NOISE_POWER: f32 = 0.1;
        let mut rng = random::stream(1, &[]);
        let mut square_error = 0.0;
        for _ in 0..DRAWS {
            let offset = random::within(&mut rng, 0.2);
            let (reference, received) = symbol(offset, NOISE_POWER, &mut rng);
            let mut filter = HInfinityFilter::new(1, SIZE, 1e3, 1.0).unwrap();
            filter.run(&received, &[reference]).unwrap();
            square_error += (filter.offsets_subcarriers()[0] - offset).powi(2) / DRAWS as f64;
        }
        let bound = f64::from(NOISE_POWER) / (2.0 * TAU * TAU * SIZE as f64 / 3.0);
        // Three standard deviations of a mean of 400 squares are 21 %.
        assert!((square_error / bound - 1.0).abs() < 0.21, "{square_error} against {bound}");
    }

    /// The recursion in closed form: `1/P(n) = 1/P(0) + Σ (|χ|²/V - 1/γ²)`.
    #[test]
    fn the_uncertainty_follows_its_closed_form() {
        let (reference, received) = symbol(0.1, 0.0, &mut random::stream(1, &[]));
        let slopes: f64 = (0..SIZE).map(|n| (TAU * n as f64 / SIZE as f64).powi(2)).sum();
        for gamma in [10.0, f64::INFINITY] {
            let mut filter = HInfinityFilter::new(1, SIZE, gamma, 2.0).unwrap();
            filter.run(&received, &[&reference]).unwrap();
            let expected = 1.0 + slopes / 2.0 - SIZE as f64 / (gamma * gamma);
            assert!((filter.uncertainties()[0] * expected - 1.0).abs() < 1e-6, "{gamma}");
            assert_eq!(filter.trajectory(0).unwrap().last(), filter.offsets_subcarriers().first());
        }
    }

    #[test]
    fn a_level_at_which_no_filter_exists_still_gives_numbers() {
        let (reference, received) = symbol(0.1, 0.1, &mut random::stream(1, &[]));
        let mut filter = HInfinityFilter::new(1, SIZE, 0.1, 1.0).unwrap();
        filter.run(&received, &[reference]).unwrap();
        assert!(filter.offsets_subcarriers()[0].is_finite() && filter.uncertainties()[0] > 0.0);
    }

    #[test]
    fn bad_input_is_refused_by_name() {
        let refusal = |result: Result<()>| result.unwrap_err().to_string();
        assert!(refusal(HInfinityFilter::new(0, 8, 1.0, 1.0).map(drop)).starts_with("users"));
        assert!(refusal(HInfinityFilter::new(1, 8, f64::NAN, 1.0).map(drop)).starts_with("gamma"));
        let mut filter = HInfinityFilter::extended_kalman(1, 8, 1.0).unwrap();
        let ones = [Complex32::ONE; 8];
        assert!(refusal(filter.run(&ones, &[&ones[1..]])).starts_with("references"));
        assert!(refusal(filter.run(&[f32::NAN.into(); 8], &[ones])).starts_with("received"));
        assert!(refusal(filter.restart(&[0.0, 0.0])).starts_with("offsets_subcarriers"));
    }
}
