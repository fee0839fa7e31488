//! The base station: it seats terminals, measures them against its grid of slots, and reports.
//!
//! It only tells what it has seen. Each terminal works out its own corrections, so a report that is
//! lost or late does little harm. Its only clock is its count of samples.

mod door;
mod ear;
mod measure;
mod seat;

pub use ear::{Attention, Ear, Heard};
pub use seat::TerminalState;

use super::message::{Join, MAX_DB, Measurement, Message, Phase, Report, Sighting, Status};
use super::plan::Plan;
use super::probe::Found;
use super::sounding::Estimate;
use super::wire::Envelope;
use crate::dsp::to_db;
use crate::link::TransferId;
use door::{Caller, Door};
use ear::Window;
use seat::{Ledger, Presence, Seat};
use std::net::SocketAddr;

const REPORT_SECONDS: f64 = 0.02;
const CHANNEL_SECONDS: f64 = 0.1;
/// A probe is in the reports of this long, in case some are lost.
const SIGHTING_SECONDS: f64 = 0.12;
/// A terminal that is silent for this long is lost, or after the shorter time if another wants its user.
const LOST_SECONDS: f64 = 3.0;
const DISPLACED_SECONDS: f64 = 1.0;
/// The search for probes starts when a terminal has been missing for this long and two slots.
const MISSED_SECONDS: f64 = 0.02;
/// How many terminals may look for their level at once.
const MAX_NEWCOMERS: usize = 8;
/// The receiver is never further behind the source than this and two slots.
const MAX_LAG_SAMPLES: f64 = 3e6;

pub struct Base {
    plan: Plan,
    keeps_files: bool,
    door: Door,
    /// By user. A seat outlasts its terminal, for the summary and in case that comes back.
    seats: Vec<Option<Seat>>,
    outgoing: Vec<(SocketAddr, Envelope)>,
    /// Samples so far, at the waveform's rate.
    now: i64,
    report_due: i64,
    channel_due: i64,
    /// Where in the stream slot 0 starts.
    origin: f64,
    epoch: u32,
    /// The slot after that of the latest frame.
    judged: i64,
    air_db: f64,
    noise_db: Option<f64>,
}

impl Base {
    /// Sessions are counted from `seed`, so outside a simulation it must be random. Unless it
    /// `keeps_files`, a terminal that has one is refused.
    pub fn new(plan: &Plan, keeps_files: bool, seed: u64) -> Self {
        Self {
            plan: plan.clone(),
            keeps_files,
            door: Door::new(seed),
            seats: (0..plan.link.users).map(|_| None).collect(),
            outgoing: Vec::new(),
            now: 0,
            report_due: 0,
            channel_due: 0,
            origin: 0.0,
            epoch: 0,
            judged: 0,
            air_db: 0.0,
            noise_db: None,
        }
    }

