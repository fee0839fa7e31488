//! One spell on the grid, from a ranging to the next: which slot is next, and what each one carried.

use super::emitter::Placement;
use crate::control::message::Measurement;
use std::collections::VecDeque;

/// Measurements of older slots are of no use: 16 s of `ofdma`.
const REMEMBERED_SLOTS: usize = 8192;
/// This many measurements in a row must agree that the slots have other numbers.
const RENUMBERING_VOTES: u32 = 2;

#[derive(Clone, Copy)]
pub struct Sent {
    pub slot: i64,
    pub placement: Placement,
    /// None if it had no frame.
    pub tag: Option<u16>,
}

pub struct Spell {
    pub first_slot: i64,
    pub next_slot: i64,
    /// In the order of their slots.
    sent: VecDeque<Sent>,
    /// A shift of the slots' numbers, and how many measurements in a row have pointed to it.
    suspicion: (i64, u32),
}

impl Spell {
    pub fn new(first_slot: i64) -> Self {
        Self { first_slot, next_slot: first_slot, sent: VecDeque::new(), suspicion: (0, 0) }
    }

    pub fn note(&mut self, sent: Sent) {
        if self.sent.len() == REMEMBERED_SLOTS {
            self.sent.pop_front();
        }
        self.sent.push_back(sent);
    }

    fn count_before(&self, slot: i64) -> usize {
        self.sent.partition_point(|sent| sent.slot < slot)
    }

    /// What was sent in the slot that `measurement` is of.
    pub fn find(&self, measurement: &Measurement) -> Option<Sent> {
        let sent = self.sent.get(self.count_before(measurement.slot))?;
        let is_it = sent.slot == measurement.slot && measurement.tag.is_none_or(|tag| sent.tag == Some(tag));
        is_it.then_some(*sent)
    }

    /// A base station that loses samples cannot tell how many whole slots went with them, but its
    /// measurements then name the wrong packets. Follows its numbers, and returns by how much.
    pub fn renumber(&mut self, measurement: &Measurement) -> Option<i64> {
        let tag = measurement.tag?;
        if self.find(measurement).is_some() {
            self.suspicion = (0, 0);
            return None;
        }
        let shifts =
            self.sent.iter().filter(|sent| sent.tag == Some(tag)).map(|sent| measurement.slot - sent.slot);
        let shift = shifts.min_by_key(|shift| (shift - self.suspicion.0).abs())?;
        self.suspicion = (shift, if shift == self.suspicion.0 { self.suspicion.1 + 1 } else { 1 });
        if self.suspicion.1 < RENUMBERING_VOTES {
            return None;
        }
        self.suspicion = (0, 0);
        self.first_slot += shift;
        self.next_slot += shift;
        self.sent.iter_mut().for_each(|sent| sent.slot += shift);
        Some(shift)
    }

    /// How many bursts after the slot `heard` have been judged, and over how many slots.
    pub fn unheard(&self, heard: Option<i64>, judged: i64) -> (usize, i64) {
        let first = heard.map_or(0, |slot| self.count_before(slot + 1));
        let bursts = self.count_before(judged).saturating_sub(first);
        (bursts, self.sent.get(first).map_or(0, |sent| judged - sent.slot))
    }
}
