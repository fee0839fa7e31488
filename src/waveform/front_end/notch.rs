//! Removes steady tones, by following each one's amplitude and frequency and subtracting it.
//!
//! For a clean tone the notch is 400 Hz wide at 10 MS/s, a small part of a subcarrier.
//! It widens by itself for one that wanders, jumps or stops.

use super::findings::{Findings, FoundTone};
use super::line::{Line, mean_power};
use super::tone_search::{Sighting, ToneSearch, WINDOW_BLOCKS, amplitude_at};
use crate::dsp::{Complex32, Tone, phasor, to_db, vector};
use std::f64::consts::TAU;

const MAX_TONES: usize = 8;
/// From one search to the next.
const SEARCH_BLOCKS: i64 = 96;
/// The share of a block's error that corrects a steady tone's amplitude.
const STEADY_GAIN: f32 = 0.125;
/// An error of up to this many times what the rest of the signal explains is taken for chance.
const CHANCE_ERROR: f32 = 4.0;
/// A larger error of phase, in radians, is a jump rather than a sign of the frequency.
const MAX_PULL_RAD: f32 = 0.3;
/// A tone is given up once its errors have had half its own power over about this many blocks.
const PATIENCE_BLOCKS: f32 = 16.0;
/// It is reported once it has lasted this long, and again each time as much has passed.
const REPORT_BLOCKS: u64 = 16;

#[derive(Clone)]
struct Follower {
    cycles: f64,
    /// At the start of the next block.
    amplitude: Complex32,
    /// The recent errors' power over its own.
    doubt: f32,
    blocks: u64,
    /// Its own power and the rest's, summed over its blocks.
    own_power: f64,
    other_power: f64,
}

impl Follower {
    fn new(Sighting { cycles, amplitude }: Sighting) -> Self {
        Self { cycles, amplitude, doubt: 0.0, blocks: 0, own_power: 0.0, other_power: 0.0 }
    }

    fn subtract_from(&self, samples: &mut [Complex32]) {
        Tone::new(0.0, self.cycles).add_to(samples, -self.amplitude);
    }

    /// Learns from `rest`, a block of `rest_power` from which it has been subtracted, and takes
    /// what it has learnt out of that too.
    fn follow(&mut self, rest: &mut [Complex32], rest_power: f32) {
        let len = rest.len() as f64;
        let tone = Tone::new(0.0, self.cycles);
        let error = amplitude_at(rest, tone);
        let chance = CHANCE_ERROR * rest_power / len as f32;
        let gain = (1.0 - chance / error.norm_sqr()).max(STEADY_GAIN);
        tone.add_to(rest, -error * gain);

        // A critically damped loop of second order.
        let pull =
            ((self.amplitude + error) * self.amplitude.conj()).arg().clamp(-MAX_PULL_RAD, MAX_PULL_RAD);
        self.doubt +=
            ((error.norm_sqr() / self.amplitude.norm_sqr()).min(1.0) - self.doubt) / PATIENCE_BLOCKS;
        self.amplitude = (self.amplitude + error * gain) * phasor(self.cycles * len);
        self.cycles += f64::from(gain * gain / 4.0 * pull) / (TAU * len);
        self.blocks += 1;
        self.own_power += f64::from(self.amplitude.norm_sqr());
        self.other_power += f64::from(rest_power);
    }
}

#[derive(Clone)]
pub struct Notch {
    sample_rate: f64,
    block_samples: i64,
    search: ToneSearch,
    followers: Vec<Follower>,
    /// The samples ahead, without the known tones.
    ahead: Vec<Complex32>,
}

impl Notch {
    pub fn new(block_samples: usize, sample_rate: f64) -> Self {
        Self {
            sample_rate,
            block_samples: block_samples as i64,
            search: ToneSearch::new(WINDOW_BLOCKS * block_samples),
            followers: Vec::new(),
            ahead: Vec::new(),
        }
    }

    pub fn restart(&mut self) {
        self.followers.clear();
    }

    /// Cleans the block from `start` on, or the stream's rest; false if more samples must come first.
    pub fn clean(&mut self, line: &mut Line, start: i64, findings: &mut Findings) -> bool {
        let is_search_due = (start / self.block_samples) % SEARCH_BLOCKS == 0;
        if is_search_due && self.look_ahead(line, start).is_none() && !line.has_ended {
            return false;
        }
        let block = line.samples_mut(start..start + self.block_samples);
        self.followers.iter().for_each(|follower| follower.subtract_from(block));
        if self.followers.is_empty() || block.len() < self.block_samples as usize {
            return true;
        }
        let rest_power = mean_power(block);
        for follower in &mut self.followers {
            follower.follow(block, rest_power);
            if follower.blocks % REPORT_BLOCKS == 0 && follower.doubt < 0.25 {
                let level_db =
                    to_db(follower.own_power / follower.other_power.max(1e-15 * follower.own_power));
                let tone = FoundTone { frequency_hz: follower.cycles * self.sample_rate, level_db };
                findings.note_tone(tone, self.sample_rate / self.block_samples as f64);
            }
        }
        self.followers.retain(|follower| follower.doubt < 0.5);
        true
    }

    /// Adds the tones that are new from `start` on; None if too few samples have come.
    fn look_ahead(&mut self, line: &Line, start: i64) -> Option<()> {
        let window_samples = WINDOW_BLOCKS as i64 * self.block_samples;
        while self.followers.len() < MAX_TONES {
            self.load(line, start, window_samples)?;
            if !self.search.has_peak(&self.ahead, self.followers.iter().map(|follower| follower.cycles)) {
                break;
            }
            self.load(line, start, 2 * window_samples)?;
            let Some(sighting) = self.search.find(&self.ahead) else { break };
            self.followers.push(Follower::new(sighting));
        }
        Some(())
    }

    fn load(&mut self, line: &Line, start: i64, len: i64) -> Option<()> {
        let samples =
            Some(line.samples(start..start + len)).filter(|samples| samples.len() == len as usize)?;
        self.ahead.clear();
        vector::append(&mut self.ahead, samples);
        self.followers.iter().for_each(|follower| follower.subtract_from(&mut self.ahead));
        Some(())
    }
}
