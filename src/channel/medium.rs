//! The channel as a stream: users' frames go in, the receiver's samples come out.

use super::carrier::Carrier;
use super::impairments::Impairments;
use super::terminal::Terminal;
use super::wander::Wander;
use super::{ChannelSettings, Draw, Geometry, Multipath, Precoding, Redraw, Truth};
use crate::dsp::random::Rng;
use crate::dsp::{Complex32, Fir, Resampler, SINC_HALF_WIDTH, ZERO, vector};
use rand::RngExt;
use std::sync::Arc;

/// For each frame: [`Self::wait`] until it returns false, [`Self::send`] each user's samples,
/// then [`Self::end_frame`]. Times are by the terminals' clock, which they all share.
pub struct Medium {
    settings: ChannelSettings,
    frame_samples: usize,
    fft_size: usize,
    terminals: Vec<Terminal>,
    terminal_rngs: Vec<Rng>,
    wander_rngs: Vec<Rng>,
    activity_rngs: Vec<Rng>,
    sent: Vec<bool>,
    gap_rng: Rng,
    frame_start: u64,
    /// The users' sum from `mix_start` on, to which later frames may still add.
    mix: Vec<Complex32>,
    mix_start: u64,
    /// Where the latest frame so far ends, echoes included.
    mix_end: u64,
    fir: Fir,
    faded: Vec<Complex32>,
    clock_step: f64,
    clock: Option<Resampler>,
    carrier: Carrier,
    impairments: Impairments,
    delivered: u64,
}

impl Medium {
    pub fn new(settings: &ChannelSettings, geometry: &Geometry, seed: u64) -> Self {
        let users = 0..geometry.users;
        let mean_gain =
            |user| settings.propagation.as_ref().map_or(1.0, |propagation| propagation.mean_gain(user));
        let signal_power = geometry.user_power * users.clone().map(mean_gain).sum::<f64>();
        let clock_step = 1.0 / (1.0 + settings.radio.clock_ppm * 1e-6);
        let mut medium = Self {
            settings: settings.clone(),
            frame_samples: geometry.frame_samples,
            fft_size: geometry.fft_size,
            terminals: vec![Terminal::ideal(); geometry.users],
            terminal_rngs: users.clone().map(|user| Draw::Terminal.stream(seed, user)).collect(),
            wander_rngs: users.clone().map(|user| Draw::Wander.stream(seed, user)).collect(),
            activity_rngs: users.map(|user| Draw::Activity.stream(seed, user)).collect(),
            sent: vec![false; geometry.users],
            gap_rng: Draw::Gaps.stream(seed, 0),
            frame_start: 0,
            mix: Vec::new(),
            mix_start: 0,
            mix_end: 0,
            fir: Fir::default(),
            faded: Vec::new(),
            clock_step,
            clock: (clock_step != 1.0).then(|| Resampler::new(clock_step, 1.0)),
            carrier: Carrier::new(&settings.radio, Draw::Carrier.stream(seed, 0)),
            impairments: Impairments::new(
                &settings.radio,
                signal_power,
                settings.noise_power,
                Draw::Noise.stream(seed, 0),
            ),
            delivered: 0,
        };
        medium.schedule_frame(true);
        medium
    }

    fn schedule_frame(&mut self, first: bool) {
        let gaps = self.settings.gap_min_samples as u64..=self.settings.gap_max_samples as u64;
        self.frame_start += self.gap_rng.random_range(gaps);
        let Some(propagation) = &self.settings.propagation else { return };
        for (user, terminal) in self.terminals.iter_mut().enumerate() {
            if first || propagation.redraw == Redraw::Frame {
                *terminal =
                    Terminal::draw(propagation, user, self.frame_start as f64, &mut self.terminal_rngs[user]);
            }
            let (step_cycles, rng) = (propagation.cfo_walk_cycles, &mut self.wander_rngs[user]);
            terminal.wander = (step_cycles > 0.0)
                .then(|| Arc::new(Wander::draw(step_cycles, self.fft_size, self.frame_samples, rng)));
        }
    }

