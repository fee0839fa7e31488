//! The elementary signal estimator of IDMA, in its plain form: one cell at a time.
//!
//! The receiver's vector form, in `waveform/idma`, is tested against this one.

use super::Complex32;
use crate::{Error, Result};
use std::f64::consts::PI;

/// Users times subcarriers: 384 MiB of state.
const MAX_CELLS: usize = 1 << 25;

/// The modified elementary signal estimator (ESE) of Poveda, Ferré and Grivel, "Frequency
/// synchronization and channel equalization for an OFDM-IDMA uplink system", section 3.2.
///
/// Every user sends a chip of ±1 on every subcarrier of one OFDM symbol. Given what is believed of
/// the other users' chips, the ESE takes their sum for Gaussian noise, and says what each cell
/// shows of one user's chip. No carrier offset is corrected: what an offset moves off a user's own
/// subcarriers counts as noise as well. A positive log-likelihood ratio stands for +1.
///
/// | The paper | Here |
/// |---|---|
/// | `U`, `K` | `users`, `subcarriers` |
/// | `r(k)` | `received` |
/// | `H_u(k)`, `ε_u` | `gains` and `offset_subcarriers` of [`Self::set_channel`] |
/// | `F(ε_u)`, `H_u^(eq)(k)` | `kept_amplitude`, `gain` |
/// | `g_u^ESE(k)`, before and after | `llrs` of [`Self::set_prior`] and of [`Self::estimate`] |
/// | `μ_u(k)`, `v_u(k)` | `mean`, `variance` |
/// | `ς_u(k)` | `others` |
/// | `σ_B²`, `σ_ICI²`, `σ_Z²` | `noise_power`, `leaked_powers`, `floor_power` |
///
/// Equations (15) to (17) are printed for real signals; these are their complex forms. Equation
/// (10) is divided by `K`, and has no phase because `gains` hold for the middle of the symbol.
///
/// ```
/// use tutti::Complex32;
/// use tutti::algorithms::ElementarySignalEstimator;
///
/// // Two users on two subcarriers. The weaker one sends +1, -1 and the stronger one -1, -1.
/// let gains = [[Complex32::new(0.5, 0.0); 2], [Complex32::new(2.0, 0.0); 2]];
/// let received = [gains[0][0] - gains[1][0], -gains[0][1] - gains[1][1]];
/// let mut ese = ElementarySignalEstimator::new(2, 2)?;
/// ese.set_channel(0, &gains[0], 0.0)?;
/// ese.set_channel(1, &gains[1], 0.0)?;
///
/// // A decoder would come between these two steps, and hand back only what it adds.
/// let mut llrs = [0.0; 2];
/// ese.estimate(1, &received, 0.01, &mut llrs)?;
/// ese.set_prior(1, &llrs)?;
///
/// ese.estimate(0, &received, 0.01, &mut llrs)?;
/// assert!(llrs[0] > 10.0 && llrs[1] < -10.0);
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ElementarySignalEstimator {
    /// By user, then by subcarrier.
    chips: Vec<Vec<Chip>>,
    /// By user, the power that its offset moves onto other subcarriers.
    leaked_powers: Vec<f32>,
}

/// What is believed of one user in one cell.
#[derive(Clone, Copy, Debug, Default)]
struct Chip {
    gain: Complex32,
    mean: f32,
}

impl Chip {
    /// Equation (14).
    fn variance(self) -> f32 {
        1.0 - self.mean * self.mean
    }
}

/// The share of a user's amplitude that an offset leaves on its own subcarriers: equation (10).
pub fn kept_amplitude(offset_subcarriers: f64, fft_size: usize) -> f32 {
    let angle = PI * offset_subcarriers;
    let size = fft_size as f64;
    if angle == 0.0 { 1.0 } else { (angle.sin() / (size * (angle / size).sin())) as f32 }
}

impl ElementarySignalEstimator {
    /// For an FFT of `subcarriers` bins. All users are silent until their channels are set, and
    /// nothing is known of their chips.
    ///
    /// # Errors
    /// If either count is zero, or their product is over 2²⁵.
    pub fn new(users: usize, subcarriers: usize) -> Result<Self> {
        if !(1..=MAX_CELLS).contains(&users.saturating_mul(subcarriers)) {
            let problem = format!("{users} times {subcarriers} subcarriers is outside 1 to {MAX_CELLS}");
            return Err(Error::setting("users", problem));
        }
        Ok(Self { chips: vec![vec![Chip::default(); subcarriers]; users], leaked_powers: vec![0.0; users] })
    }

