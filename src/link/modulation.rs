//! Gray-mapped constellations of unit mean energy, both ways.
//!
//! Soft functions take, for an observation `y = h·s + noise` with noise of power `v`, the matched
//! filter's output `conj(h)·y/v` and the SNR `|h|²/v`.

use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::settings::choices;
use std::f32::consts::{FRAC_1_SQRT_2, SQRT_2};

/// Half the distance between 16-QAM's levels: 1/√10.
const QAM_UNIT: f32 = 0.316_227_77;

choices! {
    pub enum Modulation {
        Bpsk = "bpsk",
        Qpsk = "qpsk",
        Qam16 = "16qam",
    }
}

/// What is believed of a vector of symbols.
pub struct SoftSymbols<S: Simd> {
    pub mean: Lanes<S>,
    /// The mean of `|s|²`.
    pub energy: Reals<S>,
}

/// Soft bits that are known of a vector of symbols before they are observed: for each axis, its
/// sign bit's and, in 16-QAM, its magnitude bit's.
#[derive(Clone, Copy)]
pub struct Priors<S: Simd> {
    pub signs: Lanes<S>,
    pub magnitudes: Lanes<S>,
}

impl Modulation {
    pub fn bits_per_symbol(self) -> usize {
        match self {
            Self::Bpsk => 1,
            Self::Qpsk => 2,
            Self::Qam16 => 4,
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
        })
    }

    /// Writes the soft bits of every symbol; 16-QAM's are max-log.
    pub fn demap(self, matched: &[Complex32], snr: &[f32], llrs: &mut [f32]) {
        let llrs = &mut llrs[..matched.len() * self.bits_per_symbol()];
        vectorised!(move |simd| for at in steps(matched.len()) {
            let matched = Lanes::load(simd, matched, at);
            match self {
                Self::Bpsk => store_reals(matched.re * 4.0, llrs, at),
                Self::Qpsk => matched.scale(2.0 * SQRT_2).store(bytemuck::cast_slice_mut(llrs), at),
                Self::Qam16 => {
                    let snr = load_reals(simd, snr, at);
                    let (re, im) = (qam_llrs(matched.re, snr), qam_llrs(matched.im, snr));
                    let bits = [re.0.to_array(), im.0.to_array(), re.1.to_array(), im.1.to_array()];
                    for (lane, symbol) in llrs[4 * at..].as_chunks_mut().0.iter_mut().take(LANES).enumerate()
                    {
                        *symbol = [bits[0][lane], bits[1][lane], bits[2][lane], bits[3][lane]];
                    }
                }
            }
        })
    }

    /// Sorts the soft bits of symbols into the two arrays that [`Priors`] are loaded from.
    pub fn sort_priors(self, llrs: &[f32], signs: &mut [Complex32], magnitudes: &mut [Complex32]) {
        for ((bits, sign), magnitude) in llrs.chunks_exact(self.bits_per_symbol()).zip(signs).zip(magnitudes)
        {
            let bit = |index: usize| bits.get(index).copied().unwrap_or(0.0);
            (*sign, *magnitude) = (Complex32::new(bit(0), bit(1)), Complex32::new(bit(2), bit(3)));
        }
    }

    /// For kernels: the symbols' posterior moments. A huge `snr` makes them hard decisions.
    #[inline(always)]
    pub fn soften<S: Simd>(self, matched: Lanes<S>, snr: Reals<S>) -> SoftSymbols<S> {
        let nothing = Lanes::zero(snr.simd);
        self.soften_with(matched, snr, Priors { signs: nothing, magnitudes: nothing })
    }

    /// Like [`Self::soften`], with `priors` on the bits.
    #[inline(always)]
    pub fn soften_with<S: Simd>(self, matched: Lanes<S>, snr: Reals<S>, priors: Priors<S>) -> SoftSymbols<S> {
        let (zero, one) = (Reals::splat(snr.simd, 0.0), Reals::splat(snr.simd, 1.0));
        let (signs, magnitudes) = (priors.signs.scale(0.5), priors.magnitudes.scale(0.5));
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
        }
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
    let (sign, inner) = (tanh(sign.mul_add(0.5, sign_prior)), tanh(inner.mul_add(0.5, inner_prior)));
    (sign * inner.mul_add(-QAM_UNIT, 2.0 * QAM_UNIT), inner.mul_add(-0.4, 0.5))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, random, vector};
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
    fn certain_symbols_soften_to_themselves() {
        for &(name, modulation) in Modulation::NAMES {
            let points = constellation(modulation);
            let (mut means, mut energies) = (vec![ZERO; points.len()], vec![0.0; points.len()]);
            vectorised!(|simd| {
                let soft =
                    modulation.soften(Lanes::load(simd, &points, 0).scale(1e3), Reals::splat(simd, 1e3));
                soft.mean.store(&mut means, 0);
                store_reals(soft.energy, &mut energies, 0);
            });
            for ((point, mean), energy) in points.iter().zip(means).zip(energies) {
                assert!((point - mean).norm() < 1e-5 && (point.norm_sqr() - energy).abs() < 1e-5, "{name}");
            }
        }
    }
}
