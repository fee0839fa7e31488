//! The channel as a stream: users' frames go in, the receiver's samples come out.

mod spectral_sum;

use super::access::{Timetable, Turn};
use super::carrier::Carrier;
use super::clock::Clock;
use super::impairments::Impairments;
use super::terminal::Terminal;
use super::terminal_radio::RINGING_SAMPLES;
use super::wander::Wander;
use super::{ChannelSettings, Draw, Geometry, Multipath, Precoding, Redraw, TerminalRadio, Truth};
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, Fir, SINC_HALF_WIDTH, ZERO, vector};
use rand::RngExt;
use spectral_sum::SpectralSum;
use std::ops::Range;
use std::sync::Arc;

/// A radio and a path between samples each reach ahead of their frame.
const LEAD_SAMPLES: usize = RINGING_SAMPLES + SINC_HALF_WIDTH;

/// One user's side of the channel.
struct Station {
    terminal: Terminal,
    /// None for a perfect one on the common clock.
    radio: Option<TerminalRadio>,
    has_sent: bool,
    terminal_rng: Rng,
    wander_rng: Rng,
    activity_rng: Rng,
    crystal_rng: Rng,
}

/// For each [`Self::turn`]: [`Self::wait`] until it returns false, [`Self::send`] its users'
/// samples, then [`Self::end_frame`]. Times are by a true clock, which perfect terminals keep.
pub struct Medium {
    settings: ChannelSettings,
    geometry: Geometry,
    stations: Vec<Station>,
    timetable: Timetable,
    /// No frame starts from then on.
    closing_time: f64,
    /// The users' sum from `mix_start` on, to which later frames may still add.
    mix: Vec<Complex32>,
    mix_start: u64,
    /// Where the latest frame so far ends, echoes included.
    mix_end: u64,
    /// What this frame has yet to add to the mix, from [`LEAD_SAMPLES`] before its start.
    spectral_sum: SpectralSum,
    fir: Fir,
    radiated: Vec<Complex32>,
    faded: Vec<Complex32>,
    clock_step: f64,
    clock: Option<Clock>,
    carrier: Carrier,
    impairments: Impairments,
    delivered: u64,
}

impl Medium {
    /// `noise_seed` decides the receiver's noise, and `seed` all else.
    pub fn new(settings: &ChannelSettings, geometry: &Geometry, seed: u64, noise_seed: u64) -> Self {
        let propagation = settings.propagation.as_ref();
        let mean_gain = |user| propagation.map_or(1.0, |propagation| propagation.mean_gain(user));
        let signal_power = geometry.user_power * (0..geometry.users).map(mean_gain).sum::<f64>();
        let clock_step = 1.0 / (1.0 + settings.radio.clock_ppm * 1e-6);
        let with_radios = propagation.filter(|it| it.has_radios() || settings.traffic.has_own_starts());
        let station = |user| Station {
            terminal: Terminal::ideal(),
            radio: with_radios.map(|it| TerminalRadio::new(&it.faults, 0.0, Draw::Radio.stream(seed, user))),
            has_sent: false,
            terminal_rng: Draw::Terminal.stream(seed, user),
            wander_rng: Draw::Wander.stream(seed, user),
            activity_rng: Draw::Activity.stream(seed, user),
            crystal_rng: Draw::Crystal.stream(seed, user),
        };
        let mut medium = Self {
            settings: settings.clone(),
            geometry: *geometry,
            stations: (0..geometry.users).map(station).collect(),
            timetable: Timetable::new(&settings.traffic, geometry, seed),
            closing_time: f64::INFINITY,
            mix: Vec::new(),
            mix_start: 0,
            mix_end: 0,
            spectral_sum: SpectralSum::new(),
            fir: Fir::default(),
            radiated: Vec::new(),
            faded: Vec::new(),
            clock_step,
            clock: (clock_step != 1.0).then(|| Clock::new(clock_step, 0.0)),
            carrier: Carrier::common(&settings.radio, Draw::Carrier.stream(seed, 0)),
            impairments: Impairments::new(
                &settings.radio,
                signal_power,
                settings.noise_power,
                seed,
                noise_seed,
            ),
            delivered: 0,
        };
        for turn in medium.timetable.turns().cloned().collect::<Vec<_>>() {
            medium.prepare(turn, true);
        }
        medium
    }

    /// Draws what the terminals of `turn` need for it.
    fn prepare(&mut self, turn: Turn, is_first: bool) {
        let Some(propagation) = &self.settings.propagation else { return };
        let Geometry { fft_size, frame_samples, .. } = self.geometry;
        for user in turn.users {
            let station = &mut self.stations[user];
            if is_first || propagation.redraw == Redraw::Frame {
                station.terminal =
                    Terminal::draw(propagation, user, turn.start_time, &mut station.terminal_rng);
                let drawn_ppm = random::within(&mut station.crystal_rng, propagation.crystal_max_ppm);
                if let Some(radio) = &mut station.radio {
                    radio.set_crystal_ppm(
                        propagation.user_crystal_ppm.get(user).copied().unwrap_or(drawn_ppm),
                    );
                }
            }
            let step_cycles = propagation.cfo_walk_cycles;
            station.terminal.wander = (step_cycles > 0.0).then(|| {
                Arc::new(Wander::draw(step_cycles, fft_size, frame_samples, &mut station.wander_rng))
            });
        }
    }

