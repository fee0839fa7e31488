//! Finding the grid: when to probe and how loudly, and what to make of the probes that are found.
//!
//! A terminal that knows nothing of its path starts far down and rises until it is heard. Once it
//! knows its reach, it probes at once at the right level under the traffic.

use super::clock::{ClockFilter, Fix};
use crate::control::message::Sighting;
use crate::control::plan::Plan;
use crate::control::probe::{CHIRP_SAMPLES, SERIALS};
use crate::dsp::random::{self, Rng};

const FIRST_GAIN_DB: f64 = -45.0;
const LEAST_GAIN_DB: f64 = -70.0;
const STEP_DB: f64 = 3.0;
/// Against all that the base station receives. Probes are found from -27 dB, and those that never
/// pause begin to cost OFDMA packets at -18 dB.
const PROBE_DB: f64 = -23.0;
/// With nobody on the air there is nobody to harm: probes rise faster and may be louder.
const QUIET_STEP_DB: f64 = 6.0;
const QUIET_PROBE_DB: f64 = -13.0;
const RISING_SECONDS: f64 = 0.3;
const STEADY_SECONDS: f64 = 0.12;
/// Intervals vary by this share, so that terminals which start together do not stay together.
const JITTER: f64 = 0.2;
/// Probes at the right level rise after this long without an answer, or twice the loop's delay.
const ANSWER_SECONDS: f64 = 1.0;
/// The interval doubles after each round of serial numbers, up to this factor, since an answer
/// that takes longer than a round is taken for a later probe's.
const MAX_SLOWING: f64 = 4.0;

/// What the base station last said of the air.
#[derive(Clone, Copy, Debug, Default)]
pub struct Air {
    pub level_db: f64,
    pub busy: bool,
}

#[derive(Clone, Copy)]
struct Sent {
    /// The start of the second chirp.
    sample: i64,
    gain_db: f64,
}

/// What a probe that was found has told.
pub struct Answer {
    pub fix: Fix,
    pub reach_db: f64,
}

pub struct Ranging {
    rng: Rng,
    serial: usize,
    sent: [Option<Sent>; SERIALS],
    due: i64,
    /// Since the search began or was last answered: its first sample, and how many probes.
    unanswered: Option<(i64, usize)>,
    /// Over the first gain, or over the right level where that is known.
    risen_db: f64,
    /// From a probe to its answer.
    delay_samples: i64,
    /// From one probe, which waits for a second to agree with it.
    candidate: Option<ClockFilter>,
}

impl Ranging {
    /// The loop's delay is at least `delay_samples`.
    pub fn new(rng: Rng, delay_samples: i64) -> Self {
        let sent = [None; SERIALS];
        Self { rng, serial: 0, sent, due: 0, unanswered: None, risen_db: 0.0, delay_samples, candidate: None }
    }

    /// Forgets the probes so far, whose timing no longer holds.
    pub fn forget_probes(&mut self) {
        self.sent = [None; SERIALS];
        self.candidate = None;
    }

    /// Starts again from the lowest level.
    pub fn restart(&mut self) {
        self.forget_probes();
        self.unanswered = None;
        self.risen_db = 0.0;
    }

    pub fn is_due(&self, now: i64) -> bool {
        now >= self.due
    }

    pub fn gain_db(&self, air: Air, reach_db: Option<f64>) -> f64 {
        let right_db = |reach_db| air.level_db + if air.busy { PROBE_DB } else { QUIET_PROBE_DB } - reach_db;
        (reach_db.map_or(FIRST_GAIN_DB, right_db).max(LEAST_GAIN_DB) + self.risen_db).min(0.0)
    }

    /// Notes a probe at [`Self::gain_db`] that starts at `sample`, and returns its serial number.
    pub fn send(&mut self, plan: &Plan, sample: i64, air: Air, reach_db: Option<f64>) -> usize {
        let gain_db = self.gain_db(air, reach_db);
        self.serial = (self.serial + 1) % SERIALS;
        self.sent[self.serial] = Some(Sent { sample: sample + CHIRP_SAMPLES as i64, gain_db });
        let (since, probes) = self.unanswered.get_or_insert((sample, 0));
        *probes += 1;

        let is_overdue = sample - *since > plan.span(ANSWER_SECONDS).max(2 * self.delay_samples);
        let rises = gain_db < 0.0 && (reach_db.is_none() || is_overdue);
        if rises {
            self.risen_db += if air.busy { STEP_DB } else { QUIET_STEP_DB };
        }
        let usual_samples = match rises && air.busy {
            true => plan.span(RISING_SECONDS).max(self.delay_samples),
            false => plan.span(STEADY_SECONDS).max(self.delay_samples / 4),
        };
        let slowing = ((*probes / SERIALS) as f64).exp2().min(MAX_SLOWING);
        let interval = usual_samples as f64 * slowing * (1.0 + random::within(&mut self.rng, JITTER));
        self.due = sample + interval as i64;
        self.serial
    }

    /// None for a probe that was answered before, or never sent.
    pub fn answer(&mut self, plan: &Plan, carrier_hz: f64, sighting: Sighting, now: i64) -> Option<Answer> {
        let sent = self.sent.get_mut(sighting.serial)?.take()?;
        self.unanswered = None;
        self.risen_db = 0.0;
        self.delay_samples = now - sent.sample;
        // A fast clock brings the second chirp early, which hides a little of the carrier's offset.
        let hidden = plan.probe().bandwidth / 2.0 * plan.link.sample_rate / carrier_hz;
        let cfo_cycles = sighting.cfo_hz / plan.link.sample_rate * (1.0 + hidden.min(0.5));
        Some(Answer {
            fix: Fix { sample: sent.sample as f64, arrival: sighting.arrival, cfo_cycles },
            reach_db: f64::from(sighting.level_db) - sent.gain_db,
        })
    }

    /// A new filter, once two probes agree. They also show a carrier that does not follow the clock.
    pub fn confirm(&mut self, sample_rate: f64, carrier_hz: f64, fix: Fix) -> Option<ClockFilter> {
        let agrees = |clock: &ClockFilter| clock.explains_carrier(fix) && clock.explains_arrival(fix);
        let Some(mut clock) = self.candidate.take().filter(agrees) else {
            self.candidate = Some(ClockFilter::new(sample_rate, carrier_hz, fix));
            return None;
        };
        clock.confirm(fix);
        Some(clock)
    }
}
