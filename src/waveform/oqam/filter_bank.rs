//! The filter bank as the transmitter and receivers run it: streaming, in vector form.
//! [`crate::algorithms::PolyphaseBank`] is the plain form, and these are tested against it.

pub use crate::dsp::polyphase::{OVERLAP, SPECTRUM};
use crate::dsp::polyphase::{prototype, quarter_turns};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, vector};

/// The prototype, with each tap twice to line up with interleaved I and Q.
fn doubled_prototype(fft_size: usize) -> Vec<f32> {
    prototype(fft_size).into_iter().flat_map(|tap| [tap; 2]).collect()
}

/// Turns a stream of half-symbols into a stream of samples.
pub struct Synthesis {
    prototype: Vec<f32>,
    fft: Fft,
    period: Vec<Complex32>,
    /// The samples that later half-symbols will still add to.
    pending: Vec<Complex32>,
    half: isize,
}

impl Synthesis {
    pub fn new(fft_size: usize) -> Self {
        Self {
            prototype: doubled_prototype(fft_size),
            fft: Fft::new(fft_size),
            period: vec![ZERO; fft_size],
            pending: vec![ZERO; OVERLAP * fft_size],
            half: 0,
        }
    }

    /// Takes one half-symbol, from subcarrier 0 up, and appends the samples that it completes.
    pub fn push(&mut self, cells: impl IntoIterator<Item = f32>, samples: &mut Vec<Complex32>) {
        self.period.fill(ZERO);
        let turns = [0, 1, 2, 3].map(|subcarrier| quarter_turns(self.half + subcarrier));
        for (subcarrier, (bin, cell)) in self.period.iter_mut().zip(cells).enumerate() {
            *bin = turns[subcarrier % 4] * cell;
        }
        self.fft.inverse(&mut self.period);
        let period: &[f32] = bytemuck::cast_slice(&self.period);
        let prototype = &self.prototype;
        let pending: &mut [f32] = bytemuck::cast_slice_mut(&mut self.pending);
        vectorised!(|simd| for (sums, taps) in
            pending.chunks_mut(period.len()).zip(prototype.chunks(period.len()))
        {
            for at in steps(period.len()) {
                let shaped = load_reals(simd, period, at) * load_reals(simd, taps, at);
                store_reals(load_reals(simd, sums, at) + shaped, sums, at);
            }
        });
        let hop = self.period.len() / 2;
        let len = self.pending.len();
        vector::append(samples, &self.pending[..hop]);
        self.pending.copy_within(hop.., 0);
        self.pending[len - hop..].fill(ZERO);
        self.half += 1;
    }

    /// Sends empty half-symbols until the next has the number `half`.
    pub fn rest_until(&mut self, half: usize, samples: &mut Vec<Complex32>) {
        (self.half..half as isize).for_each(|_| self.push([], samples));
    }

    /// Appends the filter's tail, and is ready for another stream.
    pub fn finish(&mut self, samples: &mut Vec<Complex32>) {
        samples.extend_from_slice(&self.pending[..self.pending.len() - self.period.len() / 2]);
        self.pending.fill(ZERO);
        self.half = 0;
    }
}

/// The matched filters of all subcarriers, for a window that slides along a stream.
pub struct Analysis {
    /// Doubled, and in the order of its use: the first vector of each period, then the second.
    prototype: Vec<[f32; LANES]>,
    fft: Fft,
    period: Vec<Complex32>,
}

impl Analysis {
    /// `fft_size` must be a multiple of 16.
    pub fn new(fft_size: usize) -> Self {
        let doubled = doubled_prototype(fft_size);
        let vectors = doubled.as_chunks().0;
        let each_period = vectors.len() / OVERLAP;
        let prototype = (0..each_period).flat_map(|index| vectors.iter().skip(index).step_by(each_period));
        Self {
            prototype: prototype.copied().collect(),
            fft: Fft::new(fft_size),
            period: vec![ZERO; fft_size],
        }
    }

