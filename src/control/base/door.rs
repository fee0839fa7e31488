//! Sessions that have been offered and not yet joined.
//!
//! Anyone can copy a hello, so a hello gets nothing but a session's number. Only a join that carries
//! that number, and so was made after it, takes a seat.

use crate::control::message::{Join, Message};
use crate::control::plan::Settings;
use crate::control::wire::{Envelope, Session};
use std::collections::VecDeque;

/// Twice as many as a link can have users. The oldest gives way.
const MAX_CALLERS: usize = 512;

pub struct Caller {
    nonce: u64,
    number: u64,
    pub session: Session,
    /// How many messages the holder of the user that it wants had sent when it first asked.
    pub holder_messages: Option<u64>,
}

pub struct Door {
    next_number: u64,
    callers: VecDeque<Caller>,
}

impl Door {
    /// `first_number` must be random, so that no session has the number of one from an earlier run.
    pub fn new(first_number: u64) -> Self {
        Self { next_number: first_number, callers: VecDeque::new() }
    }

    pub fn new_number(&mut self) -> u64 {
        self.next_number = self.next_number.wrapping_add(1);
        self.next_number
    }

    /// The answer to a hello; the same for each copy of it.
    pub fn challenge(&mut self, nonce: u64) -> Envelope {
        let known = self.callers.iter().find(|caller| caller.nonce == nonce).map(|caller| caller.number);
        let number = known.unwrap_or_else(|| {
            let number = self.new_number();
            self.put_back(Caller { nonce, number, session: Session::new(number), holder_messages: None });
            number
        });
        Envelope { session: number, count: 0, message: Message::Challenge { nonce } }
    }

    /// The caller that sent `envelope`, unless that is a copy.
    pub fn take(&mut self, envelope: &Envelope) -> Option<Caller> {
        let place = self.callers.iter_mut().position(|caller| caller.session.take(envelope))?;
        self.callers.remove(place)
    }

    pub fn put_back(&mut self, caller: Caller) {
        if self.callers.len() == MAX_CALLERS {
            self.callers.pop_front();
        }
        self.callers.push_back(caller);
    }
}

/// The first setting in which `join` differs from `ours`, in words for the terminal.
pub fn difference(ours: &Settings, join: &Join) -> Option<String> {
    // The waveform, if it differs, is the cause of the rest; sizes follow from the keys.
    let rank = |name: &str| match name {
        "waveform" => 0,
        "subcarriers" | "frame_samples" | "coded_bits" => 2,
        _ => 1,
    };
    let differing = ours.iter().filter(|&(name, value)| join.settings.get(name) != Some(value));
    let (name, value) = differing.min_by_key(|(name, _)| rank(name))?;
    let theirs: String =
        join.settings.get(name).map_or("not given", String::as_str).chars().take(40).collect();
    Some(format!(
        "{name} is {theirs} at the terminal and {value} at the base station; both need the same flowgraph and --set"
    ))
}
