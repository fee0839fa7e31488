//! Gray-mapped constellations of unit mean energy, both ways.
//!
//! Soft functions take, for an observation `y = h·s + noise` with noise of power `v`, the matched
//! filter's output `conj(h)·y/v` and the SNR `|h|²/v`.

use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO};
use crate::settings::choices;
use std::f32::consts::{FRAC_1_SQRT_2, SQRT_2};

/// Half the distance between 16-QAM's levels: 1/√10.
const QAM_UNIT: f32 = 0.316_227_77;
/// The same for 64-QAM: 1/√42.
const QAM64_UNIT: f32 = 0.154_303_35;

choices! {
    pub enum Modulation {
        Bpsk = "bpsk",
        Qpsk = "qpsk",
        Qam16 = "16qam",
        Qam64 = "64qam",
    }
}

/// What is believed of a vector of symbols.
pub struct SoftSymbols<S: Simd> {
    pub mean: Lanes<S>,
    /// The mean of `|s|²`.
    pub energy: Reals<S>,
}

/// Soft bits that are known of a vector of symbols before they are observed: for each axis, its
/// sign bit's and, in QAM, its magnitude bit's; in 64-QAM also its finest bit's.
#[derive(Clone, Copy)]
pub struct Priors<S: Simd> {
    pub signs: Lanes<S>,
    pub magnitudes: Lanes<S>,
    pub fine: Lanes<S>,
}

impl Modulation {
    pub fn bits_per_symbol(self) -> usize {
        match self {
            Self::Bpsk => 1,
            Self::Qpsk => 2,
            Self::Qam16 => 4,
            Self::Qam64 => 6,
        }
    }

    /// The symbols that carry `bits`.
    pub fn map(self, bits: &[u8]) -> impl Iterator<Item = Complex32> {
        let sign = |bit: u8| 1.0 - 2.0 * f32::from(bit);
        bits.chunks_exact(self.bits_per_symbol()).map(move |bits| match self {
            Self::Bpsk => sign(bits[0]).into(),
            Self::Qpsk => Complex32::new(sign(bits[0]), sign(bits[1])) * FRAC_1_SQRT_2,
            Self::Qam16 => {
                Complex32::new(sign(bits[0]) * (2.0 - sign(bits[2])), sign(bits[1]) * (2.0 - sign(bits[3])))
                    * QAM_UNIT
            }
            Self::Qam64 => {
                let axis = |bits: &[u8]| sign(bits[0]) * (4.0 - sign(bits[2]) * (2.0 - sign(bits[4])));
                Complex32::new(axis(bits), axis(&bits[1..])) * QAM64_UNIT
            }
        })
    }

    /// Writes the soft bits of every symbol; QAM's are max-log.
    pub fn demap(self, matched: &[Complex32], snr: &[f32], llrs: &mut [f32]) {
        let llrs = &mut llrs[..matched.len() * self.bits_per_symbol()];
        vectorised!(move |simd| for at in steps(matched.len()) {
            let matched = Lanes::load(simd, matched, at);
            match self {
                Self::Bpsk => store_reals(matched.re * 4.0, llrs, at),
                Self::Qpsk => matched.scale(2.0 * SQRT_2).store(bytemuck::cast_slice_mut(llrs), at),
                Self::Qam16 => {
                    let snr = load_reals(simd, snr, at);
                    let re = qam_llrs(matched.re, snr);
                    let im = qam_llrs(matched.im, snr);
                    store_symbols([re.0, re.1], [im.0, im.1], llrs, at);
                }
                Self::Qam64 => {
                    let snr = load_reals(simd, snr, at);
                    store_symbols(qam64_llrs(matched.re, snr), qam64_llrs(matched.im, snr), llrs, at);
                }
            }
        })
    }

    /// Sorts the soft bits of symbols into the arrays that the fields of [`Priors`] are loaded from.
    /// Arrays for bits that the symbols lack are left alone.
    pub fn sort_priors(self, llrs: &[f32], arrays: [&mut [Complex32]; 3]) {
        let width = self.bits_per_symbol();
        for (first, array) in (0..width).step_by(2).zip(arrays) {
            for (bits, pair) in llrs.chunks_exact(width).zip(array) {
                *pair = Complex32::new(bits[first], bits.get(first + 1).copied().unwrap_or(0.0));
            }
        }
    }

    /// For kernels: the symbols' posterior moments. A huge `snr` makes them hard decisions.
    #[inline(always)]
    pub fn soften<S: Simd>(self, matched: Lanes<S>, snr: Reals<S>) -> SoftSymbols<S> {
        let nothing = Lanes::zero(snr.simd);
        self.soften_with(matched, snr, Priors { signs: nothing, magnitudes: nothing, fine: nothing })
    }

