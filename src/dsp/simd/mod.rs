//! Sixteen complex numbers at a time, on the widest instruction set that the processor has.
//!
//! A kernel is written once, inside [`vectorised!`], and compiled for AVX-512, AVX2 and the
//! target's baseline (SSE2, NEON). Whatever it calls must be `#[inline(always)]`, or that part
//! runs at the baseline. Loads past the end of a slice read zeros and stores there are dropped,
//! so a kernel needs no separate loop for its tail.

mod block;
mod jumbled;

pub use block::{Block, Register};
pub use jumbled::{jumble, jumbled_indices, load_jumbled_reals, store_jumbled_reals};

use super::{Complex32, ZERO};
pub use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x16};
use std::ops::{Add, AddAssign, Mul, Sub};
use std::sync::LazyLock;

pub const LANES: usize = 16;

/// [`LANES`] real numbers.
pub type Reals<S> = f32x16<S>;

/// The instruction set in use. `TUTTI_SIMD=avx2` or `baseline` caps it, so that one machine can
/// test every path.
#[inline]
pub fn level() -> Level {
    static LEVEL: LazyLock<Level> = LazyLock::new(|| match std::env::var("TUTTI_SIMD").as_deref() {
        Ok("baseline") => Level::baseline(),
        #[cfg(target_arch = "x86_64")]
        Ok("avx2") => Level::new().as_avx2().map_or(Level::baseline(), Level::Avx2),
        _ => Level::new(),
    });
    *LEVEL
}

/// The name of the instruction set in use.
pub fn level_name() -> &'static str {
    match level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx512(_) => "AVX-512",
        #[cfg(target_arch = "x86_64")]
        Level::Avx2(_) => "AVX2",
        #[cfg(target_arch = "aarch64")]
        Level::Neon(_) => "NEON",
        _ if cfg!(target_arch = "x86_64") => "SSE2",
        _ => "scalar",
    }
}

/// `vectorised!(|simd| body)` runs `body` with the token of the best instruction set.
///
/// What the body borrows is read from memory again after each store. `move |simd|` keeps it in
/// registers, which pays in a short loop; as in any closure, the body then changes only its own
/// copy of a number or an array.
///
/// SSE4.2 gets no copy of its own: it would add a quarter to the build for a few old machines.
#[cfg(target_arch = "x86_64")]
macro_rules! vectorised {
    (|$simd:ident| $body:expr) => {
        $crate::dsp::simd::vectorised!(@capture [] $simd $body)
    };
    (move |$simd:ident| $body:expr) => {
        $crate::dsp::simd::vectorised!(@capture [move] $simd $body)
    };
    (@capture [$($capture:tt)?] $simd:ident $body:expr) => {
        match $crate::dsp::simd::level() {
            fearless_simd::Level::Avx512($simd) => fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                $($capture)? || $body,
            ),
            fearless_simd::Level::Avx2($simd) => fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                $($capture)? || $body,
            ),
            other => {
                let $simd = other.as_sse2().expect("every x86-64 processor has SSE2");
                fearless_simd::Simd::vectorize(
                    $simd,
                    #[inline(always)]
                    $($capture)? || $body,
                )
            }
        }
    };
}

#[cfg(not(target_arch = "x86_64"))]
macro_rules! vectorised {
    ($(move)? |$simd:ident| $body:expr) => {
        fearless_simd::dispatch!($crate::dsp::simd::level(), $simd => $body)
    };
}
pub(crate) use vectorised;

/// The offsets at which vectors start in a slice of `len` items.
#[inline(always)]
pub fn steps(len: usize) -> impl Iterator<Item = usize> {
    (0..len.div_ceil(LANES)).map(|index| index * LANES)
}

/// 0, 1, 2, ... 15.
#[inline(always)]
pub fn lane_indices<S: Simd>(simd: S) -> Reals<S> {
    Reals::load_array(simd, [0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.])
}

