//! A terminal's side of a session: hello, join, and noticing that the base station has gone.

use crate::control::message::{Join, Message};
use crate::control::plan::Plan;
use crate::control::wire::{Envelope, Session};

/// A hello or a join is repeated this often.
const REPEAT_SECONDS: f64 = 0.1;
/// A terminal that hears nothing for this long goes silent, and calls again.
const SILENCE_SECONDS: f64 = 1.0;
/// The same for a join that is not answered.
const JOIN_SECONDS: f64 = 3.0;

#[derive(Clone, Copy)]
enum Stage {
    Hello,
    Joining(Session),
    Joined(Session),
}

pub struct Call {
    stage: Stage,
    /// Of the present attempt.
    nonce: u64,
    repeat_due: i64,
    last_heard: i64,
}

impl Call {
    /// `nonce` must be random, and is counted on from.
    pub fn new(nonce: u64) -> Self {
        Self { stage: Stage::Hello, nonce, repeat_due: 0, last_heard: 0 }
    }

    pub fn is_joined(&self) -> bool {
        matches!(self.stage, Stage::Joined(_))
    }

    pub fn start_again(&mut self) {
        *self = Self::new(self.nonce.wrapping_add(1));
    }

    /// The message, if it is of this session and not a copy.
    pub fn take(&mut self, envelope: Envelope, now: i64) -> Option<Message> {
        match &mut self.stage {
            Stage::Hello if envelope.message == (Message::Challenge { nonce: self.nonce }) => {
                self.stage = Stage::Joining(Session::new(envelope.session));
                self.repeat_due = now;
            }
            Stage::Hello => return None,
            Stage::Joining(session) | Stage::Joined(session) => {
                session.take(&envelope).then_some(())?;
                if matches!(envelope.message, Message::Report(_)) {
                    self.stage = Stage::Joined(*session);
                }
            }
        }
        self.last_heard = now;
        Some(envelope.message)
    }

    pub fn has_timed_out(&self, plan: &Plan, now: i64) -> bool {
        match self.stage {
            Stage::Hello => false,
            Stage::Joining(_) => now - self.last_heard > plan.span(JOIN_SECONDS),
            Stage::Joined(_) => now - self.last_heard > plan.span(SILENCE_SECONDS),
        }
    }

    pub fn is_repeat_due(&self, now: i64) -> bool {
        now >= self.repeat_due
    }

    /// The hello or the join, whichever is not answered yet.
    pub fn knock(&mut self, plan: &Plan, now: i64, join: impl FnOnce() -> Join) -> Option<Envelope> {
        self.repeat_due = now + plan.span(REPEAT_SECONDS);
        match &mut self.stage {
            Stage::Hello => {
                Some(Envelope { session: 0, count: 0, message: Message::Hello { nonce: self.nonce } })
            }
            Stage::Joining(session) => Some(session.wrap(Message::Join(join()))),
            Stage::Joined(_) => None,
        }
    }

    /// None without a session.
    pub fn wrap(&mut self, message: Message) -> Option<Envelope> {
        match &mut self.stage {
            Stage::Hello => None,
            Stage::Joining(session) | Stage::Joined(session) => Some(session.wrap(message)),
        }
    }
}
