//! Low-rank MMSE smoothing of a frequency response on evenly spaced subcarriers.
//!
//! A channel whose paths lie in a window of delays has a response in the span of a few prolate
//! sequences. Projecting on them removes most of the noise and, unlike zeroing taps of an inverse
//! FFT, has no error floor with guard subcarriers or delays between samples. The window is found
//! from the response itself. Long responses are smoothed in segments, so cost is linear in length.

use super::simd::*;
use super::{Complex32, Fft, Tone, ZERO, vector};
use std::f64::consts::{FRAC_1_SQRT_2, PI};
use std::sync::{Arc, OnceLock};

const MAX_SEGMENT: usize = 128;
/// A single stored window is cheap to make, so its segments may be longer.
const MAX_FIXED_SEGMENT: usize = 256;
/// Each stored window is this much wider than the one before.
const WIDTH_RATIO: f64 = 1.25;
/// Prolate sequences that hold less than this share of a path's energy are not stored.
const NEGLIGIBLE_ENERGY: f64 = 1e-7;
/// The window search ignores what is this far below the strongest path.
const DYNAMIC_RANGE: f32 = 1e-4;
/// A delay is worth keeping where its power passes twice the noise; a little more keeps chance
/// peaks from widening the window.
const KEEP_ABOVE_NOISE: f32 = 2.5;

/// A range of delays, each given as the turns of phase that it costs from one subcarrier of the
/// response to the next: `delay_samples · subcarrier_step / fft_size`, known only modulo 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct DelayWindow {
    pub centre_turns: f64,
    pub width_turns: f64,
}

/// The sequences for one width of window, strongest first.
struct Basis {
    width_turns: f64,
    /// Each is padded with zeros to whole vectors.
    sequences: Vec<f32>,
    /// Each sequence's share of the energy of a response of unit power per subcarrier.
    energies: Vec<f32>,
}

impl Basis {
    /// Every prolate sequence is even or odd, so each kind comes from a matrix of half the size.
    fn new(len: usize, width_turns: f64) -> Self {
        let correlation = |lag: usize| {
            let angle = PI * width_turns * lag as f64;
            if lag == 0 { 1.0 } else { angle.sin() / angle }
        };
        // The middle item of an odd length is its own mirror image.
        let weight = |index: usize| if 2 * index + 1 == len { FRAC_1_SQRT_2 } else { 1.0 };
        let mut found: Vec<(f64, Vec<f32>)> = Vec::new();
        for (sign, half) in
            [(1.0, len.div_ceil(2)), (-1.0, len / 2)].into_iter().filter(|&(_, half)| half > 0)
        {
            let folded = |row: usize, column: usize| {
                weight(row)
                    * weight(column)
                    * (correlation(row.abs_diff(column)) + sign * correlation(len - 1 - row - column))
            };
            let eigen = nalgebra::DMatrix::from_fn(half, half, folded).symmetric_eigen();
            for (&energy, halves) in eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter()) {
                let mut sequence = vec![0.0; len.next_multiple_of(LANES)];
                for (index, value) in halves.iter().enumerate() {
                    sequence[index] = (value * FRAC_1_SQRT_2 / weight(index)) as f32;
                    sequence[len - 1 - index] = sign as f32 * sequence[index];
                }
                found.extend((energy > NEGLIGIBLE_ENERGY).then_some((energy, sequence)));
            }
        }
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        let energies = found.iter().map(|(energy, _)| *energy as f32).collect();
        Self {
            width_turns,
            sequences: found.into_iter().flat_map(|(_, sequence)| sequence).collect(),
            energies,
        }
    }
}

pub struct DelaySmoother {
    segment: usize,
    /// From the narrowest window to the widest.
    bases: Arc<[Basis]>,
    fft: Fft,
    /// A Hann taper of unit energy.
    taper: Vec<Complex32>,
    spectrum: Vec<Complex32>,
    profile: Vec<f32>,
    raw: Vec<Complex32>,
    coefficients: Vec<Complex32>,
}