    /// Like [`Self::soften`], with `priors` on the bits.
    #[inline(always)]
    pub fn soften_with<S: Simd>(self, matched: Lanes<S>, snr: Reals<S>, priors: Priors<S>) -> SoftSymbols<S> {
        let zero = Reals::splat(snr.simd, 0.0);
        let one = Reals::splat(snr.simd, 1.0);
        let signs = priors.signs.scale(0.5);
        let magnitudes = priors.magnitudes.scale(0.5);
        match self {
            Self::Bpsk => SoftSymbols {
                mean: Lanes { re: tanh(matched.re.mul_add(2.0, signs.re)), im: zero },
                energy: one,
            },
            Self::Qpsk => {
                let mean = Lanes {
                    re: tanh(matched.re.mul_add(SQRT_2, signs.re)),
                    im: tanh(matched.im.mul_add(SQRT_2, signs.im)),
                };
                SoftSymbols { mean: mean.scale(FRAC_1_SQRT_2), energy: one }
            }
            Self::Qam16 => {
                let re = qam_moments(matched.re, snr, signs.re, magnitudes.re);
                let im = qam_moments(matched.im, snr, signs.im, magnitudes.im);
                SoftSymbols { mean: Lanes { re: re.0, im: im.0 }, energy: re.1 + im.1 }
            }
            Self::Qam64 => {
                let fine = priors.fine.scale(0.5);
                let re = qam64_moments(matched.re, snr, [signs.re, magnitudes.re, fine.re]);
                let im = qam64_moments(matched.im, snr, [signs.im, magnitudes.im, fine.im]);
                SoftSymbols { mean: Lanes { re: re.0, im: im.0 }, energy: re.1 + im.1 }
            }
        }
    }
}

/// Writes the soft bits of the symbols from `at` on, taking turns between the axes.
#[inline(always)]
fn store_symbols<S: Simd, const AXIS_BITS: usize>(
    re: [Reals<S>; AXIS_BITS],
    im: [Reals<S>; AXIS_BITS],
    llrs: &mut [f32],
    at: usize,
) {
    let mut pairs = [[ZERO; LANES]; AXIS_BITS];
    for bit in 0..AXIS_BITS {
        Lanes { re: re[bit], im: im[bit] }.store(&mut pairs[bit], 0);
    }
    let symbols = bytemuck::cast_slice_mut::<_, Complex32>(llrs).as_chunks_mut::<AXIS_BITS>().0;
    for (lane, symbol) in symbols[at..].iter_mut().take(LANES).enumerate() {
        *symbol = std::array::from_fn(|bit| pairs[bit][lane]);
    }
}

/// The soft sign bit and magnitude bit of one axis of 16-QAM.
#[inline(always)]
fn qam_llrs<S: Simd>(matched: Reals<S>, snr: Reals<S>) -> (Reals<S>, Reals<S>) {
    let inside = snr * (2.0 * QAM_UNIT) - matched.abs();
    ((matched.abs() - inside.min(0.0)).copysign(matched) * (4.0 * QAM_UNIT), inside * (4.0 * QAM_UNIT))
}

/// The mean and mean square of one axis of 16-QAM, taking its two bits as independent, given
/// half of each one's prior.
#[inline(always)]
fn qam_moments<S: Simd>(
    matched: Reals<S>,
    snr: Reals<S>,
    sign_prior: Reals<S>,
    inner_prior: Reals<S>,
) -> (Reals<S>, Reals<S>) {
    let (sign, inner) = qam_llrs(matched, snr);
    let sign = tanh(sign.mul_add(0.5, sign_prior));
    let inner = tanh(inner.mul_add(0.5, inner_prior));
    (sign * inner.mul_add(-QAM_UNIT, 2.0 * QAM_UNIT), inner.mul_add(-0.4, 0.5))
}

/// The soft bits of one axis of 64-QAM: its sign, whether it is in the inner half, and whether it
/// is next to the border between the halves. Each is linear between the borders of the levels.
#[inline(always)]
fn qam64_llrs<S: Simd>(matched: Reals<S>, snr: Reals<S>) -> [Reals<S>; 3] {
    let size = matched.abs();
    let step = snr * (2.0 * QAM64_UNIT);
    let inside = step * 2.0 - size;
    let beyond_first = (size - step).max(0.0);
    let beyond_second = (-inside).max(0.0);
    let beyond_third = (-inside - step).max(0.0);
    let sign = (size + beyond_first + beyond_second + beyond_third).copysign(matched);
    let inner = inside + (step - size).max(0.0) - beyond_third;
    let middle = step - inside.abs();
    [sign * (4.0 * QAM64_UNIT), inner * (4.0 * QAM64_UNIT), middle * (4.0 * QAM64_UNIT)]
}

