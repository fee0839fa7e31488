//! The random walk of one terminal's carrier offset during one frame.

use crate::dsp::Tone;
use crate::dsp::random::{self, Rng};

/// The offset holds for one period and then takes a Gaussian step.
#[derive(Debug)]
pub struct Wander {
    pub period_samples: usize,
    /// The phase at the start of each period, and at the end of the last.
    turns: Vec<f64>,
}

impl Wander {
    /// It starts from zero, and its steps have a standard deviation of `step_cycles` per sample.
    pub fn draw(step_cycles: f64, period_samples: usize, frame_samples: usize, rng: &mut Rng) -> Self {
        let mut turns = vec![0.0];
        let mut cycles = 0.0;
        for period in 0..frame_samples.div_ceil(period_samples) {
            turns.push(turns[period] + cycles * period_samples as f64);
            cycles += step_cycles * random::normal(rng);
        }
        Self { period_samples, turns }
    }

    /// The phase from `at` samples after the frame's start; outside the frame, its nearest period
    /// is extended.
    pub fn tone(&self, at: f64) -> Tone {
        let along = at / self.period_samples as f64;
        let period = (along.max(0.0) as usize).min(self.turns.len() - 2);
        let rise = self.turns[period + 1] - self.turns[period];
        Tone::new(self.turns[period] + rise * (along - period as f64), rise / self.period_samples as f64)
    }

    pub fn mean_cycles(&self) -> f64 {
        let periods = self.turns.len() - 1;
        self.turns[periods] / (periods * self.period_samples) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_offset_s_variance_grows_by_one_step_s_each_period() {
        let mut rng = random::stream(1, &[]);
        let square = |_| Wander::draw(1e-5, 512, 20_000, &mut rng).tone(25.5 * 512.0).step_turns.powi(2);
        let variance = (0..4000).map(square).sum::<f64>() / 4000.0;
        // Four standard errors.
        assert!((variance / 25e-10 - 1.0).abs() < 0.09);
    }
}