    /// The messages that are waiting to be sent.
    pub fn take_outgoing(&mut self) -> std::vec::Drain<'_, (SocketAddr, Envelope)> {
        self.outgoing.drain(..)
    }

    /// Every user that has had a terminal.
    pub fn states(&self) -> Vec<TerminalState> {
        self.seats.iter().enumerate().filter_map(|(user, seat)| Some(seat.as_ref()?.state(user))).collect()
    }

    fn connected(&self) -> impl Iterator<Item = &Seat> {
        self.seats.iter().flatten().filter(|seat| seat.is_connected())
    }

    pub fn attention(&self) -> Attention {
        let missed_slots = 2 + self.plan.slot_at(self.plan.span(MISSED_SECONDS) as f64);
        let is_missing = |seat: &Seat| seat.heard.is_none_or(|slot| self.judged() - slot > missed_slots);
        let searches = self.connected().any(|seat| seat.status.phase != Phase::Tracking || is_missing(seat));
        Attention { searches, origin: self.origin }
    }

    fn judged(&self) -> i64 {
        self.judged.max(self.plan.slot_at(self.now as f64 - self.origin - MAX_LAG_SAMPLES) - 2)
    }

    /// Takes a message that has been authenticated.
    pub fn hear(&mut self, from: SocketAddr, envelope: Envelope) {
        if let Message::Hello { nonce } = envelope.message {
            return self.outgoing.push((from, self.door.challenge(nonce)));
        }
        let is_sender = |seat: &mut Option<Seat>| match seat.as_mut().map(|seat| &mut seat.presence) {
            Some(Presence::Connected { address, session }) => *address == from && session.take(&envelope),
            _ => false,
        };
        if let Some(user) = self.seats.iter_mut().position(is_sender) {
            self.hear_user(user, envelope.message);
        } else if let Message::Join(join) = &envelope.message
            && let Some(caller) = self.door.take(&envelope)
        {
            self.admit(from, caller, join);
        }
    }

    fn hear_user(&mut self, user: usize, message: Message) {
        let Some(seat) = &mut self.seats[user] else { return };
        seat.messages += 1;
        seat.last_message = self.now;
        match message {
            Message::Status(status) => seat.status = status,
            Message::Join(_) => self.report(user),
            Message::Leave(status) => {
                seat.status = status.unwrap_or(seat.status);
                seat.presence = Presence::Left;
                tracing::info!("user {user} has left");
            }
            _ => {}
        }
    }

    fn admit(&mut self, address: SocketAddr, mut caller: Caller, join: &Join) {
        let user = match self.choose_user(&mut caller, join) {
            Ok(user) => user,
            Err((reason, retry)) => {
                if !retry {
                    tracing::warn!("refused the terminal at {address}: {reason}");
                }
                self.outgoing.push((address, caller.session.wrap(Message::Refusal { reason, retry })));
                return self.door.put_back(caller);
            }
        };
        let is_unused = self.seats[user].is_none();
        let earlier = self.seats[user].take().filter(|seat| seat.terminal == join.terminal);
        let seat = self.seats[user].insert(earlier.unwrap_or_else(|| {
            tracing::info!("user {user} has joined");
            tracing::debug!("user {user} is at {address}");
            let number = self.door.new_number();
            // After a restart, frames that were already under way then belong to the same file.
            let previous = join.previous.filter(|&(was, _)| was == user && is_unused);
            let transfer = TransferId(previous.map_or(number as u16, |(_, transfer)| transfer));
            let estimate = self.plan.sounding.map(|sounding| Estimate::new(sounding, user));
            Seat::new(join.terminal, Ledger::new(number, transfer), estimate)
        }));
        seat.presence = Presence::Connected { address, session: caller.session };
        seat.status = Status { phase: Phase::Waiting, ..seat.status };
        seat.messages += 1;
        seat.last_message = self.now;
        seat.joined_at = self.now;
        self.report(user);
    }

    /// Or else the reason for a refusal, and whether it may pass.
    fn choose_user(&self, caller: &mut Caller, join: &Join) -> Result<usize, (String, bool)> {
        let users = self.seats.len();
        if let Some(difference) = door::difference(&self.plan.settings(), join) {
            return Err((difference, false));
        }
        if join.sends_file && !self.keeps_files {
            return Err(("it would not keep the file; start rx with --out-dir".into(), false));
        }
        let candidates = match join.user {
            Some(user) if user >= users => {
                return Err((format!("user {user} is outside 0 to {}", users - 1), false));
            }
            Some(user) => user..user + 1,
            None => 0..users,
        };
        let displaced_before = self.now - self.plan.span(DISPLACED_SECONDS);
        let preference = |user: usize| match &self.seats[user] {
            Some(seat) if seat.terminal == join.terminal => Some(0),
            None if join.previous.is_some_and(|(was, _)| was == user) => Some(1),
            None => Some(2),
            Some(seat) if matches!(seat.presence, Presence::Left) => Some(3),
            Some(seat) => (seat.last_message < displaced_before).then_some(4),
        };
        if let Some((_, user)) = candidates.clone().filter_map(|user| Some((preference(user)?, user))).min() {
            return Ok(user);
        }
        // The holder may have died a moment ago. It has not if it has spoken since the first request.
        let Some(user) = join.user else {
            return Err((format!("all {users} users are taken; see --set users=N"), true));
        };
        let messages = self.seats[user].as_ref().map_or(0, |seat| seat.messages);
        let is_alive = messages > *caller.holder_messages.get_or_insert(messages);
        Err((format!("user {user} is taken; leave out --user to be given a free one"), !is_alive))
    }

    /// Takes what the [`Ear`] has made of the next samples, and lets their time pass.
    pub fn take_heard(&mut self, heard: &Heard) {
        self.now = heard.now;
        self.air_db = to_db(heard.power / self.plan.layout().user_power);
        heard.probes.iter().for_each(|probe| self.take_probe(probe));
        heard.windows.iter().for_each(|window| self.take_window(window));
        if self.now < self.report_due {
            return;
        }
        self.report_due = self.now + self.plan.span(REPORT_SECONDS);
        let lost_before = self.now - self.plan.span(LOST_SECONDS);
        for user in 0..self.seats.len() {
            let is_lost = |seat: &&mut Seat| seat.is_connected() && seat.last_message < lost_before;
            if let Some(seat) = self.seats[user].as_mut().filter(is_lost) {
                seat.presence = Presence::Lost;
                tracing::warn!("user {user} has fallen silent");
            }
            self.report(user);
        }
        if self.now >= self.channel_due {
            self.channel_due = self.now + self.plan.span(CHANNEL_SECONDS);
            (0..self.seats.len()).for_each(|user| self.feed_back(user));
        }
    }

    fn take_probe(&mut self, probe: &Found) {
        let Some(seat) = self.seats[probe.user].as_mut().filter(|seat| seat.is_connected()) else { return };
        let centre_samples = self.plan.sounding.map_or(0.0, |sounding| sounding.centre_samples());
        let sighting = Sighting {
            serial: probe.serial,
            arrival: probe.sample - self.origin - centre_samples,
            cfo_hz: probe.cfo_cycles * self.plan.link.sample_rate,
            level_db: level(to_db(probe.power / self.plan.layout().user_power)),
        };
        if sighting.arrival.is_finite() && sighting.cfo_hz.is_finite() {
            seat.sighting = Some((sighting, self.now + self.plan.span(SIGHTING_SECONDS)));
            seat.expected_late_samples = None;
            seat.stray = None;
            self.report_due = self.now;
        }
    }

    fn take_window(&mut self, window: &Window) {
        let Some(seat) = self.seats[self.plan.sounding_user(window.slot)].as_mut() else { return };
        let estimate = seat.estimate.as_mut().filter(|_| matches!(seat.presence, Presence::Connected { .. }));
        let Some(sounded) = estimate.and_then(|it| it.update(&window.samples, window.early_samples)) else {
            return;
        };
        seat.has_new_channel = true;
        seat.measure(Measurement {
            slot: window.slot,
            late_samples: Some(sounded.late_samples as f32),
            level_db: Some(level(sounded.level_db)),
            ..Measurement::default()
        });
        self.note_noise(sounded.noise_db);
    }

    /// The level that all aim for: that of the weakest at its full gain, within reason.
    fn target_db(&self) -> Option<f64> {
        let reaches = self.connected().filter_map(|seat| seat.status.reach_db);
        let weakest_db = f64::from(reaches.min_by(f32::total_cmp)?);
        let least_db = self.noise_db.map_or(weakest_db, |noise_db| noise_db + self.plan.least_snr_db());
        Some(weakest_db.max(least_db) + self.plan.power_window_db())
    }

    /// Those that know their level may always probe. The others take turns, in the order of joining.
    fn may_probe(&self, user: usize) -> bool {
        let newcomer = |user: usize| {
            let seat = self.seats[user].as_ref().filter(|seat| seat.is_connected())?;
            seat.status.reach_db.is_none().then_some((
                seat.status.phase == Phase::Waiting,
                seat.joined_at,
                user,
            ))
        };
        let Some(own) = newcomer(user) else { return true };
        (0..self.seats.len()).filter_map(newcomer).filter(|other| *other < own).count() < MAX_NEWCOMERS
    }

    fn report(&mut self, user: usize) {
        let shared = Report {
            user,
            epoch: self.epoch,
            judged: self.judged(),
            may_probe: self.may_probe(user),
            busy: self.connected().any(Seat::is_on_grid),
            air_db: level(self.air_db),
            target_db: self.target_db().map(level),
            ..Report::default()
        };
        let Some(seat) = &mut self.seats[user] else { return };
        let report = Report {
            ledger: seat.ledger.number,
            transfer: seat.ledger.transfer.0,
            receipt: seat.ledger.receipt(),
            heard: seat.heard,
            astray: seat.astray,
            measurements: std::mem::take(&mut seat.measurements),
            sighting: seat.sighting.filter(|&(_, until)| self.now <= until).map(|(sighting, _)| sighting),
            ..shared
        };
        self.tell(user, Message::Report(report));
    }

    fn feed_back(&mut self, user: usize) {
        let Some(seat) = &mut self.seats[user] else { return };
        if let Some(estimate) = seat.estimate.as_mut().filter(|_| std::mem::take(&mut seat.has_new_channel)) {
            let channel = estimate.channel();
            self.tell(user, Message::Channel(channel));
        }
    }

    fn tell(&mut self, user: usize, message: Message) {
        if let Some(Presence::Connected { address, session }) =
            self.seats[user].as_mut().map(|it| &mut it.presence)
        {
            self.outgoing.push((*address, session.wrap(message)));
        }
    }

    /// Gives the last receipts, and tells every terminal to be silent.
    pub fn close(&mut self) {
        for user in 0..self.seats.len() {
            self.report(user);
            self.report(user);
            self.tell(user, Message::Leave(None));
        }
    }
}

/// As a message may carry it; silence has no level in decibels.
fn level(db: f64) -> f32 {
    if db.is_nan() { -MAX_DB } else { (db as f32).clamp(-MAX_DB, MAX_DB) }
}
