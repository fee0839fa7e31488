//! A power amplifier by Rapp's model: `y = x / (1 + (|x|² / saturation)²)^¼`.

use crate::dsp::simd::*;

/// For a Gaussian signal of the power that it was made for, its linear gain is 1.
#[derive(Clone, Copy, Debug)]
pub struct Amplifier {
    saturation_power: f32,
    makeup_gain: f32,
}

impl Amplifier {
    /// Backed off so that a Gaussian signal of `signal_power` gets `distortion` times that power
    /// as error. `distortion` is at most 0.1.
    pub fn with_distortion(distortion: f64, signal_power: f64) -> Self {
        let mut headrooms = 1e-2..1e4f64;
        for _ in 0..40 {
            let middle = (headrooms.start * headrooms.end).sqrt();
            if bussgang(middle).distortion > distortion {
                headrooms.start = middle;
            } else {
                headrooms.end = middle;
            }
        }
        Self {
            saturation_power: (headrooms.end * signal_power) as f32,
            makeup_gain: bussgang(headrooms.end).linear_gain.recip() as f32,
        }
    }

    #[inline(always)]
    pub fn amplify<S: Simd>(self, x: Lanes<S>) -> Lanes<S> {
        let drive = x.norm_sqr() * self.saturation_power.recip();
        let compression = drive.mul_add(drive, 1.0).sqrt().sqrt();
        x.scale(Reals::splat(x.re.simd, self.makeup_gain) / compression)
    }
}

/// An output as a multiple of the input plus an uncorrelated rest.
struct Bussgang {
    linear_gain: f64,
    /// The rest's power over the linear part's.
    distortion: f64,
}

/// For a Gaussian input of unit power, whose `|x|²` is exponential, and saturation at `headroom`.
fn bussgang(headroom: f64) -> Bussgang {
    let mut input = 0.0;
    let mut cross = 0.0;
    let mut output = 0.0;
    for power in (0..600).map(|step| 0.05 * (f64::from(step) + 0.5)) {
        let weight = power * (-power).exp();
        let gain = (1.0 + (power / headroom).powi(2)).sqrt().sqrt().recip();
        input += weight;
        cross += weight * gain;
        output += weight * gain * gain;
    }
    Bussgang { linear_gain: cross / input, distortion: input * output / (cross * cross) - 1.0 }
}
