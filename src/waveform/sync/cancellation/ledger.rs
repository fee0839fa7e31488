//! Who has been seen where, and the frames that wait for their turn to leave.
//!
//! One transmission may be attempted in several passes. It is reported once: intact if it ever was,
//! and otherwise as its last attempt left it.

use super::pass::Attempt;
use super::rules::Rules;
use crate::waveform::stage::{AnyValue, Value};
use crate::waveform::{Frame, UserFrame};
use std::collections::VecDeque;

#[derive(Clone, Copy)]
struct Sighting {
    user: usize,
    start_sample: i64,
    attempt: Attempt,
    is_intact: bool,
}

pub struct Ledger {
    rules: Rules,
    sightings: Vec<Sighting>,
    /// In the order of the stream.
    frames: VecDeque<(Attempt, AnyValue)>,
}

impl Ledger {
    pub fn new(rules: Rules) -> Self {
        Self { rules, sightings: Vec::new(), frames: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn add(&mut self, attempt: Attempt, value: AnyValue) {
        let Frame { start_sample, ref users, .. } = *value.frame();
        let present = users.iter().enumerate().filter(|(_, result)| result.present);
        let sighting = |(user, result): (usize, &UserFrame)| Sighting {
            user,
            start_sample,
            attempt,
            is_intact: result.packet.is_intact(),
        };
        let before = self.sightings.len();
        self.sightings.extend(present.map(sighting));

        // Only the first search's false alarms tell anything about the air.
        if self.sightings.len() > before || attempt.pass == 0 {
            let is_earlier = |(other, value): &(Attempt, AnyValue)| {
                (value.frame().start_sample, *other) < (start_sample, attempt)
            };
            self.frames.insert(self.frames.partition_point(is_earlier), (attempt, value));
        }
    }

    /// Marks the users that cannot be in `frame`, by the attempts before `sight`. Returns whether
    /// one of them was decoded at about the same start.
    pub fn rule_out(&self, sight: Attempt, frame: &mut Frame) -> bool {
        let mut is_echo = false;
        for sighting in
            self.sightings.iter().filter(|sighting| sighting.is_intact && sighting.attempt < sight)
        {
            if self.rules.exclude_each_other(sighting.start_sample, frame.start_sample) {
                frame.users[sighting.user].ruled_out = true;
                is_echo |= (sighting.start_sample - frame.start_sample).abs() <= self.rules.near_samples;
            }
        }
        is_echo
    }

    /// The oldest frame, if no attempt near or before it can follow behind `settled_to`.
    pub fn release(&mut self, settled_to: i64) -> Option<AnyValue> {
        loop {
            let near_samples = self.rules.near_samples;
            let is_final =
                |(_, value): &mut (Attempt, AnyValue)| value.frame().start_sample + near_samples < settled_to;
            let (attempt, mut value) = self.frames.pop_front_if(is_final)?;
            let frame = value.frame_mut();
            let start_sample = frame.start_sample;
            let forget_before = start_sample - self.rules.frame_samples;
            self.sightings.retain(|sighting| sighting.start_sample > forget_before);

            let is_false_alarm = frame.users.iter().all(|result| !result.present);
            for (user, result) in frame.users.iter_mut().enumerate() {
                let failure = Sighting { user, start_sample, attempt, is_intact: false };
                if result.present && !result.packet.is_intact() && self.is_superseded(failure) {
                    result.reset(false);
                }
            }
            if is_false_alarm || frame.users.iter().any(|result| result.present) {
                return Some(value);
            }
        }
    }

    fn is_superseded(&self, failure: Sighting) -> bool {
        self.sightings.iter().filter(|other| other.user == failure.user).any(|other| {
            let later_samples = other.start_sample - failure.start_sample;
            if later_samples.abs() <= self.rules.near_samples {
                other.is_intact || other.attempt > failure.attempt
            } else {
                let excludes = self.rules.exclude_each_other(other.start_sample, failure.start_sample);
                other.is_intact && later_samples < 0 && excludes
            }
        })
    }
}
