//! When terminals send: all on one beat, or each whenever it likes.

use super::{Draw, Geometry};
use crate::Result;
use crate::dsp::random::Rng;
use crate::settings::{Section, choices};
use rand::RngExt;
use std::ops::Range;

pub(super) const MAX_GAP_SAMPLES: usize = 1 << 40;

choices! {
    #[derive(Default)]
    pub enum Access {
        /// All users' frames start at the same moment, but for their delays.
        #[default]
        Together = "together",
        /// Each user sends frame after frame from a random start, by its own clock.
        Streams = "streams",
        /// Each user pauses for an exponential time between its frames.
        Bursts = "bursts",
    }
}

#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub access: Access,
    gap_min_samples: u64,
    gap_max_samples: u64,
    /// Between one user's bursts.
    mean_pause_samples: f64,
}

impl Traffic {
    pub(super) fn read(section: &mut Section, geometry: &Geometry) -> Result<Self> {
        let users = geometry.users as f64;
        let access = section.choice("access", Access::Together)?;
        let offered_load = section.optional_number("offered_load", 1e-3..=users)?;
        if offered_load.is_some() && access != Access::Bursts {
            return Err(section.error("offered_load", "has no effect unless access = \"bursts\""));
        }
        let gap_min_samples = section.count("gap_min_samples", 0..=MAX_GAP_SAMPLES, 0)?;
        let gap_max_samples = section.count("gap_max_samples", 0..=MAX_GAP_SAMPLES, 0)?;
        let frames_apart = users / offered_load.unwrap_or(1.0);
        Ok(Self {
            access,
            gap_min_samples: gap_min_samples as u64,
            gap_max_samples: gap_max_samples.max(gap_min_samples) as u64,
            mean_pause_samples: (frames_apart - 1.0) * geometry.frame_samples as f64,
        })
    }

    pub fn has_own_starts(&self) -> bool {
        self.access != Access::Together
    }

    /// Cuts the silence before frames that start together. Streams keep theirs, which sets their load.
    pub fn shorten_gaps(&mut self, longest_samples: usize) {
        if !self.has_own_starts() {
            self.gap_min_samples = self.gap_min_samples.min(longest_samples as u64);
            self.gap_max_samples = self.gap_max_samples.min(longest_samples as u64);
        }
    }

    /// The mean silence between a user's frames.
    pub fn mean_silence_samples(&self) -> f64 {
        match self.access {
            Access::Bursts => self.mean_pause_samples,
            _ => (self.gap_min_samples + self.gap_max_samples) as f64 / 2.0,
        }
    }

    fn draw_silence_samples(&self, rng: &mut Rng) -> f64 {
        match self.access {
            Access::Bursts => self.mean_pause_samples * rng.sample::<f64, _>(rand_distr::Exp1),
            _ => rng.random_range(self.gap_min_samples..=self.gap_max_samples) as f64,
        }
    }

    /// With own starts, the wait from an arbitrary moment: a frame may be under way just then.
    fn draw_first_start(&self, frame_samples: f64, rng: &mut Rng) -> f64 {
        if !self.has_own_starts() {
            return self.draw_silence_samples(rng);
        }
        let anywhere = rng.random::<f64>() * (frame_samples + self.mean_silence_samples());
        if self.access == Access::Bursts && anywhere > frame_samples {
            frame_samples + self.draw_silence_samples(rng)
        } else {
            anywhere
        }
    }
}

/// The next frame to start.
#[derive(Clone)]
pub struct Turn {
    /// Who may send in it: all users, or one.
    pub users: Range<usize>,
    pub start_time: f64,
}

/// The users that share their starts.
struct Party {
    turn: Turn,
    rng: Rng,
}

/// Everybody's next frame.
pub struct Timetable {
    traffic: Traffic,
    /// The earliest last.
    parties: Vec<Party>,
}

impl Timetable {
    pub fn new(traffic: &Traffic, geometry: &Geometry, seed: u64) -> Self {
        let party_size = if traffic.has_own_starts() { 1 } else { geometry.users };
        let mut timetable = Self { traffic: traffic.clone(), parties: Vec::new() };
        for first in (0..geometry.users).step_by(party_size) {
            let mut rng = Draw::Gaps.stream(seed, first);
            let start_time = traffic.draw_first_start(geometry.frame_samples as f64, &mut rng);
            timetable.insert(Party { turn: Turn { users: first..first + party_size, start_time }, rng });
        }
        timetable
    }

    /// None once everybody has retired.
    pub fn turn(&self) -> Option<&Turn> {
        self.parties.last().map(|party| &party.turn)
    }

    /// Ends the turn, whose frame has lasted `duration_samples`, and gives its users a later one.
    pub fn advance(&mut self, duration_samples: f64) -> Option<Turn> {
        let mut party = self.parties.pop()?;
        party.turn.start_time += duration_samples + self.traffic.draw_silence_samples(&mut party.rng);
        let turn = party.turn.clone();
        self.insert(party);
        Some(turn)
    }

    /// The users of this turn get no more.
    pub fn retire(&mut self) {
        self.parties.pop();
    }

    /// Each party's next turn.
    pub fn turns(&self) -> impl Iterator<Item = &Turn> {
        self.parties.iter().map(|party| &party.turn)
    }

    fn insert(&mut self, party: Party) {
        let place = self.parties.partition_point(|other| other.turn.start_time > party.turn.start_time);
        self.parties.insert(place, party);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GEOMETRY: Geometry =
        Geometry { sample_rate: 1e7, users: 8, fft_size: 64, frame_samples: 1000, user_power: 1.0 };

    /// Also in the first frame times, which is all that a sweep's trial sees.
    #[test]
    fn bursts_offer_their_load_from_the_first_sample_on() {
        const RUNS: u64 = 2000;
        let mut section = Section::root("access = 'bursts'\noffered_load = 3".parse().unwrap());
        let traffic = Traffic::read(&mut section, &GEOMETRY).unwrap();
        let mut loads = [0.0; 4];
        for seed in 0..RUNS {
            let mut timetable = Timetable::new(&traffic, &GEOMETRY, seed);
            while let Some(load) = loads.get_mut(timetable.turn().unwrap().start_time as usize / 1000) {
                *load += 1.0 / RUNS as f64;
                timetable.advance(1000.0);
            }
        }
        // Four standard errors.
        assert!(loads.iter().all(|load| (load - 3.0).abs() < 0.125), "{loads:?}");
    }
}
