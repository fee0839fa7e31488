//! The ranging probe, which a terminal sends far below the others' traffic, and the search for it.
//!
//! A probe is three chirps of `L` samples over the share `β` of the band: up, down, and after a
//! pause up again. A carrier offset `f` moves an up chirp's correlation peak early by `f·L/β` and a
//! down chirp's late by as much. With the peaks `a` and `b`, each counted from its chirp's start,
//!
//! ```text
//! delay = (a + b) / 2        f = (b − a) · β / 2L
//! ```
//!
//! The pause depends on neither, and names the user and the probe's serial number. So several
//! terminals can probe at once, and none has to know how long its samples take to arrive.

use crate::dsp::{Complex32, Correlator, ZERO, phasor, vector};
use std::collections::VecDeque;

pub const CHIRP_SAMPLES: usize = 1 << 15;
/// Serial numbers repeat after this many probes.
pub const SERIALS: usize = 16;
const MAX_BANDWIDTH: f64 = 0.75;
/// The pause grows by this much from one code to the next.
const CODE_STEP_SAMPLES: usize = 32;
/// How far from a code a pause may be: what 120 ppm make of a probe's length, and a little noise.
const CODE_TOLERANCE_SAMPLES: f64 = 12.0;

const WINDOW_SAMPLES: usize = 4 * CHIRP_SAMPLES;
/// At most one peak is taken from each cell of lags.
const CELL_SAMPLES: usize = 512;
/// A window's first and last cells of valid lags only lend their margins.
const HOP_SAMPLES: usize = WINDOW_SAMPLES - CHIRP_SAMPLES - 2 * CELL_SAMPLES;
/// How far on each side of a peak its echoes are looked for.
const REACH_SAMPLES: usize = 64;
/// Noise passes this multiple of its mean at one lag in a million, and a probe needs three peaks.
const PEAK_THRESHOLD: f32 = 14.0;
/// Beside a peak, a lag counts as an echo from this multiple of the noise.
const ECHO_THRESHOLD: f32 = 4.0;
/// Below this share of the peak lie the chirp's own sidelobes.
const LEAST_ECHO: f32 = 0.01;
/// The peaks of one probe differ in height by less than this factor.
const MAX_HEIGHT_RATIO: f32 = 4.0;

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    users: usize,
    /// The share of the sample rate that the chirps sweep.
    pub bandwidth: f64,
}

impl Probe {
    /// For a signal that takes `signal_bandwidth`, which a probe never leaves.
    pub fn new(users: usize, signal_bandwidth: f64) -> Self {
        Self { users, bandwidth: signal_bandwidth.min(MAX_BANDWIDTH) }
    }

    /// The up chirp, of magnitude 1. The down chirp is its conjugate.
    pub fn chirp(self) -> Vec<Complex32> {
        let sweep = self.bandwidth / (2 * CHIRP_SAMPLES) as f64;
        let centre = (CHIRP_SAMPLES / 2) as f64;
        (0..CHIRP_SAMPLES).map(|n| phasor(sweep * (n as f64 - centre).powi(2))).collect()
    }

    /// Replaces `samples` with a whole probe, given [`Self::chirp`].
    pub fn assemble(self, chirp: &[Complex32], user: usize, serial: usize, samples: &mut Vec<Complex32>) {
        let pause_samples = (serial % SERIALS * self.users + user) * CODE_STEP_SAMPLES;
        samples.clear();
        vector::append(samples, chirp);
        samples.extend(chirp.iter().map(Complex32::conj));
        samples.resize(samples.len() + pause_samples, ZERO);
        vector::append(samples, chirp);
    }

    fn longest_pause_samples(self) -> usize {
        (SERIALS * self.users - 1) * CODE_STEP_SAMPLES
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub user: usize,
    pub serial: usize,
    /// When the start of the down chirp arrived, by the centre of gravity of its paths.
    pub sample: f64,
    pub cfo_cycles: f64,
    /// Per sample.
    pub power: f64,
}

struct Peak {
    sample: i64,
    height: f32,
    /// The power that stands out of the noise, at each lag within reach.
    echoes: [f32; 2 * REACH_SAMPLES + 1],
}

impl Peak {
    /// `powers` are the lags within reach of the peak at `sample`.
    fn new(sample: i64, powers: &[f32], noise: f32) -> Self {
        let height = powers[REACH_SAMPLES];
        let floor = (ECHO_THRESHOLD * noise).max(LEAST_ECHO * height);
        let echoes = std::array::from_fn(|lag| if powers[lag] > floor { powers[lag] - noise } else { 0.0 });
        Self { sample, height, echoes }
    }

    fn energy(&self) -> f64 {
        self.echoes.iter().sum::<f32>().into()
    }