impl DelaySmoother {
    /// For responses of `len` items, and windows of any width.
    pub fn new(len: usize) -> Self {
        // The tables are slow to make, so each length's are made once.
        static TABLES: [OnceLock<Arc<[Basis]>>; MAX_SEGMENT + 1] = [const { OnceLock::new() }; _];
        let segment = len.div_ceil(len.div_ceil(MAX_SEGMENT));
        let widths = std::iter::successors(Some(1.0 / segment as f64), |&width| {
            (width < 1.0).then_some((width * WIDTH_RATIO + 1.0 / segment as f64).min(1.0))
        });
        let bases = TABLES[segment].get_or_init(|| widths.map(|width| Basis::new(segment, width)).collect());
        Self::with_bases(len, segment, bases.clone())
    }

    /// For a window whose width is chosen beforehand, and kept exactly.
    pub fn fixed(len: usize, width_turns: f64) -> Self {
        let segment = len.div_ceil(len.div_ceil(MAX_FIXED_SEGMENT));
        Self::with_bases(len, segment, [Basis::new(segment, width_turns)].into())
    }

    fn with_bases(len: usize, segment: usize, bases: Arc<[Basis]>) -> Self {
        let hann = |n: usize| (std::f32::consts::PI * (n + 1) as f32 / (len + 1) as f32).sin().powi(2);
        let mut taper: Vec<Complex32> = (0..len).map(|n| hann(n).into()).collect();
        let norm = vector::energy(&taper).sqrt();
        vector::scale(&mut taper, norm.recip());
        let bins = (2 * len).next_power_of_two();
        let (spectrum, profile) = (vec![ZERO; bins], vec![0.0; bins]);
        Self {
            segment,
            bases,
            fft: Fft::new(bins),
            taper,
            spectrum,
            profile,
            raw: vec![ZERO; len],
            coefficients: Vec::new(),
        }
    }

    /// The window that leaves the least error in `response`, whose items each carry noise of
    /// `noise_power`. Its centre lies within ±1/2.
    pub fn find_window(&mut self, response: &[Complex32], noise_power: f32) -> DelayWindow {
        let len = response.len();
        let bins = self.profile.len();
        vector::product(&mut self.spectrum[..len], response, &self.taper);
        self.spectrum[len..].fill(ZERO);
        self.fft.inverse(&mut self.spectrum);
        vector::powers(&mut self.profile, &self.spectrum);

        let profile = &self.profile;
        let peak = vector::peak(profile);
        let price = (KEEP_ABOVE_NOISE * noise_power).max(DYNAMIC_RANGE * profile[peak]);
        let [earlier, later] = reaches(profile, peak, price).map(|reach| reach as f64 / bins as f64);
        let centre_turns = peak as f64 / bins as f64 + (later - earlier) / 2.0;
        // The taper widens each path by about this much before it sinks into the noise.
        let blur_turns = 3.0 / len as f64;
        DelayWindow {
            centre_turns: centre_turns - centre_turns.round(),
            width_turns: (earlier + later - blur_turns).max(0.0),
        }
    }

    /// Replaces `response` by its MMSE estimate for paths spread evenly over `window`, and returns
    /// the share of the noise's power that the estimate still holds.
    pub fn smooth(&mut self, response: &mut [Complex32], window: DelayWindow, noise_power: f32) -> f32 {
        let narrower = self.bases.partition_point(|basis| basis.width_turns < window.width_turns);
        let len = self.raw.len();
        let segment = self.segment;
        let basis = &self.bases[narrower.min(self.bases.len() - 1)];
        let power = (vector::energy(response) / len as f32 - noise_power).max(0.1 * noise_power);
        let centring = Tone::new(0.0, window.centre_turns);
        let weights = basis.energies.iter().map(|energy| energy * power / (energy * power + noise_power));
        let weights = weights.take_while(|&weight| weight > 0.02);
        let raw = &mut self.raw;
        let coefficients = &mut self.coefficients;
        centring.rotate_from(raw, response);
        let sequences = basis.sequences.as_chunks::<LANES>().0;
        let vectors = segment.div_ceil(LANES);
        let mut input = [Block::default(); MAX_FIXED_SEGMENT / LANES];
        vectorised!(|simd| for start in (0..len).step_by(segment).map(|start| start.min(len - segment)) {
            for (block, at) in input.iter_mut().zip(steps(segment)) {
                block.set(Lanes::load(simd, &raw[start..start + segment], at));
            }
            coefficients.clear();
            for (sequence, weight) in sequences.chunks_exact(vectors).zip(weights.clone()) {
                let mut projection = Lanes::zero(simd);
                for (block, part) in input.iter().zip(sequence) {
                    projection = projection.add_scaled(block.get(simd), Reals::load_array_ref(simd, part));
                }
                coefficients.push(projection.sum() * weight);
            }
            let mut back = centring.skip(start).conj().lanes(simd);
            for vector in 0..vectors {
                let mut sum = Lanes::zero(simd);
                for (index, &coefficient) in coefficients.iter().enumerate() {
                    let part = Reals::load_array_ref(simd, &sequences[index * vectors + vector]);
                    sum = sum.add_scaled(Lanes::splat(simd, coefficient), part);
                }
                (sum * back.advance()).store(&mut response[start..start + segment], vector * LANES);
            }
        });
        weights.sum::<f32>() / segment as f32
    }
}

