//! Sixteen rows of numbers side by side, one in each vector lane: a strip.
//!
//! Item `n` of a strip holds item `n` of every row. Whatever is done alike to all rows then needs no
//! shuffle and no sum across lanes, be it a transform, a permutation or a recursion.

mod fft;

pub use fft::StripFft;

use super::simd::*;
use super::{Complex32, ZERO};
use fearless_simd::u32x16;

/// A real number for each row.
pub type PerLane = [f32; LANES];

/// A [`Block`] in half the memory: each part keeps eight significant bits, an error of -55 dB.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct ShortBlock([u32; LANES]);

impl ShortBlock {
    const UPPER_HALF: u32 = 0xffff_0000;
    const HALF_A_STEP: u32 = 0x8000;

    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S) -> Lanes<S> {
        let pairs = u32x16::load_array_ref(simd, &self.0);
        Lanes { re: (pairs & Self::UPPER_HALF).bitcast(), im: (pairs << 16).bitcast() }
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, lanes: Lanes<S>) {
        let re = lanes.re.bitcast::<u32x16<S>>() + Self::HALF_A_STEP;
        let im = lanes.im.bitcast::<u32x16<S>>() + Self::HALF_A_STEP;
        ((re & Self::UPPER_HALF) | (im >> 16)).store_array(&mut self.0);
    }
}

/// Each pass over a strip moves this many items of every row.
const ITEMS_A_PASS: usize = LANES / 2;

#[inline(always)]
fn transpose<S: Simd>(square: [Reals<S>; LANES]) -> [Reals<S>; LANES] {
    riffle(riffle(riffle(riffle(square))))
}

/// Moves the top bit of each number's row to the bottom of its lane, and that of its lane to the
/// bottom of its row.
#[inline(always)]
fn riffle<S: Simd>(before: [Reals<S>; LANES]) -> [Reals<S>; LANES] {
    let mut after = before;
    for pair in 0..LANES / 2 {
        (after[2 * pair], after[2 * pair + 1]) = before[pair].interleave(before[pair + LANES / 2]);
    }
    after
}

/// Up to eight `blocks` as sixteen vectors: each one's real parts, then its imaginary parts.
#[inline(always)]
fn square_of<S: Simd>(simd: S, blocks: &[Block]) -> [Reals<S>; LANES] {
    let mut square = [Reals::splat(simd, 0.0); LANES];
    for item in 0..ITEMS_A_PASS {
        if let Some(block) = blocks.get(item) {
            Lanes { re: square[2 * item], im: square[2 * item + 1] } = block.get(simd);
        }
    }
    square
}

/// Fills `strip` with the first sixteen of `rows`, each as long as the strip. Missing rows are zeros.
pub fn gather(rows: &[Complex32], strip: &mut [Block]) {
    let len = strip.len();
    let count = (rows.len() / len).min(LANES);
    let parts: &[f32] = bytemuck::cast_slice(rows);
    let whole = vectorised!(|simd| gather_squares(simd, parts, count, strip));
    for (item, block) in strip.iter_mut().enumerate().skip(whole) {
        let column: [Complex32; LANES] =
            std::array::from_fn(|row| if row < count { rows[row * len + item] } else { ZERO });
        *block = Block::of(&column);
    }
}

/// Transposes squares as wide as a register, which fit the registers. Returns how many items that has filled.
#[inline(always)]
fn gather_squares<S: Simd>(simd: S, parts: &[f32], count: usize, strip: &mut [Block]) -> usize {
    let width = Register::<S>::WIDTH;
    let row_parts = 2 * strip.len();
    let whole = strip.len() - strip.len() % (width / 2);
    for index in 0..Register::<S>::PER_BLOCK {
        for (pass, blocks) in strip.chunks_exact_mut(width / 2).enumerate() {
            let mut square = [S::f32s::splat(simd, 0.0); LANES];
            for (lane, vector) in square[..width].iter_mut().enumerate() {
                let row = index * width + lane;
                if row < count {
                    *vector = S::f32s::from_slice(simd, &parts[row * row_parts + pass * width..][..width]);
                }
            }
            for _ in 0..width.ilog2() {
                let before = square;
                for pair in 0..width / 2 {
                    (square[2 * pair], square[2 * pair + 1]) =
                        before[pair].interleave(before[pair + width / 2]);
                }
            }
            for (item, block) in blocks.iter_mut().enumerate() {
                block.set_register(index, Register::<S> { re: square[2 * item], im: square[2 * item + 1] });
            }
        }
    }
    whole
}

