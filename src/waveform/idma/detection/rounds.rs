//! Users take turns, strongest first, each seen with the others' estimates removed.
//!
//! A user whose CRC passes is subtracted exactly and takes no more turns. The first attempt at a
//! frame takes the channels to hold still. If packets are missing after it and a channel was seen to
//! change, a second one works its way through the frame from the preamble on, following the channels.

use super::canceller::{Canceller, Channels};
use super::clock::ClockPrior;
use super::prospects::Prospects;
use super::results::{write_measurements, write_points};
use super::user_pass::{Turn, UserGains, UserPass};
use crate::dsp::simd::LANES;
use crate::link::Decoder;
use crate::waveform::common::tracking::SlipRepair;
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
/// A user that cannot decode gets this many turns, since its soft chips help the others.
const HOPELESS_TURNS: usize = 2;
/// How far the clock of a terminal may be from the strongest one's, if their carriers are
/// neighbours: both come from the same crystals.
const CLOCK_SPREAD: f64 = 5e-6;
/// A turn whose points have this SNR has found the slips well enough for the next to go on from.
const CLOCK_LOCK_SNR: f32 = 0.4;
/// A channel may fade if its [unsteadiness](super::motion::unsteadiness) passes the first of
/// these, and plainly does if it passes the second.
const MAYBE_FADING: f32 = 0.1;
const PLAINLY_FADING: f32 = 0.6;
/// The second attempt moves on by as many symbols as turn a tap by this much.
const STRIDE_RADIANS: f64 = 0.5;
/// It keeps this many symbols behind those in its rounds.
const TRAILING_SYMBOLS: usize = 3;

/// How far one user has come in an attempt.
#[derive(Clone, Copy, Default)]
struct Standing {
    turns: usize,
    /// The mean power of a cell, as the preamble has it.
    power: f32,
    /// Of its points in its last turn.
    snr: f32,
    is_hopeless: bool,
    is_spent: bool,
    /// It is subtracted exactly.
    is_cancelled: bool,
}

pub struct Rounds {
    format: Arc<Format>,
    settings: Settings,
    /// Whether a second attempt can do better than the first.
    follows_fading: bool,
    canceller: Box<dyn Canceller>,
    pass: UserPass,
    decoder: Decoder,
    slip_repair: SlipRepair,
    bits: Vec<u8>,
    /// By user.
    gains: Vec<UserGains>,
    standings: Vec<Standing>,
    prospects: Prospects,
    /// Whether a user that has passed its CRC may still be left in as its soft estimate.
    may_spare: bool,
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
        let point_bits = format.link.modulation.bits_per_symbol();
        if is_genie {
            settings.tracker = TrackerKind::None;
            settings.track_channel = false;
        }
        Self {
            follows_fading: (tracks || is_genie) && settings.early_stop && settings.doppler_cycles > 0.0,
            canceller,
            pass: UserPass::new(format.clone(), settings),
            decoder: Decoder::new(format.layout.codec.clone()),
            slip_repair: SlipRepair::new(format.layout.codec.clone(), format.symbols, point_bits),
            bits: Vec::new(),
            gains: vec![UserGains::default(); format.link.users],
            standings: vec![Standing::default(); format.link.users],
            prospects: Prospects::new(&format.layout.codec, point_bits),
            may_spare: false,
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
        self.begin(burst, Channels::HoldStill);
        let power = |user: &usize| self.standings[*user].power;
        burst.active.sort_unstable_by(|a, b| power(b).total_cmp(&power(a)));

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
        self.may_spare = channels == Channels::HoldStill;
        for &user in &burst.active {
            self.standings[user] = Standing { power: burst.estimates[user].power(), ..Standing::default() };
        }
        self.canceller.start(burst, channels);
    }

    fn is_in_vain(&self) -> bool {
        self.follows_fading && self.channels == Channels::HoldStill && self.unsteadiness > PLAINLY_FADING
    }

    /// Makes rounds until they bring nothing more. With `mends_slips` it then looks for packets that
    /// a step of the phase has spoilt, and goes on if cancelling those can help the rest.
    fn settle(&mut self, burst: &mut Burst, users: &mut [UserFrame], mends_slips: bool) {
        loop {
            self.converge(burst, users);
            let before = undecoded(burst, users);
            let can_slip = self.settings.early_stop && self.settings.tracker != TrackerKind::None;
            if before == 0 || !mends_slips || !can_slip || self.is_in_vain() {
                return;
            }
            self.slip_repair.repair(users);
            self.revive();
            if undecoded(burst, users) == before || !self.has_hope(burst, users) {
                return;
            }
        }
    }

    /// Whether a further turn of any user could bring a packet.
    fn has_hope(&self, burst: &Burst, users: &[UserFrame]) -> bool {
        let is_given_up = |user: usize| self.standings[user].is_hopeless || self.standings[user].is_spent;
        burst.active.iter().any(|&user| !users[user].packet.is_intact() && !is_given_up(user))
    }

    /// Gives those that had nothing more to gain a new chance, after another user has been decoded.
    fn revive(&mut self) {
        self.standings.iter_mut().for_each(|standing| standing.is_spent = false);
    }

