//! Takes out of a window what the receiving radio has smeared from strong users onto weak ones.
//!
//! Phase noise within a symbol, the sample clock's error and what is left of the I/Q image each lie
//! some 35 dB below a signal, and off its comb. Once the strong users' packets have passed, their sum
//! `s` is known, and these are multiples of known shapes: `s` times slow cosines, `s`'s derivative
//! times a ramp, and `conj(s)`.

use super::combs::Combs;
use crate::dsp::{Complex32, Fft, ZERO, from_db, vector};
use crate::waveform::UserFrame;
use std::f32::consts::PI;

/// Cosines of up to this many half cycles hold nine tenths of a random walk's variance.
const COSINES: usize = 6;
/// Each shape also takes up a `1/fft_size` of the users that are not known, so scrubbing pays only
/// where the known ones have this many times their power: 15 dB.
const DOMINANCE: f64 = 32.0;

/// Whether the users that have passed are far stronger than some that have not.
pub fn is_due(users: &[UserFrame]) -> bool {
    let power = |is_intact: bool| -> f64 {
        let chosen = users.iter().filter(|user| user.present && user.packet.is_intact() == is_intact);
        chosen.filter_map(|user| user.snr_db).map(|db| from_db(db.into())).sum()
    };
    power(true) > DOMINANCE * power(false)
}

pub struct Scrubber {
    cosines: Vec<Vec<Complex32>>,
    ramp: Vec<Complex32>,
    /// The known users' sum, and the same with each subcarrier times its frequency.
    signal: Vec<Complex32>,
    derivative: Vec<Complex32>,
    /// The window without `signal` and the shapes fitted so far.
    error: Vec<Complex32>,
    shape: Vec<Complex32>,
    fft: Fft,
}

impl Scrubber {
    pub fn new(fft_size: usize, period: usize) -> Self {
        let times = (0..fft_size).map(|n| (n as f32 + 0.5) / fft_size as f32);
        let cosine =
            |halves: usize| times.clone().map(|time| (PI * halves as f32 * time).cos().into()).collect();
        let window = vec![ZERO; fft_size];
        Self {
            cosines: (1..=COSINES).map(cosine).collect(),
            ramp: times.clone().map(|time| (time - 0.5).into()).collect(),
            signal: window.clone(),
            derivative: window.clone(),
            error: window.clone(),
            shape: window,
            fft: Fft::new(period),
        }
    }

    /// Replaces `clean` with the scrubbed `window`, given the `estimates` of the `known` slots, and
    /// returns the power that was taken out.
    pub fn scrub(
        &mut self,
        combs: &Combs,
        known: impl Iterator<Item = usize>,
        window: &[Complex32],
        clean: &mut Vec<Complex32>,
    ) -> f32 {
        self.signal.fill(ZERO);
        self.derivative.fill(ZERO);
        known.for_each(|slot| self.add_user(combs, slot));
        self.error.copy_from_slice(window);
        vector::add_scaled(&mut self.error, &self.signal, -Complex32::ONE);

        let mut removed = 0.0;
        for cosine in &self.cosines {
            vector::product(&mut self.shape, &self.signal, cosine);
            removed += project_out(&mut self.error, &self.shape);
        }
        vector::product(&mut self.shape, &self.derivative, &self.ramp);
        removed += project_out(&mut self.error, &self.shape);
        self.shape.iter_mut().zip(&self.signal).for_each(|(image, sample)| *image = sample.conj());
        removed += project_out(&mut self.error, &self.shape);

        clean.clone_from(&self.error);
        vector::add_scaled(clean, &self.signal, Complex32::ONE);
        removed / window.len() as f32
    }

    fn add_user(&mut self, combs: &Combs, slot: usize) {
        let Combs { period, .. } = *combs;
        let size = self.shape.len();
        let theta = combs.thetas()[slot];
        for (sum, is_derivative) in [(&mut self.signal, false), (&mut self.derivative, true)] {
            for (carrier, (cell, estimate)) in self.shape.iter_mut().zip(&combs.estimates[slot]).enumerate() {
                let cycles = (theta as f32 + (carrier * combs.combs) as f32) / size as f32;
                *cell = estimate * if is_derivative { cycles } else { 1.0 };
            }
            self.fft.inverse(&mut self.shape[..period]);
            (period..size).step_by(period).for_each(|at| self.shape.copy_within(..period, at));
            combs.carrier(theta).rotate(&mut self.shape);
            vector::add_scaled(sum, &self.shape, (size as f32).sqrt().recip().into());
        }
    }
}

/// Subtracts the best multiple of `shape`, and returns the energy that this removes.
fn project_out(error: &mut [Complex32], shape: &[Complex32]) -> f32 {
    let energy = vector::energy(shape).max(f32::MIN_POSITIVE);
    let multiple = vector::correlate(error, shape) / energy;
    vector::add_scaled(error, shape, -multiple);
    multiple.norm_sqr() * energy
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{error_db, random};

    #[test]
    fn phase_noise_and_an_image_fall_by_most_of_their_power() {
        const SIZE: usize = 256;
        let mut rng = random::stream(1, &[]);
        let mut example = Example::new(SIZE, 0.45, 0.0, &mut rng);
        example.decide_rightly();
        let Example { mut combs, window, .. } = example;
        combs.slots().for_each(|slot| combs.estimate(slot));
        let steps = (0..SIZE).map(|_| 0.005 * random::normal(&mut rng) as f32);
        let walk: Vec<_> =
            steps.scan(0.0, |phase, step| Some(std::mem::replace(phase, *phase + step))).collect();
        let mean = walk.iter().sum::<f32>() / SIZE as f32;
        let smear =
            |(sample, phase): (&Complex32, f32)| sample * Complex32::cis(phase - mean) + sample.conj() * 0.03;
        let smeared: Vec<_> = window.iter().zip(walk).map(smear).collect();

        let mut clean = Vec::new();
        Scrubber::new(SIZE, combs.period).scrub(&combs, combs.slots(), &smeared, &mut clean);
        assert!(error_db(&clean, &window) < error_db(&smeared, &window) - 8.0);
    }
}
