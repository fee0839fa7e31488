//! Sixteen rows of numbers side by side, one in each vector lane: a strip.
//!
//! Item `n` of a strip holds item `n` of every row. Whatever is done alike to all rows then needs no
//! shuffle and no sum across lanes, be it a transform, a permutation or a recursion.

use super::simd::*;
use super::{Complex32, Fft, ZERO, phasor};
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
        Lanes { re: Reals::from_bits(pairs & Self::UPPER_HALF), im: Reals::from_bits(pairs << 16) }
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, lanes: Lanes<S>) {
        let re = lanes.re.to_bits() + Self::HALF_A_STEP;
        let im = lanes.im.to_bits() + Self::HALF_A_STEP;
        ((re & Self::UPPER_HALF) | (im >> 16)).store_array(&mut self.0);
    }
}

/// Each pass over a strip moves this many items of every row.
const ITEMS_A_PASS: usize = LANES / 2;
/// A transform of this many items, 32 KiB, is finished before the next is begun: it fits the
/// first-level cache.
const CACHED_ITEMS: usize = 256;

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
    vectorised!(move |simd| for pass in 0..len.div_ceil(ITEMS_A_PASS) {
        let mut square = [Reals::splat(simd, 0.0); LANES];
        for (lane, row) in square[..count].iter_mut().enumerate() {
            *row = load_reals(simd, parts, 2 * lane * len + pass * LANES);
        }
        let square = transpose(square);
        for item in 0..ITEMS_A_PASS {
            if let Some(block) = strip.get_mut(pass * ITEMS_A_PASS + item) {
                block.set(Lanes { re: square[2 * item], im: square[2 * item + 1] });
            }
        }
    })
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

/// Unscaled transforms of every row of a strip, in place. The bins are in their natural order,
/// and the samples in one of the transform's own, which [`Self::places`] gives.
pub struct StripFft {
    places: Vec<u16>,
    method: Method,
}

enum Method {
    /// For a power of two: each radix-4 pass's factors, the longest pass first.
    Butterflies(Vec<Vec<[Complex32; 3]>>),
    /// For any other length.
    RowByRow { fft: Fft, rows: Vec<Complex32> },
}

impl StripFft {
    /// For rows of 4 to 65 536 items.
    pub fn new(len: usize) -> Self {
        if !len.is_power_of_two() {
            let method = Method::RowByRow { fft: Fft::new(len), rows: vec![ZERO; LANES * len] };
            return Self { places: (0..len).map(|bin| bin as u16).collect(), method };
        }
        let factors = |span: usize| {
            let powers = |n: usize| [1, 2, 3].map(|power| phasor((power * n) as f64 / span as f64));
            (0..span / 4).map(powers).collect()
        };
        let spans = std::iter::successors(Some(len), |span| Some(span / 4)).take_while(|&span| span >= 4);
        Self {
            places: (0..len).map(|bin| (bin as u16).reverse_bits() >> (u16::BITS - len.ilog2())).collect(),
            method: Method::Butterflies(spans.map(factors).collect()),
        }
    }

    /// For each sample, the item of a strip that holds it; and for each item, its sample.
    pub fn places(&self) -> &[u16] {
        &self.places
    }

    /// `x[n] = Σ X[k]·exp(j2πkn/len)`.
    pub fn inverse(&mut self, strip: &mut [Block]) {
        match &mut self.method {
            Method::RowByRow { fft, rows } => {
                scatter(strip, rows);
                fft.inverse(rows);
                gather(rows, strip);
            }
            Method::Butterflies(passes) => {
                let (long, short) = split_passes(passes);
                long.iter().for_each(|factors| split(strip, factors));
                for part in strip.chunks_exact_mut(4 * short[0].len()) {
                    short.iter().for_each(|factors| split(part, factors));
                    if part.len().ilog2() % 2 == 1 {
                        pair_up(part);
                    }
                }
            }
        }
    }

