//! How one user's decisions fit what was observed: the measurements for its trackers.

use super::combs::Combs;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::waveform::common::tracking::Reading;

/// Sums over the subcarriers. `product` is the observed cell times the conjugate of the expected
/// one, and `arm` the distance from the pivot.
#[derive(Clone, Copy, Default)]
pub struct Fit {
    /// `Σ product`.
    correlation: Complex32,
    /// `Σ arm · Im(product)`.
    moment: f32,
    /// `Σ arm² · Re(product)`.
    inertia: f32,
    /// The share of a phase error that shows. Decisions lean towards the cell that they are made on,
    /// and by Stein's lemma hide `(snr + 1)·variance` of it, with `variance` their own.
    pub sensitivity: f32,
    /// The mean of `|observed - expected|²`.
    pub misfit: f32,
}

impl Fit {
    /// Measures the first `carriers` of `slot`, and adds each one's misfit to `misfits`.
    pub fn of(combs: &Combs, slot: usize, carriers: usize, pivot: f32, misfits: &mut [f32]) -> Self {
        let len = combs.padded_carriers;
        let gains = &combs.gains[slot][..len];
        let observed = &combs.observed[slot][..len];
        let symbols = &combs.symbols[slot][..len];
        let energies = &combs.energies[slot][..len];
        let precision = combs.disturbances[slot].recip();
        let energy = combs.powers[slot] * combs.period as f32;
        vectorised!(move |simd| {
            let mut correlation = Lanes::zero(simd);
            let [mut moment, mut inertia, mut hidden, mut total] = [Reals::splat(simd, 0.0); 4];
            for at in steps(len) {
                let gain = Lanes::load_jumbled(simd, gains, at);
                let symbol = Lanes::load_jumbled(simd, symbols, at);
                let variance = load_jumbled_reals(simd, energies, at) - symbol.norm_sqr();
                hidden += gain.norm_sqr() * gain.norm_sqr().mul_add(precision, 1.0) * variance;

                let expected = gain * symbol;
                let observed = Lanes::load_jumbled(simd, observed, at);
                let product = observed.mul_conj(expected);
                let arm = jumbled_indices(simd) + (at as f32 - pivot);
                correlation += product;
                moment = arm.mul_add(product.im, moment);
                inertia = (arm * arm).mul_add(product.re, inertia);

                let misfit = (observed - expected).norm_sqr() * jumble(first_lanes(simd, carriers - at));
                store_jumbled_reals(load_jumbled_reals(simd, misfits, at) + misfit, misfits, at);
                total += misfit;
            }
            Self {
                correlation: correlation.sum(),
                moment: moment.reduce_sum(),
                inertia: inertia.reduce_sum(),
                sensitivity: 1.0 - hidden.reduce_sum() / energy,
                misfit: total.reduce_sum() / carriers as f32,
            }
        })
    }

    /// The error of the phase in radians and of the tilt in radians a subcarrier, in a disturbance of
    /// `noise_power`; None if the symbol shows nothing.
    pub fn readings(self, noise_power: f32) -> Option<[Reading; 2]> {
        let precision = 2.0 / f64::from(noise_power);
        let strength = self.correlation.norm_sqr().sqrt();
        let phase =
            Reading { error: self.correlation.arg().into(), information: precision * f64::from(strength) };
        // Past an eighth of a turn, the small angles behind the tilt's reading no longer hold.
        let tilt = if self.inertia > 0.0 && self.correlation.re > self.correlation.im.abs() {
            Reading {
                error: (self.moment / self.inertia).into(),
                information: precision * f64::from(self.inertia),
            }
        } else {
            Reading { error: 0.0, information: 0.0 }
        };
        (phase.information.is_normal() && tilt.error.is_finite()).then_some([phase, tilt])
    }
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{Tone, random, vector};
    use crate::waveform::common::tracking::Band;
    use std::f64::consts::TAU;

    #[test]
    fn a_small_rotation_is_read_back_with_its_misfit() {
        const RADIANS: f64 = 0.05;
        const TILT: f64 = -0.002;
        let mut example = Example::new(160, 0.0, 0.0, &mut random::stream(1, &[]));
        example.decide_rightly();
        let combs = &mut example.combs;
        let pivot = Band::around(&combs.gains[1], 0.0, 1.0).pivot;
        combs.estimate(1);
        Tone::new((RADIANS - TILT * pivot) / TAU, TILT / TAU)
            .rotate_from(&mut combs.observed[1], &combs.estimates[1]);

        combs.disturbances[1] = 0.5;
        let mut misfits = vec![0.0; combs.period];
        let fit = Fit::of(combs, 1, combs.period, pivot as f32, &mut misfits);
        let [phase, tilt] = fit.readings(0.5).unwrap();
        assert!((phase.error / RADIANS - 1.0).abs() < 0.01 && (tilt.error / TILT - 1.0).abs() < 0.01);
        assert!((phase.information as f32 / (4.0 * vector::energy(&combs.gains[1])) - 1.0).abs() < 0.01);
        for ((misfit, observed), expected) in misfits.iter().zip(&combs.observed[1]).zip(&combs.estimates[1])
        {
            assert!((misfit - (observed - expected).norm_sqr()).abs() < 1e-6);
        }
        assert!((fit.misfit * misfits.len() as f32 / misfits.iter().sum::<f32>() - 1.0).abs() < 1e-5);
    }

    /// At 2 dB, decisions hide about three quarters of a phase error.
    #[test]
    fn the_sensitivity_is_the_slope_of_the_reading() {
        const RADIANS: f32 = 0.05;
        const NOISE_POWER: f32 = 0.63;
        let mut rng = random::stream(1, &[]);
        let Example { mut combs, sent, .. } = Example::new(256, 0.0, 0.0, &mut rng);
        combs.gains[0].fill(Complex32::ONE);
        combs.powers[0] = 1.0;
        combs.disturbances[0] = NOISE_POWER;
        let mut slope = 0.0;
        let mut predicted = 0.0;
        for _ in 0..200 {
            let noise = random::noise(&mut rng, combs.period);
            for radians in [RADIANS, -RADIANS] {
                vector::scale_from(&mut combs.observed[0], &noise, NOISE_POWER.sqrt());
                vector::add_scaled(&mut combs.observed[0], &sent, Complex32::ONE);
                combs.observed[0].iter_mut().for_each(|cell| *cell *= Complex32::cis(radians));
                combs.decide(0, NOISE_POWER);
                let fit = Fit::of(&combs, 0, combs.period, 0.0, &mut [0.0; 64]);
                slope += fit.correlation.arg() / radians / 400.0;
                predicted += fit.sensitivity / 400.0;
            }
        }
        assert!(predicted < 0.35 && (slope - predicted).abs() < 0.04, "{slope} against {predicted}");
    }
}
