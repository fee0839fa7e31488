//! Smoothing across subcarriers with a two-sided exponential.
//!
//! A one-pole filter run up and down the band is `Π (1 + q·z^s)(1 + q·z^-s)` over the strides
//! `s = 1, 2, 4, ...`, with `q` the pole to the power `s`. A few three-tap passes thus replace a
//! recursion that no vector unit could run.

use super::cells::Grid;
use crate::dsp::simd::*;

/// Strides at which the pole has decayed below this are left out.
const NEGLIGIBLE_POLE: f32 = 0.2;

pub struct CarrierSmoother {
    grid: Grid,
    /// Each pass's stride, and the weight of its outer taps where the middle one's is 1.
    passes: Vec<(usize, f32)>,
    /// The factor that gives the passes unit gain.
    scale: f32,
    /// The zeros before, between and after the real and the imaginary parts.
    gap: usize,
    lines: [Vec<f32>; 2],
}

impl CarrierSmoother {
    /// The weights fall by `e` every `subcarriers`.
    pub fn new(grid: Grid, subcarriers: f32) -> Self {
        let poles = (0..).map(|pass| (1usize << pass, (-((1 << pass) as f32) / subcarriers).exp()));
        let passes: Vec<_> = poles
            .take_while(|&(_, pole)| pole > NEGLIGIBLE_POLE)
            .map(|(stride, pole)| (stride, pole / (1.0 + pole * pole)))
            .collect();
        let gap = (1usize << passes.len()).max(LANES);
        let line = vec![0.0; 2 * grid.carriers().next_multiple_of(LANES) + 3 * gap + LANES];
        let scale = passes.iter().map(|(_, weight)| 1.0 / (1.0 + 2.0 * weight)).product();
        Self { grid, passes, scale, gap, lines: [line.clone(), line] }
    }

    /// Adds to `sums` the smoothed values of `input(column, chip)`. Both are laid out like a symbol,
    /// and have each chip multiplied by its entry in `signs`.
    #[inline(always)]
    pub fn add_smoothed<S: Simd>(
        &mut self,
        simd: S,
        sums: &mut [Block],
        input: impl Fn(usize, usize) -> Lanes<S>,
        signs: &[f32],
    ) {
        let Self { grid, gap, .. } = *self;
        let part = grid.carriers().next_multiple_of(LANES);
        let [real, imaginary] = [gap, 2 * gap + part];
        let [from, to] = &mut self.lines;
        let [mut from, mut to] = [on_cache_line(from), on_cache_line(to)];
        for start in [real, imaginary] {
            store_reals(Reals::splat(simd, 0.0), from, start + part - LANES);
        }
        // In the order of frequency, so that each row overwrites the idle lanes of the one before.
        for (chip, sign) in signs.iter().enumerate() {
            for column in 0..grid.columns() {
                let value = input(column, chip).scale(sign * self.scale);
                store_reals(value.re, from, real + grid.first_carrier(column, chip));
                store_reals(value.im, from, imaginary + grid.first_carrier(column, chip));
            }
        }
        for &(stride, weight) in &self.passes {
            for start in [real, imaginary] {
                let vectors = |start: usize| from[start..][..part].as_chunks::<LANES>().0;
                let outer = vectors(start - stride).iter().zip(vectors(start + stride));
                let output = to[start..][..part].as_chunks_mut().0;
                for (((below, above), middle), output) in outer.zip(vectors(start)).zip(output) {
                    let outer = Reals::load_array_ref(simd, below) + Reals::load_array_ref(simd, above);
                    outer.mul_add(weight, Reals::load_array_ref(simd, middle)).store_array(output);
                }
            }
            std::mem::swap(&mut from, &mut to);
        }
        for column in 0..grid.columns() {
            for (chip, sum) in grid.column_mut(sums, column).iter_mut().enumerate() {
                let at = grid.first_carrier(column, chip);
                let smooth = Lanes {
                    re: load_reals(simd, from, real + at),
                    im: load_reals(simd, from, imaginary + at),
                };
                sum.set(sum.get(simd).add_scaled(smooth, Reals::splat(simd, signs[chip])));
            }
        }
    }
}

/// Drops fewer than [`LANES`] items from the front, so that stores do not straddle cache lines.
#[inline(always)]
fn on_cache_line(line: &mut [f32]) -> &mut [f32] {
    let skip = line.as_ptr().align_offset(size_of::<[f32; LANES]>()) % LANES;
    &mut line[skip..]
}

#[cfg(test)]
mod tests {
    use super::super::cells::code;
    use super::*;
    use crate::dsp::{Complex32, error_db, random};

    #[test]
    fn the_passes_match_a_convolution_with_the_exponential() {
        for (grid, width) in
            [(Grid { spreading: 32, groups: 23 }, 9.9), (Grid { spreading: 16, groups: 13 }, 4.9)]
        {
            let signs: Vec<_> = (0..grid.spreading).map(|chip| code(5, chip)).collect();
            let sign = |carrier: usize| signs[carrier / grid.groups];
            let mut smoother = CarrierSmoother::new(grid, width);
            // The second round shows that the first leaves nothing behind.
            for seed in 0..2 {
                let mut values = random::noise(&mut random::stream(seed, &[]), grid.carriers());
                values.iter_mut().enumerate().for_each(|(carrier, value)| *value += sign(carrier));
                let input: Vec<_> = grid.arrange(&values).collect();
                let mut blocks = vec![Block::default(); input.len()];
                vectorised!(|simd| {
                    let input = |column, chip: usize| grid.column(&input, column)[chip].get(simd);
                    smoother.add_smoothed(simd, &mut blocks, input, &signs)
                });

                // The passes hold the exponential's first `2^passes` terms, up the band and then down.
                let terms = 1 << smoother.passes.len();
                let weight = |lag: usize| (-(lag as f32) / width).exp();
                let total: f32 = (0..terms).map(weight).sum();
                let plain = |at: usize| {
                    let term = |(up, down)| {
                        values[at + down - up] * sign(at + down - up) * weight(up) * weight(down)
                    };
                    let pairs = (0..terms).flat_map(|up| (0..terms).map(move |down| (up, down)));
                    pairs.map(term).sum::<Complex32>() * sign(at) / (total * total)
                };
                let inner = terms..grid.carriers() - terms;
                let mut actual = Vec::new();
                grid.by_carrier(&blocks, &mut actual);
                assert!(error_db(&actual[inner.clone()], &inner.map(plain).collect::<Vec<_>>()) < -110.0);
            }
        }
    }
}
