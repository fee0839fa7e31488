//! The preamble's spectra at every half subcarrier, and their products with a user's pilots.
//!
//! Neighbouring offsets lie side by side in memory, so one load fills the lanes of eight guesses.

use super::format::Format;
use crate::dsp::simd::*;
use crate::dsp::strip::PerLane;
use crate::dsp::{Complex32, Fft, ZERO};
use fearless_simd::f32x8;
use std::sync::Arc;

pub const STEPS_PER_SUBCARRIER: usize = 2;
/// Half of a strip's lanes hold this many neighbouring steps of one user.
pub const RUN_STEPS: usize = LANES / 2;
/// A bin counts most at this many times the median power, and less and less beyond, so that a tone
/// and its skirts cannot pass for a preamble. In Gaussian noise that costs 0.1 dB.
const KNEE_RATIO: f32 = 12.0;
/// The median is that of about this many bins.
const SAMPLED_BINS: usize = 64;

/// One user's pilots in one symbol, for the offsets from `first_step` on.
pub struct Pilots<'a> {
    pub cells: &'a [Complex32],
    pub first_step: isize,
}

pub struct PreambleSpectra {
    format: Arc<Format>,
    fft: Fft,
    /// Of one symbol, for each step within a subcarrier.
    bins: [Vec<Complex32>; STEPS_PER_SUBCARRIER],
    /// For each symbol, the real and the imaginary parts at every step: twice over, and two vectors more.
    parts: Vec<[Vec<f32>; 2]>,
    sampled_powers: Vec<f32>,
}

impl PreambleSpectra {
    pub fn new(format: Arc<Format>) -> Self {
        let size = format.fft_size;
        let part = vec![0.0; 2 * STEPS_PER_SUBCARRIER * size + 2 * LANES];
        Self {
            fft: Fft::new(size),
            bins: std::array::from_fn(|_| vec![ZERO; size]),
            parts: vec![[part.clone(), part]; format.preamble_symbols],
            sampled_powers: Vec::new(),
            format,
        }
    }

    /// Takes the preamble's windows.
    pub fn load(&mut self, windows: &[Complex32]) {
        let size = self.format.fft_size;
        for ([re, im], window) in self.parts.iter_mut().zip(windows.chunks_exact(size)) {
            for (step, bins) in self.bins.iter_mut().enumerate() {
                let carrier = self.format.carrier(step as f64 / STEPS_PER_SUBCARRIER as f64, 0.0);
                carrier.conj().rotate_from(bins, window);
                self.fft.forward(bins);
                let usual_power = median_power(&bins[..self.format.carriers], &mut self.sampled_powers);
                limit(bins, KNEE_RATIO * usual_power);
            }
            let [whole, half] = &self.bins;
            vectorised!(|simd| for at in steps(size) {
                let whole = Lanes::load(simd, whole, at);
                let half = Lanes::load(simd, half, at);
                for (part, (low, high)) in
                    [(&mut *re, whole.re.interleave(half.re)), (&mut *im, whole.im.interleave(half.im))]
                {
                    store_reals(low, part, STEPS_PER_SUBCARRIER * at);
                    store_reals(high, part, STEPS_PER_SUBCARRIER * at + LANES);
                }
            });
            let period = STEPS_PER_SUBCARRIER * size;
            for part in [re, im] {
                part.copy_within(..period, period);
                part.copy_within(..LANES, 2 * period);
            }
        }
    }

    /// Writes `bins · conj(pilots)` for two runs of steps, summed over each `fold` neighbouring
    /// subcarriers. Returns each guess's energy.
    pub fn undo_pilots(&self, symbol: usize, runs: [Pilots; 2], fold: usize, sums: &mut [Block]) -> PerLane {
        let period = (STEPS_PER_SUBCARRIER * self.format.fft_size) as isize;
        let carriers = self.format.carriers;
        let [re, im] = &self.parts[symbol];
        let [low, high] = runs.map(|Pilots { cells, first_step }| {
            let first = first_step.rem_euclid(period) as usize;
            Run { re: &re[first..], im: &im[first..], pilots: &cells[..carriers] }
        });
        vectorised!(move |simd| {
            let mut energy = Reals::splat(simd, 0.0);
            for (index, block) in sums.iter_mut().enumerate() {
                let mut sum = Lanes::zero(simd);
                for carrier in index * fold..carriers.min((index + 1) * fold) {
                    let low = low.cell(simd, carrier);
                    let high = high.cell(simd, carrier);
                    sum += Lanes { re: low.0.combine(high.0), im: low.1.combine(high.1) };
                }
                block.set(sum);
                energy += sum.norm_sqr();
            }
            energy.to_array()
        })
    }

