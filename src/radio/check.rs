//! A few seconds of listening, to find what is wrong with a radio before a link depends on it.

use super::counters::RxCounters;
use super::device::Radio;
use super::driver::Software;
use super::source::RadioSource;
use super::tuning::{Request, Tuning};
use crate::dsp::{Complex32, to_db, welch};
use crate::stream::{Chunk, SampleSource};
use crate::{Error, Result};
use num_complex::Complex64;
use std::f32::consts::PI;
use std::sync::Arc;
use std::time::Instant;

/// This share of the run is left out of every measurement, while the radio and its queues settle.
const SETTLING_SHARE: f64 = 0.1;
/// A radio that delivers too little is listened to for this many times the run's length, plus a second.
const PATIENCE: f64 = 2.0;
/// The last step of an 8-bit converter lies beyond this.
const CLIPPING_LEVEL: f32 = 0.99;

const SPECTRUM_SAMPLES: usize = 1 << 20;
const BINS: usize = 2048;
/// Fewer averages than this let noise pass for a spur.
const LEAST_SPECTRUM_SAMPLES: usize = 16 * BINS;
/// The floor under a bin is the median of so many on either side.
const FLOOR_REACH_BINS: usize = 32;
const SPUR_THRESHOLD_DB: f64 = 10.0;
/// A Hann window spreads a tone this far to either side.
const TONE_REACH_BINS: usize = 2;
const MOST_SPURS: usize = 5;

/// What a radio did. Levels are in dB against a complex tone of amplitude 1.
pub struct Check {
    pub software: Software,
    pub tuning: Tuning,
    pub counters: Arc<RxCounters>,
    pub samples: u64,
    /// Samples per second of the computer's clock.
    pub delivered_rate: Option<f64>,
    pub levels: Option<Levels>,
    /// The strongest first; `None` if too little was heard.
    pub spurs: Option<Vec<Spur>>,
    /// Why the radio stopped, if it did.
    pub failure: Option<Error>,
}

pub struct Levels {
    /// Without DC. Minus infinity for constant samples.
    pub power_dbfs: f64,
    pub dc_dbfs: f64,
    pub clipped_share: f64,
}

pub struct Spur {
    /// From the radio's centre.
    pub offset_hz: f64,
    pub power_dbfs: f64,
    pub above_floor_db: f64,
}

impl Check {
    /// Receives for `seconds`, or until `stop_requested` says so. It never transmits.
    pub fn run(
        radio: Radio,
        request: &Request,
        seconds: f64,
        stop_requested: &dyn Fn() -> bool,
    ) -> Result<Self> {
        let software = radio.software();
        let (mut source, tuning) = radio.source(request)?;
        let mut heard = Heard::default();
        let failure = heard.listen(&mut source, seconds, stop_requested).and(source.close()).err();
        Ok(Self {
            software,
            counters: source.counters(),
            samples: heard.samples,
            delivered_rate: heard.arrivals.slope(),
            levels: heard.sums.levels(),
            spurs: spurs(&heard.stretch, tuning.sample_rate),
            tuning,
            failure,
        })
    }
}

#[derive(Default)]
struct Heard {
    samples: u64,
    /// Samples so far, against seconds.
    arrivals: LineFit,
    sums: Sums,
    /// Samples with no known gap among them.
    stretch: Vec<Complex32>,
}

impl Heard {
    fn listen(
        &mut self,
        source: &mut RadioSource,
        seconds: f64,
        stop_requested: &dyn Fn() -> bool,
    ) -> Result<()> {
        let wanted_samples = seconds * source.sample_rate();
        let mut chunk = Chunk::default();
        let mut first_arrival = None;
        while (self.samples as f64) < wanted_samples && !stop_requested() && source.read(&mut chunk)? {
            if chunk.samples.is_empty() {
                continue;
            }
            let elapsed_seconds = first_arrival.get_or_insert_with(Instant::now).elapsed().as_secs_f64();
            self.samples += chunk.samples.len() as u64;
            if self.samples as f64 > SETTLING_SHARE * wanted_samples {
                self.arrivals.add(elapsed_seconds, self.samples as f64);
                self.sums.add(&chunk.samples);
                self.keep(&chunk);
            }
            if elapsed_seconds > PATIENCE * seconds + 1.0 {
                break;
            }
        }
        Ok(())
    }

    fn keep(&mut self, chunk: &Chunk) {
        if self.stretch.len() < SPECTRUM_SAMPLES {
            if chunk.gap.is_some() {
                self.stretch.clear();
            }
            self.stretch.extend(&chunk.samples);
        }
    }
}

/// A least-squares line. Samples arrive in bunches, which its slope averages out.
#[derive(Default)]
struct LineFit {
    points: f64,
    mean_x: f64,
    mean_y: f64,
    sum_xx: f64,
    sum_xy: f64,
}