    /// Appends at most about `limit` of the samples that come before the next frame; false once
    /// there are none left.
    pub fn wait(&mut self, limit: usize, output: &mut Vec<Complex32>) -> bool {
        // A path between samples reaches this far ahead of its frame.
        let settled = self.frame_start.saturating_sub(SINC_HALF_WIDTH as u64);
        let count = settled.saturating_sub(self.mix_start).min(limit as u64) as usize;
        self.deliver(count, false, output);
        count > 0
    }

    /// Draws whether `user` takes part in the next frame.
    pub fn draw_activity(&mut self, user: usize) -> bool {
        !self.activity_rngs[user].random_bool(self.settings.silence_probability)
    }

    /// `user`'s paths, and the time on their clock at which the next frame starts.
    pub fn paths(&self, user: usize) -> (&Multipath, f64) {
        (&self.terminals[user].multipath, self.frame_start as f64)
    }

    /// Adds `user`'s samples of the next frame.
    pub fn send(&mut self, user: usize, samples: &[Complex32]) {
        let terminal = &self.terminals[user];
        terminal.multipath.apply(samples, self.frame_start as f64, &mut self.fir, &mut self.faded);
        let start = self.frame_start as i64 + terminal.multipath.first_lag();
        terminal.rotate(self.frame_start as f64, terminal.multipath.first_lag(), &mut self.faded);

        let before_stream = (self.mix_start as i64 - start).max(0);
        let faded = &self.faded[before_stream as usize..];
        let offset = (start + before_stream) as usize - self.mix_start as usize;
        self.mix.resize(self.mix.len().max(offset + faded.len()), ZERO);
        vector::add_scaled(&mut self.mix[offset..][..faded.len()], faded, Complex32::ONE);
        self.mix_end = self.mix_end.max(self.mix_start + self.mix.len() as u64);
        self.sent[user] = true;
    }

    /// Notes, for the truth alone, what `user` has done to its subcarriers in the next frame.
    pub fn note_precoding(&mut self, user: usize, precoding: Option<Precoding>) {
        self.terminals[user].precoding = precoding.map(Arc::new);
    }

    /// Closes the frame and tells what became of it.
    pub fn end_frame(&mut self) -> Truth {
        let start_time = self.frame_start as f64;
        self.frame_start += self.frame_samples as u64;
        self.mix_end = self.mix_end.max(self.frame_start);
        let middle_sample = (start_time + self.frame_samples as f64 / 2.0) / self.clock_step;
        let gain = self.impairments.gain();
        let truth = Truth {
            start_sample: (start_time / self.clock_step).round() as i64,
            noise_power: self.settings.noise_power as f32 * gain * gain,
            terminals: self
                .terminals
                .iter()
                .zip(&self.sent)
                .map(|(it, sent)| sent.then(|| it.clone()))
                .collect(),
            start_time,
            clock_step: self.clock_step,
            common_cfo_cycles: self.carrier.cfo_cycles(middle_sample),
            common_phase: self.carrier.track_until((self.mix_end as f64 / self.clock_step) as u64).clone(),
            gain,
        };
        self.sent.fill(false);
        self.schedule_frame(false);
        truth
    }

    /// Ends the stream where the last frame does.
    pub fn finish(&mut self, output: &mut Vec<Complex32>) {
        self.deliver(self.mix_end.saturating_sub(self.mix_start) as usize, true, output);
    }

    fn deliver(&mut self, count: usize, last: bool, output: &mut Vec<Complex32>) {
        let from = output.len();
        self.mix.resize(self.mix.len().max(count), ZERO);
        match &mut self.clock {
            Some(clock) => clock.process(&self.mix[..count], output),
            None => vector::append(output, &self.mix[..count]),
        }
        if let Some(clock) = self.clock.as_mut().filter(|_| last) {
            clock.finish(output);
        }
        self.mix.drain(..count);
        self.mix_start += count as u64;
        self.carrier.rotate(self.delivered, &mut output[from..]);
        self.impairments.apply(self.delivered, &mut output[from..]);
        self.delivered += (output.len() - from) as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor};
    use crate::settings::Section;

