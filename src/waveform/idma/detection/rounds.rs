//! Users take turns, strongest first, each seen with the others' estimates removed.
//!
//! A user whose CRC passes is subtracted exactly and takes no more turns. The first attempt at a
//! frame takes the channels to hold still. If packets are missing after it and a channel was seen to
//! change, a second one works its way through the frame from the preamble on, following the channels.

use super::canceller::{Canceller, Channels};
use super::clock::ClockPrior;
use super::results::{write_measurements, write_points};
use super::user_pass::{Turn, UserGains, UserPass};
use crate::dsp::simd::LANES;
use crate::link::Decoder;
use crate::waveform::idma::format::Format;
use crate::waveform::idma::genie;
use crate::waveform::idma::settings::{Design, Settings, TrackerKind};
use crate::waveform::idma::values::{Burst, NEIGHBOURS_SUBCARRIERS};
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, Hints, Knowledge, UserFrame};
use std::ops::Range;
use std::sync::Arc;

/// A round that explains less than this share of what was left is the last but one.
const MIN_PROGRESS: f32 = 2e-3;
/// The same while channels that plainly fade are taken to hold still.
const MIN_PROGRESS_IN_VAIN: f32 = 0.1;
/// Of a receiver that is behind. A full crowd at its usual SNR needs three.
const REDUCED_ROUNDS: usize = 3;
/// How far the clock of a terminal may be from the strongest one's, if their carriers are
/// neighbours: both come from the same crystals.
const CLOCK_SPREAD: f64 = 5e-6;
/// A channel may fade if its [unsteadiness](super::motion::unsteadiness) passes the first of
/// these, and plainly does if it passes the second.
const MAYBE_FADING: f32 = 0.1;
const PLAINLY_FADING: f32 = 0.6;
/// The second attempt moves on by as many symbols as turn a tap by this much.
const STRIDE_RADIANS: f64 = 0.5;
/// It keeps this many symbols behind those in its rounds.
const TRAILING_SYMBOLS: usize = 3;

pub struct Rounds {
    format: Arc<Format>,
    settings: Settings,
    /// Whether a second attempt can do better than the first.
    follows_fading: bool,
    canceller: Box<dyn Canceller>,
    pass: UserPass,
    decoder: Decoder,
    bits: Vec<u8>,
    /// By user.
    gains: Vec<UserGains>,
    /// By user, whether it is subtracted exactly.
    cancelled: Vec<bool>,
    channels: Channels,
    most_rounds: usize,
    /// The strongest user's, once it is measured.
    clock_error: Option<f64>,
    /// The highest that a turn in this frame has seen.
    unsteadiness: f32,
}

fn undecoded(burst: &Burst, users: &[UserFrame]) -> usize {
    burst.active.iter().filter(|&&user| !users[user].packet.is_intact()).count()
}

impl Rounds {
    pub fn new(design: &Design, canceller: Box<dyn Canceller>) -> Self {
        let Design { format, mut settings } = design.clone();
        let is_genie = settings.known == Knowledge::Everything;
        let tracks = settings.track_channel && settings.tracker != TrackerKind::None;
        if is_genie {
            settings.tracker = TrackerKind::None;
            settings.track_channel = false;
        }
        Self {
            follows_fading: (tracks || is_genie) && settings.early_stop && settings.doppler_cycles > 0.0,
            canceller,
            pass: UserPass::new(format.clone(), settings),
            decoder: Decoder::new(format.layout.codec.clone()),
            bits: Vec::new(),
            gains: vec![UserGains::default(); format.link.users],
            cancelled: vec![false; format.link.users],
            channels: Channels::HoldStill,
            most_rounds: settings.iterations,
            clock_error: None,
            unsteadiness: 0.0,
            format,
            settings,
        }
    }

    pub fn detect(&mut self, frame: &mut Frame, burst: &mut Burst) {
        if burst.active.is_empty() {
            return;
        }
        let is_thorough = frame.effort == Effort::Full;
        self.most_rounds =
            self.settings.iterations.min(if is_thorough { usize::MAX } else { REDUCED_ROUNDS });
        self.clock_error = None;
        self.unsteadiness = 0.0;
        let power = |user: &usize| burst.estimates[*user].power();
        burst.active.sort_unstable_by(|a, b| power(b).total_cmp(&power(a)));

        self.begin(burst, Channels::HoldStill);
        self.settle(burst, &mut frame.users, is_thorough);
        let may_fade = self.follows_fading && self.unsteadiness > MAYBE_FADING;
        if is_thorough && may_fade && undecoded(burst, &frame.users) > 0 {
            tracing::trace!(self.unsteadiness, "packets are missing and a channel changes: following it");
            self.follow_fading(burst, &mut frame.users, frame.hints.as_ref());
        }
        for &user in &burst.active {
            write_measurements(&self.format, burst, user, &mut frame.users[user]);
        }
    }

    fn begin(&mut self, burst: &Burst, channels: Channels) {
        self.channels = channels;
        self.cancelled.fill(false);
        self.canceller.start(burst, channels);
    }

    fn is_in_vain(&self) -> bool {
        self.follows_fading && self.channels == Channels::HoldStill && self.unsteadiness > PLAINLY_FADING
    }

    /// Makes rounds until they bring nothing more.
    fn settle(&mut self, burst: &mut Burst, users: &mut [UserFrame], _mends_slips: bool) {
        self.converge(burst, users);
    }

