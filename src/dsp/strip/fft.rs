//! Fourier transforms of all rows of a strip at once.
//!
//! A butterfly holds eight vectors, so it works on one register's worth of lanes at a time: all
//! sixteen would not fit the registers of AVX2.

use super::{gather, scatter};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, phasor};

/// A transform of this many items, 32 KiB, is finished before the next is begun: it fits the
/// first-level cache.
const CACHED_ITEMS: usize = 256;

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
fn butterflies<S: Simd>(
    simd: S,
    strip: &mut [Block],
    factors: &[[Complex32; 3]],
    butterfly: impl Fn([Register<S>; 4], Option<&[Complex32; 3]>) -> [Register<S>; 4],
) {
    let quarter = factors.len();
    if quarter == 1 {
        for [a, b, c, d] in strip.as_chunks_mut().0 {
            by_registers(simd, [a, b, c, d], None, &butterfly);
        }
        return;
    }
    for span in strip.chunks_exact_mut(4 * quarter) {
        let (first, span) = span.split_at_mut(quarter);
        let (second, span) = span.split_at_mut(quarter);
        let (third, fourth) = span.split_at_mut(quarter);
        for n in 0..quarter {
            let blocks = [&mut first[n], &mut second[n], &mut third[n], &mut fourth[n]];
            by_registers(simd, blocks, Some(&factors[n]), &butterfly);
        }
    }
}

#[inline(always)]
fn by_registers<S: Simd>(
    simd: S,
    [a, b, c, d]: [&mut Block; 4],
    factors: Option<&[Complex32; 3]>,
    butterfly: &impl Fn([Register<S>; 4], Option<&[Complex32; 3]>) -> [Register<S>; 4],
) {
    for index in 0..Register::<S>::PER_BLOCK {
        let inputs = [
            a.register(simd, index),
            b.register(simd, index),
            c.register(simd, index),
            d.register(simd, index),
        ];
        let outputs = butterfly(inputs, factors);
        a.set_register(index, outputs[0]);
        b.set_register(index, outputs[1]);
        c.set_register(index, outputs[2]);
        d.set_register(index, outputs[3]);
    }
}

/// `(x - j·y, x + j·y)`.
#[inline(always)]
fn in_quadrature<S: Simd>(x: Register<S>, y: Register<S>) -> (Register<S>, Register<S>) {
    (Register { re: x.re + y.im, im: x.im - y.re }, Register { re: x.re - y.im, im: x.im + y.re })
}

/// Makes four inverse transforms of each one: for its samples 0, 2, 1 and 3 modulo 4.
fn split(strip: &mut [Block], factors: &[[Complex32; 3]]) {
    vectorised!(move |simd| butterflies(
        simd,
        strip,
        factors,
        #[inline(always)]
        |[a, b, c, d], factors| {
            let (mut three, mut one) = in_quadrature(a - c, b - d);
            let mut two = (a + c) - (b + d);
            if let Some(factors) = factors {
                one = one.times(simd, factors[0]);
                two = two.times(simd, factors[1]);
                three = three.times(simd, factors[2]);
            }
            [(a + c) + (b + d), two, one, three]
        }
    ))
}

/// Undoes [`split`], but for a factor of four.
fn merge(strip: &mut [Block], factors: &[[Complex32; 3]]) {
    vectorised!(move |simd| butterflies(
        simd,
        strip,
        factors,
        #[inline(always)]
        |[zero, mut two, mut one, mut three], factors| {
            if let Some(factors) = factors {
                one = one.times_conj(simd, factors[0]);
                two = two.times_conj(simd, factors[1]);
                three = three.times_conj(simd, factors[2]);
            }
            let (second, fourth) = in_quadrature(zero - two, one - three);
            [(zero + two) + (one + three), second, (zero + two) - (one + three), fourth]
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
