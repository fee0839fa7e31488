//! Terminals that stream without pause, each by a crystal of its own, and what arrives of them.
//!
//! Only the difference between two crystals shows, so the receiver's is taken as true. The keys that
//! stand for it in other simulations, and those for each user's own offset, are not used.

use super::carrier::Carrier;
use super::impairments::{Impairments, LEVEL_RMS};
use super::terminal::Terminal;
use super::{ChannelSettings, Draw, Geometry, Multipath, TerminalRadio};
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, Fir, ZERO, from_db, vector};
use crate::{Error, Result};
use rand::RngExt;
use std::sync::Arc;

/// Unless `channel.crystal_max_ppm` says otherwise: a HackRF's.
const CRYSTAL_MAX_PPM: f64 = 20.0;
// Assumed of a plain crystal, not measured.
const WARM_UP_PPM: f64 = 5.0;
const WARM_UP_SECONDS: f64 = 60.0;
const ALLAN_DEVIATION_PPM: f64 = 0.01;
/// At full gain, terminals arrive at least this unequal, even on a link that assumes power control.
const POWER_SPREAD_DB: f64 = 6.0;

/// A crystal that warms up from the start of the run, and whose frequency walks at random.
struct Crystal {
    warm_ppm: f64,
    /// How far from that it is when cold.
    cold_ppm: f64,
    walk_ppm: f64,
    rng: Rng,
}

impl Crystal {
    /// Its error over the `seconds` from `start_seconds` on.
    fn advance(&mut self, start_seconds: f64, seconds: f64) -> f64 {
        self.walk_ppm += ALLAN_DEVIATION_PPM * (3.0 * seconds).sqrt() * random::normal(&mut self.rng);
        self.warm_ppm + self.cold_ppm * (-start_seconds / WARM_UP_SECONDS).exp() + self.walk_ppm
    }
}

/// When a block of a terminal's samples left it, by the receiver's clock.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    pub start_sample: f64,
    /// The terminal's samples for each of the receiver's.
    pub clock_rate: f64,
    pub cfo_cycles: f64,
}

struct Path {
    crystal: Crystal,
    radio: TerminalRadio,
    multipath: Arc<Multipath>,
    amplitude: f32,
    /// When its next sample leaves.
    time: f64,
    /// How far into the mix it has come.
    mixed_samples: usize,
}

pub struct FreeRunning {
    sample_rate: f64,
    carrier_cycles: f64,
    /// Brings a terminal at full gain to unit energy in each of its cells.
    input_gain: f32,
    paths: Vec<Path>,
    /// From `delivered` on.
    mix: Vec<Complex32>,
    delivered: u64,
    phase_noise: Carrier,
    impairments: Impairments,
    fir: Fir,
    radiated: Vec<Complex32>,
    faded: Vec<Complex32>,
}