    /// Adds `turn · bins · conj(pilots)` at the one step `first_step` to `sums`. Returns its energy.
    pub fn add_cells(&self, symbol: usize, pilots: Pilots, turn: Complex32, sums: &mut [Complex32]) -> f32 {
        let period = (STEPS_PER_SUBCARRIER * self.format.fft_size) as isize;
        let first = pilots.first_step.rem_euclid(period) as usize;
        let [re, im] = self.parts[symbol].each_ref().map(|part| &part[first..]);
        vectorised!(move |simd| {
            let mut energy = Reals::splat(simd, 0.0);
            for at in steps(sums.len()) {
                let bins = Lanes { re: whole_steps(simd, re, at), im: whole_steps(simd, im, at) };
                let cells = bins.mul_conj(Lanes::load(simd, pilots.cells, at));
                Lanes::load(simd, sums, at).add_product(cells, Lanes::splat(simd, turn)).store(sums, at);
                energy += cells.norm_sqr();
            }
            energy.reduce_sum()
        })
    }
}

/// Of a `part` with an item for every step, those of the subcarriers from `carrier` on.
#[inline(always)]
fn whole_steps<S: Simd>(simd: S, part: &[f32], carrier: usize) -> Reals<S> {
    let at = STEPS_PER_SUBCARRIER * carrier;
    load_reals(simd, part, at).deinterleave(load_reals(simd, part, at + LANES)).0
}

#[derive(Clone, Copy)]
struct Run<'a> {
    re: &'a [f32],
    im: &'a [f32],
    pilots: &'a [Complex32],
}

impl Run<'_> {
    /// The real and the imaginary parts of `bin · conj(pilot)` at each of its steps.
    #[inline(always)]
    fn cell<S: Simd>(self, simd: S, carrier: usize) -> (f32x8<S>, f32x8<S>) {
        let re = f32x8::from_slice(simd, &self.re[STEPS_PER_SUBCARRIER * carrier..][..RUN_STEPS]);
        let im = f32x8::from_slice(simd, &self.im[STEPS_PER_SUBCARRIER * carrier..][..RUN_STEPS]);
        let pilot = self.pilots[carrier];
        (re.mul_add(pilot.re, im * pilot.im), im.mul_sub(pilot.re, re * pilot.im))
    }
}

fn median_power(bins: &[Complex32], powers: &mut Vec<f32>) -> f32 {
    powers.clear();
    powers.extend(bins.iter().step_by(bins.len().div_ceil(SAMPLED_BINS)).map(|bin| bin.norm_sqr()));
    let middle = powers.len() / 2;
    *powers.select_nth_unstable_by(middle, f32::total_cmp).1
}

/// Weighs each bin down by its own power, to a magnitude of 1/2 at `knee_power`.
fn limit(spectrum: &mut [Complex32], knee_power: f32) {
    vectorised!(move |simd| for at in steps(spectrum.len()) {
        let bin = Lanes::load_jumbled(simd, spectrum, at);
        let level = bin.norm_sqr() + (knee_power + f32::MIN_POSITIVE);
        bin.scale(Reals::splat(simd, knee_power.sqrt()) / level).store_jumbled(spectrum, at);
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::strip::rows_of;
    use crate::dsp::{error_db, random, vector};
    use crate::waveform::idma::format::tests::format;

    /// With sizes that are no multiple of a vector, and runs that wrap around the spectrum's ends.
    #[test]
    fn each_lane_holds_the_cells_of_its_own_offset() {
        let format = Arc::new(format("fft_size = 100\nspreading = 5\npreamble_symbols = 1"));
        let window = random::noise(&mut random::stream(1, &[]), 100);
        let mut spectra = PreambleSpectra::new(format.clone());
        spectra.load(&window);
        let first_steps = [-3, 196];
        for fold in [1, 2] {
            let mut sums = vec![Block::default(); format.carriers.div_ceil(fold)];
            let runs =
                [0, 1].map(|user| Pilots { cells: format.pilots(user, 0), first_step: first_steps[user] });
            spectra.undo_pilots(0, runs, fold, &mut sums);
            for (lane, row) in rows_of(&sums, sums.len(), LANES).chunks(sums.len()).enumerate() {
                let user = lane / RUN_STEPS;
                let step = first_steps[user] + (lane % RUN_STEPS) as isize;
                let bins = spectra.bins[step.rem_euclid(2) as usize].iter().cycle();
                let bins = bins.skip(step.div_euclid(2).rem_euclid(100) as usize);
                let cells: Vec<_> =
                    bins.zip(format.pilots(user, 0)).map(|(bin, pilot)| bin * pilot.conj()).collect();
                let expected: Vec<Complex32> = cells.chunks(fold).map(|cells| cells.iter().sum()).collect();
                assert!(error_db(row, &expected) < -120.0, "fold {fold}, lane {lane}");

                let mut alone = vec![ZERO; format.carriers];
                let pilots = Pilots { cells: format.pilots(user, 0), first_step: step };
                let energy = spectra.add_cells(0, pilots, Complex32::ONE, &mut alone);
                assert!(error_db(&alone, &cells) < -120.0, "lane {lane}");
                assert!((energy / vector::energy(&cells) - 1.0).abs() < 1e-5, "lane {lane}");
            }
        }
    }
}
