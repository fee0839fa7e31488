//! Looks for each user's multitone in the spectrum of one block, at every carrier offset.
//!
//! Each bin is multiplied by the conjugate of the bin one tone below. On a multitone these
//! products have the signs that the user's sequence gives and one common phase, which tells the
//! delay. They are scaled by the power around them, so that neither a strong neighbour nor a
//! foreign tone can hide a weak user.

use super::filter_bank::OVERLAP;
use super::format::Format;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, vector};
use std::f32::consts::PI;
use std::sync::Arc;

/// From one tone to the next.
const TONE_BINS: usize = 2 * OVERLAP;
// The power around a product is summed over one vector's width.
const _: () = assert!(2 * TONE_BINS == LANES);
/// Offsets are tried two vectors at a time, the second of which is this many tones ahead.
const AHEAD_TONES: usize = LANES / TONE_BINS;
/// How far the band begins below the lowest bin that any tone can have.
const LEAD_BINS: usize = TONE_BINS / 2 + 1;
/// What lies this far below the band's mean power is leakage, not a user.
const DYNAMIC_RANGE: f32 = 1e-5;
/// The threshold on the products' sum, in standard deviations of noise or data.
const THRESHOLD_DEVIATIONS: f32 = 5.0;
/// A few strong tones of a neighbour can pass that threshold too. So the products' phases alone
/// must also agree: to this share, or this many times better than random phases would.
const MIN_COHERENCE: f32 = 0.7;
const COHERENCE_DEVIATIONS: f32 = 4.0;
/// A terminal's own offset, on top of the common one.
const OWN_OFFSET_SUBCARRIERS: f64 = 0.5;

/// The best match to one user's multitone.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub strength: f32,
    /// Chance does not explain it.
    pub is_clear: bool,
    pub cfo_cycles: f64,
    /// Where the frame starts, from the block's start, but for a whole number of half-symbols.
    pub start_samples: f64,
}

pub struct ToneSearch {
    format: Arc<Format>,
    /// How far the offset is searched either way.
    reach_bins: usize,
    fft: Fft,
    taper: Vec<f32>,
    spectrum: Vec<Complex32>,
    band: Vec<Complex32>,
    /// For each product, the power in the two tones' width around it.
    surroundings: Vec<f32>,
    /// Real and imaginary parts.
    products: [Vec<f32>; 2],
    /// By user: the signs of its products, between [`AHEAD_TONES`] zeros on each side.
    signs: Vec<Vec<f32>>,
    /// By offset.
    sums: Vec<Complex32>,
    strengths: Vec<f32>,
}

impl ToneSearch {
    pub fn new(format: Arc<Format>) -> Self {
        let len = OVERLAP * format.fft_size;
        let reach_subcarriers =
            format.link.max_offset_cycles() * format.fft_size as f64 + OWN_OFFSET_SUBCARRIERS;
        let reach_bins = (reach_subcarriers * OVERLAP as f64).ceil() as usize + 1;
        let offsets = (2 * reach_bins + 1).next_multiple_of(2 * LANES);
        let last_base = base(&format, format.link.users - 1) + TONE_BINS * (format.tones() - 2);
        let products = (last_base + offsets).next_multiple_of(LANES);
        // Two subcarriers up, the pulses' quarter turns have changed the sign.
        let signs = |tones: &Vec<f32>| {
            let signs = tones.windows(2).map(|pair| -pair[0] * pair[1]);
            [0.0; AHEAD_TONES].into_iter().chain(signs).chain([0.0; AHEAD_TONES]).collect()
        };
        Self {
            signs: format.signs.iter().map(signs).collect(),
            strengths: vec![0.0; offsets],
            reach_bins,
            fft: Fft::new(len),
            taper: (0..len).flat_map(|index| [(PI * index as f32 / len as f32).sin().powi(2); 2]).collect(),
            spectrum: vec![ZERO; len],
            band: vec![ZERO; products + LANES],
            surroundings: vec![0.0; products],
            products: [vec![0.0; products], vec![0.0; products]],
            sums: vec![ZERO; offsets],
            format,
        }
    }

    pub fn block_samples(&self) -> usize {
        self.spectrum.len()
    }

    /// Where a frame starts, from the start of a block that lies in the middle of its multitone.
    pub fn centred_start_samples(&self) -> f64 {
        self.block_samples() as f64 / 2.0 - self.format.reference_sample()
    }

    /// Takes the block with which `samples` begin.
    pub fn load(&mut self, samples: &[Complex32]) {
        let (block, taper): (&[f32], _) = (bytemuck::cast_slice(samples), &self.taper);
        let tapered: &mut [f32] = bytemuck::cast_slice_mut(&mut self.spectrum);
        vectorised!(move |_simd| for ((tapered, part), weight) in tapered.iter_mut().zip(block).zip(taper) {
            *tapered = part * weight;
        });
        self.fft.forward(&mut self.spectrum);

        let first_tone = OVERLAP as isize * self.format.first_subcarrier(0) + OVERLAP as isize / 2;
        let lowest = first_tone - (self.reach_bins + LEAD_BINS) as isize;
        let mut from = lowest.rem_euclid(self.spectrum.len() as isize) as usize;
        let mut unfilled = &mut self.band[..];
        while !unfilled.is_empty() {
            let (part, rest) = unfilled.split_at_mut(unfilled.len().min(self.spectrum.len() - from));
            part.copy_from_slice(&self.spectrum[from..][..part.len()]);
            (from, unfilled) = (0, rest);
        }
        self.multiply_neighbours();
    }