impl FreeRunning {
    /// The weakest terminal at full gain is never weaker than `settings` allow a user to be.
    pub fn new(settings: &ChannelSettings, geometry: &Geometry, seed: u64) -> Result<Self> {
        let propagation =
            settings.propagation.as_ref().ok_or_else(|| Error::setting("channel", "steering needs one"))?;
        let max_ppm =
            if propagation.crystal_max_ppm > 0.0 { propagation.crystal_max_ppm } else { CRYSTAL_MAX_PPM };
        let surplus_db = 2.0 * (POWER_SPREAD_DB - propagation.power_spread_db).max(0.0);
        let unit_gain = geometry.users as f64 * geometry.user_power / LEVEL_RMS.powi(2);
        let path = |user: usize| {
            let mut rng = Draw::Crystal.stream(seed, user);
            let warm_up_ppm = WARM_UP_PPM.min(max_ppm);
            let cold_ppm = if rng.random() { warm_up_ppm } else { -warm_up_ppm };
            // Cold or warm, it is within the limit.
            let drawn_ppm = random::within(&mut rng, max_ppm - warm_up_ppm / 2.0) + cold_ppm / 2.0;
            let start_ppm = propagation.user_crystal_ppm.get(user).copied().unwrap_or(drawn_ppm);
            let surplus_db =
                if user < propagation.user_power_db.len() { 0.0 } else { surplus_db * rng.random::<f64>() };
            Path {
                crystal: Crystal { warm_ppm: start_ppm - cold_ppm, cold_ppm, walk_ppm: 0.0, rng },
                radio: TerminalRadio::new(&propagation.faults, start_ppm, Draw::Radio.stream(seed, user)),
                multipath: Terminal::draw(propagation, user, 0.0, &mut Draw::Terminal.stream(seed, user))
                    .multipath,
                amplitude: from_db(surplus_db).sqrt() as f32,
                time: 0.0,
                mixed_samples: 0,
            }
        };
        let paths: Vec<Path> = (0..geometry.users).map(path).collect();
        let gain =
            |(user, path): (usize, &Path)| propagation.mean_gain(user) * f64::from(path.amplitude).powi(2);
        let signal_power = geometry.user_power * paths.iter().enumerate().map(gain).sum::<f64>();
        Ok(Self {
            sample_rate: geometry.sample_rate,
            carrier_cycles: propagation.faults.carrier_cycles,
            input_gain: unit_gain.sqrt() as f32,
            paths,
            mix: Vec::new(),
            delivered: 0,
            phase_noise: Carrier::new(
                0.0,
                0.0,
                settings.radio.linewidth_cycles,
                Draw::Carrier.stream(seed, 0),
            ),
            impairments: Impairments::new(&settings.radio, signal_power, settings.noise_power, seed, seed),
            fir: Fir::default(),
            radiated: Vec::new(),
            faded: Vec::new(),
        })
    }

    pub fn carrier_hz(&self) -> f64 {
        self.carrier_cycles * self.sample_rate
    }

    /// Whether `user` has to send more before `samples` can be received.
    pub fn wants(&self, user: usize, samples: usize) -> bool {
        self.paths[user].mixed_samples < samples
    }

    /// Takes `user`'s next samples, at the level at which `tx` writes them, and spoils them.
    pub fn send(&mut self, user: usize, samples: &mut [Complex32]) -> Passage {
        let path = &mut self.paths[user];
        let ppm = path.crystal.advance(path.time / self.sample_rate, samples.len() as f64 / self.sample_rate);
        let passage = Passage {
            start_sample: path.time,
            clock_rate: 1.0 + 1e-6 * ppm,
            cfo_cycles: 1e-6 * ppm * self.carrier_cycles,
        };
        path.time += samples.len() as f64 / passage.clock_rate;
        path.radio.set_crystal_ppm(ppm);
        vector::scale(samples, self.input_gain);
        self.radiated.clear();
        path.radio.process(samples, &mut self.radiated);

        // A terminal starts at no time in particular, so the paths' first lag may stand for none.
        if vector::energy(&self.radiated) > 0.0 {
            path.multipath.apply(&self.radiated, passage.start_sample, &mut self.fir, &mut self.faded);
            let span = path.mixed_samples..path.mixed_samples + self.faded.len();
            self.mix.resize(self.mix.len().max(span.end), ZERO);
            vector::add_scaled(&mut self.mix[span], &self.faded, path.amplitude.into());
        }
        path.mixed_samples += self.radiated.len();
        passage
    }

    /// Replaces `output` with the receiver's next `count` samples, which no terminal [`Self::wants`].
    pub fn receive(&mut self, count: usize, output: &mut Vec<Complex32>) {
        self.mix.resize(self.mix.len().max(count), ZERO);
        output.clear();
        vector::append(output, &self.mix[..count]);
        self.mix.drain(..count);
        self.paths.iter_mut().for_each(|path| path.mixed_samples -= count);
        self.phase_noise.rotate(self.delivered, output);
        self.impairments.apply(self.delivered, output);
        self.delivered += count as u64;
    }
}