    fn converge(&mut self, burst: &mut Burst, users: &mut [UserFrame]) {
        let mut unexplained = f32::INFINITY;
        let mut stalled = false;
        for round in 1..=self.most_rounds {
            let is_last = stalled || round == self.most_rounds;
            let has_spared = self.round(burst, users, is_last);
            if !self.has_hope(burst, users) || is_last {
                let undecoded = undecoded(burst, users);
                return tracing::trace!(rounds = round, undecoded, stalled, ?self.channels, "the rounds end");
            }
            self.may_spare &= !has_spared;
            let before = std::mem::replace(&mut unexplained, self.canceller.unexplained());
            let least_progress = if self.is_in_vain() { MIN_PROGRESS_IN_VAIN } else { MIN_PROGRESS };
            let progressed = unexplained < (1.0 - least_progress) * before || has_spared;
            stalled = self.settings.early_stop && !progressed;
        }
    }

    /// Gives a turn over the whole frame to each user that needs one. Returns whether it spared any
    /// of them the exact cancellation.
    fn round(&mut self, burst: &mut Burst, users: &mut [UserFrame], is_last: bool) -> bool {
        let mut has_spared = false;
        for slot in 0..burst.active.len() {
            let user = burst.active[slot];
            let standing = self.standings[user];
            if standing.is_cancelled || (standing.is_hopeless && standing.turns >= HOPELESS_TURNS) {
                continue;
            }
            let snr = self.hear(burst, user, &mut users[user]);
            let is_intact = users[user].packet.is_intact();
            if is_intact {
                self.revive();
            }
            if !self.has_hope(burst, users) || (is_last && slot + 1 == burst.active.len()) {
                break;
            }
            let waiting = burst.active.iter().filter(|&&other| !users[other].packet.is_intact());
            let least_power = waiting.map(|&other| self.standings[other].power).fold(f32::MAX, f32::min);
            let others_are_sure = self.prospects.is_sure(snr * (least_power / standing.power).min(1.0));
            if is_intact && others_are_sure && self.may_spare && standing.turns > 0 && !is_last {
                has_spared = true;
                continue;
            }
            self.standings[user].is_cancelled = is_intact;
            self.feed_back(burst, user, 0..self.format.symbols, &users[user]);
        }
        has_spared
    }

    /// The first half of a turn: from the canceller to the CRC. Returns the points' SNR.
    fn hear(&mut self, burst: &mut Burst, user: usize, output: &mut UserFrame) -> f32 {
        let tracks_carrier =
            self.settings.tracker != TrackerKind::None && self.channels == Channels::HoldStill;
        let clock =
            (tracks_carrier && self.settings.clock_error > 0.0).then(|| self.clock_prior(burst, user));
        let clock_error = self.despread(burst, user, 0..self.format.symbols, clock);
        if user == burst.active[0] {
            self.clock_error = clock_error;
        }
        if tracks_carrier {
            self.pass.track_phase(&mut burst.estimates[user]);
        }
        let points = self.pass.points();
        if !output.packet.is_intact() {
            write_points(&self.format, points, output);
            if self.settings.early_stop {
                self.decoder.attempt(user, &output.llrs, &mut output.packet);
            }
        }

        self.unsteadiness = self.unsteadiness.max(self.pass.unsteadiness());
        let snr = self.pass.snr();
        let snr_alone = self.format.spreading as f32 * burst.estimates[user].power() / burst.noise_power;
        let standing = &mut self.standings[user];
        standing.turns += 1;
        if self.settings.early_stop && self.channels == Channels::HoldStill {
            standing.is_hopeless = self.prospects.is_hopeless(snr_alone.max(snr));
            standing.is_spent = self.prospects.is_spent(standing.snr, snr, snr_alone);
        }
        standing.snr = snr;
        tracing::trace!(
            user,
            snr,
            snr_alone,
            standing.is_hopeless,
            intact = output.packet.is_intact(),
            "a turn"
        );
        snr
    }

    fn despread(
        &mut self,
        burst: &mut Burst,
        user: usize,
        symbols: Range<usize>,
        clock: Option<ClockPrior>,
    ) -> Option<f64> {
        self.gains[user].kept_amplitude = self.canceller.select(burst, user);
        let mut turn = Turn::of(user, symbols, self.channels, burst, &mut self.gains, &mut *self.canceller);
        self.pass.despread(&mut turn, clock)
    }

    /// The second half of a turn: from the points, or from an intact packet, back to the canceller.
    fn feed_back(&mut self, burst: &mut Burst, user: usize, symbols: Range<usize>, output: &UserFrame) {
        let mut turn = Turn::of(user, symbols, self.channels, burst, &mut self.gains, &mut *self.canceller);
        if output.packet.is_intact() {
            self.format.layout.codec.encode(user, &output.packet, &mut self.bits);
            self.pass.take_certain(&mut turn, &self.bits);
        }
        self.pass.feed_back(&mut turn, output.packet.is_intact());
    }

    fn clock_prior(&self, burst: &Burst, user: usize) -> ClockPrior {
        let apart =
            burst.estimates[user].offset_subcarriers - burst.estimates[burst.active[0]].offset_subcarriers;
        let keeps_slips = self.standings[user].snr > CLOCK_LOCK_SNR;
        match self.clock_error.filter(|_| apart.abs() < NEIGHBOURS_SUBCARRIERS) {
            Some(error) => {
                ClockPrior { error, deviation: self.settings.clock_error.min(CLOCK_SPREAD), keeps_slips }
            }
            None => ClockPrior { error: 0.0, deviation: self.settings.clock_error, keeps_slips },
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
        self.despread(burst, user, symbols.clone(), None);
        self.feed_back(burst, user, symbols, output);
    }
}
