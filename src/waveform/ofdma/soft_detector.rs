//! The soft detector: expectation propagation between the users' mixture and their symbols.
//!
//! Each pass filters every user out of what the others' soft estimates leave, makes soft
//! decisions, and keeps of these only what is new (the extrinsic part) for the next pass.

use super::combs::{Combs, Rows};
use crate::dsp::{Complex32, ZERO, vector};

/// A posterior that is hardly surer than its input would give an unbounded extrinsic variance.
const MAX_VARIANCE_RATIO: f32 = 0.8;
/// Passes end once every user's disturbance is within this factor of the noise.
const CONVERGED: f32 = 1.05;

pub struct SoftDetector {
    /// Per slot, the extrinsic mean of gain times symbol.
    cells: Rows<Complex32>,
    /// Per slot, the posterior variance of gain times symbol.
    variances: Vec<f32>,
    has_estimates: bool,
}

impl SoftDetector {
    pub fn new(users: usize, period: usize) -> Self {
        Self { cells: Rows::new(users, period), variances: vec![0.0; users], has_estimates: false }
    }

    /// Starts a new symbol. Otherwise [`Self::detect`] goes on from its last pass.
    pub fn restart(&mut self) {
        self.has_estimates = false;
    }

    /// Makes up to `passes`, and no more once each user has `enough_sinr` or nothing left to gain.
    pub fn detect(&mut self, combs: &mut Combs, noise_power: f32, passes: usize, enough_sinr: f32) {
        combs.restart();
        for _ in 0..passes {
            for slot in 0..combs.count {
                if self.has_estimates {
                    self.cancel_extrinsic(combs, slot);
                } else if combs.has_priors {
                    combs.observed[slot].fill(ZERO);
                    let variance = combs.decide(slot, f32::INFINITY);
                    combs.cells(slot, &mut self.cells[slot]);
                    combs.cancel(slot, &self.cells[slot], variance);
                }
            }
            combs.design(noise_power);
            for slot in 0..combs.count {
                combs.observe(slot);
                self.variances[slot] = combs.decide(slot, combs.disturbances[slot]);
            }
            self.has_estimates = true;
            let content = |slot: usize| {
                combs.disturbances[slot] < (CONVERGED * noise_power).max(combs.powers[slot] / enough_sinr)
            };
            if (0..combs.count).all(content) {
                break;
            }
        }
    }

    fn cancel_extrinsic(&mut self, combs: &mut Combs, slot: usize) {
        let ratio = (self.variances[slot] / combs.disturbances[slot]).min(MAX_VARIANCE_RATIO);
        let cells = &mut self.cells[slot];
        combs.cells(slot, cells);
        vector::add_scaled(cells, &combs.observed[slot], (-ratio).into());
        vector::scale(cells, (1.0 - ratio).recip());
        combs.cancel(slot, cells, combs.disturbances[slot] * ratio / (1.0 - ratio));
    }
}