    fn converge(&mut self, burst: &mut Burst, users: &mut [UserFrame]) {
        let mut unexplained = f32::INFINITY;
        let mut stalled = false;
        for round in 1..=self.most_rounds {
            let is_last = stalled || round == self.most_rounds;
            self.round(burst, users, is_last);
            let undecoded = undecoded(burst, users);
            if undecoded == 0 || is_last {
                return tracing::trace!(rounds = round, undecoded, stalled, ?self.channels, "the rounds end");
            }
            let before = std::mem::replace(&mut unexplained, self.canceller.unexplained());
            let least_progress = if self.is_in_vain() { MIN_PROGRESS_IN_VAIN } else { MIN_PROGRESS };
            let progressed = unexplained < (1.0 - least_progress) * before;
            stalled = self.settings.early_stop && !progressed;
        }
    }

    /// Gives a turn over the whole frame to each user that is not yet cancelled.
    fn round(&mut self, burst: &mut Burst, users: &mut [UserFrame], is_last: bool) {
        let mut undecoded = undecoded(burst, users);
        let present = burst.active.len();
        for slot in 0..present {
            let user = burst.active[slot];
            if self.cancelled[user] {
                continue;
            }
            let tracks_carrier =
                self.settings.tracker != TrackerKind::None && self.channels == Channels::HoldStill;
            let clock =
                (tracks_carrier && self.settings.clock_error > 0.0).then(|| self.clock_prior(burst, user));
            let symbols = 0..self.format.symbols;
            let mut turn =
                Turn::of(user, symbols, self.channels, burst, &mut self.gains, &mut *self.canceller);
            let output = &mut users[user];

            let clock_error = self.pass.despread(&mut turn, clock);
            if slot == 0 {
                self.clock_error = clock_error;
            }
            self.unsteadiness = self.unsteadiness.max(self.pass.unsteadiness());
            if tracks_carrier {
                self.pass.track_phase(turn.estimate);
            }
            let points = self.pass.points();
            if !output.packet.is_intact() {
                write_points(&self.format, points, output);
                if self.settings.early_stop {
                    self.decoder.attempt(user, &output.llrs, &mut output.packet);
                }
                undecoded -= usize::from(output.packet.is_intact());
            }
            if undecoded == 0 || (is_last && slot + 1 == present) {
                break;
            }
            self.cancelled[user] = output.packet.is_intact();
            if self.cancelled[user] {
                self.format.layout.codec.encode(user, &output.packet, &mut self.bits);
                self.pass.take_certain(&mut turn, &self.bits);
            }
            self.pass.feed_back(&mut turn, self.cancelled[user]);
        }
    }

    fn clock_prior(&self, burst: &Burst, user: usize) -> ClockPrior {
        let apart =
            burst.estimates[user].offset_subcarriers - burst.estimates[burst.active[0]].offset_subcarriers;
        match self.clock_error.filter(|_| apart.abs() < NEIGHBOURS_SUBCARRIERS) {
            Some(error) => ClockPrior { error, deviation: self.settings.clock_error.min(CLOCK_SPREAD) },
            None => ClockPrior { error: 0.0, deviation: self.settings.clock_error },
        }
    }

    /// The second attempt.
    fn follow_fading(&mut self, burst: &mut Burst, users: &mut [UserFrame], hints: Option<&Hints>) {
        if let Some(hints) = hints.filter(|_| self.settings.known == Knowledge::Everything) {
            for &user in &burst.active {
                let estimate = &mut burst.estimates[user];
                let gains = &mut self.gains[user].fading;
                genie::ask_every_symbol(&self.format, hints, user, burst.advance_samples, estimate, gains);
            }
            self.begin(burst, Channels::Fade);
            return self.converge(burst, users);
        }
        let stride = (STRIDE_RADIANS / self.pass.fading.radians_per_symbol()) as usize;
        self.work_through(burst, users, stride.clamp(1, LANES));
        self.settle(burst, users, true);
        for &user in &burst.active {
            let powers = (0..self.format.symbols).map(|symbol| self.pass.fading.power(user, symbol).into());
            users[user].note_trajectory("channel_power", powers);
        }
    }

    /// Learns the channels from the preamble on, taking in `stride` more symbols with each round.
    /// Users that are decoded have pilots everywhere, and go first.
    fn work_through(&mut self, burst: &mut Burst, users: &[UserFrame], stride: usize) {
        let symbols = self.format.symbols;
        for &user in &burst.active {
            let known = if users[user].packet.is_intact() { symbols } else { 0 };
            self.gains[user].fading.clear();
            self.pass.start_fading(user, &mut burst.estimates[user], 0..known);
        }
        self.begin(burst, Channels::Fade);
        for slot in 0..burst.active.len() {
            let user = burst.active[slot];
            if users[user].packet.is_intact() {
                self.learn(burst, user, 0..symbols, &users[user]);
            }
        }
        for newest in (0..symbols).step_by(stride) {
            let power = |user: &usize| self.pass.fading.power(*user, newest);
            burst.active.sort_unstable_by(|a, b| power(b).total_cmp(&power(a)));
            let first = newest.saturating_sub(TRAILING_SYMBOLS) / LANES * LANES;
            for slot in 0..burst.active.len() {
                let user = burst.active[slot];
                if !users[user].packet.is_intact() {
                    self.learn(burst, user, first..symbols.min(newest + stride), &users[user]);
                }
            }
        }
    }

    /// A turn over some `symbols` that only improves the user's channel and its cancellation.
    fn learn(&mut self, burst: &mut Burst, user: usize, symbols: Range<usize>, output: &UserFrame) {
        let mut turn = Turn::of(user, symbols, self.channels, burst, &mut self.gains, &mut *self.canceller);
        self.pass.despread(&mut turn, None);
        if output.packet.is_intact() {
            self.format.layout.codec.encode(user, &output.packet, &mut self.bits);
            self.pass.take_certain(&mut turn, &self.bits);
        }
        self.pass.feed_back(&mut turn, output.packet.is_intact());
    }
}
