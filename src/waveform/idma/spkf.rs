//! The paper's estimator: the sigma-point filter, run over the preamble sample by sample.
//!
//! It starts from no offset and no channel. Of acquisition it takes only what the paper takes for
//! granted: the users, the noise, the common offset and the delays at which there are taps.

use super::delays::ChannelFit;
use super::format::Format;
use super::settings::Settings;
use super::transmitter::append_preamble;
use super::values::{Belief, Burst};
use crate::Result;
use crate::dsp::{Complex32, SigmaPointFilter, SigmaPointRule, ZERO, phasor, vector};
use crate::waveform::UserFrame;
use crate::waveform::common::ofdm::OfdmSynthesis;
use std::f64::consts::TAU;
use std::sync::Arc;

/// The users together are taken to have at least this share of the noise's power.
const MIN_SIGNAL_SHARE: f32 = 0.02;

pub struct Spkf {
    format: Arc<Format>,
    settings: Settings,
    filter: SigmaPointFilter,
    fit: ChannelFit,
    /// Per user, the bodies of its preamble symbols.
    bodies: Vec<Vec<Complex32>>,
    profile: Vec<(isize, f32)>,
    /// The user and the delay of each tap in the filter.
    taps: Vec<(usize, isize)>,
    pilots: Vec<Complex32>,
}

impl Spkf {
    pub fn new(format: Arc<Format>, settings: Settings, rule: SigmaPointRule) -> Self {
        let mut synthesis = OfdmSynthesis::new(format.fft_size);
        let bodies = |user| {
            let mut bodies = Vec::new();
            append_preamble(&format, user, 0, &mut synthesis, &mut bodies);
            bodies
        };
        Self {
            filter: SigmaPointFilter::new(rule),
            fit: ChannelFit::new(&format),
            bodies: (0..format.link.users).map(bodies).collect(),
            profile: Vec::new(),
            taps: Vec::new(),
            pilots: Vec::new(),
            format,
            settings,
        }
    }

    pub fn estimate(&mut self, burst: &mut Burst, outputs: &mut [UserFrame]) {
        if let Err(error) = self.run(burst, outputs) {
            tracing::trace!(%error, "the filter cannot use these samples: all users are dropped");
            burst.active.drain(..).for_each(|user| outputs[user].present = false);
        }
    }

    fn run(&mut self, burst: &mut Burst, outputs: &mut [UserFrame]) -> Result<()> {
        let noise_power = burst.noise_power + self.choose_taps(burst);
        let format = &*self.format;
        let size = format.fft_size;
        let power = vector::energy(&burst.windows) / burst.windows.len() as f32;
        let signal_power = f64::from((power - noise_power).max(MIN_SIGNAL_SHARE * noise_power));
        let tap_power = signal_power / format.layout.user_power / self.taps.len() as f64;
        let users = burst.active.len();
        self.filter.start(users, self.taps.len() / users, self.settings.offset_variance, tap_power)?;

        for (symbol, window) in burst.split_windows(format).0.chunks_exact(size).enumerate() {
            for (n, &sample) in window.iter().enumerate() {
                let pilot = |&(user, delay): &(usize, isize)| {
                    let late = n as isize - delay;
                    let wrapped = if (0..size as isize).contains(&late) {
                        late
                    } else {
                        late.rem_euclid(size as isize)
                    };
                    self.bodies[user][symbol * size + wrapped as usize]
                };
                self.pilots.clear();
                self.pilots.extend(self.taps.iter().map(pilot));
                let turns = (symbol * format.symbol_samples() + n) as f64 / size as f64;
                let centred = sample * phasor(-burst.common_subcarriers * turns);
                self.filter.update(centred, TAU * turns, &self.pilots, noise_power.into())?;
                for (slot, &user) in burst.active.iter().enumerate() {
                    let offset =
                        self.filter.offset_subcarriers(slot).map(|own| burst.common_subcarriers + own);
                    outputs[user].note_trajectory("spkf_offset_subcarriers", offset);
                }
            }
        }
        self.report(burst, noise_power);
        Ok(())
    }

    /// Lists the filter's taps, and returns the power of the paths that they leave out.
    fn choose_taps(&mut self, burst: &Burst) -> f32 {
        let bandwidth = self.format.layout.bandwidth as f32;
        let mut left_out = 0.0;
        self.taps.clear();
        for &user in &burst.active {
            if let Some(taps) = self.format.taps {
                self.taps.extend((0..taps as isize).map(|delay| (user, delay)));
                continue;
            }
            self.profile.clear();
            self.profile.extend(self.fit.profile(&burst.estimates[user].gains));
            self.profile.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
            let (strongest, rest) = self.profile.split_at(self.settings.spkf_taps.min(self.profile.len()));
            self.taps.extend(strongest.iter().map(|&(delay, _)| (user, delay)));
            left_out += bandwidth * bandwidth * rest.iter().map(|(_, power)| power).sum::<f32>();
        }
        left_out
    }

    fn report(&self, burst: &mut Burst, noise_power: f32) {
        let format = &self.format;
        // The filter's phases hold at the preamble's first sample.
        let to_reference = format.window_middle() / format.fft_size as f64
            - format.since_reference(0) * format.symbol_turns();
        for (slot, taps) in self.taps.chunks_exact(self.taps.len() / burst.active.len()).enumerate() {
            let estimate = &mut burst.estimates[taps[0].0];
            estimate.offset_subcarriers =
                burst.common_subcarriers + self.filter.offset_subcarriers(slot).unwrap_or(0.0);
            let turn = phasor(estimate.offset_subcarriers * to_reference);
            estimate.gains.clear();
            estimate.gains.resize(format.carriers, ZERO);
            for (&(_, delay), tap) in taps.iter().zip(self.filter.taps(slot).into_iter().flatten()) {
                format.delay(delay as f64).add_to(&mut estimate.gains, tap * turn);
            }
            let delays = taps.iter().map(|&(_, delay)| delay as f64);
            estimate.paths_samples =
                (delays.clone().fold(f64::MAX, f64::min), delays.fold(f64::MIN, f64::max));
            let preamble = &mut estimate.preamble;
            preamble.offset = Belief {
                centre: estimate.offset_subcarriers,
                variance: self.filter.offset_variance(slot).unwrap_or(self.settings.offset_variance),
            };
            preamble.gains.clone_from(&estimate.gains);
            preamble.noise_power = noise_power / format.preamble_symbols as f32;
        }
    }
}