/// The reverse of [`gather`]: writes as many rows as `rows` has room for, up to sixteen.
pub fn scatter(strip: &[Block], rows: &mut [Complex32]) {
    let len = strip.len();
    let count = (rows.len() / len).min(LANES);
    let parts: &mut [f32] = bytemuck::cast_slice_mut(rows);
    vectorised!(move |simd| for pass in 0..len.div_ceil(ITEMS_A_PASS) {
        let square = transpose(square_of(simd, &strip[pass * ITEMS_A_PASS..]));
        for (lane, &row) in square[..count].iter().enumerate() {
            store_reals(row, &mut parts[2 * lane * len..][..2 * len], pass * LANES);
        }
    })
}

/// Fills `picked` with the items of `strip` at `places`.
pub fn pick(strip: &[Block], places: &[u16], picked: &mut [Block]) {
    vectorised!(move |simd| for (index, block) in picked.iter_mut().enumerate() {
        block.set(strip[usize::from(places[index])].get(simd));
    })
}

/// Sets every row to zero.
pub fn clear(strip: &mut [Block]) {
    vectorised!(move |simd| for block in strip {
        block.set(Lanes::zero(simd));
    })
}

/// Each row's `Σ |x|²`.
pub fn energies(strip: &[Block]) -> PerLane {
    vectorised!(move |simd| {
        let mut energy = Reals::splat(simd, 0.0);
        for block in strip {
            energy += block.get(simd).norm_sqr();
        }
        energy.to_array()
    })
}

/// Multiplies each row by its own one of `factors`.
pub fn multiply(strip: &mut [Block], factors: &Block) {
    vectorised!(move |simd| for block in strip {
        block.set(block.get(simd) * factors.get(simd));
    })
}

#[inline(always)]
fn add_neighbours<S: Simd, const PAIRS: usize>(vectors: &mut [Reals<S>; LANES]) {
    for pair in 0..PAIRS {
        let (even, odd) = vectors[2 * pair].deinterleave(vectors[2 * pair + 1]);
        vectors[pair] = even + odd;
    }
}

/// Writes the sum of all rows.
pub fn sum_rows(strip: &[Block], sum: &mut [Complex32]) {
    let parts: &mut [f32] = bytemuck::cast_slice_mut(sum);
    vectorised!(move |simd| for pass in 0..strip.len().div_ceil(ITEMS_A_PASS) {
        // Adding neighbours four times leaves each vector's sum in a lane of its own.
        let mut square = square_of(simd, &strip[pass * ITEMS_A_PASS..]);
        add_neighbours::<_, 8>(&mut square);
        add_neighbours::<_, 4>(&mut square);
        add_neighbours::<_, 2>(&mut square);
        add_neighbours::<_, 1>(&mut square);
        store_reals(square[0], parts, pass * LANES);
    })
}

/// A tone's recurrence starts afresh this often, which keeps it exact and lets steps overlap.
pub const RUN_ITEMS: usize = 16;

/// One tone for each row: `exp(j·2π·(start_turns + n·step_turns))`.
#[derive(Clone, Copy, Default)]
pub struct Tones {
    pub start_turns: PerLane,
    pub step_turns: PerLane,
}

impl Tones {
    /// For kernels: item `n`.
    #[inline(always)]
    pub fn at<S: Simd>(&self, simd: S, n: usize) -> Lanes<S> {
        let start = Reals::load_array_ref(simd, &self.start_turns);
        Lanes::phasors(Reals::load_array_ref(simd, &self.step_turns).mul_add(n as f32, start))
    }

    /// For kernels: the factor from one item to the next.
    #[inline(always)]
    pub fn step<S: Simd>(&self, simd: S) -> Lanes<S> {
        Lanes::phasors(Reals::load_array_ref(simd, &self.step_turns))
    }

    /// `strip *= conj(tones)`.
    pub fn undo(&self, strip: &mut [Block]) {
        vectorised!(move |simd| {
            let step = self.step(simd);
            for (index, run) in strip.chunks_mut(RUN_ITEMS).enumerate() {
                let mut tone = self.at(simd, index * RUN_ITEMS);
                for block in run {
                    block.set(block.get(simd).mul_conj(tone));
                    tone = tone * step;
                }
            }
        })
    }
}

