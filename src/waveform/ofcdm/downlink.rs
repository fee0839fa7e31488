//! The base station's slot, which ends a guard time before the uplink's, and what a terminal
//! learns of its channel there.
//!
//! Its first and last symbols are pilots; those between stand for the base station's data.

use super::format::{Estimate, Format, qpsk};
use crate::channel::Multipath;
use crate::channel::add_noise;
use crate::dsp::random::Purpose;
use crate::dsp::{Complex32, DelaySmoother, Fft, Fir, ZERO, vector};
use crate::waveform::Surroundings;
use crate::waveform::common::ofdm::OfdmSynthesis;
use std::sync::Arc;

/// A terminal's idea of its channel at one moment.
#[derive(Default)]
pub struct Sounding {
    /// In samples from the start of the uplink slot.
    pub at_sample: f64,
    pub gains: Vec<Complex32>,
    /// The power of each gain's error.
    pub error_power: f64,
}

#[derive(Clone, Copy)]
pub enum Pilot {
    First,
    Last,
}

pub struct Downlink {
    format: Arc<Format>,
    symbols: usize,
    cells: Vec<Complex32>,
    /// The slot, between two guard times.
    samples: Vec<Complex32>,
    fir: Fir,
    heard: Vec<Complex32>,
    fft: Fft,
    /// Made at the first noisy pilot, since its tables are slow to make.
    smoother: Option<DelaySmoother>,
}

impl Downlink {
    pub fn new(format: Arc<Format>) -> Self {
        let symbols = format.symbols.max(2);
        let carriers = format.grid.carriers();
        let cells = qpsk(Purpose::Downlink, 0, symbols * carriers);
        let (mut synthesis, mut samples) =
            (OfdmSynthesis::new(format.fft_size), vec![ZERO; format.guard_samples]);
        for cells in cells.chunks_exact(carriers) {
            synthesis.append_centred(cells, format.prefix_samples, &mut samples);
        }
        samples.resize(samples.len() + format.guard_samples, ZERO);
        let fft = Fft::new(format.fft_size);
        Self { symbols, cells, samples, fir: Fir::default(), heard: Vec::new(), fft, smoother: None, format }
    }

    /// Fills `sounding` with what the terminal knows after one pilot.
    pub fn sound(&mut self, pilot: Pilot, surroundings: &mut Surroundings, sounding: &mut Sounding) {
        let format = &*self.format;
        let symbol = match pilot {
            Pilot::First => 0,
            Pilot::Last => self.symbols - 1,
        };
        let window = format.guard_samples + format.window_start(symbol) - format.symbol_start(0);
        let at_sample = (window + format.fft_size / 2) as f64 - self.samples.len() as f64;
        match format.terminals.estimate {
            Estimate::Exact => sound_exactly(format, surroundings, at_sample, sounding),
            Estimate::Pilots => {
                sounding.at_sample = at_sample;
                self.listen(window, surroundings);
                self.estimate(symbol, surroundings, sounding);
            }
        }
    }

    /// Leaves in `heard` the noisy window that opens at `window`, without the base station's gain.
    fn listen(&mut self, window: usize, surroundings: &mut Surroundings) {
        let multipath = surroundings.multipath;
        let size = self.format.fft_size;
        // Only the samples that some path brings into the window go through the channel.
        let last_lag = multipath.first_lag() + multipath.output_len(1) as i64 - 1;
        let inside = |index: i64| index.clamp(0, self.samples.len() as i64) as usize;
        let from = inside(window as i64 - last_lag);
        let to = inside((window + size) as i64 - multipath.first_lag());
        let start_time = surroundings.start_time - (self.samples.len() - from) as f64;
        multipath.apply(&self.samples[from..to], start_time, &mut self.fir, &mut self.heard);

        let early = window as i64 - from as i64 - multipath.first_lag();
        self.heard.drain(..early.clamp(0, self.heard.len() as i64) as usize);
        self.heard.splice(..0, std::iter::repeat_n(ZERO, (-early).clamp(0, size as i64) as usize));
        self.heard.resize(size, ZERO);
        let noise_rms = (surroundings.noise_power / self.format.terminals.downlink_gain).sqrt() as f32;
        add_noise(&mut self.heard, noise_rms, surroundings.rng);
    }

    fn estimate(&mut self, symbol: usize, surroundings: &Surroundings, sounding: &mut Sounding) {
        let format = &*self.format;
        let gains = &mut sounding.gains;
        let carriers = format.grid.carriers();
        self.fft.forward(&mut self.heard);
        self.heard.rotate_right(carriers / 2);
        gains.clear();
        gains.extend_from_slice(&self.heard[..carriers]);
        vector::multiply_conj(gains, &self.cells[symbol * carriers..]);
        vector::scale(gains, (format.fft_size as f32).sqrt().recip());
        format.advance_by(format.advance_samples() as f64).rotate(gains);
        hide_lateness(format, surroundings.multipath, gains);

        sounding.error_power = surroundings.noise_power / format.terminals.downlink_gain;
        if sounding.error_power > 0.0 {
            let smoother = self.smoother.get_or_insert_with(|| DelaySmoother::new(format.grid.carriers()));
            let noise = sounding.error_power as f32;
            let window = smoother.find_window(gains, noise);
            sounding.error_power *= f64::from(smoother.smooth(gains, window, noise));
        }
    }
}

/// Fills `sounding` with the true paths at `at_sample`.
pub fn sound_exactly(format: &Format, surroundings: &Surroundings, at_sample: f64, sounding: &mut Sounding) {
    let (first_cycles, step_cycles) = format.frequencies();
    (sounding.at_sample, sounding.error_power) = (at_sample, 0.0);
    sounding.gains.resize(format.grid.carriers(), ZERO);
    let time = surroundings.start_time + at_sample;
    surroundings.multipath.response(time, first_cycles, step_cycles, &mut sounding.gains);
    hide_lateness(format, surroundings.multipath, &mut sounding.gains);
}

/// The simulator keeps a terminal's timing error in its paths, but that error is not reciprocal:
/// the terminal cannot hear it, so that all of it is left at the base station.
fn hide_lateness(format: &Format, multipath: &Multipath, gains: &mut [Complex32]) {
    format.advance_by(multipath.delay_samples()).rotate(gains);
}
