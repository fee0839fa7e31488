//! A channel's response between the frequencies at which it is known.

use crate::dsp::Complex32;

/// Writes the values at `first`, `first + step`, ..., counted in items of `known`, from the cubic
/// through the four nearest items. It reaches about one item past the ends.
pub fn interpolate(known: &[Complex32], first: f32, step: f32, values: &mut [Complex32]) {
    for (index, value) in values.iter_mut().enumerate() {
        let position = first + step * index as f32;
        let from = ((position - 1.0) as usize).min(known.len() - 4);
        let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|node| position - from as f32 - node);
        let weights = [b * c * d * (-1.0 / 6.0), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1.0 / 6.0)];
        *value = known[from..from + 4].iter().zip(weights).map(|(item, weight)| item * weight).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, error_db, phasor};

    /// The cubic's error is below `ω⁴/40` inside, for a path that turns `ω` radians an item.
    #[test]
    fn a_path_ten_samples_late_is_followed_from_tone_to_tone() {
        let gain = |position: f64| phasor(-position * 10.0 / 128.0);
        let (known, mut values) = ((0..90).map(|tone| gain(tone.into())).collect::<Vec<_>>(), [ZERO; 180]);
        interpolate(&known, -0.25, 0.5, &mut values);
        let expected: Vec<_> = (0..180).map(|index| gain(0.5 * f64::from(index) - 0.25)).collect();
        assert!(error_db(&values, &expected) < -56.0);
    }
}
