//! A recording as an interferer, played in a loop.

use super::gate::Gate;
use crate::Result;
use crate::dsp::{Complex32, from_db, random, vector};
use crate::settings::Section;
use rand::RngExt;
use std::path::PathBuf;
use std::sync::Arc;

/// A recording's level is measured in pieces of this many samples.
const LEVEL_SAMPLES: usize = 256;

#[derive(Clone, Debug)]
pub struct PlaybackSettings {
    pub path: PathBuf,
    /// In place of the recording's own.
    pub sample_rate: Option<f64>,
    /// Where its centre lies from the link's.
    pub offset_hz: f64,
    power: f64,
    gate: Gate,
    /// At the link's rate, with unit power while there is a signal. Empty until it is loaded.
    samples: Arc<Vec<Complex32>>,
    mean_power: f64,
}

impl PlaybackSettings {
    pub(super) fn read(section: &mut Section, sample_rate: f64) -> Result<Option<Self>> {
        let path = section.optional_text("recording")?;
        let power = from_db(section.number("recording_db", super::LEVELS_DB, 0.0)?);
        let own_rate = section.optional_number("recording_rate", 1.0..=1e12)?;
        let offset_hz = section.number("recording_offset_hz", -1e12..=1e12, 0.0)?;
        let gate = Gate::read(section, "recording", 100.0, None, sample_rate)?;
        Ok(path.map(|path| Self {
            path: path.into(),
            sample_rate: own_rate,
            offset_hz,
            power,
            gate,
            samples: Arc::default(),
            mean_power: 0.0,
        }))
    }

    /// Takes the recording's samples at the link's rate; false if they hold no signal.
    ///
    /// Each piece's power is weighted by itself, so that pauses between packets do not count.
    pub fn load(&mut self, mut samples: Vec<Complex32>) -> bool {
        let mut energy = 0.0;
        let mut weighted = 0.0;
        for piece in samples.chunks(LEVEL_SAMPLES) {
            let piece_energy = f64::from(vector::energy(piece));
            energy += piece_energy;
            weighted += piece_energy * piece_energy / piece.len() as f64;
        }
        let level = weighted / energy;
        vector::scale(&mut samples, level.sqrt().recip() as f32);
        self.mean_power = energy / level / samples.len() as f64;
        self.samples = Arc::new(samples);
        level.is_normal()
    }

    /// Over all the time, and over the power of all users.
    pub(super) fn mean_power(&self) -> f64 {
        self.power * self.mean_power * self.gate.duty()
    }
}

pub struct Playback {
    samples: Arc<Vec<Complex32>>,
    gate: Gate,
    amplitude: f32,
    /// It moves only while the gate is open.
    cursor: usize,
}

impl Playback {
    pub fn new(settings: &PlaybackSettings, signal_power: f64, rng: &mut random::Rng) -> Self {
        Self {
            samples: settings.samples.clone(),
            gate: settings.gate.advanced(rng.random()),
            amplitude: (settings.power * signal_power).sqrt() as f32,
            cursor: (rng.random::<f64>() * settings.samples.len() as f64) as usize,
        }
    }

    pub fn add_to(&mut self, start: u64, samples: &mut [Complex32]) {
        for opening in self.gate.openings(start, samples.len()) {
            let mut rest = &mut samples[opening.within_slice];
            while !rest.is_empty() && !self.samples.is_empty() {
                let played = &self.samples[self.cursor..];
                let (run, later) = rest.split_at_mut(played.len().min(rest.len()));
                vector::add_scaled(run, played, self.amplitude.into());
                self.cursor = (self.cursor + run.len()) % self.samples.len();
                rest = later;
            }
        }
    }
}
