//! Circular correlation with a fixed word, by FFTs that never sort their output.
//!
//! Each step splits a run of samples into quarters (or halves) that hold different frequencies, so
//! the spectrum comes out in a scrambled order. The word's spectrum is stored in that same order,
//! and the way back undoes it. Real and imaginary parts stay apart throughout.

use super::simd::*;
use super::{Complex32, ZERO, phasor};

/// Four blocks, which the innermost steps transform as one run.
type Quad<S> = [Lanes<S>; 4];
const QUAD_SAMPLES: usize = 4 * LANES;

/// For each block of a run's first part, the factors of the parts after it.
type Twiddles = Vec<[Block; 3]>;

pub struct Correlator {
    blocks: Vec<Block>,
    /// The step that reads the window, and on the way back writes the powers.
    outer: Twiddles,
    /// The steps from there down to quads: into how many parts, 2 or 4, and with which factors.
    middle: Vec<(usize, Twiddles)>,
    /// For runs of 64 and of 16 samples.
    inner: [[Block; 3]; 2],
    spectrum: Vec<Block>,
}

/// `place` gives each lane's place within its part of a run of `run_samples`.
fn factors(run_samples: usize, place: impl Fn(usize) -> usize) -> [Block; 3] {
    let factor = |part: usize, lane| phasor(-((part * place(lane)) as f64) / run_samples as f64);
    [1, 2, 3].map(|part| Block::of(&std::array::from_fn::<_, LANES, _>(|lane| factor(part, lane))))
}

fn twiddles(run_samples: usize, parts: usize) -> Twiddles {
    steps(run_samples / parts).map(|at| factors(run_samples, |lane| at + lane)).collect()
}

impl Correlator {
    /// For windows of `len` samples: a power of two, of at least 256 and the word's length.
    pub fn new(word: &[Complex32], len: usize) -> Self {
        let mut middle = Vec::new();
        let mut run_samples = len / 4;
        while run_samples > QUAD_SAMPLES {
            let parts = if run_samples.ilog2() % 2 == 1 { 2 } else { 4 };
            middle.push((parts, twiddles(run_samples, parts)));
            run_samples /= parts;
        }
        let mut correlator = Self {
            blocks: vec![Block::default(); len / LANES],
            outer: twiddles(len, 4),
            middle,
            inner: [factors(QUAD_SAMPLES, |lane| lane), factors(LANES, |lane| lane / 4)],
            spectrum: Vec::new(),
        };
        let mut padded: Vec<_> = word.iter().map(|tap| tap / len as f32).collect();
        padded.resize(len, ZERO);
        correlator.read(&padded, &mut vec![0.0; len]);
        let mut spectrum = correlator.blocks.clone();
        correlator.middle.iter().for_each(|step| apply::<false>(step, &mut spectrum));
        descend(&mut spectrum, &correlator.inner);
        vectorised!(|simd| for quad in spectrum.as_chunks_mut().0 {
            set(quad, four_points::<_, false>(get(simd, quad)));
        });
        Self { spectrum, ..correlator }
    }

    /// Writes `|window[n]|²` and `|Σ window[n + i]·conj(word[i])|²`, with `n + i` modulo the length.
    pub fn powers(&mut self, window: &[Complex32], input_powers: &mut [f32], output_powers: &mut [f32]) {
        self.read(window, input_powers);
        // A quarter at a time, which stays in the first-level cache.
        let quarter = self.outer.len();
        for (run, spectrum) in self.blocks.chunks_exact_mut(quarter).zip(self.spectrum.chunks_exact(quarter))
        {
            self.middle.iter().for_each(|step| apply::<false>(step, run));
            descend(run, &self.inner);
            filter(run, spectrum);
            ascend(run, &self.inner);
            self.middle.iter().rev().for_each(|step| apply::<true>(step, run));
        }
        let outer = &self.outer[..];
        let parts = quarters(&mut self.blocks);
        let powers = quarters(output_powers.as_chunks_mut().0);
        vectorised!(move |simd| for (at, factors) in outer.iter().enumerate() {
            let quad = [
                parts[0][at].get(simd),
                parts[1][at].get(simd),
                parts[2][at].get(simd),
                parts[3][at].get(simd),
            ];
            let quad = twiddled::<_, true>(quad, factors);
            for part in 0..4 {
                quad[part].norm_sqr().store_array(&mut powers[part][at]);
            }
        })
    }

    fn read(&mut self, window: &[Complex32], powers: &mut [f32]) {
        let outer = &self.outer[..];
        let parts = quarters(&mut self.blocks);
        let powers = quarters(powers.as_chunks_mut().0);
        let window = window.as_chunks::<LANES>().0;
        vectorised!(move |simd| for (at, factors) in outer.iter().enumerate() {
            let mut quad = [Lanes::zero(simd); 4];
            for part in 0..4 {
                quad[part] = Lanes::load(simd, &window[part * outer.len() + at], 0);
                quad[part].norm_sqr().store_array(&mut powers[part][at]);
            }
            let quad = twiddled::<_, false>(quad, factors);
            for part in 0..4 {
                parts[part][at].set(quad[part]);
            }
        })
    }
}