    fn centre(&self) -> f64 {
        let moment: f32 = self.echoes.iter().enumerate().map(|(lag, power)| lag as f32 * power).sum();
        (self.sample - REACH_SAMPLES as i64) as f64 + f64::from(moment) / self.energy()
    }

    /// How much later `other` shows the same paths. Their highest need not be the same one.
    fn distance_to(&self, other: &Self) -> f64 {
        let overlap = |shift: i64| -> f32 {
            let own = &self.echoes[(-shift).max(0) as usize..];
            let theirs = &other.echoes[shift.max(0) as usize..];
            own.iter().zip(theirs).map(|(a, b)| a / self.height * (b / other.height)).sum()
        };
        let shifts = -(REACH_SAMPLES as i64)..=REACH_SAMPLES as i64;
        let best = shifts.max_by(|&a, &b| overlap(a).total_cmp(&overlap(b))).unwrap_or(0);
        let [before, at, after] = [best - 1, best, best + 1].map(overlap);
        let between = 0.5 * (after - before) / (2.0 * at - before - after).max(f32::MIN_POSITIVE);
        (other.sample - self.sample + best) as f64 + f64::from(between.clamp(-0.5, 0.5))
    }

    /// Of the `peaks` at `lags` from this one, the one whose height is nearest to its own.
    fn partner<'a>(&self, peaks: &'a VecDeque<Self>, lags: std::ops::Range<i64>) -> Option<&'a Self> {
        let mismatch = |peak: &Self| (peak.height / self.height).max(self.height / peak.height);
        let near = peaks.iter().filter(|peak| lags.contains(&(peak.sample - self.sample)));
        near.filter(|peak| mismatch(peak) < MAX_HEIGHT_RATIO)
            .min_by(|a, b| mismatch(a).total_cmp(&mismatch(b)))
    }
}

/// One chirp's matched filter, and the peaks that are still of use.
struct Filter {
    correlator: Correlator,
    peaks: VecDeque<Peak>,
}

pub struct Search {
    probe: Probe,
    /// The most by which a carrier offset moves the two peaks apart.
    max_shift_samples: i64,
    up: Filter,
    down: Filter,
    held: Vec<Complex32>,
    held_start: i64,
    input_powers: Vec<f32>,
    output_powers: Vec<f32>,
}

impl Search {
    pub fn new(probe: Probe, max_offset_cycles: f64) -> Self {
        // Scaled so that white noise comes out with the power that it had going in.
        let mut up = probe.chirp();
        vector::scale(&mut up, (CHIRP_SAMPLES as f32).sqrt().recip());
        let down: Vec<_> = up.iter().map(Complex32::conj).collect();
        let filter =
            |word| Filter { correlator: Correlator::new(word, WINDOW_SAMPLES), peaks: VecDeque::new() };
        let max_shift = 2.0 * max_offset_cycles * CHIRP_SAMPLES as f64 / probe.bandwidth;
        Self {
            probe,
            max_shift_samples: max_shift as i64 + REACH_SAMPLES as i64,
            up: filter(&up),
            down: filter(&down),
            held: Vec::new(),
            held_start: 0,
            input_powers: vec![0.0; WINDOW_SAMPLES],
            output_powers: vec![0.0; WINDOW_SAMPLES],
        }
    }

    /// Starts a new stream, whose first sample is number 0.
    pub fn restart(&mut self) {
        self.held.clear();
        self.held_start = 0;
        self.up.peaks.clear();
        self.down.peaks.clear();
    }

    /// Takes more of the stream, and appends the probes that it completes.
    pub fn push(&mut self, samples: &[Complex32], found: &mut Vec<Found>) {
        vector::append(&mut self.held, samples);
        while self.held.len() >= WINDOW_SAMPLES {
            self.find_peaks();
            self.held.drain(..HOP_SAMPLES);
            self.held_start += HOP_SAMPLES as i64;
            let probe_samples = 2 * CHIRP_SAMPLES + self.probe.longest_pause_samples();
            let complete_before = self.held_start - probe_samples as i64;
            while let Some(head) = self.up.peaks.pop_front_if(|peak| peak.sample < complete_before) {
                found.extend(self.complete(&head));
            }
            self.down.peaks.retain(|peak| peak.sample >= complete_before);
        }
    }