    fn multiply_neighbours(&mut self) {
        let [real, imaginary] = self.products.each_mut().map(|parts| parts.as_chunks_mut::<LANES>().0);
        let band = &self.band[..];
        let surroundings = self.surroundings.as_chunks_mut::<LANES>().0;
        vectorised!(move |simd| {
            let mut last = Lanes::load(simd, band, 0);
            let mut total = Reals::splat(simd, 0.0);
            let mut window = SlidingSum([total; 4]);
            window.push(last.norm_sqr());
            let outputs = real.iter_mut().zip(imaginary.iter_mut()).zip(surroundings.iter_mut());
            for (((re, im), around), bins) in outputs.zip(band[LANES..].as_chunks::<LANES>().0) {
                let next = Lanes::load(simd, bins, 0);
                let product =
                    last.slide::<{ LEAD_BINS + TONE_BINS }>(next).mul_conj(last.slide::<LEAD_BINS>(next));
                let power = window.push(next.norm_sqr());
                product.re.store_array(re);
                product.im.store_array(im);
                power.store_array(around);
                (last, total) = (next, total + power);
            }
            let floor = DYNAMIC_RANGE * total.reduce_sum() / (LANES * surroundings.len()) as f32 + 1e-30;
            for ((re, im), around) in real.iter_mut().zip(imaginary).zip(surroundings) {
                let scale = Reals::splat(simd, LANES as f32) / (Reals::load_array_ref(simd, around) + floor);
                (Reals::load_array_ref(simd, re) * scale).store_array(re);
                (Reals::load_array_ref(simd, im) * scale).store_array(im);
            }
        })
    }

    pub fn look_for(&mut self, user: usize) -> Sighting {
        let padded_signs = &self.signs[user][..];
        let sums = &mut self.sums[..];
        let strengths = &mut self.strengths[..];
        let [real, imaginary] = self.products.each_ref().map(|parts| &parts[base(&self.format, user)..]);
        vectorised!(|simd| for at in steps(sums.len()).step_by(2) {
            let mut low = Lanes::zero(simd);
            let mut high = Lanes::zero(simd);
            let [real, imaginary] = [&real[at..], &imaginary[at..]];
            let products =
                real.array_windows().step_by(TONE_BINS).zip(imaginary.array_windows().step_by(TONE_BINS));
            for ((re, im), signs) in products.zip(padded_signs.array_windows::<{ AHEAD_TONES + 1 }>()) {
                let product =
                    Lanes { re: Reals::load_array_ref(simd, re), im: Reals::load_array_ref(simd, im) };
                low = low.add_scaled(product, Reals::splat(simd, signs[AHEAD_TONES]));
                high = high.add_scaled(product, Reals::splat(simd, signs[0]));
            }
            for (at, sum) in [(at, low), (at + LANES, high)] {
                sum.store(sums, at);
                store_reals(sum.norm_sqr(), strengths, at);
            }
        });
        let signs = &padded_signs[AHEAD_TONES..padded_signs.len() - AHEAD_TONES];
        let peak = 1 + vector::peak(&strengths[1..2 * self.reach_bins]);
        let strength = strengths[peak];
        let count = signs.len();
        let vote = |tone: usize| {
            let bin = peak + TONE_BINS * tone;
            let product = Complex32::new(real[bin], imaginary[bin]);
            product * (signs[tone] / (product.norm_sqr().sqrt() + 1e-6))
        };
        let coherence = || (0..count).map(vote).sum::<Complex32>().norm() / count as f32;
        let is_clear = strength > THRESHOLD_DEVIATIONS.powi(2) * count as f32
            && coherence() > MIN_COHERENCE.min(COHERENCE_DEVIATIONS / (count as f32).sqrt());

        let [below, at, above] = [peak - 1, peak, peak + 1].map(|offset| strengths[offset].max(1e-30).ln());
        let vertex = (0.5 * (above - below) / (2.0 * at - below - above).max(1e-6)).clamp(-0.5, 0.5);
        let hop = self.format.hop_samples() as f64;
        Sighting {
            strength,
            is_clear,
            cfo_cycles: (peak as f64 + f64::from(vertex) - self.reach_bins as f64)
                / self.spectrum.len() as f64,
            start_samples: -hop * f64::from(sums[peak].arg() / (2.0 * PI)),
        }
    }
}

/// The last vector's sums over 1, 2, 4 and 8 values in a row.
struct SlidingSum<S: Simd>([Reals<S>; 4]);

impl<S: Simd> SlidingSum<S> {
    /// For each of the next values, the sum of the [`LANES`] that end with it.
    #[inline(always)]
    fn push(&mut self, ones: Reals<S>) -> Reals<S> {
        let last = self.0;
        let twos = ones + last[0].slide::<15>(ones);
        let fours = twos + last[1].slide::<14>(twos);
        let eights = fours + last[2].slide::<12>(fours);
        self.0 = [ones, twos, fours, eights];
        eights + last[3].slide::<8>(eights)
    }
}

/// Where `user`'s products begin.
fn base(format: &Format, user: usize) -> usize {
    OVERLAP * (format.first_subcarrier(user) - format.first_subcarrier(0)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sliding_sum_is_the_plain_one() {
        let values: Vec<_> = (1..=48u16).map(|n| f32::from(n * n % 31)).collect();
        let mut sums = vec![0.0; values.len()];
        vectorised!(|simd| {
            let mut window = SlidingSum([Reals::splat(simd, 0.0); 4]);
            for at in steps(values.len()) {
                store_reals(window.push(load_reals(simd, &values, at)), &mut sums, at);
            }
        });
        let plain = |last: usize| values[..=last].iter().rev().take(LANES).sum();
        assert_eq!(sums, (0..values.len()).map(plain).collect::<Vec<f32>>());
    }
}
