//! Circular correlation with a fixed word, by FFTs that never sort their output.
//!
//! The window is taken as rows of sixteen samples, one vector each. Transforming down the columns,
//! twiddling and transforming along the rows gives the spectrum in a scrambled order. The word's
//! spectrum is stored in that same order, and the way back undoes it. Real and imaginary parts
//! stay apart throughout. With AVX-512, where a square of rows fits the registers, that saves a
//! quarter of the time of RustFFT's general transforms; with AVX2 it costs about as much more.

use super::simd::*;
use super::{Complex32, Fft, ZERO, phasor};
use std::f32::consts::FRAC_1_SQRT_2;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Row {
    re: [f32; LANES],
    im: [f32; LANES],
}

impl Row {
    fn from_fn(value: impl Fn(usize) -> Complex32) -> Self {
        let values: [Complex32; LANES] = std::array::from_fn(value);
        Self { re: values.map(|it| it.re), im: values.map(|it| it.im) }
    }

    #[inline(always)]
    fn get<S: Simd>(&self, simd: S) -> Lanes<S> {
        Lanes { re: Reals::load_array_ref(simd, &self.re), im: Reals::load_array_ref(simd, &self.im) }
    }

    #[inline(always)]
    fn set<S: Simd>(&mut self, lanes: Lanes<S>) {
        lanes.re.store_array(&mut self.re);
        lanes.im.store_array(&mut self.im);
    }
}

/// One step of the transform down the columns: it splits each run of rows in `radix`, 2 or 4.
struct Pass {
    radix: usize,
    /// For each row of a part, the factors of the parts after the first.
    twiddles: Vec<[Complex32; 3]>,
}

pub struct Correlator {
    rows: Vec<Row>,
    /// They leave squares of sixteen rows, which [`Self::filter_squares`] finishes in one go.
    passes: Vec<Pass>,
    twiddles: Vec<Row>,
    spectrum: Vec<Row>,
}

impl Correlator {
    /// For windows of `len` samples: a power of two, of at least 256 and the word's length.
    pub fn new(word: &[Complex32], len: usize) -> Self {
        let row_count = len / LANES;
        let (mut passes, mut run) = (Vec::new(), row_count);
        while run > LANES {
            let radix = if (run / LANES).ilog2() % 2 == 1 { 2 } else { 4 };
            let factors = |row: usize| [1, 2, 3].map(|part| phasor(-((part * row) as f64) / run as f64));
            passes.push(Pass { radix, twiddles: (0..run / radix).map(factors).collect() });
            run /= radix;
        }
        let radices: Vec<usize> = passes.iter().map(|pass| pass.radix).chain([4, 4]).collect();
        let twiddle =
            |row| Row::from_fn(|lane| phasor(-((lane * reversed(row, &radices)) as f64) / len as f64));

        let mut bins = word.to_vec();
        bins.resize(len, ZERO);
        Fft::new(len).forward(&mut bins);
        let bin = |row: usize, lane| {
            reversed(row - row % LANES + lane, &radices) + row_count * reversed(row % LANES, &[4, 4])
        };
        Self {
            rows: vec![Row::default(); row_count],
            twiddles: (0..row_count).map(twiddle).collect(),
            spectrum: (0..row_count)
                .map(|row| Row::from_fn(|lane| bins[bin(row, lane)] / len as f32))
                .collect(),
            passes,
        }
    }

    /// Writes `|window[n]|²` and `|Σ window[n + i]·conj(word[i])|²`, with `n + i` modulo the length.
    pub fn powers(&mut self, window: &[Complex32], input_powers: &mut [f32], output_powers: &mut [f32]) {
        let rows = &mut self.rows[..];
        vectorised!(|simd| for (index, (row, powers)) in
            rows.iter_mut().zip(input_powers.as_chunks_mut().0).enumerate()
        {
            let samples = Lanes::load(simd, window, LANES * index);
            samples.norm_sqr().store_array(powers);
            row.set(samples);
        });
        self.passes.iter().for_each(|pass| pass.apply::<false>(&mut self.rows));
        self.filter_squares();
        self.passes.iter().rev().for_each(|pass| pass.apply::<true>(&mut self.rows));
        vectorised!(|simd| for (row, powers) in self.rows.iter().zip(output_powers.as_chunks_mut().0) {
            row.get(simd).norm_sqr().store_array(powers);
        })
    }

    fn filter_squares(&mut self) {
        let squares = self.rows.as_chunks_mut::<LANES>().0;
        let (twiddles, spectrum) =
            (self.twiddles.as_chunks::<LANES>().0, self.spectrum.as_chunks::<LANES>().0);
        vectorised!(|simd| for (index, rows) in squares.iter_mut().enumerate() {
            let (twiddles, spectrum) = (&twiddles[index], &spectrum[index]);
            let mut square = [Lanes::zero(simd); LANES];
            for row in 0..LANES {
                square[row] = rows[row].get(simd);
            }
            sixteen_points::<_, false>(&mut square);
            for row in 0..LANES {
                square[row] = square[row] * twiddles[row].get(simd);
            }
            transpose(&mut square);
            sixteen_points::<_, false>(&mut square);
            for row in 0..LANES {
                square[row] = square[row].mul_conj(spectrum[row].get(simd));
            }
            sixteen_points::<_, true>(&mut square);
            transpose(&mut square);
            for row in 0..LANES {
                square[row] = square[row].mul_conj(twiddles[row].get(simd));
            }
            sixteen_points::<_, true>(&mut square);
            for row in 0..LANES {
                rows[row].set(square[row]);
            }
        })
    }
}

