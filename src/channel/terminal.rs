//! One terminal as the receiver meets it: its paths, delay, power and oscillator.

use super::settings::Propagation;
use super::{Fading, Multipath, Precoding};
use crate::dsp::random::{self, Rng};
use crate::dsp::{Tone, from_db};
use rand::RngExt;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Terminal {
    /// Delay and power included.
    pub multipath: Arc<Multipath>,
    pub cfo_cycles: f64,
    /// Of its latest frame.
    pub precoding: Option<Arc<Precoding>>,
}

impl Terminal {
    pub fn ideal() -> Self {
        Self { multipath: Arc::new(Multipath::ideal()), cfo_cycles: 0.0, precoding: None }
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
        let mut multipath =
            Multipath::draw(&settings.paths, settings.fading, settings.doppler_cycles, delay_samples, rng);
        if settings.fading == Fading::Normalised {
            multipath.amplify(multipath.power_gain(now).sqrt().recip());
        }
        multipath.amplify(from_db(power_db).sqrt() as f32);
        Self {
            multipath: Arc::new(multipath),
            cfo_cycles: or_drawn(&settings.user_cfo_cycles, cfo),
            precoding: None,
        }
    }

    /// The terminal's oscillator from time `at` on.
    pub fn oscillator(&self, at: f64) -> Tone {
        Tone::new(self.cfo_cycles * at, self.cfo_cycles)
    }
}
