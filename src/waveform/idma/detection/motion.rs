//! Tells whether a user's channel has changed within the frame.
//!
//! Through the right gains, a point that should have an SNR of `s` has a mean energy of `s + s²`.
//! Where the channel has moved, the second term is off by some factor: its match. Fading shows as a
//! match that differs between parts of the frame by more than noise explains.

/// The frame is cut into at most this many parts.
const PARTS: usize = 8;
/// The best and the worst of eight parts lie this many standard deviations apart in one frame of a
/// hundred.
const CHANCE_DEVIATIONS: f32 = 5.0;

/// One symbol's sums over its points.
#[derive(Clone, Copy, Default)]
pub struct SymbolEnergy {
    pub expected_snr: f32,
    pub energy: f32,
}

/// How far the best and the worst match lie apart, beyond chance and as a share of their mean. Zero
/// for a channel that holds still.
pub fn unsteadiness(symbols: &[SymbolEnergy], points: usize) -> f32 {
    let mut highest = f32::MIN;
    let mut lowest = f32::MAX;
    for part in symbols.chunks(symbols.len().div_ceil(PARTS)) {
        let [mut signal, mut expected, mut variance] = [0.0; 3];
        for symbol in part {
            let snr = symbol.expected_snr / points as f32;
            signal += symbol.energy - symbol.expected_snr;
            expected += symbol.expected_snr * snr;
            variance += symbol.expected_snr * snr * (2.0 * snr + 1.0);
        }
        let doubt = CHANCE_DEVIATIONS / 2.0 * f32::sqrt(variance);
        highest = highest.max((signal - doubt) / expected);
        lowest = lowest.min((signal + doubt) / expected);
    }
    if highest > lowest.max(0.0) { 2.0 * (highest - lowest) / (highest + lowest.max(0.0)) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    fn measure(snr: f32, amplitude: impl Fn(usize) -> f32, seed: u64) -> f32 {
        let mut rng = random::stream(seed, &[]);
        let mut symbol = |symbol: usize| {
            let point = |_| (random::gaussian(&mut rng) * snr.sqrt() + snr * amplitude(symbol)).norm_sqr();
            SymbolEnergy { expected_snr: 56.0 * snr, energy: (0..56).map(point).sum() }
        };
        unsteadiness(&(0..64).map(&mut symbol).collect::<Vec<_>>(), 56)
    }

    #[test]
    fn a_fade_shows_and_noise_does_not() {
        for (seed, snr) in (1..).zip([0.05, 0.5, 3.0, 100.0]) {
            assert!(measure(snr, |_| 1.0, seed) < 0.02, "{snr}");
        }
        assert!(measure(3.0, |symbol| 1.0 - symbol as f32 / 128.0, 5) > 0.5);
    }
}
