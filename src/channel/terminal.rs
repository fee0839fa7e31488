//! One terminal as the receiver meets it: its paths, delay, power and oscillator.

use super::profile::Fading;
use super::settings::Propagation;
use super::terminal_radio::RadioTrace;
use super::wander::Wander;
use super::{Multipath, Precoding};
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, Tone, from_db};
use rand::RngExt;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Terminal {
    /// Delay and power included.
    pub multipath: Arc<Multipath>,
    pub cfo_cycles: f64,
    /// The offset's phase returns to zero this often from each frame's start. No oscillator does
    /// that, but papers that model one symbol at a time assume it.
    pub restart_samples: Option<usize>,
    /// These three are of its latest frame.
    pub(super) radio: Option<Arc<RadioTrace>>,
    pub wander: Option<Arc<Wander>>,
    pub precoding: Option<Arc<Precoding>>,
}

impl Terminal {
    pub fn ideal() -> Self {
        Self {
            multipath: Arc::new(Multipath::ideal()),
            cfo_cycles: 0.0,
            restart_samples: None,
            radio: None,
            wander: None,
            precoding: None,
        }
    }

    /// Draws `user`'s terminal at time `now`. Every value is drawn even where a setting replaces
    /// it, so that changing one setting leaves the other draws as they were.
    pub fn draw(settings: &Propagation, user: usize, now: f64, rng: &mut Rng) -> Self {
        let or_drawn = |fixed: &[f64], drawn: f64| fixed.get(user).copied().unwrap_or(drawn);
        let cfo =
            random::within(rng, settings.cfo_max_cycles) + settings.cfo_std_cycles * random::normal(rng);
        let delay_samples =
            or_drawn(&settings.user_delay_samples, settings.delay_max_samples * rng.random::<f64>());
        let power_db = or_drawn(&settings.user_power_db, random::within(rng, settings.power_spread_db));
        let profile = &settings.profiles[user];
        let mut multipath = Multipath::draw(profile, delay_samples, rng);
        if profile.fading == Fading::Normalised {
            multipath.amplify(multipath.power_gain(now).sqrt().recip());
        }
        multipath.amplify(from_db(power_db).sqrt() as f32);
        Self {
            multipath: Arc::new(multipath),
            cfo_cycles: or_drawn(&settings.user_cfo_cycles, cfo),
            restart_samples: settings.cfo_restart_samples,
            radio: None,
            wander: None,
            precoding: None,
        }
    }

    /// The terminal's oscillator from time `at` on, in the frame that starts at `frame_start`.
    pub fn oscillator(&self, frame_start: f64, at: f64) -> Tone {
        let running = self.restart_samples.map_or(at, |period| (at - frame_start).rem_euclid(period as f64));
        let walk = self.wander.as_ref().map_or(Tone::new(0.0, 0.0), |wander| wander.tone(at - frame_start));
        Tone::new(self.cfo_cycles * running + walk.start_turns, self.cfo_cycles + walk.step_turns)
    }

    /// Whether its oscillator is one tone for a whole frame.
    pub fn is_steady(&self) -> bool {
        self.restart_samples.is_none() && self.wander.is_none()
    }

    /// Over its latest frame.
    pub fn mean_cfo_cycles(&self) -> f64 {
        self.cfo_cycles
            + self.wander.as_ref().map_or(0.0, |wander| wander.mean_cycles())
            + self.radio.as_ref().map_or(0.0, |radio| radio.cfo_cycles)
    }

    /// From its latest frame's whole start to its first path.
    pub fn delay_samples(&self) -> f64 {
        self.multipath.delay_samples() + self.radio.as_ref().map_or(0.0, |radio| radio.lateness_samples)
    }

    /// Applies the oscillator to `samples`, which begin `lag` samples after `frame_start`.
    pub fn rotate(&self, frame_start: f64, mut lag: i64, mut samples: &mut [Complex32]) {
        if self.cfo_cycles == 0.0 && self.wander.is_none() {
            return;
        }
        while !samples.is_empty() {
            let periods = [self.restart_samples, self.wander.as_ref().map(|wander| wander.period_samples)];
            let until_next = |period: usize| period - lag.rem_euclid(period as i64) as usize;
            let len = periods.into_iter().flatten().map(until_next).fold(samples.len(), usize::min);
            let (run, rest) = samples.split_at_mut(len);
            self.oscillator(frame_start, frame_start + lag as f64).rotate(run);
            lag += len as i64;
            samples = rest;
        }
    }
}
