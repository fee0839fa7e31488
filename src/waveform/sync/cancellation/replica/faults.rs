//! What a transmitter adds to its own signal, as far as that can be told from the signal.
//!
//! Each fault is a known function of the samples sent, times one unknown number, and goes through
//! the same channel. For a Gaussian signal, which OFDM nearly is, the functions are uncorrelated
//! with it and with each other, so each number is found by itself.

use crate::dsp::{Complex32, vector};

#[derive(Clone, Copy)]
pub enum Fault {
    /// The mirror image that unequal I and Q branches make.
    Image,
    CarrierLeak,
    /// An amplifier's compression, as the first two Laguerre polynomials of the power.
    ThirdOrder,
    FifthOrder,
}

impl Fault {
    pub const ALL: [Self; 4] = [Self::Image, Self::CarrierLeak, Self::ThirdOrder, Self::FifthOrder];

    /// Replaces `shape` with what this fault makes of `sent`, up to a factor.
    pub fn shape(self, sent: &[Complex32], shape: &mut Vec<Complex32>) {
        let per_mean_power = sent.len() as f32 / vector::energy(sent);
        let with_drive = sent.iter().map(|x| (x, x.norm_sqr() * per_mean_power));
        shape.clear();
        match self {
            Self::Image => shape.extend(sent.iter().map(Complex32::conj)),
            Self::CarrierLeak => shape.resize(sent.len(), Complex32::ONE),
            Self::ThirdOrder => shape.extend(with_drive.map(|(x, drive)| x * (drive - 2.0))),
            Self::FifthOrder => shape.extend(with_drive.map(|(x, drive)| x * (drive * (drive - 6.0) + 6.0))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    #[test]
    fn the_shapes_of_a_gaussian_signal_are_uncorrelated() {
        let sent = random::noise(&mut random::stream(1, &[]), 200_000);
        let mut shapes = vec![sent.clone()];
        for fault in Fault::ALL {
            let mut shape = Vec::new();
            fault.shape(&sent, &mut shape);
            for other in &shapes {
                let shared = vector::correlate(&shape, other).norm_sqr();
                assert!(shared < 3e-3 * vector::energy(&shape) * vector::energy(other));
            }
            shapes.push(shape);
        }
    }
}