    const GEOMETRY: Geometry =
        Geometry { sample_rate: 1e7, users: 2, fft_size: 512, frame_samples: 9000, user_power: 1.0 };

    fn medium(keys: &str) -> Medium {
        Medium::new(
            &ChannelSettings::read(Section::root(keys.parse().unwrap()), &GEOMETRY).unwrap(),
            &GEOMETRY,
            5,
        )
    }

    #[test]
    fn the_truth_predicts_what_arrives() {
        let mut medium = medium(
            "profile = 'eva'\nfading = 'rayleigh'\nredraw = 'frame'\nspeed_kmh = 50\ncfo_max_subcarriers = 0.45
             delay_max_samples = 30\npower_spread_db = 6\ngap_max_samples = 50000\ncommon_cfo_hz = -9e4
             drift_hz_per_s = 1e4\nlinewidth_hz = 50\nclock_ppm = 40\nscale = 1e-3\ncfo_walk_subcarriers = 0.03",
        );
        let tone: Vec<_> = (0..GEOMETRY.frame_samples).map(|n| phasor(0.37 * n as f64)).collect();
        let (mut output, mut truths) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            while medium.wait(777, &mut output) {}
            medium.send(1, &tone);
            truths.push(medium.end_frame());
        }
        medium.finish(&mut output);
        for truth in truths {
            assert!(truth.is_active(1) && !truth.is_active(0));
            let mut expected = tone[100..8900].to_vec();
            for (at, sample) in (100..).zip(&mut expected) {
                let mut gain = [ZERO];
                truth.response(1, at.into(), 0.37, 0.0, &mut gain);
                *sample *= gain[0];
            }
            assert!(
                error_db(&output[truth.start_sample as usize + 100..][..expected.len()], &expected) < -35.0
            );
        }
    }

    #[test]
    fn a_restarting_offset_gives_every_period_the_same_phases() {
        let mut medium =
            medium("user_cfo_subcarriers = [0.3]\ncfo_restart_samples = 600\ngap_min_samples = 77");
        let mut output = Vec::new();
        while medium.wait(777, &mut output) {}
        medium.send(0, &[Complex32::ONE; 9000]);
        let mut gain = [ZERO];
        medium.end_frame().response(0, 1800.0, 0.0, 0.0, &mut gain);
        medium.finish(&mut output);
        let expected: Vec<_> =
            (0..9000).map(|n| gain[0] * phasor(0.3 * f64::from(n % 600) / 512.0)).collect();
        assert!(error_db(&output[77..], &expected) < -90.0);
    }

    #[test]
    fn offsets_and_powers_are_uniform_within_their_limits() {
        let mut medium =
            medium("redraw = 'frame'\ncfo_max_subcarriers = 0.45\npower_spread_db = 6\nactivity = 0.7");
        let (mut offsets, mut powers_db, mut active) = (Vec::new(), Vec::new(), 0.0);
        for _ in 0..4000 {
            offsets.push(medium.terminals[0].cfo_cycles * 512.0);
            powers_db.push(crate::dsp::to_db(medium.terminals[0].multipath.power_gain(0.0).into()));
            active += f64::from(medium.draw_activity(0)) / 4000.0;
            medium.schedule_frame(false);
        }
        assert!((active - 0.7).abs() < 0.03);
        for (values, limit) in [(offsets, 0.45), (powers_db, 6.0)] {
            let mean_square = values.iter().map(|value| value * value).sum::<f64>() / 4000.0;
            assert!((3.0 * mean_square / (limit * limit) - 1.0).abs() < 0.06);
            assert!(values.iter().all(|value| value.abs() <= limit + 1e-4));
        }
    }
}
