//! The frequency-spreading equaliser: an analysis bank that equalises inside each subcarrier.
//!
//! The prototype has only seven lines in a transform as long as itself. A subcarrier is therefore
//! a weighted sum of seven bins, and each bin can have an MMSE weight of its own. That restores
//! the pulses' orthogonality where the channel changes across a subcarrier, which one tap cannot.

use super::filter_bank::{OVERLAP, SPECTRUM, undo_quarter_turns};
use super::interpolation::interpolate;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO};

/// A subcarrier's bins reach this far to each side.
const REACH: usize = OVERLAP - 1;

pub struct Spreading {
    fft: Fft,
    /// Of the transform.
    len: usize,
    /// The transform, with its last [`OVERLAP`] bins again in front: subcarrier -1.
    bins: Vec<Complex32>,
    /// One for each of `bins` that is in use, and zeros up to whole vectors.
    weights: Vec<Complex32>,
    channel: Vec<Complex32>,
    /// Per subcarrier: what gives its sum the gain that one tap would see.
    scales: Vec<Complex32>,
    /// From subcarrier -1 up: what its four bins give to itself, and to the next.
    own: Vec<Complex32>,
    spill: Vec<Complex32>,
}

impl Spreading {
    pub fn new(fft_size: usize, carriers: usize) -> Self {
        let groups = carriers.next_multiple_of(LANES) + LANES;
        Self {
            fft: Fft::new(OVERLAP * fft_size),
            len: OVERLAP * fft_size,
            bins: vec![ZERO; OVERLAP * (fft_size + LANES)],
            weights: vec![ZERO; OVERLAP * groups],
            channel: vec![ZERO; OVERLAP * carriers + REACH],
            scales: vec![ZERO; groups - LANES],
            own: vec![ZERO; groups],
            spill: vec![ZERO; groups],
        }
    }

    /// Sets the weights for a channel with `gains` at the subcarriers' centres.
    pub fn design(&mut self, gains: &[Complex32], noise_power: f32) {
        let step = (OVERLAP as f32).recip();
        interpolate(gains, -(REACH as f32) * step, step, &mut self.channel);
        let weights = &mut self.weights[1..];
        for (weight, gain) in weights.iter_mut().zip(&self.channel) {
            *weight = gain.conj() / (gain.norm_sqr() + noise_power);
        }
        let norm = ((OVERLAP * self.len) as f32).sqrt();
        for (carrier, (scale, gain)) in self.scales.iter_mut().zip(gains).enumerate() {
            let share = |line: usize| {
                let bin = OVERLAP * carrier + line;
                (weights[bin] * self.channel[bin]).re * SPECTRUM[line.abs_diff(REACH)].powi(2) as f32 * step
            };
            *scale = gain / (norm * (0..=2 * REACH).map(share).sum::<f32>().max(1e-12));
        }
    }

    /// Like [`super::filter_bank::Analysis::analyse`], as if each subcarrier's gain were flat.
    pub fn analyse(&mut self, samples: &[Complex32], half: isize, cells: &mut [Complex32]) {
        let Self { fft, len, bins, weights, scales, own, spill, .. } = self;
        let transform = &mut bins[OVERLAP..][..*len];
        transform.copy_from_slice(&samples[..*len]);
        fft.forward(transform);
        bins.copy_within(*len..*len + OVERLAP, 0);
        let [_, first, second, third] = SPECTRUM.map(|line| line as f32);
        vectorised!(|simd| {
            for at in steps(own.len()) {
                let bins = &bins[OVERLAP * at..][..OVERLAP * LANES];
                let weights = &weights[OVERLAP * at..][..OVERLAP * LANES];
                let (low_even, low_odd) =
                    deal(weighted(simd, bins, weights, 0), weighted(simd, bins, weights, 1));
                let (high_even, high_odd) =
                    deal(weighted(simd, bins, weights, 2), weighted(simd, bins, weights, 3));
                let ((centre, two_up), (one_up, three_up)) =
                    (deal(low_even, high_even), deal(low_odd, high_odd));
                let halfway = two_up.scale(second);
                (centre + one_up.scale(first) + halfway + three_up.scale(third)).store(own, at);
                (one_up.scale(third) + halfway + three_up.scale(first)).store(spill, at);
            }
            for at in steps(scales.len()) {
                let sum = Lanes::load(simd, own, at + 1) + Lanes::load(simd, spill, at);
                (sum * Lanes::load(simd, scales, at)).store(spill, at);
            }
        });
        undo_quarter_turns(spill, half, cells);
    }
}

#[inline(always)]
fn weighted<S: Simd>(simd: S, bins: &[Complex32], weights: &[Complex32], vector: usize) -> Lanes<S> {
    Lanes::load(simd, bins, vector * LANES) * Lanes::load(simd, weights, vector * LANES)
}

/// The even and the odd items of two vectors in a row.
#[inline(always)]
fn deal<S: Simd>(low: Lanes<S>, high: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
    let re = low.re.deinterleave(high.re);
    let im = low.im.deinterleave(high.im);
    (Lanes { re: re.0, im: im.0 }, Lanes { re: re.1, im: im.1 })
}

#[cfg(test)]
mod tests {
    use super::super::filter_bank::{Analysis, tests::burst};
    use super::*;
    use crate::dsp::{error_db, phasor, random, to_db};

    #[test]
    fn on_a_flat_channel_it_is_the_polyphase_bank() {
        for (size, carriers) in [(64, 64), (80, 38), (256, 180)] {
            let samples = random::noise(&mut random::stream(1, &[]), OVERLAP * size);
            let (mut spread, mut polyphase) = (vec![ZERO; carriers], vec![ZERO; carriers]);
            let mut spreading = Spreading::new(size, carriers);
            spreading.design(&vec![Complex32::new(0.3, -2.0); carriers], 0.5);
            spreading.analyse(&samples, 7, &mut spread);
            Analysis::new(size).analyse(&samples, 7, &mut polyphase);
            assert!(error_db(&spread, &polyphase) < -110.0, "{size}");
        }
    }

    #[test]
    fn it_removes_the_interference_that_an_echo_leaves_behind_one_tap() {
        const ECHO_SAMPLES: usize = 12;
        let (rows, sent) = burst(256, 180, 40);
        let mut samples = sent.clone();
        samples[ECHO_SAMPLES..].iter_mut().zip(&sent).for_each(|(sample, echo)| *sample += echo * 0.6);
        let gains: Vec<_> =
            (0..180).map(|q| phasor(-((q * ECHO_SAMPLES) as f64) / 256.0) * 0.6 + 1.0).collect();
        let sir_db = |analyse: &mut dyn FnMut(usize, &mut [Complex32])| {
            let (mut cells, mut error) = ([ZERO; 180], 0.0);
            for (half, row) in rows.iter().enumerate() {
                analyse(half, &mut cells);
                error += (0..180).map(|q| ((cells[q] / gains[q]).re - row[q]).powi(2)).sum::<f32>();
            }
            to_db(40.0 * 180.0 / f64::from(error))
        };
        let (mut analysis, mut spreading) = (Analysis::new(256), Spreading::new(256, 180));
        spreading.design(&gains, 1e-6);
        let one_tap_db =
            sir_db(&mut |half, cells| analysis.analyse(&samples[128 * half..], half as isize, cells));
        let spread_db =
            sir_db(&mut |half, cells| spreading.analyse(&samples[128 * half..], half as isize, cells));
        assert!(one_tap_db < 30.0 && spread_db > 55.0, "{one_tap_db} and {spread_db} dB");
    }
}
