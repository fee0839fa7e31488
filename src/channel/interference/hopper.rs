//! A frequency hopper. Its defaults are Bluetooth's basic rate with a packet in every slot:
//! Gaussian frequency-shift keying on one of 79 channels, of which few lie in the receiver's band.

use super::gate::Gate;
use crate::Result;
use crate::dsp::{Complex32, from_db, phasor, random, vector};
use crate::settings::Section;
use rand::RngExt;
use std::f64::consts::{LN_2, SQRT_2, TAU};

const MODULATION_INDEX: f64 = 0.32;
const BANDWIDTH_TIME_PRODUCT: f64 = 0.5;

#[derive(Clone, Debug)]
pub struct HopperSettings {
    pub power: f64,
    pub gate: Gate,
    channels: usize,
    /// The channels' spacing, and the symbol rate.
    width_cycles: f64,
}

impl HopperSettings {
    pub fn read(section: &mut Section, sample_rate: f64) -> Result<Option<Self>> {
        let power_db = section.optional_number("hopper_db", super::LEVELS_DB)?;
        let gate = Gate::read(section, "hopper", 366.0, Some(625.0), sample_rate)?;
        let channels = section.count("hopper_channels", 1..=10_000, 79)?;
        let width_hz = section.number("hopper_width_hz", 1.0..=1e10, 1e6)?;
        if power_db.is_some() && width_hz > sample_rate {
            return Err(section.error("hopper_width_hz", format!("{width_hz} is wider than sample_rate")));
        }
        Ok(power_db.map(|db| Self {
            power: from_db(db),
            gate,
            channels,
            width_cycles: width_hz / sample_rate,
        }))
    }

    /// The share of the time for which it is heard.
    pub fn duty(&self) -> f64 {
        let heard = (0..self.channels).filter_map(|channel| self.heard_cycles(channel)).count();
        self.gate.duty() * heard as f64 / self.channels as f64
    }

    /// A channel's centre, if all of the channel lies in the band.
    fn heard_cycles(&self, channel: usize) -> Option<f64> {
        let centre = (channel as f64 - (self.channels / 2) as f64) * self.width_cycles;
        (2.0 * centre.abs() + self.width_cycles <= 1.0).then_some(centre)
    }
}

pub struct Hopper {
    settings: HopperSettings,
    amplitude: f32,
    seed: u64,
    /// The hop that `packet` holds. One that is not heard leaves it empty.
    hop: Option<u64>,
    packet: Vec<Complex32>,
}

impl Hopper {
    pub fn new(settings: &HopperSettings, signal_power: f64, rng: &mut random::Rng) -> Self {
        Self {
            settings: HopperSettings { gate: settings.gate.advanced(rng.random()), ..*settings },
            amplitude: (settings.power * signal_power).sqrt() as f32,
            seed: rng.random(),
            hop: None,
            packet: Vec::new(),
        }
    }

    pub fn add_to(&mut self, start: u64, samples: &mut [Complex32]) {
        for opening in self.settings.gate.openings(start, samples.len()) {
            if self.hop.replace(opening.period) != Some(opening.period) {
                self.modulate(opening.period);
            }
            if !self.packet.is_empty() {
                let packet = &self.packet[opening.elapsed_samples..];
                vector::add_scaled(&mut samples[opening.within_slice], packet, self.amplitude.into());
            }
        }
    }

    fn modulate(&mut self, hop: u64) {
        let HopperSettings { gate, channels, width_cycles, .. } = self.settings;
        let mut rng = random::stream(self.seed, &[hop]);
        self.packet.clear();
        let Some(centre_cycles) = self.settings.heard_cycles(rng.random_range(0..channels)) else { return };
        let symbol_count = (gate.on_samples as f64 * width_cycles) as usize + 3;
        let symbols: Vec<f64> = (0..symbol_count).map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
        let blur_symbols = LN_2.sqrt() / (TAU * BANDWIDTH_TIME_PRODUCT);
        let mut turns: f64 = rng.random();
        for time in (0..gate.on_samples).map(|sample| sample as f64 * width_cycles) {
            // The filter is so short that only the nearest change of symbol matters.
            let edge = time.round();
            let before = symbols[edge as usize];
            let after = symbols[edge as usize + 1];
            let progress = libm::erfc((edge - time) / (SQRT_2 * blur_symbols)) / 2.0;
            let symbol = before + (after - before) * progress;
            turns += centre_cycles + symbol * MODULATION_INDEX * width_cycles / 2.0;
            self.packet.push(phasor(turns));
        }
    }
}
