//! The soft detector: expectation propagation between the users' mixture and their symbols.
//!
//! Each pass filters every user out of what the others' soft estimates leave, makes soft
//! decisions, and keeps of these only what is new (the extrinsic part) for the next pass.

use super::combs::Combs;
use crate::dsp::ZERO;
use crate::dsp::simd::*;

/// A posterior that is hardly surer than its input would give an unbounded extrinsic variance.
const MAX_VARIANCE_RATIO: f32 = 0.8;
/// Passes end once every user's disturbance is within this factor of the noise: 0.2 dB.
const CONVERGED: f32 = 1.05;

#[derive(Default)]
pub struct SoftDetector {
    /// Per slot, the posterior variance of gain times symbol.
    variances: [f32; LANES],
    has_decisions: bool,
}

impl SoftDetector {
    /// Starts a new symbol. Otherwise [`Self::detect`] goes on from its last pass.
    pub fn restart(&mut self) {
        self.has_decisions = false;
    }

    /// Makes up to `passes`, and no more once each user has `enough_sinr` or nothing left to gain.
    /// Returns how many it made.
    pub fn detect(&mut self, combs: &mut Combs, noise_power: f32, passes: usize, enough_sinr: f32) -> usize {
        combs.restart();
        for pass in 1..=passes {
            if self.has_decisions {
                combs.slots().for_each(|slot| self.estimate_extrinsic(combs, slot));
                combs.cancel(combs.slots());
            } else if combs.has_priors {
                combs.slots().for_each(|slot| estimate_from_priors(combs, slot));
                combs.cancel(combs.slots());
            }
            combs.design(noise_power);
            combs.observe(combs.slots());
            for slot in combs.slots() {
                self.variances[slot] = combs.decide(slot, combs.disturbances[slot]);
            }
            self.has_decisions = true;
            let content = |slot: usize| {
                combs.disturbances[slot] < (CONVERGED * noise_power).max(combs.powers[slot] / enough_sinr)
            };
            if combs.slots().all(content) {
                return pass;
            }
        }
        passes
    }

    /// Divides the posterior's Gaussian by the observation's.
    fn estimate_extrinsic(&self, combs: &mut Combs, slot: usize) {
        let ratio = (self.variances[slot] / combs.disturbances[slot]).min(MAX_VARIANCE_RATIO);
        let growth = (1.0 - ratio).recip();
        combs.variances[slot] = combs.disturbances[slot] * ratio * growth;
        let gains = &combs.gains[slot];
        let symbols = &combs.symbols[slot];
        let observed = &combs.observed[slot];
        let estimates = &mut combs.estimates[slot];
        vectorised!(move |simd| for at in steps(estimates.len()) {
            let posterior = Lanes::load_jumbled(simd, gains, at) * Lanes::load_jumbled(simd, symbols, at);
            (posterior - Lanes::load_jumbled(simd, observed, at).scale(ratio))
                .scale(growth)
                .store_jumbled(estimates, at);
        })
    }
}

/// What the decoders say before anything is observed.
pub fn estimate_from_priors(combs: &mut Combs, slot: usize) {
    combs.observed[slot].fill(ZERO);
    combs.variances[slot] = combs.decide(slot, f32::INFINITY);
    combs.estimate(slot);
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{random, vector};

    /// Neighbours leak into each other, and each pass takes more of that out, down to the noise.
    #[test]
    fn the_error_is_as_predicted_and_falls_to_the_noise() {
        const NOISE_POWER: f32 = 0.02;
        const DRAWS: usize = 12;
        let errors = [1, 4].map(|passes| {
            let mut rng = random::stream(1, &[]);
            let mut measured = 0.0;
            let mut predicted = 0.0;
            for _ in 0..DRAWS {
                let mut example = Example::new(128, 0.4, NOISE_POWER, &mut rng);
                SoftDetector::default().detect(&mut example.combs, NOISE_POWER, passes, f32::INFINITY);
                example.decide_rightly();
                let combs = &mut example.combs;
                for slot in combs.slots() {
                    combs.estimate(slot);
                    vector::add_scaled(&mut combs.estimates[slot], &combs.observed[slot], (-1.0).into());
                    measured += vector::energy(&combs.estimates[slot]) / combs.period as f32;
                    predicted += combs.disturbances[slot];
                }
            }
            assert!((measured / predicted - 1.0).abs() < 0.12, "{measured} against {predicted}");
            measured / (DRAWS * Example::USERS) as f32 / NOISE_POWER
        });
        assert!(errors[0] > 1.25 && errors[1] < 1.12, "{errors:?}");
    }
}
