//! One terminal's transmitting radio, as a stream of samples:
//!
//! ```text
//! I/Q image, carrier leak -> amplifier -> sample clock -> carrier offset, phase noise
//! ```
//!
//! One crystal drives both the clock and the carrier, so one error in ppm sets both.

use super::Geometry;
use super::amplifier::Amplifier;
use super::carrier::{Carrier, PhaseTrack};
use super::clock::Clock;
use crate::Result;
use crate::dsp::random::Rng;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, SINC_HALF_WIDTH, from_db, phasor, vector};
use crate::settings::Section;
use rand::RngExt;

/// A frame between samples rings for this long before its start and after its end.
pub(super) const RINGING_SAMPLES: usize = SINC_HALF_WIDTH;

/// What all terminals' radios have in common. The default is a perfect radio.
#[derive(Clone, Debug, Default)]
pub struct TerminalFaults {
    /// The carrier frequency over the sample rate.
    pub carrier_cycles: f64,
    linewidth_cycles: f64,
    /// The amplitude of the signal's mirror image over its own.
    image_gain: f32,
    leak_amplitude: f32,
    amplifier: Option<Amplifier>,
}

impl TerminalFaults {
    pub(super) fn read(section: &mut Section, geometry: &Geometry, carrier_hz: f64) -> Result<Self> {
        let linewidth_hz = section.number("tx_linewidth_hz", 0.0..=1e5, 0.0)?;
        let image = section.optional_number("tx_image_db", -100.0..=-6.0)?.map_or(0.0, from_db);
        let leak = section.optional_number("tx_leak_db", -100.0..=20.0)?.map_or(0.0, from_db);
        let distortion = section.optional_number("tx_distortion_db", -80.0..=-10.0)?.map(from_db);
        Ok(Self {
            carrier_cycles: carrier_hz / geometry.sample_rate,
            linewidth_cycles: linewidth_hz / geometry.sample_rate,
            image_gain: image.sqrt() as f32,
            leak_amplitude: (leak * geometry.user_power).sqrt() as f32,
            amplifier: distortion.map(|share| Amplifier::with_distortion(share, geometry.user_power)),
        })
    }

    pub(super) fn is_perfect(&self) -> bool {
        self.linewidth_cycles == 0.0
            && self.image_gain == 0.0
            && self.leak_amplitude == 0.0
            && self.amplifier.is_none()
    }
}

/// What a radio did to the timing and phase of one frame.
#[derive(Debug)]
pub(super) struct RadioTrace {
    /// How far past a whole sample the frame started.
    pub lateness_samples: f64,
    pub clock_rate: f64,
    pub cfo_cycles: f64,
    phase: PhaseTrack,
}

impl RadioTrace {
    pub fn carrier_turns(&self, time: f64) -> f64 {
        self.phase.tone(time + RINGING_SAMPLES as f64).start_turns
    }
}

/// Takes samples by the terminal's clock and gives them by a true one.
pub struct TerminalRadio {
    faults: TerminalFaults,
    image: Complex32,
    leak: Complex32,
    /// The terminal's samples per true sample.
    clock_rate: f64,
    clock: Clock,
    carrier: Carrier,
    /// The number of the next output sample.
    position: u64,
    distorted: Vec<Complex32>,
}

impl TerminalRadio {
    /// A positive `crystal_ppm` makes the clock fast and the carrier high.
    pub fn new(faults: &TerminalFaults, crystal_ppm: f64, mut rng: Rng) -> Self {
        let mut radio = Self {
            faults: faults.clone(),
            image: phasor(rng.random()) * faults.image_gain,
            leak: phasor(rng.random()) * faults.leak_amplitude,
            clock_rate: 1.0,
            clock: Clock::new(1.0, 0.0),
            carrier: Carrier::new(0.0, 0.0, faults.linewidth_cycles, rng),
            position: 0,
            distorted: Vec::new(),
        };
        radio.set_crystal_ppm(crystal_ppm);
        radio
    }

    /// Changes the crystal's error, as warming up does, with no jump in time or phase.
    pub fn set_crystal_ppm(&mut self, crystal_ppm: f64) {
        self.clock_rate = 1.0 + crystal_ppm * 1e-6;
        self.clock.set_step(self.clock_rate);
        self.carrier.set_cfo_cycles(crystal_ppm * 1e-6 * self.faults.carrier_cycles);
    }

    /// Appends to `output` all that `input` completes.
    pub fn process(&mut self, input: &[Complex32], output: &mut Vec<Complex32>) {
        let from = output.len();
        self.distort(input);
        self.clock.process(&self.distorted, output);
        self.mix(&mut output[from..]);
    }

    /// Ends the stream: appends what was waiting for later input, and its ringing.
    pub fn finish(&mut self, output: &mut Vec<Complex32>) {
        let from = output.len();
        self.clock.finish(RINGING_SAMPLES, output);
        self.mix(&mut output[from..]);
    }

