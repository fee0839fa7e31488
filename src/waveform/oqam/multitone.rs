//! The preamble: identical half-symbols of ±1 on every second subcarrier.
//!
//! Their pulses add up to steady tones, each half a subcarrier above its own. The tones have the
//! data's mean power and lower peaks, and since their spectra do not overlap, each one's matched
//! filter is just the sum of the analysis bank's outputs.

use super::filter_bank::Synthesis;
use crate::dsp::Complex32;
use crate::dsp::random::{Purpose, Sequence};

pub const HALVES: usize = 8;
/// A tone's centre of power, in subcarriers above its own: its edges pull it down from a half.
pub const CENTRE_SUBCARRIERS: f32 = 0.4231;
/// The phase of a tone's later four half-symbols against its earlier four, with no carrier offset.
pub const LATE_TURNS: f64 = -0.06067;
/// The noise in the difference of those two sums once they are aligned, over the noise per cell.
pub const DIFFERENCE_NOISE: f32 = 7.43;

/// Where a user's multitone is thought to be.
#[derive(Clone, Copy)]
pub struct Place {
    pub user: usize,
    /// In the frame's samples, margin included.
    pub start: usize,
    pub cfo_cycles: f64,
}

/// Random signs, flipped one at a time for as long as that lowers the energy of their
/// autocorrelation's sidelobes, and with it the peaks of the tones' sum.
pub fn signs(user: usize, tones: usize) -> Vec<f32> {
    let mut sequence = Sequence::new(Purpose::Multitone, user);
    let mut signs: Vec<i64> = (0..tones).map(|_| if sequence.byte() < 0x80 { 1 } else { -1 }).collect();
    let sidelobe = |lag: usize| signs.iter().zip(&signs[lag..]).map(|(a, b)| a * b).sum();
    let mut sidelobes: Vec<i64> = (1..tones).map(sidelobe).collect();
    let mut flipped = sidelobes.clone();
    let energy = |sidelobes: &[i64]| sidelobes.iter().map(|lobe| lobe * lobe).sum::<i64>();
    let mut improved = true;
    while std::mem::take(&mut improved) {
        for tone in 0..tones {
            let sign_at = |index: usize| signs.get(index).unwrap_or(&0);
            for ((after, before), lag) in flipped.iter_mut().zip(&sidelobes).zip(1..) {
                *after = before - 2 * signs[tone] * (sign_at(tone + lag) + sign_at(tone.wrapping_sub(lag)));
            }
            if energy(&flipped) < energy(&sidelobes) {
                signs[tone] = -signs[tone];
                std::mem::swap(&mut sidelobes, &mut flipped);
                improved = true;
            }
        }
    }
    signs.into_iter().map(|sign| sign as f32).collect()
}

pub fn send(signs: &[f32], synthesis: &mut Synthesis, samples: &mut Vec<Complex32>) {
    for _ in 0..HALVES {
        synthesis.push(signs.iter().flat_map(|&sign| [sign, 0.0]), samples);
    }
}

#[cfg(test)]
mod tests {
    use super::super::filter_bank::Analysis;
    use super::*;
    use crate::dsp::{ZERO, phasor, random, to_db, vector};
    use std::f64::consts::TAU;

    fn preamble(signs: &[f32], fft_size: usize) -> Vec<Complex32> {
        let (mut synthesis, mut samples) = (Synthesis::new(fft_size), Vec::new());
        send(signs, &mut synthesis, &mut samples);
        synthesis.finish(&mut samples);
        samples
    }

    #[test]
    fn peaks_stay_within_6_db_of_the_data_s_mean_power() {
        for (user, tones) in [(0, 90), (0, 24), (1, 24), (2, 24), (3, 24), (0, 16), (0, 360)] {
            let samples = preamble(&signs(user, tones), 2048);
            let peak = samples.iter().map(|sample| sample.norm_sqr()).fold(0.0, f32::max);
            let peak_db = to_db(f64::from(peak) * 1024.0 / tones as f64);
            println!("user {user}, {tones} tones: {peak_db:.1} dB");
            assert!(peak_db < 6.0);
        }
    }

    #[test]
    fn the_constants_describe_a_tone() {
        let (tone, mut analysis) = (preamble(&[1.0], 64), Analysis::new(64));
        let step_turns = f64::from(vector::correlate(&tone[1..], &tone).arg()) / TAU;
        assert!((64.0 * step_turns as f32 - CENTRE_SUBCARRIERS).abs() < 1e-3);

        let mut sums = |samples: &[Complex32]| {
            let (mut sums, mut cell) = ([ZERO; 2], [ZERO]);
            for half in 0..HALVES {
                analysis.analyse(&samples[32 * half..], half as isize, &mut cell);
                sums[2 * half / HALVES] += cell[0];
            }
            sums
        };
        let [early, late] = sums(&tone);
        assert!((f64::from((late / early).arg()) / TAU - LATE_TURNS).abs() < 1e-4);

        let mut rng = random::stream(1, &[]);
        let difference = |_| {
            let [early, late] = sums(&random::noise(&mut rng, tone.len()));
            (late - early * phasor(LATE_TURNS)).norm_sqr() / 20_000.0
        };
        // Four standard errors.
        assert!(((0..20_000).map(difference).sum::<f32>() / DIFFERENCE_NOISE - 1.0).abs() < 0.028);
    }
}
