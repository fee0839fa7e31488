//! A terminal: messages in, samples and messages out. Its only clock is its count of samples.
//!
//! ```text
//! calling ─ waiting ─ ranging ─ settling ─ tracking
//!    ▲                   ▲                    │ an underflow, or not heard in its place
//!    │                   └────────────────────┤
//!    └────────────────────────────────────────┘ nothing from the base station
//! ```

mod bursts;
mod call;
mod clock;
mod content;
mod emitter;
mod outbox;
mod ranging;
mod spell;
mod steering;

pub use content::Content;
pub use steering::Aim;

use super::message::{Join, Message, Phase, Report, Status};
use super::plan::Plan;
use super::wire::Envelope;
use crate::dsp::Complex32;
use crate::dsp::random::{self, derive_seed};
use crate::link::TransferId;
use crate::{Error, Result};
use call::Call;
use outbox::Outbox;
use steering::Steering;

const STATUS_SECONDS: f64 = 0.1;
/// A user that is taken may be held by a terminal that has just died. Its seat is free after this.
const TAKEN_SECONDS: f64 = 2.5;
/// The last message is sent this often, since nothing answers it.
const FAREWELLS: usize = 3;

/// What a terminal's user has asked for.
pub struct Wishes {
    pub user: Option<usize>,
    pub carrier_hz: f64,
    /// Of a radio, whose analogue gain can also be lowered.
    pub queue_seconds: Option<f64>,
    /// Nonces are counted from it, so outside a simulation it must be random.
    pub seed: u64,
}

/// What the base station has given this terminal.
#[derive(Clone, Copy, PartialEq)]
struct Seat {
    user: usize,
    ledger: u64,
    transfer: TransferId,
}

pub struct Terminal {
    plan: Plan,
    wished_user: Option<usize>,
    identity: u64,
    call: Call,
    seat: Option<Seat>,
    steering: Steering,
    outbox: Outbox,
    outgoing: Vec<Envelope>,
    /// When the last status was sent, and the phase that it told.
    told: (i64, Phase),
    /// When a refusal that may pass first came.
    deferred_since: Option<i64>,
    last_progress: i64,
}

impl Terminal {
    pub fn new(plan: &Plan, wishes: &Wishes, content: Content) -> Self {
        let queue_samples = wishes.queue_seconds.map(|seconds| (seconds * plan.link.sample_rate) as i64);
        Self {
            plan: plan.clone(),
            wished_user: wishes.user,
            identity: derive_seed(wishes.seed, &[0]),
            call: Call::new(derive_seed(wishes.seed, &[1])),
            seat: None,
            steering: Steering::new(
                plan,
                wishes.carrier_hz,
                queue_samples,
                random::stream(wishes.seed, &[2]),
            ),
            outbox: Outbox::new(content),
            outgoing: Vec::new(),
            told: (0, Phase::Waiting),
            deferred_since: None,
            last_progress: 0,
        }
    }

    /// How many samples it has made.
    pub fn now(&self) -> i64 {
        self.steering.emitter.now()
    }

    pub fn user(&self) -> Option<usize> {
        self.seat.map(|seat| seat.user)
    }

    /// None while it has no base station.
    pub fn phase(&self) -> Option<Phase> {
        self.call.is_joined().then(|| self.steering.phase())
    }

    /// Whether its whole file is written.
    pub fn is_done(&self) -> bool {
        self.outbox.is_done()
    }

    pub fn sends_file(&self) -> bool {
        !self.outbox.content.is_pattern()
    }

    pub fn status(&self) -> Status {
        let Outbox { packets, retransmissions, .. } = self.outbox;
        Status { packets, retransmissions, ..self.steering.status() }
    }

    /// How its latest frame was sent.
    pub fn aim(&self) -> Option<Aim> {
        self.steering.aim()
    }

    /// The stretches of its file that are not known to be written: first byte, and end if known.
    pub fn missing(&self) -> Vec<(u64, Option<u64>)> {
        self.outbox.missing()
    }

    /// The same in words, unless there is no file or it is whole.
    pub fn describe_missing(&self) -> Option<String> {
        (self.sends_file() && !self.is_done()).then(|| self.outbox.describe_missing())
    }

