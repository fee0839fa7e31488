//! Channel estimation: least squares on the multitone or the ICM pilot, then low-rank MMSE.

use super::demodulator::Demodulator;
use super::format::Format;
use super::full_mmse::FullMmse;
use super::interpolation::interpolate;
use super::multitone::{CENTRE_SUBCARRIERS, HALVES};
use super::settings::{Design, Equaliser, Estimator, Pilots, Settings};
use super::values::{Acquired, Burst, Estimated};
use crate::dsp::{DelaySmoother, DelayWindow, ZERO};
use crate::waveform::{Frame, Knowledge, Stage};
use std::sync::Arc;

/// How long before the first path a fixed window opens, where that path's time is told.
const TOLD_LEAD_SAMPLES: f64 = 1.0;
/// The share of a fixed window that lies before the paths' centre, where only that is known.
const LEAD_SHARE: f64 = 1.0 / 3.0;

/// How long before the frame's start a fixed window of `width_samples` opens.
fn lead_samples(settings: &Settings, width_samples: f64) -> f64 {
    if settings.known > Knowledge::Nothing { TOLD_LEAD_SAMPLES } else { LEAD_SHARE * width_samples }
}

/// The stage `mmse-estimation`, `full-mmse-estimation` or `least-squares-estimation`, as the design
/// chooses.
pub struct Estimation {
    format: Arc<Format>,
    settings: Settings,
    demodulator: Demodulator,
    smoother: DelaySmoother,
    full_mmse: Option<FullMmse>,
}

impl Estimation {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        let step = settings.pilots.step_subcarriers();
        let smoother = match settings.window_samples {
            Some(width) => {
                DelaySmoother::fixed(format.carriers / step, width * step as f64 * format.spacing_cycles())
            }
            None => DelaySmoother::new(format.carriers / step),
        };
        let mut demodulator = Demodulator::new(format.clone(), Equaliser::OneTap);
        // CP-OFDM has no intrinsic interference, so there equation 8 is equation 12.
        let is_full = settings.estimator == Estimator::FullMmse && format.ofdm_prefix_samples.is_none();
        let full_mmse = settings.window_samples.filter(|_| is_full).map(|width| {
            let lead = lead_samples(&settings, width);
            FullMmse::new(&format, &mut demodulator, -lead..=width - lead)
        });
        Self { demodulator, format, settings, smoother, full_mmse }
    }

    fn estimate(&mut self, frame: &Frame, burst: &mut Burst) {
        let Some(user) = frame.only_user.filter(|&user| frame.users[user].present) else { return };
        let format = &*self.format;
        let pilots = self.settings.pilots;
        burst.gains.resize(format.carriers, ZERO);
        if let Some(hints) = frame.hints.as_ref().filter(|hints| hints.knows_channel()) {
            let first = format.first_cycles(user);
            let step = format.spacing_cycles();
            return hints.response(
                user,
                format.symbol_centre(format.symbols / 2),
                first,
                step,
                &mut burst.gains,
            );
        }
        let (raw, noise_power) = match pilots {
            Pilots::Multitone => (&mut burst.tones, burst.noise_power / HALVES as f32),
            Pilots::Icm => {
                self.demodulator.pilot(&burst.baseband, &mut burst.gains);
                (&mut burst.gains, burst.noise_power)
            }
        };
        let step = pilots.step_subcarriers() as f64;
        let window = match self.settings.window_samples {
            Some(width) => {
                let lead = lead_samples(&self.settings, width);
                let turns = |samples: f64| samples * step * format.spacing_cycles();
                DelayWindow { centre_turns: turns(width / 2.0 - lead), width_turns: turns(width) }
            }
            None => self.smoother.find_window(raw, noise_power),
        };
        if let Some(full_mmse) = &mut self.full_mmse {
            full_mmse.smooth(raw, noise_power);
        } else if self.settings.estimator != Estimator::LeastSquares {
            self.smoother.smooth(raw, window, noise_power);
        }
        tracing::trace!(
            user,
            window_samples = window.width_turns / step * format.fft_size as f64,
            "estimated"
        );
        burst.window =
            DelayWindow { centre_turns: window.centre_turns / step, width_turns: window.width_turns / step };
        if pilots == Pilots::Multitone {
            interpolate(&burst.tones, -CENTRE_SUBCARRIERS / 2.0, 0.5, &mut burst.gains);
        }
    }
}

impl Stage for Estimation {
    type Input = Acquired;
    type Output = Estimated;

    fn process(&mut self, Acquired(mut work): Acquired) -> Estimated {
        self.estimate(&work.frame, &mut work.state);
        Estimated(work)
    }
}