    pub(super) fn clock_rate(&self) -> f64 {
        self.clock_rate
    }

    /// Sends one frame at `start_time` as a stream of its own. The `output` that it replaces
    /// begins [`RINGING_SAMPLES`] before the whole part of that time.
    pub(super) fn send(
        &mut self,
        frame: &[Complex32],
        start_time: f64,
        output: &mut Vec<Complex32>,
    ) -> RadioTrace {
        let lateness_samples = start_time.fract();
        self.position = start_time as u64;
        self.clock = Clock::new(self.clock_rate, RINGING_SAMPLES as f64 + lateness_samples);
        self.carrier.jump_to(self.position);
        let end = self.position + (frame.len() as f64 / self.clock_rate) as u64 + 2 * RINGING_SAMPLES as u64;
        let phase = self.carrier.track_until(end).clone();
        output.clear();
        self.process(frame, output);
        self.finish(output);
        RadioTrace {
            lateness_samples,
            clock_rate: self.clock_rate,
            cfo_cycles: self.carrier.cfo_cycles(0.0),
            phase,
        }
    }

    fn distort(&mut self, input: &[Complex32]) {
        let Self { image, leak, faults: TerminalFaults { amplifier, .. }, .. } = *self;
        self.distorted.clear();
        vector::append(&mut self.distorted, input);
        let samples = &mut self.distorted[..];
        vectorised!(move |simd| for at in steps(samples.len()) {
            let x = Lanes::load_jumbled(simd, samples, at);
            let mixed = x + Lanes::splat(simd, image).mul_conj(x) + Lanes::splat(simd, leak);
            match amplifier {
                Some(amplifier) => amplifier.amplify(mixed).store_jumbled(samples, at),
                None => mixed.store_jumbled(samples, at),
            }
        })
    }

    fn mix(&mut self, samples: &mut [Complex32]) {
        self.carrier.rotate(self.position, samples);
        self.position += samples.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, random, to_db};

    const GEOMETRY: Geometry =
        Geometry { sample_rate: 1e7, users: 1, fft_size: 512, frame_samples: 9000, user_power: 0.25 };
    const LEN: usize = 100_000;

    fn radio(keys: &str, crystal_ppm: f64) -> TerminalRadio {
        let faults =
            TerminalFaults::read(&mut Section::root(keys.parse().unwrap()), &GEOMETRY, 2.45e9).unwrap();
        TerminalRadio::new(&faults, crystal_ppm, random::stream(1, &[]))
    }

    fn sent(mut radio: TerminalRadio, input: &[Complex32]) -> Vec<Complex32> {
        let mut output = Vec::new();
        input.chunks(999).for_each(|slice| radio.process(slice, &mut output));
        radio.finish(&mut output);
        output
    }

    #[test]
    fn each_fault_adds_the_power_that_its_key_names() {
        let mut input = random::noise(&mut random::stream(2, &[]), LEN);
        vector::scale(&mut input, 0.5);
        for (key, db) in [("image", -35.0), ("leak", -20.0), ("distortion", -30.0), ("distortion", -12.0)] {
            let output = sent(radio(&format!("tx_{key}_db = {db}"), 0.0), &input);
            // Distortion comes from the rare peaks, so its measure scatters by 0.1 dB.
            assert!((error_db(&output[..LEN], &input) - db).abs() < 0.4, "{key} {db}");
        }
    }

    #[test]
    fn the_image_mirrors_the_spectrum() {
        let tone = |cycles: f64| (0..LEN).map(|n| phasor(cycles * n as f64)).collect::<Vec<_>>();
        let output = sent(radio("tx_image_db = -30", 0.0), &tone(0.1));
        let image = vector::correlate(&tone(-0.1), &output) / LEN as f32;
        assert!((to_db(image.norm_sqr().into()) + 30.0).abs() < 0.01);
    }

    #[test]
    fn one_crystal_moves_the_carrier_and_the_clock() {
        let input: Vec<_> = (0..LEN).map(|n| phasor(0.3 * n as f64)).collect();
        // 20 ppm of 2.45 GHz are 49 kHz.
        let cycles = 0.3 * (1.0 + 20e-6) + 49e3 / 1e7;
        let expected: Vec<_> = (50..LEN - 50).map(|n| phasor(cycles * n as f64)).collect();
        assert!(error_db(&sent(radio("", 20.0), &input)[50..LEN - 50], &expected) < -50.0);
    }

    #[test]
    fn a_change_of_crystal_leaves_the_phase_continuous() {
        let mut radio = radio("", 20.0);
        let mut output = Vec::new();
        for ppm in [-20.0, 5.0, 0.0] {
            radio.process(&[Complex32::ONE; 5003], &mut output);
            radio.set_crystal_ppm(ppm);
        }
        let largest_step = output[50..].windows(2).map(|pair| (pair[1] - pair[0]).norm()).fold(0.0, f32::max);
        assert!(largest_step < 1.05 * std::f32::consts::TAU * 49e3 / 1e7);
    }
}