/// `rows` of `len` items as strips, one after the other.
#[cfg(test)]
pub fn strips_of(rows: &[Complex32], len: usize) -> Vec<Block> {
    let mut strips = vec![Block::default(); (rows.len() / len).div_ceil(LANES) * len];
    strips.chunks_mut(len).zip(rows.chunks(LANES * len)).for_each(|(strip, rows)| gather(rows, strip));
    strips
}

/// The first `count` rows of `strips`.
#[cfg(test)]
pub fn rows_of(strips: &[Block], len: usize, count: usize) -> Vec<Complex32> {
    let mut rows = vec![ZERO; count * len];
    strips.chunks(len).zip(rows.chunks_mut(LANES * len)).for_each(|(strip, rows)| scatter(strip, rows));
    rows
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Fft, error_db, phasor, random, vector};

    #[test]
    fn each_row_gets_a_lane_and_comes_back() {
        for (len, count) in [(1, 16), (7, 3), (8, 16), (21, 15)] {
            let rows = random::noise(&mut random::stream(1, &[]), len * count);
            let strip = strips_of(&rows, len);
            for (item, lane) in (0..len).flat_map(|item| (0..LANES).map(move |lane| (item, lane))) {
                assert_eq!(strip[item].lane(lane), rows.get(lane * len + item).copied().unwrap_or(ZERO));
            }
            assert_eq!(rows_of(&strip, len, count), rows);
        }
    }

    #[test]
    fn short_blocks_keep_their_stated_error() {
        let exact = random::noise(&mut random::stream(1, &[]), 64 * LANES);
        let mut rounded = exact.clone();
        vectorised!(|simd| for at in steps(exact.len()) {
            let mut short = ShortBlock::default();
            short.set(Lanes::load(simd, &exact, at));
            short.get(simd).store(&mut rounded, at);
        });
        assert!(error_db(&rounded, &exact) < -55.0);
    }

    #[test]
    fn rows_are_scaled_measured_and_summed() {
        let mut rng = random::stream(1, &[]);
        let mut rows = random::noise(&mut rng, LANES * 21);
        let factors = random::noise(&mut rng, LANES);
        let mut strip = strips_of(&rows, 21);
        multiply(&mut strip, &Block::of(&factors));
        let mut expected = vec![ZERO; 21];
        for ((row, factor), energy) in rows.chunks_mut(21).zip(factors).zip(energies(&strip)) {
            row.iter_mut().for_each(|item| *item *= factor);
            assert!((energy / vector::energy(row) - 1.0).abs() < 1e-5);
            vector::add_scaled(&mut expected, row, Complex32::ONE);
        }
        let mut sum = vec![ZERO; 21];
        sum_rows(&strip, &mut sum);
        assert!(error_db(&sum, &expected) < -120.0);
    }

    /// Lengths with and without a last pass of pairs, beyond the cache, and no power of two.
    #[test]
    fn the_transforms_are_those_of_each_row_alone() {
        for len in [4, 8, 64, 100, 512, 1024] {
            let rows = random::noise(&mut random::stream(1, &[]), 2 * len);
            let mut expected = rows.clone();
            Fft::new(len).inverse(&mut expected);

            let mut fft = StripFft::new(len);
            let mut strip = strips_of(&rows, len);
            fft.inverse(&mut strip);
            let mut in_order = strip.clone();
            pick(&strip, fft.places(), &mut in_order);
            assert!(error_db(&rows_of(&in_order, len, 2), &expected) < -125.0, "{len}");

            fft.forward(&mut strip);
            let mut back = rows_of(&strip, len, 2);
            vector::scale(&mut back, (len as f32).recip());
            assert!(error_db(&back, &rows) < -125.0, "{len}");
        }
    }

    #[test]
    fn each_row_is_turned_by_its_own_tone() {
        let tones = Tones {
            start_turns: std::array::from_fn(|lane| 0.1 * lane as f32),
            step_turns: std::array::from_fn(|lane| 0.003 * lane as f32 - 0.02),
        };
        let tone = |lane: usize| {
            (0..50)
                .map(move |n| phasor(f64::from(tones.start_turns[lane] + n as f32 * tones.step_turns[lane])))
        };
        let mut strip = strips_of(&(0..LANES).flat_map(tone).collect::<Vec<_>>(), 50);
        tones.undo(&mut strip);
        assert!(error_db(&rows_of(&strip, 50, LANES), &[Complex32::ONE; 50 * LANES]) < -100.0);
    }
}
