//! Loads and stores that leave the lanes in whatever order is quickest.
//!
//! AVX2 moves numbers slowly between the halves of a register. Taking complex numbers apart within
//! each half doubles the speed of a short loop, and puts the items 0 to 7 in the lanes as
//! 0, 1, 4, 5, 2, 3, 6, 7. Other instruction sets keep the order. A kernel in which each lane stays
//! by itself may use these functions, if it uses them for everything that it reads and writes.

use super::*;
use fearless_simd::{f32x4, f32x8, f64x4};

#[inline(always)]
fn jumbles<S: Simd>() -> bool {
    Register::<S>::WIDTH == 8
}

/// From lanes in order to jumbled ones, or back.
#[inline(always)]
pub fn jumble<S: Simd>(values: Reals<S>) -> Reals<S> {
    if !jumbles::<S>() {
        return values;
    }
    let (low, high) = values.split();
    swap_middle_pairs(low).combine(swap_middle_pairs(high))
}

#[inline(always)]
fn swap_middle_pairs<S: Simd>(values: f32x8<S>) -> f32x8<S> {
    let (first, second) = values.bitcast::<f64x4<S>>().split();
    let (outer, inner) = first.interleave(second);
    outer.combine(inner).bitcast()
}

/// For each lane, the item that it holds.
#[inline(always)]
pub fn jumbled_indices<S: Simd>(simd: S) -> Reals<S> {
    jumble(lane_indices(simd))
}

#[inline(always)]
pub fn load_jumbled_reals<S: Simd>(simd: S, from: &[f32], at: usize) -> Reals<S> {
    jumble(load_reals(simd, from, at))
}

#[inline(always)]
pub fn store_jumbled_reals<S: Simd>(values: Reals<S>, to: &mut [f32], at: usize) {
    store_reals(jumble(values), to, at);
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn load_jumbled(simd: S, from: &[Complex32], at: usize) -> Self {
        if !jumbles::<S>() {
            return Self::load(simd, from, at);
        }
        let (low, high) = load_pairs(simd, from, at);
        let (low_re, low_im) = in_halves(low.split(), Shuffle::Apart);
        let (high_re, high_im) = in_halves(high.split(), Shuffle::Apart);
        Self { re: low_re.combine(high_re), im: low_im.combine(high_im) }
    }

    #[inline(always)]
    pub fn store_jumbled(self, to: &mut [Complex32], at: usize) {
        if !jumbles::<S>() {
            return self.store(to, at);
        }
        let (low_re, high_re) = self.re.split();
        let (low_im, high_im) = self.im.split();
        let low = in_halves((low_re, low_im), Shuffle::Together);
        let high = in_halves((high_re, high_im), Shuffle::Together);
        store_pairs((low.0.combine(low.1), high.0.combine(high.1)), to, at);
    }
}

/// What becomes of real and imaginary parts.
#[derive(Clone, Copy)]
enum Shuffle {
    Apart,
    Together,
}

impl Shuffle {
    #[inline(always)]
    fn apply<S: Simd>(self, a: f32x4<S>, b: f32x4<S>) -> (f32x4<S>, f32x4<S>) {
        match self {
            Self::Apart => a.deinterleave(b),
            Self::Together => a.interleave(b),
        }
    }
}

/// Shuffles the lower halves of two registers with each other, and the upper halves too.
#[inline(always)]
fn in_halves<S: Simd>((a, b): (f32x8<S>, f32x8<S>), shuffle: Shuffle) -> (f32x8<S>, f32x8<S>) {
    let lower = shuffle.apply(a.split().0, b.split().0);
    let upper = shuffle.apply(a.split().1, b.split().1);
    (lower.0.combine(upper.0), lower.1.combine(upper.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn complex_numbers_reals_and_indices_share_one_order_and_come_back() {
        for len in [LANES, 11] {
            let reals: Vec<f32> = (0..len).map(|item| item as f32).collect();
            let items: Vec<_> = reals.iter().map(|&item| Complex32::new(item, -item)).collect();
            let mut items_back = vec![ZERO; len];
            let mut reals_back = vec![0.0; len];
            vectorised!(|simd| {
                let lanes = Lanes::load_jumbled(simd, &items, 0);
                let expected = jumbled_indices(simd) * jumble(first_lanes(simd, len));
                assert_eq!(lanes.re.to_array(), expected.to_array());
                assert_eq!((-lanes.im).to_array(), expected.to_array());
                assert_eq!(load_jumbled_reals(simd, &reals, 0).to_array(), expected.to_array());
                lanes.store_jumbled(&mut items_back, 0);
                store_jumbled_reals(lanes.re, &mut reals_back, 0);
            });
            assert_eq!((items_back, reals_back), (items, reals));
        }
    }
}
