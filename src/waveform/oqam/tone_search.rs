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
    /// The bins from half a tone below the lowest that any tone can have.
    band: Vec<Complex32>,
    powers: Vec<f32>,
    /// Of [`TONE_BINS`] powers in a row.
    power_sums: Vec<f32>,
    /// Real and imaginary parts.
    products: [Vec<f32>; 2],
    /// By user: the signs of its products.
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
        let offsets = (2 * reach_bins + 1).next_multiple_of(LANES);
        let last_base = base(&format, format.link.users - 1) + TONE_BINS * (format.tones() - 2);
        let products = (last_base + offsets).next_multiple_of(LANES);
        // Two subcarriers up, the pulses' quarter turns have changed the sign.
        let signs = |tones: &Vec<f32>| tones.windows(2).map(|pair| -pair[0] * pair[1]).collect();
        Self {
            signs: format.signs.iter().map(signs).collect(),
            strengths: vec![0.0; offsets],
            reach_bins,
            fft: Fft::new(len),
            taper: (0..len).flat_map(|index| [(PI * index as f32 / len as f32).sin().powi(2); 2]).collect(),
            spectrum: vec![ZERO; len],
            band: vec![ZERO; products + 2 * LANES],
            powers: vec![0.0; products + 2 * LANES],
            power_sums: vec![0.0; products + LANES],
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
        vectorised!(|simd| for at in steps(tapered.len()) {
            store_reals(load_reals(simd, block, at) * load_reals(simd, taper, at), tapered, at);
        });
        self.fft.forward(&mut self.spectrum);

        let first_tone = OVERLAP as isize * self.format.first_subcarrier(0) + OVERLAP as isize / 2;
        let lowest = first_tone - (self.reach_bins + TONE_BINS / 2) as isize;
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
        let Self { band, powers, power_sums, products: [real, imaginary], .. } = self;
        vector::powers(powers, band);
        vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(power_sums.len()) {
                let near = &powers[at..][..LANES + TONE_BINS];
                let mut sum = Reals::splat(simd, 0.0);
                for bin in 0..TONE_BINS {
                    sum += load_reals(simd, near, bin);
                }
                store_reals(sum, power_sums, at);
                total += sum;
            }
            let floor = 2.0 * DYNAMIC_RANGE * total.reduce_sum() / power_sums.len() as f32 + 1e-30;
            for at in steps(real.len()) {
                let around = load_reals(simd, power_sums, at) + load_reals(simd, power_sums, at + TONE_BINS);
                let (lower, upper) = (at + TONE_BINS / 2, at + 3 * TONE_BINS / 2);
                let product = Lanes::load(simd, band, upper).mul_conj(Lanes::load(simd, band, lower));
                let scaled = product.scale(Reals::splat(simd, 2.0 * TONE_BINS as f32) / (around + floor));
                store_reals(scaled.re, real, at);
                store_reals(scaled.im, imaginary, at);
            }
        })
    }

    pub fn look_for(&mut self, user: usize) -> Sighting {
        let (signs, sums, strengths) = (&self.signs[user], &mut self.sums, &mut self.strengths);
        let [real, imaginary] = self.products.each_ref().map(|parts| &parts[base(&self.format, user)..]);
        vectorised!(|simd| for at in steps(sums.len()) {
            // Even and odd tones in turn: two chains of additions are twice as quick as one.
            let mut sum = [Lanes::zero(simd); 2];
            let [real, imaginary] = [&real[at..], &imaginary[at..]];
            let products =
                real.array_windows().step_by(TONE_BINS).zip(imaginary.array_windows().step_by(TONE_BINS));
            for ((re, im), &sign) in products.zip(signs) {
                let product =
                    Lanes { re: Reals::load_array_ref(simd, re), im: Reals::load_array_ref(simd, im) };
                sum = [sum[1], sum[0].add_scaled(product, Reals::splat(simd, sign))];
            }
            (sum[0] + sum[1]).store(sums, at);
            store_reals((sum[0] + sum[1]).norm_sqr(), strengths, at);
        });
        let peak = 1 + vector::peak(&strengths[1..2 * self.reach_bins]);
        let (strength, count) = (strengths[peak], signs.len());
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

/// Where `user`'s products begin.
fn base(format: &Format, user: usize) -> usize {
    OVERLAP * (format.first_subcarrier(user) - format.first_subcarrier(0)) as usize
}