    /// Takes `user`'s gain on each subcarrier, with the phase that it has in the middle of the
    /// symbol, and its carrier offset.
    ///
    /// # Errors
    /// Like the other methods: if there is no such user, a slice has not one item for each
    /// subcarrier, or a number cannot be used. Nothing is changed then.
    pub fn set_channel(&mut self, user: usize, gains: &[Complex32], offset_subcarriers: f64) -> Result<()> {
        self.check(user, "gains", gains, |gain| gain.is_finite())?;
        if !offset_subcarriers.is_finite() {
            return Err(Error::setting("offset_subcarriers", "is not finite"));
        }
        let kept_amplitude = kept_amplitude(offset_subcarriers, gains.len());
        for (chip, gain) in self.chips[user].iter_mut().zip(gains) {
            chip.gain = kept_amplitude * gain; // (10)
        }
        // The paper does not give σ_ICI². What is not kept has gone to the other subcarriers.
        let power = gains.iter().map(|gain| gain.norm_sqr()).sum::<f32>() / gains.len() as f32;
        self.leaked_powers[user] = power * (1.0 - kept_amplitude * kept_amplitude);
        Ok(())
    }

    /// Takes what `user`'s decoder says of its chips. Zeros forget it, as for a new symbol.
    pub fn set_prior(&mut self, user: usize, llrs: &[f32]) -> Result<()> {
        self.check(user, "llrs", llrs, |llr| !llr.is_nan())?;
        for (chip, llr) in self.chips[user].iter_mut().zip(llrs) {
            chip.mean = (llr / 2.0).tanh(); // (14)
        }
        Ok(())
    }

    /// Writes what each of the `received` cells says of `user`'s chip, leaving out its own prior.
    /// `noise_power` is that of one cell, and is above zero.
    pub fn estimate(
        &self,
        user: usize,
        received: &[Complex32],
        noise_power: f32,
        llrs: &mut [f32],
    ) -> Result<()> {
        self.check(user, "received", received, |cell| cell.is_finite())?;
        self.check(user, "llrs", llrs, |_| true)?;
        if !(noise_power > 0.0 && noise_power.is_finite()) {
            return Err(Error::setting("noise_power", format!("{noise_power} is not a positive number")));
        }
        let floor_power = noise_power + self.leaked_powers.iter().sum::<f32>();
        for (k, llr) in llrs.iter_mut().enumerate() {
            let all = self.chips.iter().map(|chips| chips[k]);
            let own = self.chips[user][k];

            let all_mean: Complex32 = all.clone().map(|chip| chip.gain * chip.mean).sum(); // (16)
            let all_variance: f32 = all.map(|chip| chip.gain.norm_sqr() * chip.variance()).sum(); // (16)

            let others_mean = all_mean - own.gain * own.mean; // (15)
            let others_variance = all_variance - own.gain.norm_sqr() * own.variance() + floor_power; // (15)

            *llr = 4.0 * (own.gain.conj() * (received[k] - others_mean)).re / others_variance; // (17)
        }
        Ok(())
    }

