//! Where a user's paths lie, and its channel with the noise at other delays removed.

use super::format::Format;
use crate::dsp::{Complex32, DelaySmoother, DelayWindow, Fft, ZERO, vector};
use crate::waveform::common::delays::{KEEP_ABOVE_NOISE, copy_delays, richest_run};
use std::ops::Range;

/// What lies this far below a user's power is taken for the sidelobes of its paths.
const DYNAMIC_RANGE: f32 = 1e-4;

/// The delays at which paths are looked for in a window that was placed for the middle of the
/// prefix. The chirp's timing is that of the strongest users, whichever they are.
pub fn candidate_delays(format: &Format) -> Range<isize> {
    let middle = (format.prefix_samples / 2) as isize;
    let reach = (format.prefix_samples + format.link.users).min(format.fft_size / 2) as isize;
    format.taps.map_or(middle - reach..middle + reach, |taps| 0..taps as isize)
}

pub struct ChannelFit {
    delays: Range<isize>,
    /// None where the channel is known to be taps at just those delays.
    smoother: Option<DelaySmoother>,
    fft: Fft,
    response: Vec<Complex32>,
    taps: Vec<Complex32>,
    powers: Vec<f32>,
}

/// What [`ChannelFit::smooth`] found.
pub struct Fitted {
    /// The earliest and the latest path.
    pub paths_samples: (f64, f64),
    /// How many complex numbers' worth of noise the estimate holds.
    pub freedom: f32,
}

impl ChannelFit {
    pub fn new(format: &Format) -> Self {
        let delays = candidate_delays(format);
        Self {
            smoother: format.taps.is_none().then(|| DelaySmoother::new(format.carriers)),
            fft: Fft::new(format.fft_size),
            response: vec![ZERO; format.fft_size],
            taps: vec![ZERO; delays.len()],
            powers: vec![0.0; delays.len()],
            delays,
        }
    }

    /// Each candidate delay, with the power that a lone path there would need to explain `gains`.
    pub fn profile(&mut self, gains: &[Complex32]) -> impl Iterator<Item = (isize, f32)> {
        self.measure(gains);
        self.delays.clone().zip(self.powers.iter().copied())
    }

    fn measure(&mut self, gains: &[Complex32]) {
        self.response[..gains.len()].copy_from_slice(gains);
        self.response[gains.len()..].fill(ZERO);
        self.fft.inverse(&mut self.response);
        copy_delays(&self.response, self.delays.start, &mut self.taps);
        vector::scale(&mut self.taps, (gains.len() as f32).recip());
        vector::powers(&mut self.powers, &self.taps);
    }

    /// Replaces `gains`, which each carry noise of `noise_power`, by their MMSE estimate.
    pub fn smooth(&mut self, gains: &mut [Complex32], noise_power: f32) -> Fitted {
        self.measure(gains);
        let carriers = gains.len() as f32;
        let size = self.response.len() as f64;
        let tap_noise = noise_power / carriers;
        let total = self.powers.iter().sum::<f32>();
        let Some(smoother) = &mut self.smoother else {
            let taps = self.taps.len();
            let shrink = (1.0 - taps as f32 * tap_noise / total).max(0.1);
            self.response[..taps].copy_from_slice(&self.taps);
            self.response[taps..].fill(ZERO);
            self.fft.forward(&mut self.response);
            vector::scale_from(gains, &self.response, shrink);
            return Fitted { paths_samples: (0.0, (taps - 1) as f64), freedom: shrink * taps as f32 };
        };
        let (run, _) = richest_run(&self.powers, (KEEP_ABOVE_NOISE * tap_noise).max(DYNAMIC_RANGE * total));
        let delay = |index: usize| (self.delays.start + index as isize) as f64;
        let earliest = delay(run.start);
        let latest = delay(run.end - 1);
        let window = DelayWindow {
            centre_turns: (earliest + latest) / 2.0 / size,
            width_turns: run.len() as f64 / size,
        };
        Fitted {
            paths_samples: (earliest, latest),
            freedom: carriers * smoother.smooth(gains, window, noise_power),
        }
    }
}
