//! Other people's signals: tones, wideband bursts, a hopper and a recording.
//!
//! Each one's power is that while it is on, over the mean power of all users together.

mod gate;
mod hopper;
mod playback;

pub use playback::PlaybackSettings;

use super::Draw;
use super::noise::add_noise;
use crate::Result;
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, Tone, from_db};
use crate::settings::Section;
use gate::Gate;
use hopper::{Hopper, HopperSettings};
use playback::Playback;
use rand::RngExt;
use std::ops::RangeInclusive;

const LEVELS_DB: RangeInclusive<f64> = -100.0..=80.0;
const MAX_TONES: usize = 64;
/// Tones without a frequency get one within ± this, which is as far as any waveform's band goes.
const RANDOM_TONE_CYCLES: f64 = 7.0 / 16.0;

#[derive(Clone, Debug, Default)]
pub struct InterferenceSettings {
    tones: Vec<ToneSettings>,
    wideband: Option<Wideband>,
    hopper: Option<HopperSettings>,
    pub recording: Option<PlaybackSettings>,
}

#[derive(Clone, Debug)]
struct ToneSettings {
    power: f64,
    cycles: Option<f64>,
}

/// Gaussian noise over the whole band: an impulse if short, a Wi-Fi packet if long.
#[derive(Clone, Copy, Debug)]
struct Wideband {
    power: f64,
    gate: Gate,
}

impl InterferenceSettings {
    pub(super) fn read(section: &mut Section, sample_rate: f64) -> Result<Self> {
        let tones = read_tones(section, sample_rate)?;
        let wideband_db = section.optional_number("wideband_db", LEVELS_DB)?;
        let gate = Gate::read(section, "wideband", 100.0, Some(2100.0), sample_rate)?;
        Ok(Self {
            tones,
            wideband: wideband_db.map(|db| Wideband { power: from_db(db), gate }),
            hopper: HopperSettings::read(section, sample_rate)?,
            recording: PlaybackSettings::read(section, sample_rate)?,
        })
    }

    /// Over all the time, and over the power of all users.
    pub(super) fn mean_power(&self) -> f64 {
        self.tones.iter().map(|tone| tone.power).sum::<f64>()
            + self.wideband.map_or(0.0, |bursts| bursts.power * bursts.gate.duty())
            + self.hopper.as_ref().map_or(0.0, |hopper| hopper.power * hopper.duty())
            + self.recording.as_ref().map_or(0.0, PlaybackSettings::mean_power)
    }
}

fn read_tones(section: &mut Section, sample_rate: f64) -> Result<Vec<ToneSettings>> {
    let nyquist = sample_rate / 2.0;
    let frequencies_hz = section.numbers("tones_hz", -nyquist..=nyquist, MAX_TONES)?;
    let levels_db = section.numbers("tones_db", LEVELS_DB, MAX_TONES)?;
    let level_db = section.optional_number("tone_db", LEVELS_DB)?;
    let listed = frequencies_hz.len().max(levels_db.len());
    let count = section.count("tones", listed..=MAX_TONES, listed.max(level_db.is_some().into()))?;
    let tone = |index: usize| ToneSettings {
        power: from_db(levels_db.get(index).copied().or(level_db).unwrap_or(0.0)),
        cycles: frequencies_hz.get(index).map(|hz| hz / sample_rate),
    };
    Ok((0..count).map(tone).collect())
}

pub struct Interference {
    /// With their amplitudes.
    tones: Vec<(Tone, f32)>,
    wideband: Option<Wideband>,
    wideband_rng: Rng,
    hopper: Option<Hopper>,
    playback: Option<Playback>,
}

impl Interference {
    /// `signal_power` is the expected power of all users together.
    pub fn new(settings: &InterferenceSettings, signal_power: f64, seed: u64) -> Self {
        let [mut tone_rng, mut wideband_rng, mut hopper_rng, mut playback_rng] =
            std::array::from_fn(|kind| Draw::Interference.stream(seed, kind));
        let tone = |tone: &ToneSettings| {
            let drawn_cycles = random::within(&mut tone_rng, RANDOM_TONE_CYCLES);
            let amplitude = (tone.power * signal_power).sqrt() as f32;
            (Tone::new(tone_rng.random(), tone.cycles.unwrap_or(drawn_cycles)), amplitude)
        };
        Self {
            tones: settings.tones.iter().map(tone).collect(),
            wideband: settings.wideband.map(|bursts| Wideband {
                power: bursts.power * signal_power,
                gate: bursts.gate.advanced(wideband_rng.random()),
            }),
            wideband_rng,
            hopper: settings.hopper.as_ref().map(|it| Hopper::new(it, signal_power, &mut hopper_rng)),
            playback: settings
                .recording
                .as_ref()
                .map(|it| Playback::new(it, signal_power, &mut playback_rng)),
        }
    }

