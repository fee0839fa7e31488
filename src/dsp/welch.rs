//! Welch's method: the mean periodogram of overlapping, tapered blocks.

use super::{Complex32, Fft, ZERO};

/// Larger samples are corrupt, and their squares would overflow.
const MAX_MAGNITUDE: f32 = 1e12;

/// The power in each of `taper.len()` bins, from the lowest frequency up, on a scale on which white
/// noise reads its power per sample. All are zero if `samples` is shorter than the taper.
pub fn welch(samples: &[Complex32], taper: &[f32], hop_samples: usize) -> Vec<f64> {
    let bins = taper.len();
    let (mut fft, mut block, mut powers) = (Fft::new(bins), vec![ZERO; bins], vec![0.0; bins]);
    let parts = samples.windows(bins).step_by(hop_samples);
    let scale = f64::from(taper.iter().map(|weight| weight * weight).sum::<f32>()) * parts.len() as f64;
    for part in parts {
        for ((tapered, sample), weight) in block.iter_mut().zip(part).zip(taper) {
            *tapered = if sample.l1_norm() < MAX_MAGNITUDE { sample * weight } else { ZERO };
        }
        fft.forward(&mut block);
        powers.iter_mut().zip(&block).for_each(|(sum, bin)| *sum += f64::from(bin.norm_sqr()) / scale);
    }
    powers.rotate_left(bins / 2);
    powers
}