/// 1 in the first `count` lanes, and 0 in the others.
#[inline(always)]
pub fn first_lanes<S: Simd>(simd: S, count: usize) -> Reals<S> {
    lane_indices(simd).simd_lt(count as i32 as f32).select(Reals::splat(simd, 1.0), Reals::splat(simd, 0.0))
}

#[inline(always)]
pub fn load_reals<S: Simd>(simd: S, from: &[f32], at: usize) -> Reals<S> {
    match from[at..].first_chunk() {
        Some(whole) => Reals::load_array_ref(simd, whole),
        None => Reals::load_array(simd, padded(&from[at..], 0.0)),
    }
}

#[inline(always)]
pub fn store_reals<S: Simd>(values: Reals<S>, to: &mut [f32], at: usize) {
    match to[at..].first_chunk_mut() {
        Some(whole) => values.store_array(whole),
        None => store_tail(values.to_array(), &mut to[at..]),
    }
}

#[inline(never)]
#[cold]
fn padded<T: Copy>(tail: &[T], zero: T) -> [T; LANES] {
    let mut lanes = [zero; LANES];
    lanes[..tail.len()].copy_from_slice(tail);
    lanes
}

#[inline(never)]
#[cold]
fn store_tail<T: Copy>(lanes: [T; LANES], tail: &mut [T]) {
    tail.copy_from_slice(&lanes[..tail.len()]);
}

/// [`LANES`] complex numbers as they lie in memory: the first eight, and the others.
#[inline(always)]
fn load_pairs<S: Simd>(simd: S, from: &[Complex32], at: usize) -> (Reals<S>, Reals<S>) {
    // The branches meet in a reference. An array would be copied through the stack, and stall.
    let tail;
    let pairs = match from[at..].first_chunk::<LANES>() {
        Some(whole) => whole,
        None => {
            tail = padded(&from[at..], ZERO);
            &tail
        }
    };
    let [low, high]: &[[f32; LANES]; 2] = bytemuck::cast_ref(pairs);
    (Reals::load_array_ref(simd, low), Reals::load_array_ref(simd, high))
}

#[inline(always)]
fn store_pairs<S: Simd>((low, high): (Reals<S>, Reals<S>), to: &mut [Complex32], at: usize) {
    match to[at..].first_chunk_mut::<LANES>() {
        Some(whole) => {
            let [first, second]: &mut [[f32; LANES]; 2] = bytemuck::cast_mut(whole);
            low.store_array(first);
            high.store_array(second);
        }
        None => store_tail(bytemuck::cast([low.to_array(), high.to_array()]), &mut to[at..]),
    }
}

/// The hyperbolic tangent within 2e-4, and never beyond ±1: a Padé approximant.
#[inline(always)]
pub fn tanh<S: Simd>(x: Reals<S>) -> Reals<S> {
    let x = x.max(-4.97).min(4.97);
    let square = x * x;
    let numerator = (square + 378.0).mul_add(square, 17325.0).mul_add(square, 135135.0);
    let denominator = square.mul_add(28.0, 3150.0).mul_add(square, 62370.0).mul_add(square, 135135.0);
    x * numerator / denominator
}

