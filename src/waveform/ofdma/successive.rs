//! The paper's detector: ordered MMSE successive detection, equations 10 to 13. Its plain form is
//! [`crate::dsp::OrderedMmse`].
//!
//! The filter here takes each user's power as flat across its subcarriers, which makes it
//! users × users. Steps of conjugate gradients from there reach the paper's full
//! `fft_size × fft_size` filter.

use super::combs::Combs;
use super::exact_mmse::ExactMmse;
use crate::dsp::Complex32;

/// Slicing is a soft decision with this share of the real disturbance.
const SLICING: f32 = 1e-6;

pub struct SuccessiveDetector {
    cg_steps: usize,
    /// The slots, detected from the last to the first.
    order: Vec<usize>,
    exact: ExactMmse,
}

impl SuccessiveDetector {
    pub fn new(users: usize, combs: usize, period: usize, cg_steps: usize) -> Self {
        Self { cg_steps, order: Vec::new(), exact: ExactMmse::new(users, combs, period) }
    }

    /// Detects the symbol that `combs` has loaded from `window`.
    pub fn detect(&mut self, combs: &mut Combs, window: &[Complex32], noise_power: f32) {
        combs.restart();
        self.order.clear();
        self.order.extend(combs.slots());
        let mut disturbances = combs.disturbances;
        for last in combs.slots().rev() {
            combs.design(noise_power); // (12)
            let sinr = |slot: usize| combs.powers[slot] / combs.disturbances[slot];
            let remaining = &mut self.order[..=last];
            remaining.sort_unstable_by(|&a, &b| sinr(a).total_cmp(&sinr(b)));
            let slot = remaining[last];
            if self.cg_steps > 0 && last > 0 {
                self.exact.observe_last(combs, window, remaining, noise_power, self.cg_steps);
            } else {
                combs.observe(slot..slot + 1);
            }
            disturbances[slot] = combs.disturbances[slot];
            combs.decide(slot, SLICING * disturbances[slot]); // (13)
            combs.estimate(slot); // (14)
            combs.cancel(slot..slot + 1); // (10)
            combs.variances[slot] = 0.0; // (11)
        }
        combs.disturbances = disturbances;
    }
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{OrderedMmse, random};
    use crate::link::Modulation;

    #[test]
    fn conjugate_gradients_reach_the_papers_dense_detector() {
        const SIZE: usize = 64;
        const PERIOD: usize = SIZE / Example::USERS;
        const NOISE_POWER: f32 = 0.03;
        let qpsk: Vec<_> = Modulation::Qpsk.map(&[0, 0, 0, 1, 1, 0, 1, 1]).collect();
        let mut plain = OrderedMmse::new(&qpsk, NOISE_POWER.into()).unwrap();
        let owners: Vec<_> = (0..SIZE).map(|column| column / PERIOD).collect();
        let differences = |a: &[Complex32], b: &[Complex32]| a.iter().zip(b).filter(|(a, b)| a != b).count();
        let [(wrong, flat), (_, exact)] = [0, 24].map(|cg_steps| {
            let mut detector = SuccessiveDetector::new(Example::USERS, Example::USERS, PERIOD, cg_steps);
            let mut rng = random::stream(1, &[]);
            let mut wrong = 0;
            let mut different = 0;
            for _ in 0..50 {
                let mut example = Example::new(SIZE, 0.45, NOISE_POWER, &mut rng);
                detector.detect(&mut example.combs, &example.window, NOISE_POWER);
                let order: Vec<_> = detector.order.iter().rev().copied().collect();
                let dense =
                    plain.detect_in_order(&example.window, &example.columns, &owners, &order).unwrap();
                wrong += differences(dense, &example.sent);
                different += differences(dense, &example.decisions());
            }
            (wrong, different)
        });
        assert!(wrong > 50 && flat < wrong, "{flat} differ where {wrong} are wrong");
        assert!(exact <= 1, "{exact} of 3200 differ");
    }
}
