//! The sigma-point Kalman filter on all users' carrier offsets and channel taps.
//!
//! `plain.rs` has the filter as the textbook writes it, one step a line. `marginalised.rs` has the
//! form that runs, which is tested against it.

mod marginalised;
#[cfg(test)]
mod plain;

use super::Complex32;
use super::matrix::Complex64;
use crate::{Error, Result};
use marginalised::Marginalised;

/// Of all users together. The covariance then takes 1.2 GB at most.
const MAX_TAPS: usize = 4096;

/// The central-difference filter's squared step: the kurtosis of a Gaussian.
const CDKF_STEP_SQUARED: f64 = 3.0;
/// The unscented filter's parameters, with κ = 0. With α near 1 its points would lie more than a
/// subcarrier out, where the preamble says nothing.
const UKF_ALPHA: f64 = 1e-3;
const UKF_BETA: f64 = 2.0;

/// Where a [`SigmaPointFilter`] places its points, and how it weighs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SigmaPointRule {
    /// The central-difference Kalman filter (CDKF), with a step of √3 standard deviations.
    CentralDifference,
    /// The unscented Kalman filter (UKF), with α = 0.001, β = 2 and κ = 0.
    Unscented,
}

impl SigmaPointRule {
    /// The square of the points' distance from the mean, in standard deviations.
    fn step_squared(self, states: usize) -> f64 {
        match self {
            Self::CentralDifference => CDKF_STEP_SQUARED,
            Self::Unscented => UKF_ALPHA * UKF_ALPHA * states as f64,
        }
    }
}

/// The sigma-point Kalman filter (SPKF) of Poveda, Ferré and Grivel, "Frequency synchronization and
/// channel equalization for an OFDM-IDMA uplink system", section 3.1.
///
/// It estimates every user's carrier offset and channel taps at once, from known signals that
/// arrive on top of each other. The state (11) is constant (12), and a sample (8, 13) is
///
/// ```text
/// Σ_user exp(j·offset·radians) · Σ_tap tap · pilot  +  noise
/// ```
///
/// | The paper | Here |
/// |---|---|
/// | `U`, `L_u` | `users`, `taps` |
/// | `ε_u` | [`Self::offset_subcarriers`] |
/// | `h_u(l)` | [`Self::taps`] |
/// | `x(n)` | `state` |
/// | `R(n)`, and its two parts `Y(n)` | `sample` |
/// | `X_u(n - l)` | `pilots` |
/// | `2πn/K` | `radians` |
/// | `A(n, x)` | `measure` in `plain.rs` |
/// | `σ_B²` | `noise_power` |
///
/// ```
/// use std::f64::consts::TAU;
/// use tutti::Complex32;
/// use tutti::algorithms::{SigmaPointFilter, SigmaPointRule};
///
/// // Two users of one tap each, whose known signals are an up-chirp and a down-chirp.
/// let offsets = [0.2, -0.3];
/// let taps = [Complex32::new(0.8, 0.3), Complex32::new(-0.2, 0.6)];
/// let mut filter = SigmaPointFilter::new(SigmaPointRule::CentralDifference);
/// filter.start(2, 1, 0.1, 1.0)?;
/// for n in 0..256 {
///     let radians = TAU * f64::from(n) / 256.0;
///     let chirp = Complex32::cis((radians * f64::from(n) / 2.0) as f32);
///     let pilots = [chirp, chirp.conj()];
///     let part = |user: usize| taps[user] * pilots[user] * Complex32::cis((offsets[user] * radians) as f32);
///     filter.update(part(0) + part(1), radians, &pilots, 0.01)?;
/// }
/// assert!((filter.offset_subcarriers(1).unwrap() - offsets[1]).abs() < 0.01);
/// assert!((filter.taps(0).unwrap().next().unwrap() - taps[0]).norm() < 0.02);
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SigmaPointFilter(Marginalised);

impl SigmaPointFilter {
    /// A filter with no users; [`Self::start`] gives it some.
    pub fn new(rule: SigmaPointRule) -> Self {
        Self(Marginalised::new(rule))
    }