    /// Lets no frame start from `time` on, and makes the stream last until then at least.
    pub fn close_at(&mut self, time: u64) {
        self.closing_time = time as f64;
        self.mix_end = self.mix_end.max(time);
    }

    /// The users that may send in the next frame; None if there is no such frame.
    pub fn turn(&self) -> Option<Range<usize>> {
        self.timetable
            .turn()
            .filter(|turn| turn.start_time < self.closing_time)
            .map(|turn| turn.users.clone())
    }

    /// Skips this turn, and all later ones of its users.
    pub fn retire(&mut self) {
        self.timetable.retire();
    }

    /// Of the next frame.
    fn start_time(&self) -> f64 {
        self.timetable.turn().map_or(self.mix_end as f64, |turn| turn.start_time)
    }

    /// Appends at most about `limit` of the samples that come before the next frame; false once
    /// there are none left.
    pub fn wait(&mut self, limit: usize, output: &mut Vec<Complex32>) -> bool {
        let settled = (self.start_time() as u64).saturating_sub(LEAD_SAMPLES as u64);
        let count = settled.saturating_sub(self.mix_start).min(limit as u64) as usize;
        self.deliver(count, false, output);
        count > 0
    }

    /// Draws whether `user` takes part in the next frame.
    pub fn draw_activity(&mut self, user: usize) -> bool {
        !self.stations[user].activity_rng.random_bool(self.settings.silence_probability)
    }

    /// `user`'s paths, and the time on their clock at which the next frame starts.
    pub fn paths(&self, user: usize) -> (&Multipath, f64) {
        (&self.stations[user].terminal.multipath, self.start_time())
    }

    /// Adds `user`'s samples of the next frame.
    pub fn send<'a>(&'a mut self, user: usize, mut samples: &'a [Complex32]) {
        let start_time = self.start_time();
        let frame_start = start_time.floor();
        let Station { terminal, radio, has_sent, .. } = &mut self.stations[user];
        let mut lag = 0;
        if let Some(radio) = radio {
            terminal.radio = Some(Arc::new(radio.send(samples, start_time, &mut self.radiated)));
            samples = &self.radiated;
            lag -= RINGING_SAMPLES as i64;
        }
        *has_sent = true;
        let sent_time = frame_start + lag as f64;
        lag += terminal.multipath.first_lag();
        let start = frame_start as i64 + lag - self.mix_start as i64;
        let end = (start + terminal.multipath.output_len(samples.len()) as i64) as usize;
        self.mix.resize(self.mix.len().max(end), ZERO);
        self.mix_end = self.mix_end.max(self.mix_start + self.mix.len() as u64);