/// How many bins before and after `peak` gain the most over their `price`.
fn reaches(profile: &[f32], peak: usize, price: f32) -> [usize; 2] {
    let mut unseen = vectorised!(|simd| {
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(profile.len()) {
            total += (load_reals(simd, profile, at) - price).max(0.0);
        }
        total.reduce_sum()
    }) - (profile[peak] - price).max(0.0);
    let (bins, mut gains, mut best) = (profile.len(), [0.0; 2], [(0.0, 0); 2]);
    for distance in 1..=bins / 2 {
        for (side, bin) in [peak + bins - distance, peak + distance].into_iter().enumerate() {
            let excess = profile[bin & (bins - 1)] - price;
            gains[side] += excess;
            unseen -= excess.max(0.0);
            if gains[side] > best[side].0 {
                best[side] = (gains[side], distance);
            }
        }
        // All the bins that are left could not make up for the loss on either side.
        if unseen < (best[0].0 - gains[0]).min(best[1].0 - gains[1]) {
            break;
        }
    }
    best.map(|(_, distance)| distance)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, from_db, random, to_db};

    /// The mean error of the smoothed response of paths at `delays_turns`, in decibels.
    fn smoothing_error_db(len: usize, delays_turns: &[f64], noise_db: f64) -> f64 {
        const DRAWS: usize = 100;
        let mut smoother = DelaySmoother::new(len);
        let mut rng = random::stream(1, &[]);
        let noise_power = from_db(noise_db) as f32;
        let mut error = 0.0;
        for _ in 0..DRAWS {
            let mut truth = vec![ZERO; len];
            for &delay in delays_turns {
                Tone::new(0.0, -delay).add_to(&mut truth, random::gaussian(&mut rng));
            }
            let rms = (vector::energy(&truth) / len as f32).sqrt();
            vector::scale(&mut truth, rms.recip());
            let mut estimate = truth.clone();
            vector::add_scaled(&mut estimate, &random::noise(&mut rng, len), noise_power.sqrt().into());
            let window = smoother.find_window(&estimate, noise_power);
            smoother.smooth(&mut estimate, window, noise_power);
            error += from_db(error_db(&estimate, &truth)) / DRAWS as f64;
        }
        to_db(error)
    }

    #[test]
    fn the_sequences_are_the_eigenvectors_of_the_whole_correlation() {
        for len in [1, 2, 17, 40] {
            let basis = Basis::new(len, 0.3);
            for (row, column) in (0..len).flat_map(|row| (0..len).map(move |column| (row, column))) {
                let terms = basis.sequences.chunks(len.next_multiple_of(LANES)).zip(&basis.energies);
                let rebuilt: f32 =
                    terms.map(|(sequence, energy)| energy * sequence[row] * sequence[column]).sum();
                let angle = PI * 0.3 * (row as f64 - column as f64);
                assert!(
                    (f64::from(rebuilt) - if row == column { 1.0 } else { angle.sin() / angle }).abs() < 1e-5
                );
            }
        }
    }

    /// Theory: a window of `w` turns keeps `w` of the noise, plus a few sequences a segment.
    #[test]
    fn noise_falls_by_the_share_of_delays_that_hold_paths() {
        for len in [112, 300] {
            for noise_db in [-10.0, -35.0] {
                let single = smoothing_error_db(len, &[0.4917], noise_db) - noise_db;
                let spread =
                    smoothing_error_db(len, &[-0.031, -0.002, 0.0133, 0.06, 0.1], noise_db) - noise_db;
                assert!(single < to_db(8.0 / 100.0), "{len} at {noise_db} dB: {single}");
                assert!(spread < to_db(0.131 + 10.0 / 100.0), "{len} at {noise_db} dB: {spread}");
            }
        }
    }
}