    /// Why it has got no further for `seconds`, if it has not.
    pub fn obstacle(&self, seconds: f64) -> Option<&'static str> {
        (self.now() - self.last_progress > self.plan.span(seconds)).then(|| match self.phase() {
            None if self.seat.is_some() => "the base station has gone, or gets no samples",
            None => "no base station answers; check the address, and that both ends have the same key",
            Some(Phase::Waiting | Phase::Ranging) => {
                "the base station does not find this terminal's probes; check the frequency, gains and antennas"
            }
            Some(_) => "the base station finds this terminal but decodes nothing; check the gains",
        })
    }

    /// The messages that are waiting to be sent.
    pub fn take_outgoing(&mut self) -> std::vec::Drain<'_, Envelope> {
        self.outgoing.drain(..)
    }

    /// Repeats the hello or the join now.
    pub fn knock(&mut self) {
        let now = self.now();
        let join = || Join {
            terminal: self.identity,
            user: self.wished_user,
            settings: self.plan.settings(),
            sends_file: !self.outbox.content.is_pattern(),
            previous: self.seat.map(|seat| (seat.user, seat.transfer.0)),
        };
        self.outgoing.extend(self.call.knock(&self.plan, now, join));
    }

    /// Takes a message. A refusal is an error.
    pub fn hear(&mut self, envelope: Envelope) -> Result<()> {
        let now = self.now();
        match self.call.take(envelope, now) {
            Some(Message::Challenge { .. }) => self.knock(),
            Some(Message::Refusal { reason, retry }) => {
                let since = *self.deferred_since.get_or_insert(now);
                if !retry || now - since > self.plan.span(TAKEN_SECONDS) {
                    return Err(Error::Run(format!("the base station refuses this terminal: {reason}")));
                }
            }
            Some(Message::Report(report)) if report.user < self.plan.link.users => self.follow(&report)?,
            Some(Message::Channel(channel)) => self.steering.take_channel(&channel),
            Some(Message::Leave(_)) => self.lose_base(),
            _ => {}
        }
        Ok(())
    }

    fn follow(&mut self, report: &Report) -> Result<()> {
        let seat = Seat { user: report.user, ledger: report.ledger, transfer: TransferId(report.transfer) };
        if self.seat != Some(seat) && !self.is_done() {
            self.outbox.restart(seat.user)?;
            self.steering.forget_path();
            self.seat = Some(seat);
        }
        self.deferred_since = None;
        self.steering.follow(report, &mut self.outbox);
        // Off the grid, a terminal's slots have no numbers that the base station's could be set against.
        let judged = if self.steering.is_on_grid() { report.judged } else { i64::MIN };
        let is_news = self.outbox.acknowledge(&report.receipt, judged);
        let is_excused = match self.steering.phase() {
            Phase::Waiting => true,
            Phase::Tracking => self.outbox.is_starved(),
            Phase::Ranging | Phase::Settling => false,
        };
        if is_news || is_excused {
            self.last_progress = self.now();
        }
        Ok(())
    }

    fn lose_base(&mut self) {
        self.call.start_again();
        self.steering.stand_by();
    }

    /// The radio has run dry, and so has lost its place in time.
    pub fn slip(&mut self) {
        self.steering.leave_grid();
    }

    /// Calls `back_off` if the radio's analogue gain is to lie that many decibels below its user's.
    /// It returns how many it has taken off.
    pub fn adjust(&mut self, back_off: impl FnOnce(f64) -> Result<f64>) -> Result<()> {
        self.steering.emitter.adjust(back_off)
    }

    /// Fills `block` with its next samples.
    pub fn emit(&mut self, block: &mut [Complex32]) -> Result<()> {
        let now = self.now();
        if self.call.has_timed_out(&self.plan, now) {
            self.lose_base();
        }
        match self.seat.filter(|_| self.call.is_joined()) {
            Some(seat) => {
                if self.steering.is_rising() {
                    self.last_progress = now;
                }
                self.steering.send_until(
                    now + block.len() as i64,
                    seat.user,
                    seat.transfer,
                    &mut self.outbox,
                )?;
                let phase = self.steering.phase();
                if now - self.told.0 >= self.plan.span(STATUS_SECONDS) || phase != self.told.1 {
                    self.told = (now, phase);
                    let status = Message::Status(self.status());
                    self.outgoing.extend(self.call.wrap(status));
                }
            }
            None if self.call.is_repeat_due(now) => self.knock(),
            None => {}
        }
        self.steering.emitter.emit(block);
        Ok(())
    }

    /// The rest of the frame that is under way, which would otherwise arrive damaged.
    pub fn finish_frame(&mut self) -> Vec<Complex32> {
        self.steering.emitter.finish()
    }

    /// Says farewell, so that its user is free at once.
    pub fn leave(&mut self) {
        for _ in 0..FAREWELLS {
            let farewell = Message::Leave(Some(self.status()));
            self.outgoing.extend(self.call.wrap(farewell));
        }
        self.steering.stand_by();
    }
}
