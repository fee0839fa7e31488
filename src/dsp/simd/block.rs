//! Vectors in memory, with real and imaginary parts apart, and the parts of them that fit a register.

use super::*;

/// As many of a [`Block`]'s complex numbers as the processor's registers are wide, for kernels that
/// hold many values at once.
#[derive(Clone, Copy)]
pub struct Register<S: Simd> {
    pub re: S::f32s,
    pub im: S::f32s,
}

impl<S: Simd> Register<S> {
    pub const WIDTH: usize = S::f32s::LEN;
    pub const PER_BLOCK: usize = LANES / Self::WIDTH;

    #[inline(always)]
    pub fn norm_sqr(self) -> S::f32s {
        self.re.mul_add(self.re, self.im * self.im)
    }

    /// `self + a · b`, fused.
    #[inline(always)]
    pub fn add_product(self, a: Self, b: Self) -> Self {
        Self {
            re: a.re.mul_add(b.re, (-a.im).mul_add(b.im, self.re)),
            im: a.re.mul_add(b.im, a.im.mul_add(b.re, self.im)),
        }
    }

    #[inline(always)]
    pub fn times(self, simd: S, factor: Complex32) -> Self {
        let re = S::f32s::splat(simd, factor.re);
        let im = S::f32s::splat(simd, factor.im);
        Self { re: self.re.mul_sub(re, self.im * im), im: self.re.mul_add(im, self.im * re) }
    }

    #[inline(always)]
    pub fn times_conj(self, simd: S, factor: Complex32) -> Self {
        let re = S::f32s::splat(simd, factor.re);
        let im = S::f32s::splat(simd, factor.im);
        Self { re: self.re.mul_add(re, self.im * im), im: self.im.mul_sub(re, self.re * im) }
    }
}

impl<S: Simd> Add for Register<S> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: self.re + other.re, im: self.im + other.im }
    }
}

impl<S: Simd> Sub for Register<S> {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: self.re - other.re, im: self.im - other.im }
    }
}

/// [`Lanes`] at rest.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block {
    re: [f32; LANES],
    im: [f32; LANES],
}

impl Block {
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S) -> Lanes<S> {
        Lanes { re: Reals::load_array_ref(simd, &self.re), im: Reals::load_array_ref(simd, &self.im) }
    }

    #[inline(always)]
    pub fn set<S: Simd>(&mut self, lanes: Lanes<S>) {
        lanes.re.store_array(&mut self.re);
        lanes.im.store_array(&mut self.im);
    }

    #[inline(always)]
    pub fn register<S: Simd>(&self, simd: S, index: usize) -> Register<S> {
        let lanes = index * Register::<S>::WIDTH..(index + 1) * Register::<S>::WIDTH;
        Register {
            re: S::f32s::from_slice(simd, &self.re[lanes.clone()]),
            im: S::f32s::from_slice(simd, &self.im[lanes]),
        }
    }

    #[inline(always)]
    pub fn set_register<S: Simd>(&mut self, index: usize, register: Register<S>) {
        let lanes = index * Register::<S>::WIDTH..(index + 1) * Register::<S>::WIDTH;
        register.re.store_slice(&mut self.re[lanes.clone()]);
        register.im.store_slice(&mut self.im[lanes]);
    }

    #[inline(always)]
    pub fn lane(&self, lane: usize) -> Complex32 {
        Complex32::new(self.re[lane], self.im[lane])
    }

    /// The first sixteen of `values`, or fewer and zeros.
    pub fn of(values: &[Complex32]) -> Self {
        let value = |lane: usize| values.get(lane).copied().unwrap_or(ZERO);
        Self {
            re: std::array::from_fn(|lane| value(lane).re),
            im: std::array::from_fn(|lane| value(lane).im),
        }
    }
}