#[inline(always)]
fn quarters<T>(items: &mut [T]) -> [&mut [T]; 4] {
    let len = items.len() / 4;
    let (first, rest) = items.split_at_mut(len);
    let (second, rest) = rest.split_at_mut(len);
    let (third, rest) = rest.split_at_mut(len);
    [first, second, third, &mut rest[..len]]
}

fn apply<const BACK: bool>((parts, twiddles): &(usize, Twiddles), blocks: &mut [Block]) {
    vectorised!(move |simd| for run in blocks.chunks_exact_mut(parts * twiddles.len()) {
        if *parts == 2 {
            let (low, high) = run.split_at_mut(twiddles.len());
            for ((low, high), factors) in low.iter_mut().zip(high).zip(twiddles) {
                let a = low.get(simd);
                let b = high.get(simd);
                let factor = factors[0].get(simd);
                let b = if BACK { b.mul_conj(factor) } else { b };
                low.set(a + b);
                high.set(if BACK { a - b } else { (a - b) * factor });
            }
        } else {
            let [a, b, c, d] = quarters(run);
            for (at, factors) in twiddles[..a.len()].iter().enumerate() {
                let quad = [a[at].get(simd), b[at].get(simd), c[at].get(simd), d[at].get(simd)];
                let quad = twiddled::<_, BACK>(quad, factors);
                a[at].set(quad[0]);
                b[at].set(quad[1]);
                c[at].set(quad[2]);
                d[at].set(quad[3]);
            }
        }
    })
}

/// Takes each quad down to runs of four samples. Each step is a loop of its own: in one long loop,
/// a processor cannot look far enough ahead to overlap quads.
fn descend(blocks: &mut [Block], inner: &[[Block; 3]; 2]) {
    vectorised!(move |simd| for factors in inner {
        for quad in blocks.as_chunks_mut().0 {
            set(quad, shuffled::<_, false>(twiddled::<_, false>(get(simd, quad), factors)));
        }
    })
}

/// Undoes [`descend`].
fn ascend(blocks: &mut [Block], inner: &[[Block; 3]; 2]) {
    vectorised!(move |simd| for factors in inner.iter().rev() {
        for quad in blocks.as_chunks_mut().0 {
            set(quad, twiddled::<_, true>(shuffled::<_, true>(get(simd, quad)), factors));
        }
    })
}

/// Takes runs of four samples to their frequencies, through the word's `spectrum`, and back.
fn filter(blocks: &mut [Block], spectrum: &[Block]) {
    let quads = blocks.as_chunks_mut().0;
    vectorised!(move |simd| for (quad, word) in quads.iter_mut().zip(spectrum.as_chunks().0) {
        let (mut bins, word) = (four_points::<_, false>(get(simd, quad)), get(simd, word));
        for part in 0..4 {
            bins[part] = bins[part].mul_conj(word[part]);
        }
        set(quad, four_points::<_, true>(bins));
    })
}

#[inline(always)]
fn get<S: Simd>(simd: S, [a, b, c, d]: &[Block; 4]) -> Quad<S> {
    [a.get(simd), b.get(simd), c.get(simd), d.get(simd)]
}

#[inline(always)]
fn set<S: Simd>(blocks: &mut [Block; 4], quad: Quad<S>) {
    for part in 0..4 {
        blocks[part].set(quad[part]);
    }
}

#[inline(always)]
fn four_points<S: Simd, const BACK: bool>([a, b, c, d]: Quad<S>) -> Quad<S> {
    let even_sum = a + c;
    let even = a - c;
    let odd_sum = b + d;
    let odd = if BACK { d - b } else { b - d };
    let second = Lanes { re: even.re + odd.im, im: even.im - odd.re };
    let fourth = Lanes { re: even.re - odd.im, im: even.im + odd.re };
    [even_sum + odd_sum, second, even_sum - odd_sum, fourth]
}

/// Four points and then their `factors`; or back, the other way round.
#[inline(always)]
fn twiddled<S: Simd, const BACK: bool>(quad: Quad<S>, factors: &[Block; 3]) -> Quad<S> {
    let simd = quad[0].re.simd;
    let factors = [factors[0].get(simd), factors[1].get(simd), factors[2].get(simd)];
    if BACK {
        let [a, b, c, d] = quad;
        four_points::<S, true>([a, b.mul_conj(factors[0]), c.mul_conj(factors[1]), d.mul_conj(factors[2])])
    } else {
        let [a, b, c, d] = four_points::<S, false>(quad);
        [a, b * factors[0], c * factors[1], d * factors[2]]
    }
}

/// Moves lane `4·i + j` of block `k` to lane `4·j + k` of block `i`; or back.
#[inline(always)]
fn shuffled<S: Simd, const BACK: bool>(mut quad: Quad<S>) -> Quad<S> {
    for _ in 0..2 {
        let old = quad;
        for pair in 0..2 {
            let low = 2 * pair;
            let high = 2 * pair + 1;
            if BACK {
                (quad[pair].re, quad[pair + 2].re) = old[low].re.deinterleave(old[high].re);
                (quad[pair].im, quad[pair + 2].im) = old[low].im.deinterleave(old[high].im);
            } else {
                (quad[low].re, quad[high].re) = old[pair].re.interleave(old[pair + 2].re);
                (quad[low].im, quad[high].im) = old[pair].im.interleave(old[pair + 2].im);
            }
        }
    }
    quad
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