/// As [`qam_moments`], for 64-QAM.
#[inline(always)]
fn qam64_moments<S: Simd>(matched: Reals<S>, snr: Reals<S>, priors: [Reals<S>; 3]) -> (Reals<S>, Reals<S>) {
    let llrs = qam64_llrs(matched, snr);
    let sign = tanh(llrs[0].mul_add(0.5, priors[0]));
    let inner = tanh(llrs[1].mul_add(0.5, priors[1]));
    let middle = tanh(llrs[2].mul_add(0.5, priors[2]));
    // A level is 4 + offset, and offset² is 5 − 4·middle.
    let offset = inner * (middle - 2.0);
    let square = offset.mul_add(8.0, middle.mul_add(-4.0, 21.0));
    (sign * (offset + 4.0) * QAM64_UNIT, square * (QAM64_UNIT * QAM64_UNIT))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{random, vector};
    use crate::settings::Choice;

    fn constellation(modulation: Modulation) -> Vec<Complex32> {
        let width = modulation.bits_per_symbol();
        let bits: Vec<u8> =
            (0..1u8 << width).flat_map(|label| (0..width).map(move |bit| label >> bit & 1)).collect();
        modulation.map(&bits).collect()
    }

    #[test]
    fn soft_bits_match_a_search_of_the_constellation() {
        const SNR: f32 = 7.0;
        let observed = random::noise(&mut random::stream(1, &[]), 37);
        let matched: Vec<_> = observed.iter().map(|y| y * SNR).collect();
        for &(name, modulation) in Modulation::NAMES {
            let (points, width) = (constellation(modulation), modulation.bits_per_symbol());
            assert!((vector::energy(&points) / points.len() as f32 - 1.0).abs() < 1e-6);
            let mut llrs = vec![0.0; observed.len() * width];
            modulation.demap(&matched, &[SNR; 37], &mut llrs);
            for (index, llr) in llrs.into_iter().enumerate() {
                let nearest = |value| {
                    let labels = (0..points.len()).filter(|label| label >> (index % width) & 1 == value);
                    labels
                        .map(|label| (observed[index / width] - points[label]).norm_sqr())
                        .fold(f32::MAX, f32::min)
                };
                assert!((llr - SNR * (nearest(1) - nearest(0))).abs() < 1e-4, "{name}");
            }
        }
    }

    #[test]
    fn certain_priors_alone_give_the_symbol() {
        for &(name, modulation) in Modulation::NAMES {
            let bits = &[1, 0, 0, 1, 1, 0][..modulation.bits_per_symbol()];
            let llrs: Vec<f32> = bits.iter().map(|&bit| 50.0 - 100.0 * f32::from(bit)).collect();
            let mut arrays = [[ZERO]; 3];
            modulation.sort_priors(&llrs, arrays.each_mut().map(|array| array.as_mut_slice()));
            let mut mean = [ZERO];
            vectorised!(|simd| {
                let [signs, magnitudes, fine] = arrays.map(|array| Lanes::load(simd, &array, 0));
                let priors = Priors { signs, magnitudes, fine };
                modulation
                    .soften_with(Lanes::zero(simd), Reals::splat(simd, 0.0), priors)
                    .mean
                    .store(&mut mean, 0);
            });
            assert!((mean[0] - modulation.map(bits).next().unwrap()).norm() < 1e-4, "{name}");
        }
    }

    #[test]
    fn certain_symbols_soften_to_themselves() {
        for &(name, modulation) in Modulation::NAMES {
            let points = constellation(modulation);
            let (mut means, mut energies) = (vec![ZERO; points.len()], vec![0.0; points.len()]);
            vectorised!(|simd| for at in steps(points.len()) {
                let soft =
                    modulation.soften(Lanes::load(simd, &points, at).scale(1e3), Reals::splat(simd, 1e3));
                soft.mean.store(&mut means, at);
                store_reals(soft.energy, &mut energies, at);
            });
            for ((point, mean), energy) in points.iter().zip(means).zip(energies) {
                assert!((point - mean).norm() < 1e-5 && (point.norm_sqr() - energy).abs() < 1e-5, "{name}");
            }
        }
    }
}