    fn find_peaks(&mut self) {
        const CHIRP_CELLS: usize = CHIRP_SAMPLES / CELL_SAMPLES;
        let window = &self.held[..WINDOW_SAMPLES];
        let energies: Vec<f32> = window.chunks(CELL_SAMPLES).map(vector::energy).collect();
        // The FFT's rounding spreads this much of the window's power over its silent parts.
        let floor = 1e-10 * energies.iter().sum::<f32>() / WINDOW_SAMPLES as f32 + f32::MIN_POSITIVE;
        for filter in [&mut self.up, &mut self.down] {
            filter.correlator.powers(window, &mut self.input_powers, &mut self.output_powers);
            for cell in 1..=HOP_SAMPLES / CELL_SAMPLES {
                // The most that comes out of the filter, when all of the input lies in its band.
                let under_chirp: f32 = energies[cell..=cell + CHIRP_CELLS].iter().sum();
                let noise = under_chirp / (CHIRP_SAMPLES as f32 * self.probe.bandwidth as f32) + floor;
                let first = cell * CELL_SAMPLES;
                let lag = first + vector::peak(&self.output_powers[first..][..CELL_SAMPLES]);
                let height = self.output_powers[lag];
                let around = &self.output_powers[lag - REACH_SAMPLES..=lag + REACH_SAMPLES];
                if height > PEAK_THRESHOLD * noise && around.iter().all(|&power| power <= height) {
                    filter.peaks.push_back(Peak::new(self.held_start + lag as i64, around, noise));
                }
            }
        }
    }

    /// The probe whose first chirp gave `head`, if its other two are there.
    fn complete(&self, head: &Peak) -> Option<Found> {
        let chirp = CHIRP_SAMPLES as i64;
        let reach = REACH_SAMPLES as i64;
        let down =
            head.partner(&self.down.peaks, chirp - self.max_shift_samples..chirp + self.max_shift_samples)?;
        let longest_pause = self.probe.longest_pause_samples() as i64;
        let tail = head.partner(&self.up.peaks, 2 * chirp - reach..2 * chirp + longest_pause + reach)?;

        let pause_samples = head.distance_to(tail) - (2 * chirp) as f64;
        let codes = (SERIALS * self.probe.users) as f64;
        let code = (pause_samples / CODE_STEP_SAMPLES as f64).round().clamp(0.0, codes - 1.0);
        let is_code = (pause_samples - code * CODE_STEP_SAMPLES as f64).abs() <= CODE_TOLERANCE_SAMPLES;
        let shift_samples = head.distance_to(down) - chirp as f64;
        let energy = (head.energy() + down.energy() + tail.energy()) / 3.0;
        is_code.then(|| Found {
            user: code as usize % self.probe.users,
            serial: code as usize / self.probe.users,
            sample: (head.centre() + down.centre() + chirp as f64) / 2.0,
            cfo_cycles: shift_samples * self.probe.bandwidth / (2 * chirp) as f64,
            power: energy * self.probe.bandwidth / chirp as f64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, from_db, random, to_db};

    fn search(probe: Probe, samples: &[Complex32]) -> Vec<Found> {
        let (mut search, mut found) = (Search::new(probe, 0.05), Vec::new());
        samples.chunks(30_011).for_each(|chunk| search.push(chunk, &mut found));
        found
    }

    #[test]
    fn overlapping_probes_far_below_the_noise_tell_their_sender_delay_offset_and_power() {
        let probe = Probe::new(32, 0.875);
        let sent = [(0, 0, 5_000, 0.0), (31, 15, 47_321, -0.049), (7, 3, 211_111, 0.0123)];
        let (mut air, mut word) = (random::noise(&mut random::stream(1, &[]), 500_000), Vec::new());
        for (user, serial, start, cfo_cycles) in sent {
            probe.assemble(&probe.chirp(), user, serial, &mut word);
            Tone::new(0.0, cfo_cycles).rotate(&mut word);
            // Two equal paths, so that the highest differs from chirp to chirp.
            for echo_samples in [0, 10] {
                let amplitude = from_db(-26.0).sqrt() as f32;
                vector::add_scaled(&mut air[start + echo_samples..][..word.len()], &word, amplitude.into());
            }
        }
        let found = search(probe, &air);
        assert_eq!(found.len(), sent.len());
        for (found, (user, serial, start, cfo_cycles)) in found.iter().zip(sent) {
            assert_eq!((found.user, found.serial), (user, serial));
            assert!((found.sample - (start + 5 + CHIRP_SAMPLES) as f64).abs() < 2.0, "{found:?}");
            assert!((found.cfo_cycles - cfo_cycles).abs() < 1e-5, "{found:?}");
            assert!((to_db(found.power) + 23.0).abs() < 2.0, "{found:?}");
        }
    }

    #[test]
    fn noise_a_tone_an_impulse_and_silence_are_no_probe() {
        let mut air = random::noise(&mut random::stream(2, &[]), 900_000);
        Tone::new(0.0, 0.123).add_to(&mut air[300_000..], Complex32::new(30.0, 0.0));
        air[500_000..].fill(ZERO);
        air[600_000] = Complex32::new(1e6, 0.0);
        assert!(search(Probe::new(4, 0.875), &air).is_empty());
    }
}
