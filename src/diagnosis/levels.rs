//! What the values of the samples say about the converter that made them.

use crate::dsp::{Complex32, vector};

const BLOCK_SAMPLES: usize = 2048;
/// A signal that takes no more values than this has an RMS of under one step.
const FEW_VALUES: usize = 8;
/// Eight steps of an 8-bit converter are less than this, with full scale at ±1.
const SMALL_SPAN: f32 = 0.1;
/// No recorder stores larger values; integers read as floats do.
const MAX_MAGNITUDE: f32 = 1e12;
const MIN_GARBAGE_SHARE: f64 = 0.01;
const MIN_CLIPPED_SHARE: f64 = 0.002;

#[derive(Debug, PartialEq)]
pub enum Levels {
    Fine,
    /// This share of the samples is not a number, or absurdly large.
    Garbage(f64),
    Constant,
    /// I takes only this many values.
    Coarse(usize),
    /// This share of the values in the loud parts is at the limit.
    Clipped(f64),
}

impl Levels {
    pub fn of(samples: &[Complex32]) -> Self {
        let usable = |sample: &&Complex32| sample.l1_norm() < MAX_MAGNITUDE;
        let garbage = 1.0 - share(samples.iter().filter(usable).count(), samples.len());
        if garbage > MIN_GARBAGE_SHARE {
            return Self::Garbage(garbage);
        }
        if samples.iter().all(|sample| *sample == samples[0]) {
            return Self::Constant;
        }
        let parts = || samples.iter().filter(usable).flat_map(|sample| [sample.re, sample.im]);
        let low = parts().fold(f32::MAX, f32::min);
        let high = parts().fold(f32::MIN, f32::max);
        match few_values(samples) {
            Some(values) if high - low < SMALL_SPAN => Self::Coarse(values),
            _ => clipped_share(samples, low, high).map_or(Self::Fine, Self::Clipped),
        }
    }
}

/// The signal-to-distortion ratio of Gaussian samples of which `share` is clipped: a straight line
/// through Bussgang's figures, good to a decibel from 1 % to 100 %.
pub fn clipped_sdr_db(share: f64) -> f64 {
    3.3 - 12.0 * share.log10()
}

fn share(count: usize, total: usize) -> f64 {
    count as f64 / total as f64
}

fn few_values(samples: &[Complex32]) -> Option<usize> {
    let mut values = Vec::new();
    for sample in samples {
        if !values.contains(&sample.re) {
            values.push(sample.re);
        }
        if values.len() > FEW_VALUES {
            return None;
        }
    }
    Some(values.len())
}

fn clipped_share(samples: &[Complex32], low: f32, high: f32) -> Option<f64> {
    let blocks = || samples.chunks(BLOCK_SAMPLES);
    let loudest = blocks().map(vector::energy).filter(|energy| energy.is_finite()).fold(0.0, f32::max);
    let at_limit = |value: f32| usize::from(value == low || value == high);
    // By how many of a sample's two parts are at the limit.
    let mut counts = [0; 3];
    for sample in blocks().filter(|block| vector::energy(block) > loudest / 2.0).flatten() {
        counts[at_limit(sample.re) + at_limit(sample.im)] += 1;
    }
    let total = counts.iter().sum();
    let clipped = share(counts[1] + 2 * counts[2], 2 * total);
    let both = share(counts[2], total);
    // A tone dwells at its peaks too, but never with I and Q at once.
    (clipped > MIN_CLIPPED_SHARE && both > clipped * clipped / 4.0).then_some(clipped)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{phasor, random, to_db};

    fn convert(samples: &[Complex32], gain: f32) -> Vec<Complex32> {
        let step = |value: f32| (value * gain * 128.0).round().clamp(-128.0, 127.0) / 128.0;
        samples.iter().map(|sample| Complex32::new(step(sample.re), step(sample.im))).collect()
    }

    #[test]
    fn only_a_starved_or_overdriven_converter_is_blamed() {
        let noise = random::noise(&mut random::stream(1, &[]), 100_000);
        assert!(matches!(Levels::of(&convert(&noise, 0.004)), Levels::Coarse(3..=5)));
        assert_eq!(Levels::of(&convert(&noise, 0.0)), Levels::Constant);
        for gain in [0.03, 0.3] {
            assert_eq!(Levels::of(&convert(&noise, gain)), Levels::Fine);
        }
        for cycles in [0.1, 0.25, 0.0123] {
            let tone: Vec<_> = (0..50_000).map(|n| phasor(cycles * f64::from(n))).collect();
            assert_eq!(Levels::of(&convert(&tone, 0.9)), Levels::Fine);
        }
    }

    #[test]
    fn the_distortion_of_clipping_is_predicted_from_its_share() {
        let noise = random::noise(&mut random::stream(1, &[]), 100_000);
        for gain in [0.6, 1.0, 2.0, 30.0] {
            let clipped = convert(&noise, gain);
            let Levels::Clipped(share) = Levels::of(&clipped) else { panic!("gain {gain}") };
            let linear = vector::correlate(&clipped, &noise).norm_sqr() / vector::energy(&noise);
            let sdr_db = to_db(f64::from(linear / (vector::energy(&clipped) - linear)));
            assert!((clipped_sdr_db(share) - sdr_db).abs() < 1.0, "{share} gives {sdr_db} dB");
        }
    }
}
