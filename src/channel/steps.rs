//! Steps in the receiver's gain and phase, as when its gain control or an amplifier switches.

use crate::Result;
use crate::dsp::{Complex32, from_db, phasor, random};
use crate::settings::Section;

/// The radio switches between two states, once in each period and at a random place in it.
#[derive(Clone, Copy, Debug)]
pub struct Steps {
    /// The gain in the second state; in the first it is 1.
    factor: Complex32,
    period_samples: u64,
    seed: u64,
}

impl Steps {
    pub(super) fn read(
        section: &mut Section,
        sample_rate: f64,
        frame_samples: usize,
    ) -> Result<Option<Self>> {
        let gain_db = section.number("gain_step_db", -60.0..=60.0, 0.0)?;
        let phase_deg = section.number("phase_step_deg", -180.0..=180.0, 0.0)?;
        let period_us = section.optional_number("step_period_us", 1.0..=1e10)?;
        let period_samples =
            period_us.map_or(frame_samples as u64, |us| (us * 1e-6 * sample_rate).ceil() as u64);
        let factor = phasor(phase_deg / 360.0) * from_db(gain_db).sqrt() as f32;
        Ok((gain_db != 0.0 || phase_deg != 0.0).then_some(Self { factor, period_samples, seed: 0 }))
    }

    pub(super) fn seeded(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The power gain of the louder state.
    pub(super) fn peak_power(&self) -> f64 {
        f64::from(self.factor.norm_sqr()).max(1.0)
    }

    /// The gain at `sample`, and a later sample up to which it holds.
    pub(super) fn at(&self, sample: u64) -> (Complex32, u64) {
        let period = sample / self.period_samples;
        let step =
            period * self.period_samples + random::derive_seed(self.seed, &[period]) % self.period_samples;
        let has_stepped = sample >= step;
        let is_second = (self.seed ^ period ^ u64::from(has_stepped)) & 1 == 1;
        let until = if has_stepped { (period + 1) * self.period_samples } else { step };
        (if is_second { self.factor } else { Complex32::ONE }, until)
    }

    /// Applies the gains to `samples`, which begin at `start`.
    pub(super) fn apply(&self, mut start: u64, mut samples: &mut [Complex32]) {
        while !samples.is_empty() {
            let (gain, until) = self.at(start);
            let (run, rest) = samples.split_at_mut((until - start).min(samples.len() as u64) as usize);
            multiply(run, gain);
            start = until;
            samples = rest;
        }
    }
}

pub(super) fn multiply(samples: &mut [Complex32], gain: Complex32) {
    if gain != Complex32::ONE {
        samples.iter_mut().for_each(|sample| *sample *= gain);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_one_step_of_the_size_asked_for() {
        let keys = "gain_step_db = 12\nphase_step_deg = 90".parse().unwrap();
        let steps = Steps::read(&mut Section::root(keys), 1e7, 1000).unwrap().unwrap().seeded(3);
        let mut samples = vec![Complex32::ONE; 20_000];
        for (index, part) in samples.chunks_mut(777).enumerate() {
            steps.apply(777 * index as u64, part);
        }
        let places: Vec<_> =
            (1..20_000).filter(|&n| samples[n] != samples[n - 1]).map(|n| n / 1000).collect();
        assert_eq!(places, (0..20).collect::<Vec<_>>());
        assert!(
            samples.iter().all(|&x| x == Complex32::ONE || (x - Complex32::new(0.0, 3.981)).norm() < 1e-3)
        );
    }
}