    /// Starts afresh from no offsets and no channels, with `taps` for each of `users`.
    /// `offset_variance`, in subcarriers squared, and `tap_power` say how large they may be.
    ///
    /// # Errors
    /// If all users together have no taps or more than 4096, or a variance is not a positive number.
    pub fn start(&mut self, users: usize, taps: usize, offset_variance: f64, tap_power: f64) -> Result<()> {
        if !(1..=MAX_TAPS).contains(&users.saturating_mul(taps)) {
            let problem = format!("{taps} for each of {users} users is outside 1 to {MAX_TAPS} in all");
            return Err(Error::setting("taps", problem));
        }
        require_positive("offset_variance", offset_variance)?;
        require_positive("tap_power", tap_power)?;
        self.0.start(users, taps, offset_variance, tap_power);
        Ok(())
    }

    /// Takes one `sample`, by which an offset of one subcarrier has turned `radians`. `pilots` has
    /// what each tap multiplies, user after user.
    ///
    /// # Errors
    /// If the filter was not started, `pilots` has not one item for each tap, a number is not finite,
    /// or `noise_power` is not positive. Nothing is changed then.
    pub fn update(
        &mut self,
        sample: Complex32,
        radians: f64,
        pilots: &[Complex32],
        noise_power: f64,
    ) -> Result<()> {
        let taps = self.0.all_taps();
        if taps == 0 || pilots.len() != taps {
            let problem = format!("has {} items, and the filter was started with {taps} taps", pilots.len());
            return Err(Error::setting("pilots", problem));
        }
        let finite = [
            ("sample", sample.is_finite()),
            ("radians", radians.is_finite()),
            ("pilots", pilots.iter().all(|pilot| pilot.is_finite())),
        ];
        if let Some(&(name, _)) = finite.iter().find(|(_, is_finite)| !is_finite) {
            return Err(Error::setting(name, "is not finite"));
        }
        require_positive("noise_power", noise_power)?;
        self.0.update(widen(sample), radians, pilots, noise_power);
        Ok(())
    }

    /// The estimate of `user`'s offset. Like the other readings, None if there is no such user.
    pub fn offset_subcarriers(&self, user: usize) -> Option<f64> {
        self.0.offsets().get(user).copied()
    }

    /// The variance that the filter believes that estimate to have.
    pub fn offset_variance(&self, user: usize) -> Option<f64> {
        self.offset_subcarriers(user).map(|_| self.0.covariance(user, user))
    }

    /// The estimates of `user`'s taps, with the phase that they have where `radians` is zero.
    pub fn taps(&self, user: usize) -> Option<impl Iterator<Item = Complex32>> {
        let narrow = |tap: &Complex64| Complex32::new(tap.re as f32, tap.im as f32);
        self.offset_subcarriers(user).map(|_| self.0.taps(user).iter().map(narrow))
    }
}

fn require_positive(name: &str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        Ok(())
    } else {
        Err(Error::setting(name, format!("{value} is not a positive number")))
    }
}

fn widen(x: Complex32) -> Complex64 {
    Complex64::new(x.re.into(), x.im.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_that_cannot_work_are_refused_by_name() {
        let mut filter = SigmaPointFilter::new(SigmaPointRule::Unscented);
        let cases = [
            (filter.start(0, 3, 0.1, 1.0), "taps"),
            (filter.start(usize::MAX, 3, 0.1, 1.0), "taps"),
            (filter.start(2, 3, 0.0, 1.0), "offset_variance"),
            (filter.start(2, 3, 0.1, f64::NAN), "tap_power"),
            (filter.update(Complex32::ONE, 0.0, &[], 1.0), "pilots"),
            (
                filter.start(1, 1, 0.1, 1.0).and(filter.update(f32::NAN.into(), 0.0, &[Complex32::ONE], 1.0)),
                "sample",
            ),
            (filter.update(Complex32::ONE, 0.0, &[Complex32::ONE], 0.0), "noise_power"),
        ];
        assert!(filter.offset_variance(0) == Some(0.1) && filter.taps(1).is_none());
        for (result, name) in cases {
            assert!(result.unwrap_err().to_string().starts_with(name));
        }
    }
}