/// The frequency that a transform in steps of `radices` leaves at `place`.
fn reversed(place: usize, radices: &[usize]) -> usize {
    radices
        .iter()
        .rev()
        .fold((0, place), |(frequency, rest), radix| (frequency * radix + rest % radix, rest / radix))
        .0
}

impl Pass {
    fn apply<const BACK: bool>(&self, rows: &mut [Row]) {
        let (twiddles, part) = (&self.twiddles[..], self.twiddles.len());
        vectorised!(|simd| for run in rows.chunks_exact_mut(self.radix * part) {
            for (row, factors) in twiddles.iter().enumerate() {
                let first = Lanes::splat(simd, factors[0]);
                if self.radix == 2 {
                    let (a, b) = (run[row].get(simd), run[part + row].get(simd));
                    let b = if BACK { b.mul_conj(first) } else { b };
                    run[row].set(a + b);
                    run[part + row].set(if BACK { a - b } else { (a - b) * first });
                } else {
                    let (b, c, d) = (part + row, 2 * part + row, 3 * part + row);
                    let points = [run[row].get(simd), run[b].get(simd), run[c].get(simd), run[d].get(simd)];
                    let factors = [first, Lanes::splat(simd, factors[1]), Lanes::splat(simd, factors[2])];
                    let points = twiddled::<_, BACK>(points, factors);
                    run[row].set(points[0]);
                    run[b].set(points[1]);
                    run[c].set(points[2]);
                    run[d].set(points[3]);
                }
            }
        })
    }
}

#[inline(always)]
fn four_points<S: Simd, const BACK: bool>([a, b, c, d]: [Lanes<S>; 4]) -> [Lanes<S>; 4] {
    let (even_sum, even, odd_sum, odd) = (a + c, a - c, b + d, if BACK { d - b } else { b - d });
    let (second, fourth) = (
        Lanes { re: even.re + odd.im, im: even.im - odd.re },
        Lanes { re: even.re - odd.im, im: even.im + odd.re },
    );
    [even_sum + odd_sum, second, even_sum - odd_sum, fourth]
}

/// Four points and then their `factors`; or back, the other way round.
#[inline(always)]
fn twiddled<S: Simd, const BACK: bool>(points: [Lanes<S>; 4], factors: [Lanes<S>; 3]) -> [Lanes<S>; 4] {
    if BACK {
        let [a, b, c, d] = points;
        four_points::<S, true>([a, b.mul_conj(factors[0]), c.mul_conj(factors[1]), d.mul_conj(factors[2])])
    } else {
        let [a, b, c, d] = four_points::<S, false>(points);
        [a, b * factors[0], c * factors[1], d * factors[2]]
    }
}

#[inline(always)]
fn sixteen_points<S: Simd, const BACK: bool>(x: &mut [Lanes<S>; LANES]) {
    // The cosine and sine of a sixteenth of a turn.
    const C: f32 = 0.923_879_5;
    const N: f32 = 0.382_683_43;
    const H: f32 = FRAC_1_SQRT_2;
    const FACTORS: [[(f32, f32); 3]; 3] =
        [[(C, -N), (H, -H), (N, -C)], [(H, -H), (0.0, -1.0), (-H, -H)], [(N, -C), (-H, -H), (-C, N)]];
    let simd = x[0].re.simd;
    for step in 0..2 {
        if (step == 0) == BACK {
            for quarter in x.as_chunks_mut::<4>().0 {
                *quarter = four_points::<S, BACK>(*quarter);
            }
            continue;
        }
        [x[0], x[4], x[8], x[12]] = four_points::<S, BACK>([x[0], x[4], x[8], x[12]]);
        for row in 1..4 {
            let mut factors = [Lanes::zero(simd); 3];
            for (factor, (re, im)) in factors.iter_mut().zip(FACTORS[row - 1]) {
                *factor = Lanes::splat(simd, Complex32::new(re, im));
            }
            [x[row], x[row + 4], x[row + 8], x[row + 12]] =
                twiddled::<S, BACK>([x[row], x[row + 4], x[row + 8], x[row + 12]], factors);
        }
    }
}

#[inline(always)]
fn transpose<S: Simd>(square: &mut [Lanes<S>; LANES]) {
    for _ in 0..LANES.ilog2() {
        let old = *square;
        for row in 0..LANES / 2 {
            (square[2 * row].re, square[2 * row + 1].re) = old[row].re.interleave(old[row + LANES / 2].re);
            (square[2 * row].im, square[2 * row + 1].im) = old[row].im.interleave(old[row + LANES / 2].im);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    #[test]
    fn powers_match_the_defining_sums_at_every_size() {
        let mut rng = random::stream(1, &[]);
        for len in [256, 512, 1024, 2048, 4096, 8192, 16384] {
            let (word, window) = (random::noise(&mut rng, 100), random::noise(&mut rng, len));
            let (mut input, mut output) = (vec![0.0; len], vec![0.0; len]);
            Correlator::new(&word, len).powers(&window, &mut input, &mut output);
            for n in 0..len {
                let sum: Complex32 =
                    word.iter().enumerate().map(|(i, tap)| window[(n + i) % len] * tap.conj()).sum();
                // The sums are of about 10; single precision leaves a few parts in a million.
                assert!((output[n].sqrt() - sum.norm()).abs() < 1e-4, "{n} of {len}");
                assert!((input[n] - window[n].norm_sqr()).abs() < 1e-5);
            }
        }
    }
}