    /// Writes the cells, from subcarrier 0 up, of the half-symbol numbered `half`, whose pulses
    /// begin where `samples` do.
    pub fn analyse(&mut self, samples: &[Complex32], half: isize, cells: &mut [Complex32]) {
        let folded: &mut [[f32; LANES]] = bytemuck::cast_slice_mut(&mut self.period);
        let input: &[[f32; LANES]] = bytemuck::cast_slice(&samples[..self.prototype.len() * LANES / 2]);
        let taps = self.prototype.as_chunks::<OVERLAP>().0;
        let vectors = folded.len();
        let periods: [&[[f32; LANES]]; OVERLAP] =
            std::array::from_fn(|period| &input[period * vectors..][..vectors]);
        vectorised!(move |simd| for (index, (folded, taps)) in folded.iter_mut().zip(taps).enumerate() {
            let mut sum = Reals::splat(simd, 0.0);
            for (period, taps) in periods.iter().zip(taps) {
                sum = Reals::load_array_ref(simd, &period[index])
                    .mul_add(Reals::load_array_ref(simd, taps), sum);
            }
            sum.store_array(folded);
        });
        self.fft.forward(&mut self.period);
        undo_quarter_turns(&self.period, half, cells);
    }
}

/// `cells[q] = bins[q] · j^-(q + half)`.
pub fn undo_quarter_turns(bins: &[Complex32], half: isize, cells: &mut [Complex32]) {
    static TURNS: [Complex32; LANES + 4] = {
        let (mut turns, mut power) = ([ZERO; LANES + 4], 0);
        while power < turns.len() {
            turns[power] = quarter_turns(-(power as isize));
            power += 1;
        }
        turns
    };
    vectorised!(|simd| {
        let turns = Lanes::load_jumbled(simd, &TURNS, half.rem_euclid(4) as usize);
        for at in steps(cells.len()) {
            (Lanes::load_jumbled(simd, bins, at) * turns).store_jumbled(cells, at);
        }
    })
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dsp::polyphase::PolyphaseBank;
    use crate::dsp::{error_db, random, to_db};
    use rand::RngExt;

    /// Rows of random signs, one a half-symbol, and their samples.
    pub fn burst(fft_size: usize, carriers: usize, halves: usize) -> (Vec<Vec<f32>>, Vec<Complex32>) {
        let mut rng = random::stream(1, &[]);
        let mut sign = || if rng.random() { 1.0 } else { -1.0 };
        let rows: Vec<Vec<f32>> = (0..halves).map(|_| (0..carriers).map(|_| sign()).collect()).collect();
        let mut synthesis = Synthesis::new(fft_size);
        let mut samples = Vec::new();
        rows.iter().for_each(|row| synthesis.push(row.iter().copied(), &mut samples));
        synthesis.finish(&mut samples);
        (rows, samples)
    }

    /// Single-precision rounding through a transform and a few hundred terms.
    const ROUNDING_DB: f64 = -110.0;

    #[test]
    fn both_banks_match_the_plain_form() {
        for (size, carriers) in [(64, 64), (80, 37), (256, 180)] {
            let (rows, samples) = burst(size, carriers, 10);
            let mut plain = PolyphaseBank::new(size).unwrap();
            let direct = plain.synthesise(&rows).unwrap();
            assert!(error_db(&samples, &direct) < ROUNDING_DB, "synthesis of {size}");

            let noise = random::noise(&mut random::stream(2, &[]), samples.len());
            let mut analysis = Analysis::new(size);
            let mut cells = vec![ZERO; carriers];
            for (half, products) in plain.analyse(&noise).unwrap().iter().enumerate() {
                analysis.analyse(&noise[half * size / 2..], half as isize, &mut cells);
                assert!(error_db(&cells, &products[..carriers]) < ROUNDING_DB, "analysis of {size}");
            }
        }
    }

    #[test]
    fn back_to_back_interference_is_64_db_down() {
        let (rows, samples) = burst(256, 256, 1000);
        let (mut analysis, mut cells, mut error) = (Analysis::new(256), [ZERO; 256], 0.0);
        for (half, row) in rows.iter().enumerate() {
            analysis.analyse(&samples[128 * half..], half as isize, &mut cells);
            error += cells.iter().zip(row).map(|(cell, sent)| f64::from(cell.re - sent).powi(2)).sum::<f64>();
        }
        let sir_db = to_db(256_000.0 / error);
        println!("back-to-back SIR: {sir_db:.1} dB");
        assert!(sir_db > 64.0);
    }
}
