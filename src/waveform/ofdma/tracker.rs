//! Carries one user from the preamble through the data: its phase, offset, clock slip and channel.

use super::channel_tracker::ChannelTracker;
use super::fit::Fit;
use super::format::Format;
use super::settings::Settings;
use super::values::Burst;
use crate::dsp::Tone;
use crate::waveform::Response;
use crate::waveform::common::tracking::{
    Band, CLOCK_ERROR, CarrierTracker, PhaseLoop, RampFilter, Sensitivity, Wander,
};
use std::f64::consts::{PI, TAU};

#[derive(Default)]
pub struct Tracker {
    /// Stands at the middle of the window.
    pub carrier: CarrierTracker,
    pub channel: ChannelTracker,
    sensitivity: Sensitivity,
}

impl Tracker {
    pub fn start(&mut self, format: &Format, settings: &Settings, burst: &Burst, user: usize) {
        let estimate = &burst.estimates[user];
        let size = format.fft_size as f64;
        let (first_cycles, step_cycles) = format.frequencies(user);
        // Phase noise within the preamble passes for an offset.
        let preamble_samples = (format.preamble_symbols * format.preamble_symbol_samples()) as f64;
        let rate_variance = estimate.offset_variance / (size * size)
            + 2.0 * settings.linewidth_cycles / TAU / preamble_samples;
        let rate_walk = (settings.walk_subcarriers / size).powi(2) / format.symbol_samples() as f64;
        let phase = PhaseLoop::new(
            RampFilter::new(0.0, 0.0, estimate.offset_subcarriers / size, rate_variance),
            Wander::new(settings.linewidth_cycles, rate_walk),
        );
        let slip = RampFilter::new(0.0, 0.0, 0.0, CLOCK_ERROR * CLOCK_ERROR);
        let band = Band::around(&estimate.gains, first_cycles, step_cycles);
        self.carrier = CarrierTracker::new(band, phase, slip, burst.reference_sample);
        self.sensitivity = Sensitivity::default();
        self.channel.start(estimate, format.padded_carriers());
    }

    /// Moves to the window that opens at `sample`, and returns the offset in subcarriers.
    pub fn predict(&mut self, format: &Format, sample: f64) -> f64 {
        self.carrier.predict(sample + half_window(format));
        self.channel.predict();
        self.carrier.phase().cfo_cycles() * format.fft_size as f64
    }

    /// What turns the channel into the gains at the window's first sample, for a detector that takes
    /// the offset to be `offset_subcarriers` and a window that opens `advance_samples` early.
    pub fn rotation(&self, format: &Format, offset_subcarriers: f64, advance_samples: isize) -> Tone {
        let Band { first_cycles, step_cycles, .. } = self.carrier.band();
        let at_middle = self.carrier.rotation();
        let since_first_sample = offset_subcarriers / format.fft_size as f64 * half_window(format);
        let advance = advance_samples as f64;
        Tone::new(
            at_middle.start_turns - since_first_sample - first_cycles * advance,
            at_middle.step_turns - step_cycles * advance,
        )
    }

    /// Learns phase and slip from a symbol whose offset the detector has moved by `moved_subcarriers`.
    /// Returns the rotation that its gains turn out to have lacked.
    pub fn update(&mut self, fit: Fit, moved_subcarriers: f64, noise_power: f32, gamma: f64) -> Tone {
        let Some(readings) = fit.readings(noise_power) else { return Tone::new(0.0, 0.0) };
        self.sensitivity.observe(fit.sensitivity.into());
        let [mut phase, tilt] = readings.map(|reading| reading.unbiased(self.sensitivity.share()));
        // The offset turns the window around its first sample, so its middle has moved too.
        let moved_radians = PI * moved_subcarriers;
        phase.error += moved_radians;
        let correction = self.carrier.update(phase, tilt, gamma);
        Tone::new(correction.start_turns - moved_radians / TAU, correction.step_turns)
    }

    pub fn report(&self, carriers: usize, response: &mut Response) {
        response.at_sample = self.carrier.now();
        response.first_cycles = self.carrier.band().first_cycles;
        response.step_cycles = self.carrier.band().step_cycles;
        response.gains.clear();
        response.gains.extend_from_slice(&self.channel.gains()[..carriers]);
        self.carrier.slip_rotation().rotate(&mut response.gains);
    }
}

/// From a window's first sample to its middle.
fn half_window(format: &Format) -> f64 {
    (format.fft_size - 1) as f64 / 2.0
}
