//! The shape across the band of interference that no model explains.
//!
//! A frame that overlaps from elsewhere in the stream has come through paths of its own, and is weak
//! on some subcarriers. Trusting those more gains a decibel or two. The shape holds from symbol to
//! symbol, so a strip's symbols measure it together.

use crate::dsp::simd::*;
use crate::dsp::strip::PerLane;
use crate::waveform::idma::values::TILE_CARRIERS;

/// One symbol counts for at most this many times the expected power.
const MOST_RATIO: f32 = 4.0;
/// A tile this many times above the mean of its own symbol holds a burst, and says nothing of other symbols.
const BURST_RATIO: f32 = 4.0;
/// No tile is taken to be quieter than this.
const LEAST_RATIO: f32 = 0.2;
/// A shape counts once its variance is this many times what chance gives. With 56 tiles that is
/// five standard deviations.
const SIGNIFICANCE: f32 = 2.0;

/// Writes each tile's power as a share of the expected one, given the `ratios` of both in each symbol.
/// Only the symbols whose lane of `counts` is 1 take part. They hold less of the user's own power than
/// of all else, at most `own_share` times as much.
pub fn measure(ratios: &[PerLane], counts: PerLane, own_share: f32, shape: &mut [f32]) {
    let symbols: f32 = counts.iter().sum();
    if symbols == 0.0 {
        return shape.fill(1.0);
    }
    vectorised!(|simd| {
        let mut mean = Reals::splat(simd, 0.0);
        for ratios in ratios {
            mean += Reals::load_array_ref(simd, ratios).min(MOST_RATIO);
        }
        mean *= (ratios.len() as f32).recip();
        for (share, ratios) in shape.iter_mut().zip(ratios) {
            let ratios = Reals::load_array_ref(simd, ratios);
            let is_burst = ratios.simd_gt(mean.max(1.0) * BURST_RATIO);
            let ratios = is_burst.select(Reals::splat(simd, 1.0), ratios.min(MOST_RATIO));
            *share = (ratios * Reals::load_array(simd, counts)).reduce_sum() / symbols;
        }
    });
    let variance = shape.iter().map(|share| (share - 1.0).powi(2)).sum::<f32>() / shape.len() as f32;
    // The power of a cell varies with the interference, and with its product with the user's own signal.
    let chance = (1.0 + 2.0 * own_share) / (symbols * TILE_CARRIERS as f32);
    if !(SIGNIFICANCE * chance..f32::INFINITY).contains(&variance) {
        return shape.fill(1.0);
    }
    let trust = 1.0 - chance / variance;
    shape.iter_mut().for_each(|share| *share = (1.0 + trust * (*share - 1.0)).max(LEAST_RATIO));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{random, vector};

    const TILES: usize = 56;

    /// Of Gaussian interference with the `power` of each tile, in twelve symbols.
    fn measured(seed: u64, power: impl Fn(usize) -> f32) -> Vec<f32> {
        let mut rng = random::stream(seed, &[]);
        let mut mean_power =
            || vector::energy(&random::noise(&mut rng, TILE_CARRIERS)) / TILE_CARRIERS as f32;
        let ratios: Vec<PerLane> =
            (0..TILES).map(|tile| [(); LANES].map(|()| power(tile) * mean_power())).collect();
        let mut shape = vec![0.0; TILES];
        measure(&ratios, std::array::from_fn(|lane| f32::from(lane < 12)), 0.0, &mut shape);
        shape
    }

    #[test]
    fn white_interference_has_no_shape_and_that_of_two_paths_is_found() {
        for seed in 1..=50 {
            assert_eq!(measured(seed, |_| 1.0), [1.0; TILES]);
        }
        let two_paths = |tile: usize| 1.0 + 0.7 * (0.5 * tile as f32).cos();
        for (tile, share) in measured(1, two_paths).into_iter().enumerate() {
            assert!((share / two_paths(tile) - 1.0).abs() < 0.3, "tile {tile}: {share}");
        }
    }
}