impl LineFit {
    /// Welford's update.
    fn add(&mut self, x: f64, y: f64) {
        self.points += 1.0;
        let from_old_mean = x - self.mean_x;
        self.mean_x += from_old_mean / self.points;
        self.mean_y += (y - self.mean_y) / self.points;
        self.sum_xx += from_old_mean * (x - self.mean_x);
        self.sum_xy += from_old_mean * (y - self.mean_y);
    }

    fn slope(&self) -> Option<f64> {
        (self.sum_xx > 0.0).then(|| self.sum_xy / self.sum_xx)
    }
}

#[derive(Default)]
struct Sums {
    count: u64,
    clipped: u64,
    sum: Complex64,
    energy: f64,
}

impl Sums {
    fn add(&mut self, samples: &[Complex32]) {
        for sample in samples.iter().filter(|sample| sample.is_finite()) {
            let wide = Complex64::new(sample.re.into(), sample.im.into());
            self.count += 1;
            self.clipped += u64::from(sample.re.abs().max(sample.im.abs()) >= CLIPPING_LEVEL);
            self.sum += wide;
            self.energy += wide.norm_sqr();
        }
    }

    fn levels(&self) -> Option<Levels> {
        let count = self.count as f64;
        let dc_power = (self.sum / count).norm_sqr();
        (self.count > 0).then(|| Levels {
            power_dbfs: to_db((self.energy / count - dc_power).max(0.0)),
            dc_dbfs: to_db(dc_power),
            clipped_share: self.clipped as f64 / count,
        })
    }
}

/// The narrow lines that stand above the spectrum around them, apart from DC.
fn spurs(samples: &[Complex32], sample_rate: f64) -> Option<Vec<Spur>> {
    if samples.len() < LEAST_SPECTRUM_SAMPLES {
        return None;
    }
    let hann: Vec<f32> = (0..BINS).map(|n| (PI * n as f32 / BINS as f32).sin().powi(2)).collect();
    let powers = welch(samples, &hann, BINS / 2);
    let around = |bin: usize, reach: usize| -> Vec<f64> {
        (0..=2 * reach).map(|step| powers[(bin + BINS + step - reach) % BINS]).collect()
    };
    let spur_at = |bin: usize| {
        let tone = around(bin, TONE_REACH_BINS);
        let mut neighbours = around(bin, FLOOR_REACH_BINS);
        let floor = *neighbours.select_nth_unstable_by(FLOOR_REACH_BINS, f64::total_cmp).1;
        let above_floor_db = to_db(powers[bin] / floor);
        let is_peak = tone.iter().all(|&power| power <= powers[bin]);
        (is_peak && above_floor_db > SPUR_THRESHOLD_DB).then(|| Spur {
            offset_hz: (bin as f64 / BINS as f64 - 0.5) * sample_rate,
            power_dbfs: to_db(tone.iter().map(|power| power - floor).sum::<f64>() / BINS as f64),
            above_floor_db,
        })
    };
    let beside_dc = (0..BINS).filter(|bin| bin.abs_diff(BINS / 2) > TONE_REACH_BINS);
    let mut found: Vec<_> = beside_dc.filter_map(spur_at).collect();
    found.sort_by(|a, b| b.power_dbfs.total_cmp(&a.power_dbfs));
    found.truncate(MOST_SPURS);
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, random};

    #[test]
    fn noise_dc_tones_and_clipping_read_their_own_levels() {
        let mut samples = random::noise(&mut random::stream(1, &[]), 100_000);
        samples.iter_mut().for_each(|sample| *sample = *sample * 0.1 + 0.01);
        assert!(spurs(&samples, 1e6).unwrap().is_empty());
        let mut sums = Sums::default();
        sums.add(&samples);
        let levels = sums.levels().unwrap();
        assert!((levels.power_dbfs + 20.0).abs() < 0.1 && (levels.dc_dbfs + 40.0).abs() < 0.5);
        assert_eq!(levels.clipped_share, 0.0);
        sums.add(&[Complex32::new(0.0, -1.0); 25_000]);
        assert_eq!(sums.levels().unwrap().clipped_share, 0.2);

        Tone::new(0.0, 0.1234).add_to(&mut samples, Complex32::from(0.1));
        Tone::new(0.0, -0.25).add_to(&mut samples, Complex32::from(0.0316));
        let found = spurs(&samples, 1e6).unwrap();
        assert_eq!(found.len(), 2);
        for (spur, (offset_hz, power_dbfs)) in found.iter().zip([(123.4e3, -20.0), (-250e3, -30.0)]) {
            assert!((spur.offset_hz - offset_hz).abs() <= 0.5e6 / BINS as f64);
            assert!((spur.power_dbfs - power_dbfs).abs() < 0.3, "{}", spur.power_dbfs);
        }
    }

    #[test]
    fn samples_that_come_in_bunches_give_their_rate() {
        let mut fit = LineFit::default();
        assert_eq!(fit.slope(), None);
        for chunk in 0..1600 {
            fit.add(f64::from(chunk / 8) * 131_072.0 / 1e7, f64::from(chunk) * 16_384.0);
        }
        assert!((fit.slope().unwrap() / 1e7 - 1.0).abs() < 1e-9);
    }
}