        if terminal.is_steady() && SpectralSum::suits(&terminal.multipath) {
            let oscillator = terminal.oscillator(frame_start, frame_start + lag as f64);
            let place = (LEAD_SAMPLES as i64 + lag) as usize;
            self.spectral_sum.add(place, samples, sent_time, &terminal.multipath, oscillator);
        } else {
            terminal.multipath.apply(samples, sent_time, &mut self.fir, &mut self.faded);
            terminal.rotate(frame_start, lag, &mut self.faded);
            let heard = &self.faded[(-start).max(0) as usize..];
            vector::add_scaled(&mut self.mix[start.max(0) as usize..end], heard, Complex32::ONE);
        }
    }

    /// Notes, for the truth alone, what `user` has done to its subcarriers in the next frame.
    pub fn note_precoding(&mut self, user: usize, precoding: Option<Precoding>) {
        self.stations[user].terminal.precoding = precoding.map(Arc::new);
    }

    /// Closes the frame and tells what became of it.
    pub fn end_frame(&mut self) -> Truth {
        let start_time = self.start_time().floor();
        let sum_start = start_time as i64 - LEAD_SAMPLES as i64 - self.mix_start as i64;
        let mix = self.mix.get_mut(sum_start.max(0) as usize..).unwrap_or_default();
        self.spectral_sum.drain_into(mix, (-sum_start).max(0) as usize);
        let duration_samples = self.geometry.frame_samples as f64 / self.beat_rate();
        self.mix_end = self.mix_end.max((start_time + duration_samples) as u64);
        let middle_sample = (start_time + duration_samples / 2.0) / self.clock_step;
        let gain = self.impairments.gain();
        let sender =
            |station: &mut Station| std::mem::take(&mut station.has_sent).then(|| station.terminal.clone());
        let truth = Truth {
            start_sample: (start_time / self.clock_step).round() as i64,
            noise_power: self.settings.noise_power as f32 * gain * gain,
            terminals: self.stations.iter_mut().map(sender).collect(),
            start_time,
            clock_step: self.clock_step,
            common_cfo_cycles: self.carrier.cfo_cycles(middle_sample),
            common_phase: self.carrier.track_until((self.mix_end as f64 / self.clock_step) as u64).clone(),
            gain,
            steps: self.impairments.steps(),
        };
        if let Some(next) = self.timetable.advance(duration_samples) {
            self.prepare(next, false);
        }
        truth
    }

    /// The rate of the clock that times this turn's frames: a terminal's own, if it has its own start.
    fn beat_rate(&self) -> f64 {
        let own_turn = self.timetable.turn().filter(|_| self.settings.traffic.has_own_starts());
        own_turn
            .and_then(|turn| self.stations[turn.users.start].radio.as_ref())
            .map_or(1.0, TerminalRadio::clock_rate)
    }

    /// Ends the stream where the last frame does. Appends at most about `limit` samples, and
    /// returns false with the last.
    pub fn finish(&mut self, limit: usize, output: &mut Vec<Complex32>) -> bool {
        let left = self.mix_end.saturating_sub(self.mix_start);
        let has_more = left > limit as u64;
        self.deliver(left.min(limit as u64) as usize, !has_more, output);
        has_more
    }

    fn deliver(&mut self, count: usize, last: bool, output: &mut Vec<Complex32>) {
        let from = output.len();
        self.mix.resize(self.mix.len().max(count), ZERO);
        match &mut self.clock {
            Some(clock) => clock.process(&self.mix[..count], output),
            None => vector::append(output, &self.mix[..count]),
        }
        if let Some(clock) = self.clock.as_mut().filter(|_| last) {
            clock.finish(0, output);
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
            5,
        )
    }

    #[test]
    fn the_truth_predicts_what_arrives() {
        const FIELD: &str = "profile = 'eva'\nfading = 'rayleigh'\nredraw = 'frame'\nspeed_kmh = 50
            cfo_max_subcarriers = 0.45\ndelay_max_samples = 30\npower_spread_db = 6\ngap_max_samples = 50000
            common_cfo_hz = -9e4\ndrift_hz_per_s = 1e4\nlinewidth_hz = 50\nclock_ppm = 40\nscale = 1e-3
            cfo_walk_subcarriers = 0.03";
        const RADIOS: &str =
            "crystal_max_ppm = 40\ntx_linewidth_hz = 50\ngain_step_db = 6\nphase_step_deg = 90";
        check_truths(medium(FIELD));
        check_truths(medium(&format!("{FIELD}\n{RADIOS}")));
        check_truths(medium(&format!("{FIELD}\n{RADIOS}\naccess = 'bursts'\noffered_load = 0.5")));
    }

    fn check_truths(mut medium: Medium) {
        let tone: Vec<_> = (0..GEOMETRY.frame_samples).map(|n| phasor(0.37 * n as f64)).collect();
        let (mut output, mut truths) = (Vec::new(), Vec::new());
        while truths.len() < 3 {
            if !medium.turn().unwrap().contains(&1) {
                medium.retire();
            }
            while medium.wait(777, &mut output) {}
            medium.send(1, &tone);
            truths.push(medium.end_frame());
        }
        while medium.finish(777, &mut output) {}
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
    fn a_stream_has_no_seam_between_its_frames() {
        let mut medium = medium("access = 'streams'\nuser_crystal_ppm = [35]");
        // A whole number of cycles in a frame.
        let tone: Vec<_> = (0..GEOMETRY.frame_samples).map(|n| phasor(0.3 * n as f64)).collect();
        let (mut output, mut starts) = (Vec::new(), Vec::new());
        while starts.len() < 4 {
            if medium.turn() != Some(0..1) {
                medium.retire();
            }
            while medium.wait(777, &mut output) {}
            medium.send(0, &tone);
            starts.push(medium.end_frame().start_sample as usize);
        }
        let advance = phasor(0.3 * (1.0 + 35e-6) + 35e-6 * 245.0);
        let stream = &output[starts[0] + 50..];
        assert!(stream.windows(2).all(|pair| (pair[1] - pair[0] * advance).norm() < 0.01 * pair[0].norm()));
    }

    #[test]
    fn a_user_may_have_paths_of_its_own() {
        let medium = medium("profile = 'eva'\n[user_1]\nprofile = 'taps'\ntaps_re = [1, 0.5]");
        assert_eq!([0, 1].map(|user| medium.paths(user).0.output_len(1)), [57, 2]);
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
        while medium.finish(777, &mut output) {}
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
            offsets.push(medium.stations[0].terminal.cfo_cycles * 512.0);
            powers_db.push(crate::dsp::to_db(medium.stations[0].terminal.multipath.power_gain(0.0).into()));
            active += f64::from(medium.draw_activity(0)) / 4000.0;
            medium.prepare(Turn { users: 0..1, start_time: 0.0 }, false);
        }
        assert!((active - 0.7).abs() < 0.03);
        for (values, limit) in [(offsets, 0.45), (powers_db, 6.0)] {
            let mean_square = values.iter().map(|value| value * value).sum::<f64>() / 4000.0;
            assert!((3.0 * mean_square / (limit * limit) - 1.0).abs() < 0.06);
            assert!(values.iter().all(|value| value.abs() <= limit + 1e-4));
        }
    }
}