    /// `X[k] = Σ x[n]·exp(-j2πkn/len)`.
    pub fn forward(&mut self, strip: &mut [Block]) {
        match &mut self.method {
            Method::RowByRow { fft, rows } => {
                scatter(strip, rows);
                fft.forward(rows);
                gather(rows, strip);
            }
            Method::Butterflies(passes) => {
                let (long, short) = split_passes(passes);
                for part in strip.chunks_exact_mut(4 * short[0].len()) {
                    if part.len().ilog2() % 2 == 1 {
                        pair_up(part);
                    }
                    short.iter().rev().for_each(|factors| merge(part, factors));
                }
                long.iter().rev().for_each(|factors| merge(strip, factors));
            }
        }
    }
}

/// The passes that span more than the cache holds, and the others.
fn split_passes<T>(passes: &[Vec<T>]) -> (&[Vec<T>], &[Vec<T>]) {
    passes.split_at(passes.partition_point(|factors| 4 * factors.len() > CACHED_ITEMS))
}

/// Calls `butterfly` on the same place in each quarter of each span, with that place's factors. In
/// spans of four they are all 1.
#[inline(always)]
fn butterflies(
    strip: &mut [Block],
    factors: &[[Complex32; 3]],
    butterfly: impl Fn([&mut Block; 4], Option<&[Complex32; 3]>),
) {
    let quarter = factors.len();
    if quarter == 1 {
        for [a, b, c, d] in strip.as_chunks_mut().0 {
            butterfly([a, b, c, d], None);
        }
        return;
    }
    for span in strip.chunks_exact_mut(4 * quarter) {
        let (first, span) = span.split_at_mut(quarter);
        let (second, span) = span.split_at_mut(quarter);
        let (third, fourth) = span.split_at_mut(quarter);
        for n in 0..quarter {
            butterfly([&mut first[n], &mut second[n], &mut third[n], &mut fourth[n]], Some(&factors[n]));
        }
    }
}

/// `(x - j·y, x + j·y)`.
#[inline(always)]
fn in_quadrature<S: Simd>(x: Lanes<S>, y: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
    (Lanes { re: x.re + y.im, im: x.im - y.re }, Lanes { re: x.re - y.im, im: x.im + y.re })
}

/// Makes four inverse transforms of each one: for its samples 0, 2, 1 and 3 modulo 4.
fn split(strip: &mut [Block], factors: &[[Complex32; 3]]) {
    vectorised!(move |simd| butterflies(
        strip,
        factors,
        #[inline(always)]
        |blocks, factors| {
            let [a, b, c, d] =
                [blocks[0].get(simd), blocks[1].get(simd), blocks[2].get(simd), blocks[3].get(simd)];
            let (mut three, mut one) = in_quadrature(a - c, b - d);
            let mut two = (a + c) - (b + d);
            if let Some(factors) = factors {
                one = one * Lanes::splat(simd, factors[0]);
                two = two * Lanes::splat(simd, factors[1]);
                three = three * Lanes::splat(simd, factors[2]);
            }
            blocks[0].set((a + c) + (b + d));
            blocks[1].set(two);
            blocks[2].set(one);
            blocks[3].set(three);
        }
    ))
}

/// Undoes [`split`], but for a factor of four.
fn merge(strip: &mut [Block], factors: &[[Complex32; 3]]) {
    vectorised!(move |simd| butterflies(
        strip,
        factors,
        #[inline(always)]
        |blocks, factors| {
            let [zero, mut two, mut one, mut three] =
                [blocks[0].get(simd), blocks[1].get(simd), blocks[2].get(simd), blocks[3].get(simd)];
            if let Some(factors) = factors {
                one = one.mul_conj(Lanes::splat(simd, factors[0]));
                two = two.mul_conj(Lanes::splat(simd, factors[1]));
                three = three.mul_conj(Lanes::splat(simd, factors[2]));
            }
            let (second, fourth) = in_quadrature(zero - two, one - three);
            blocks[0].set((zero + two) + (one + three));
            blocks[1].set(second);
            blocks[2].set((zero + two) - (one + three));
            blocks[3].set(fourth);
        }
    ))
}

/// Transforms of two items, which are their own inverse.
fn pair_up(strip: &mut [Block]) {
    vectorised!(move |simd| for [first, second] in strip.as_chunks_mut().0 {
        let sum = first.get(simd) + second.get(simd);
        second.set(first.get(simd) - second.get(simd));
        first.set(sum);
    })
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
    use crate::dsp::{error_db, random, vector};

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
