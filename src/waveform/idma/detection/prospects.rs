//! Which turns can be spared: those of users that cannot decode, and the exact cancellation of
//! a user when the rest will decode without it.

use crate::link::Codec;

/// A user is given up below this share of the least SNR, which allows a decibel for the estimates.
const HOPELESS_SHARE: f32 = 0.8;
/// A user is sure to decode at this many times the least SNR.
const SURE_RATIO: f32 = 3.0;
/// Rounds have nothing more to give a user whose SNR has grown by less than this factor, 0.09 dB, and
/// has this share of what it would be alone: the next gain is then a fraction of the last.
const LEAST_GROWTH: f32 = 1.02;
const NEARLY_ALONE_SHARE: f32 = 0.6;
/// Gaussian soft bits of variance `σ²` carry the information `(1 - 2^(-a·σ^(2b)))^c`, by the fit of
/// Brännström, Rasmussen and Grant. The test holds it to the integral.
const INFORMATION_FIT: [f32; 3] = [0.3073, 0.8935, 1.1064];

/// SNRs are those of a despread point, as ratios.
#[derive(Clone, Copy)]
pub struct Prospects {
    /// Below it next to no packet decodes. None without a code, where every soft bit counts.
    least_snr: Option<f32>,
}

/// The SNR of a point of `bits` whose soft bits each carry `information`.
fn snr_for_information(information: f32, bits: usize) -> f32 {
    let [a, b, c] = INFORMATION_FIT;
    let variance = (-(1.0 - information.powf(c.recip())).log2() / a).powf(b.recip());
    variance * bits as f32 / 8.0
}

impl Prospects {
    pub fn new(codec: &Codec, bits_per_point: usize) -> Self {
        let information = Some(codec.least_information()).filter(|&least| least > 0.0);
        Self { least_snr: information.map(|least| snr_for_information(least, bits_per_point)) }
    }

    /// Whether a user that would have `snr` with no other user on the air cannot decode.
    pub fn is_hopeless(self, snr: f32) -> bool {
        self.least_snr.is_some_and(|least| snr < HOPELESS_SHARE * least)
    }

    /// Whether only another user's packet could help one that has gone from `last_snr` to `snr`.
    pub fn is_spent(self, last_snr: f32, snr: f32, snr_alone: f32) -> bool {
        self.least_snr.is_some() && snr < LEAST_GROWTH * last_snr && snr > NEARLY_ALONE_SHARE * snr_alone
    }

    pub fn is_sure(self, snr: f32) -> bool {
        self.least_snr.is_some_and(|least| snr > SURE_RATIO * least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// BPSK's soft bit at an SNR of `s` has a mean of `4s` and a variance of `8s`.
    #[test]
    fn the_snr_for_an_information_is_that_of_the_integral() {
        for information in [0.25, 0.5, 0.85] {
            let mean = 4.0 * f64::from(snr_for_information(information, 1));
            let entropy = |step: i32| {
                let deviations = f64::from(step) / 100.0;
                let llr = mean + (2.0 * mean).sqrt() * deviations;
                let density = (-deviations * deviations / 2.0).exp() / std::f64::consts::TAU.sqrt();
                density * (1.0 + (-llr).exp()).log2() / 100.0
            };
            assert!((1.0 - (-800..=800).map(entropy).sum::<f64>() - f64::from(information)).abs() < 2e-3);
        }
    }
}