    /// Adds it to `samples`, which begin at `start` and follow those of the last call.
    pub fn add_to(&mut self, start: u64, samples: &mut [Complex32]) {
        for &(tone, amplitude) in &self.tones {
            tone.skip(start as usize).add_to(samples, amplitude.into());
        }
        if let Some(Wideband { power, gate }) = self.wideband {
            for opening in gate.openings(start, samples.len()) {
                add_noise(&mut samples[opening.within_slice], power.sqrt() as f32, &mut self.wideband_rng);
            }
        }
        if let Some(hopper) = &mut self.hopper {
            hopper.add_to(start, samples);
        }
        if let Some(playback) = &mut self.playback {
            playback.add_to(start, samples);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Fft, ZERO, phasor, to_db, vector};

    fn settings(keys: &str) -> InterferenceSettings {
        InterferenceSettings::read(&mut Section::root(keys.parse().unwrap()), 1e7).unwrap()
    }

    /// Beside users of power 2.
    fn heard(settings: &InterferenceSettings, len: usize) -> Vec<Complex32> {
        let mut interference = Interference::new(settings, 2.0, 1);
        let mut samples = vec![ZERO; len];
        for (index, part) in samples.chunks_mut(777).enumerate() {
            interference.add_to(777 * index as u64, part);
        }
        samples
    }

    /// Without the first and last, which may be cut.
    fn packets(samples: &[Complex32]) -> Vec<&[Complex32]> {
        let runs: Vec<_> = samples.split(|&x| x == ZERO).filter(|run| !run.is_empty()).collect();
        runs[1..runs.len() - 1].to_vec()
    }

    fn level_db(samples: &[Complex32]) -> f64 {
        to_db(f64::from(vector::energy(samples)) / samples.len() as f64 / 2.0)
    }

    #[test]
    fn tones_have_their_frequencies_and_levels() {
        let samples = heard(&settings("tones_hz = [1e6, -2.5e6]\ntones_db = [3]\ntone_db = 10"), 10_000);
        for (cycles, db) in [(0.1, 3.0), (-0.25, 10.0)] {
            let tone: Vec<_> = (0..10_000).map(|n| phasor(cycles * f64::from(n))).collect();
            assert!((level_db(&[vector::correlate(&samples, &tone) / 1e4]) - db).abs() < 0.01);
        }
    }

    #[test]
    fn wideband_bursts_have_their_length_period_and_level() {
        let samples =
            heard(&settings("wideband_db = 20\nwideband_us = 50\nwideband_period_us = 200"), 100_000);
        assert_eq!(samples.iter().filter(|&&x| x != ZERO).count(), 25_000);
        assert!(packets(&samples).iter().all(|packet| packet.len() == 500));
        assert!((level_db(&packets(&samples).concat()) - 20.0).abs() < 0.12);
    }

    #[test]
    fn each_hop_stays_in_one_channel_and_those_outside_the_band_are_not_heard() {
        let samples = heard(&settings("hopper_db = 10\nhopper_channels = 18"), 100 * 6250);
        let hops = packets(&samples);
        assert!((30..70).contains(&hops.len()), "9 of 18 channels lie in the band");
        for hop in hops {
            assert!(hop.len() == 3660 && (level_db(hop) - 10.0).abs() < 0.01);
            let mut spectrum = hop[..2000].to_vec();
            Fft::new(2000).forward(&mut spectrum);
            spectrum.rotate_right(100);
            let strongest = spectrum.chunks(200).map(vector::energy).fold(0.0, f32::max);
            assert!(strongest > 0.98 * vector::energy(&spectrum));
        }
    }

    #[test]
    fn a_recording_loops_and_its_level_is_that_of_its_packets() {
        let mut settings = settings("recording = 'any'\nrecording_db = 7");
        let recording = [vec![Complex32::new(0.0, 0.01); 1024], vec![ZERO; 3072]].concat();
        assert!(settings.recording.as_mut().unwrap().load(recording));
        let samples = heard(&settings, 40_000);
        assert!(packets(&samples).iter().all(|it| it.len() == 1024 && (level_db(it) - 7.0).abs() < 0.01));
        assert!(!settings.recording.as_mut().unwrap().load(vec![ZERO; 100]));
    }
}
