//! A terminal's stream of samples: silence, with frames and probes placed in it as they fall due.
//!
//! A frame is resampled, turned and scaled when the stream reaches it, and so by the newest forecast.

use crate::channel::{Clock, LEVEL_RMS};
use crate::control::plan::Plan;
use crate::dsp::{Complex32, SINC_HALF_WIDTH, Tone, ZERO, from_db, to_db, vector};

/// The levels that an 8-bit converter renders well, as an rms where full scale is 1.
const CONVERTER_RMS: std::ops::RangeInclusive<f64> = 0.01..=LEVEL_RMS;
/// After a change of the analogue gain, frames lie this high in that range. Probes have a steady
/// envelope and will rise, so they lie low.
const FRAME_RMS: f64 = 0.1;
const PROBE_RMS: f64 = 0.02;

/// Where and how a burst is sent.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    /// The terminal's sample at which it starts.
    pub sample: f64,
    /// The burst's samples for each of the terminal's.
    pub step: f64,
    pub shift_cycles: f64,
    /// Zero or below.
    pub gain_db: f64,
}

/// The part of the gain that a radio sets ahead of its amplifier.
#[derive(Clone, Copy, Debug, Default)]
struct Backoff {
    /// A change acts at once, even on what is still in the radio's queue of this many samples.
    queue_samples: i64,
    actual_db: f64,
    /// The most that the radio has been able to take off, once that is known.
    limit_db: Option<f64>,
    wanted_db: Option<f64>,
}

pub struct Emitter {
    /// The number of the next sample to leave.
    now: i64,
    /// From `now` on.
    pending: Vec<Complex32>,
    /// Where the latest burst ends.
    busy_until: Option<i64>,
    /// At full gain a user has the level that it has among all users from one radio.
    full_amplitude: f64,
    full_rms: f64,
    backoff: Option<Backoff>,
    resampled: Vec<Complex32>,
}

impl Emitter {
    /// How long before its start a burst begins to ring.
    pub const LEAD_SAMPLES: i64 = SINC_HALF_WIDTH as i64;

    /// `queue_samples` is that of a radio whose analogue gain can be lowered.
    pub fn new(plan: &Plan, queue_samples: Option<i64>) -> Self {
        let full_rms = LEVEL_RMS / (plan.link.users as f64).sqrt();
        Self {
            now: 0,
            pending: Vec::new(),
            busy_until: None,
            full_amplitude: full_rms / plan.layout().user_power.sqrt(),
            full_rms,
            backoff: queue_samples.map(|queue_samples| Backoff { queue_samples, ..Backoff::default() }),
            resampled: Vec::new(),
        }
    }

    pub fn now(&self) -> i64 {
        self.now
    }

    /// Whether a burst can be sent at `gain_db`. If not, it soon can: the radio's queue has to run
    /// empty, and then the analogue gain is changed.
    pub fn prepare(&mut self, gain_db: f64, is_probe: bool) -> bool {
        let Some(backoff) = &mut self.backoff else { return true };
        let rms_at = |backoff_db: f64| self.full_rms * from_db(gain_db + backoff_db).sqrt();
        let aim = if is_probe { PROBE_RMS } else { FRAME_RMS };
        let best_db = (2.0 * to_db(aim / rms_at(0.0))).clamp(0.0, backoff.limit_db.unwrap_or(f64::MAX));
        if CONVERTER_RMS.contains(&rms_at(backoff.actual_db)) || best_db == backoff.actual_db {
            return true;
        }
        if self.busy_until.is_none_or(|end| self.now >= end + backoff.queue_samples) {
            backoff.wanted_db = Some(best_db);
        }
        false
    }

    /// Calls `back_off` if the analogue gain is to change. It returns what it has taken off.
    pub fn adjust<E>(&mut self, back_off: impl FnOnce(f64) -> Result<f64, E>) -> Result<(), E> {
        let Some(backoff) = &mut self.backoff else { return Ok(()) };
        let Some(wanted_db) = backoff.wanted_db.take() else { return Ok(()) };
        backoff.actual_db = back_off(wanted_db)?.clamp(0.0, wanted_db);
        let short_db = wanted_db - backoff.actual_db;
        if short_db > 2.0 * to_db(PROBE_RMS / CONVERTER_RMS.start()) {
            backoff.limit_db = Some(backoff.actual_db);
        }
        Ok(())
    }

    /// Adds `burst`, which must start [`Self::LEAD_SAMPLES`] or more from now.
    pub fn place(&mut self, burst: &[Complex32], placement: Placement) {
        let first = placement.sample.floor() as i64 - Self::LEAD_SAMPLES;
        let mut clock = Clock::new(placement.step, placement.sample - first as f64);
        self.resampled.clear();
        clock.process(burst, &mut self.resampled);
        clock.finish(SINC_HALF_WIDTH, &mut self.resampled);
        Tone::new(0.0, placement.shift_cycles).rotate(&mut self.resampled);

        let digital_db = placement.gain_db.min(0.0) + self.backoff.map_or(0.0, |backoff| backoff.actual_db);
        let amplitude = (self.full_amplitude * from_db(digital_db).sqrt()) as f32;
        let offset = (first - self.now).max(0) as usize;
        let end = offset + self.resampled.len();
        self.pending.resize(self.pending.len().max(end), ZERO);
        vector::add_scaled(&mut self.pending[offset..end], &self.resampled, amplitude.into());
        self.busy_until = Some(self.now + self.pending.len() as i64);
    }

    /// The rest of what is under way.
    pub fn finish(&mut self) -> Vec<Complex32> {
        self.now += self.pending.len() as i64;
        std::mem::take(&mut self.pending)
    }

    /// Cuts off whatever is under way.
    pub fn mute(&mut self) {
        self.pending.clear();
    }

    /// Fills `block` with the next samples.
    pub fn emit(&mut self, block: &mut [Complex32]) {
        let (sent, silent) = block.split_at_mut(self.pending.len().min(block.len()));
        sent.copy_from_slice(&self.pending[..sent.len()]);
        silent.fill(ZERO);
        self.pending.drain(..sent.len());
        self.now += block.len() as i64;
    }
}