/// [`LANES`] complex numbers, real and imaginary parts apart.
#[derive(Clone, Copy)]
pub struct Lanes<S: Simd> {
    pub re: Reals<S>,
    pub im: Reals<S>,
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn splat(simd: S, value: Complex32) -> Self {
        Self { re: Reals::splat(simd, value.re), im: Reals::splat(simd, value.im) }
    }

    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        Self::splat(simd, ZERO)
    }

    #[inline(always)]
    pub fn load(simd: S, from: &[Complex32], at: usize) -> Self {
        let (low, high) = load_pairs(simd, from, at);
        let (re, im) = low.deinterleave(high);
        Self { re, im }
    }

    #[inline(always)]
    pub fn store(self, to: &mut [Complex32], at: usize) {
        store_pairs(self.re.interleave(self.im), to, at);
    }

    /// `exp(j·2π·turns)`, within 5e-7 for `turns` inside ±1.
    #[inline(always)]
    pub fn phasors(turns: Reals<S>) -> Self {
        // Taylor series of the half angle, which lies within ±π/2; squaring doubles it.
        let half = (turns - turns.round_ties_even()) * std::f32::consts::PI;
        let x = half * half;
        let sin = x.mul_add(-1.0 / 39916800.0, 1.0 / 362880.0).mul_add(x, -1.0 / 5040.0);
        let sin = sin.mul_add(x, 1.0 / 120.0).mul_add(x, -1.0 / 6.0).mul_add(x, 1.0) * half;
        let cos = x.mul_add(1.0 / 479001600.0, -1.0 / 3628800.0).mul_add(x, 1.0 / 40320.0);
        let cos = cos.mul_add(x, -1.0 / 720.0).mul_add(x, 1.0 / 24.0).mul_add(x, -0.5).mul_add(x, 1.0);
        Self { re: cos.mul_sub(cos, sin * sin), im: (sin + sin) * cos }
    }

    #[inline(always)]
    pub fn norm_sqr(self) -> Reals<S> {
        self.re.mul_add(self.re, self.im * self.im)
    }

    /// The lanes from `FROM` on, filled up with the first of `next`.
    #[inline(always)]
    pub fn slide<const FROM: usize>(self, next: Self) -> Self {
        Self { re: self.re.slide::<FROM>(next.re), im: self.im.slide::<FROM>(next.im) }
    }

    /// `self · conj(other)`.
    #[inline(always)]
    pub fn mul_conj(self, other: Self) -> Self {
        Self {
            re: self.re.mul_add(other.re, self.im * other.im),
            im: self.im.mul_sub(other.re, self.re * other.im),
        }
    }

    /// `self + a · b`, fused.
    #[inline(always)]
    pub fn add_product(self, a: Self, b: Self) -> Self {
        Self {
            re: a.re.mul_add(b.re, (-a.im).mul_add(b.im, self.re)),
            im: a.re.mul_add(b.im, a.im.mul_add(b.re, self.im)),
        }
    }

    /// `self + a · factor`, fused.
    #[inline(always)]
    pub fn add_scaled(self, a: Self, factor: Reals<S>) -> Self {
        Self { re: a.re.mul_add(factor, self.re), im: a.im.mul_add(factor, self.im) }
    }

    /// Every lane times a real number, or times its own lane of `factor`.
    #[inline(always)]
    pub fn scale(self, factor: impl SimdInto<Reals<S>, S> + Copy) -> Self {
        let factor = factor.simd_into(self.re.simd);
        Self { re: self.re * factor, im: self.im * factor }
    }

    #[inline(always)]
    pub fn sum(self) -> Complex32 {
        Complex32::new(self.re.reduce_sum(), self.im.reduce_sum())
    }
}

impl<S: Simd> Add for Lanes<S> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: self.re + other.re, im: self.im + other.im }
    }
}

impl<S: Simd> AddAssign for Lanes<S> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<S: Simd> Sub for Lanes<S> {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: self.re - other.re, im: self.im - other.im }
    }
}

impl<S: Simd> Mul for Lanes<S> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self {
            re: self.re.mul_sub(other.re, self.im * other.im),
            im: self.re.mul_add(other.im, self.im * other.re),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn approximations_keep_their_stated_error() {
        let inputs: Vec<f32> = (-1000..=1000).map(|step| step as f32 / 1000.0).collect();
        let (mut tangents, mut phasors) = (vec![0.0; inputs.len()], vec![ZERO; inputs.len()]);
        vectorised!(|simd| for at in steps(inputs.len()) {
            store_reals(tanh(load_reals(simd, &inputs, at) * 8.0), &mut tangents, at);
            Lanes::phasors(load_reals(simd, &inputs, at)).store(&mut phasors, at);
        });
        for ((&x, tangent), phasor) in inputs.iter().zip(tangents).zip(phasors) {
            assert!((tangent - (8.0 * x).tanh()).abs() < 2e-4 && tangent.abs() <= 1.0, "tanh {x}");
            assert!((phasor - crate::dsp::phasor(x.into())).norm() < 5e-7, "phasor {x}");
        }
    }
}