    fn check<T>(&self, user: usize, name: &str, items: &[T], is_usable: fn(&T) -> bool) -> Result<()> {
        let Some(chips) = self.chips.get(user) else {
            return Err(Error::setting("user", format!("{user} is outside 0 to {}", self.chips.len() - 1)));
        };
        if items.len() != chips.len() {
            return Err(Error::setting(
                name,
                format!("has {} items for {} subcarriers", items.len(), chips.len()),
            ));
        }
        match items.iter().position(|item| !is_usable(item)) {
            Some(index) => Err(Error::setting(name, format!("item {index} is not finite"))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Fft, Tone, ZERO, random, vector};

    #[test]
    fn with_the_others_known_it_gives_the_exact_likelihood_ratio() {
        const NOISE_POWER: f32 = 0.3;
        let mut rng = random::stream(1, &[]);
        let [own, other, received] = [(); 3].map(|()| random::noise(&mut rng, 9));
        let mut ese = ElementarySignalEstimator::new(2, 9).unwrap();
        ese.set_channel(0, &own, 0.0).unwrap();
        ese.set_channel(1, &other, 0.0).unwrap();
        ese.set_prior(0, &[1.7; 9]).unwrap();
        ese.set_prior(1, &[-100.0; 9]).unwrap();
        let mut llrs = [0.0; 9];
        ese.estimate(0, &received, NOISE_POWER, &mut llrs).unwrap();
        for k in 0..9 {
            let misfit = |chip: f32| (received[k] + other[k] - own[k] * chip).norm_sqr() / NOISE_POWER;
            assert!((llrs[k] - (misfit(-1.0) - misfit(1.0))).abs() < 1e-4);
        }
    }

    /// A true Gaussian log-likelihood ratio has a variance of twice its mean. That holds only if
    /// both the amplitude that an offset keeps and the power that it leaks are right.
    #[test]
    fn under_offsets_its_ratios_are_as_sure_as_they_should_be() {
        const SIZE: usize = 8192;
        const NOISE_POWER: f32 = 0.1;
        let mut rng = random::stream(2, &[]);
        let mut fft = Fft::new(SIZE);
        let mut ese = ElementarySignalEstimator::new(4, SIZE).unwrap();
        let mut received = vec![ZERO; SIZE];
        let mut chips = Vec::new();
        for (user, offset) in [0.45, -0.3, 0.1, -0.5].into_iter().enumerate() {
            let gains: Vec<_> = random::noise(&mut rng, SIZE).iter().map(|gain| gain / gain.norm()).collect();
            chips = random::noise(&mut rng, SIZE).iter().map(|x| x.re.signum()).collect();
            let mut samples: Vec<_> = gains.iter().zip(&chips).map(|(gain, chip)| gain * chip).collect();
            fft.inverse(&mut samples);
            let step_turns = offset / SIZE as f64;
            Tone::new(-step_turns * (SIZE - 1) as f64 / 2.0, step_turns).rotate(&mut samples);
            vector::add_scaled(&mut received, &samples, (SIZE as f32).recip().into());
            ese.set_channel(user, &gains, offset).unwrap();
        }
        fft.forward(&mut received);
        vector::add_scaled(&mut received, &random::noise(&mut rng, SIZE), NOISE_POWER.sqrt().into());

        let mut llrs = vec![0.0; SIZE];
        ese.estimate(3, &received, NOISE_POWER, &mut llrs).unwrap();
        let signed = || llrs.iter().zip(&chips).map(|(llr, chip)| llr * chip);
        let mean = signed().sum::<f32>() / SIZE as f32;
        let variance = signed().map(|llr| (llr - mean).powi(2)).sum::<f32>() / SIZE as f32;
        let kept_power = 4.0 / std::f32::consts::PI.powi(2);
        let theory = 4.0 * kept_power / (4.0 + NOISE_POWER - kept_power);
        // Four standard errors of each.
        assert!((mean / theory - 1.0).abs() < 0.1, "{mean} against {theory}");
        assert!((variance / (2.0 * theory) - 1.0).abs() < 0.07, "{variance} against {theory}");
    }

    #[test]
    fn arguments_that_cannot_work_are_refused_by_name() {
        let mut ese = ElementarySignalEstimator::new(2, 1).unwrap();
        let cases = [
            (ese.set_channel(2, &[ZERO], 0.0), "user"),
            (ese.set_channel(0, &[], 0.0), "gains"),
            (ese.set_channel(0, &[ZERO], f64::NAN), "offset_subcarriers"),
            (ese.set_prior(0, &[f32::NAN]), "llrs"),
            (ese.estimate(0, &[f32::INFINITY.into()], 1.0, &mut [0.0]), "received"),
            (ese.estimate(0, &[ZERO], 0.0, &mut [0.0]), "noise_power"),
        ];
        for (result, name) in cases {
            assert!(result.unwrap_err().to_string().starts_with(name), "{name}");
        }
        for (users, subcarriers) in [(0, 8), (8, 0), (usize::MAX, 2)] {
            assert!(ElementarySignalEstimator::new(users, subcarriers).is_err());
        }
    }
}
