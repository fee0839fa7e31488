//! Running counts and means for each user.

use crate::blocks::Meters;
use crate::diagnosis::{Counts, Course, Mean, Totals};
use crate::link::pattern::Pattern;
use crate::transfer::Losses;
use crate::waveform::{Frame, UserFrame};

/// A damaged packet this close to the test pattern is taken to carry it.
const RECOGNISABLE_BER: f64 = 0.2;
/// A user has fallen silent once the stream has gone on for this many of its usual intervals between packets.
const SILENT_INTERVALS: f64 = 3.0;

#[derive(Clone, Default)]
pub struct UserTally {
    pub frames_ok: u64,
    /// Found in a frame, but with a failed CRC.
    pub frames_bad: u64,
    /// Known only where we are the transmitter too.
    pub frames_sent: Option<u64>,
    pub payload_bytes: u64,
    /// Of the test pattern, in packets that were found.
    pub bits: u64,
    pub bit_errors: u64,
    /// Its packets stopped, well before the stream did, without a last one. More may be lost than counted.
    pub end_missing: bool,
    losses: Losses,
    /// Where the frames of the first and the latest intact packet start.
    intact_span: Option<(i64, i64)>,
    damaged_since_intact: u64,
    sends_pattern: bool,
    snr_db: Mean,
    cfo_hz: Mean,
}

impl UserTally {
    /// Packets that did not arrive intact: of those sent, or else between those that did and
    /// those that were found before a missing end.
    pub fn frames_lost(&self) -> u64 {
        let known = self.losses.between() + if self.end_missing { self.damaged_since_intact } else { 0 };
        self.frames_sent.map_or(known, |sent| sent.saturating_sub(self.frames_ok))
    }

    pub fn ber(&self) -> Option<f64> {
        (self.bits > 0).then(|| self.bit_errors as f64 / self.bits as f64)
    }

    pub fn snr_db(&self) -> Option<f64> {
        self.snr_db.get()
    }

    pub fn cfo_hz(&self) -> Option<f64> {
        self.cfo_hz.get()
    }

    fn add(&mut self, user: &UserFrame, start_sample: i64, pattern: &Pattern, sample_rate: f64) {
        let bits = 8 * user.packet.payload_field().len() as u64;
        let errors = pattern.bit_errors(&user.packet);
        if let Some((header, payload)) = user.packet.contents() {
            self.frames_ok += 1;
            self.payload_bytes += payload.len() as u64;
            self.losses.add(header);
            self.sends_pattern = header.test_pattern;
            self.intact_span =
                Some((self.intact_span.map_or(start_sample, |(first, _)| first), start_sample));
            self.damaged_since_intact = 0;
        } else {
            self.frames_bad += 1;
            self.damaged_since_intact += 1;
            self.sends_pattern |= (errors as f64) < RECOGNISABLE_BER * bits as f64;
        }
        if self.sends_pattern {
            (self.bits, self.bit_errors) = (self.bits + bits, self.bit_errors + errors);
        }
        self.snr_db.add(user.snr_db.map(f64::from));
        self.cfo_hz.add(user.cfo_cycles.map(|cycles| cycles * sample_rate));
    }
}

pub struct Tally {
    pub users: Vec<UserTally>,
    /// Frames that the detector reported, whether or not a user was found in them.
    pub detections: u64,
    /// Of damaged packets in frames that no gap touches.
    damaged_snr_db: Mean,
    intact_snr_db: Mean,
    course: Course,
    patterns: Vec<Pattern>,
    sample_rate: f64,
}

impl Tally {
    /// With `pattern_expected`, even a packet damaged past recognition counts towards the BER.
    pub fn new(users: usize, payload_bytes: usize, sample_rate: f64, pattern_expected: bool) -> Self {
        Self {
            users: vec![UserTally { sends_pattern: pattern_expected, ..UserTally::default() }; users],
            detections: 0,
            damaged_snr_db: Mean::default(),
            intact_snr_db: Mean::default(),
            course: Course::default(),
            patterns: (0..users).map(|user| Pattern::new(user, payload_bytes)).collect(),
            sample_rate,
        }
    }

    pub fn add(&mut self, frame: &Frame) {
        self.detections += 1;
        for ((tally, user), pattern) in self.users.iter_mut().zip(&frame.users).zip(&self.patterns) {
            if user.present && !user.packet.is_filler() {
                tally.add(user, frame.start_sample, pattern, self.sample_rate);
                let is_telling = !user.packet.is_intact() && !frame.spans_gap;
                self.damaged_snr_db.add(user.snr_db.filter(|_| is_telling).map(f64::from));
                self.intact_snr_db.add(user.snr_db.filter(|_| user.packet.is_intact()).map(f64::from));
            }
        }
        let start_sample = frame.start_sample.max(0) as u64;
        let frame_samples = frame.samples.len().saturating_sub(2 * frame.margin_samples) as u64;
        self.course.add(start_sample, self.totals(start_sample + frame_samples), self.users_heard());
    }

    fn sum(&self, count: fn(&UserTally) -> u64) -> u64 {
        self.users.iter().map(count).sum()
    }

    fn users_heard(&self) -> u64 {
        self.sum(|user| u64::from(user.frames_ok + user.frames_bad > 0))
    }

    fn totals(&self, samples: u64) -> Totals {
        Totals {
            samples,
            detections: self.detections,
            intact: self.sum(|user| user.frames_ok),
            damaged: self.sum(|user| user.frames_bad),
            missing: self.sum(|user| user.frames_lost().max(user.frames_bad)),
            intact_snr_db: self.intact_snr_db,
            damaged_snr_db: self.damaged_snr_db,
        }
    }

    /// Marks the users that fell silent without a last packet in a stream of `seconds`, and says so of each.
    pub fn note_silent_ends(&mut self, seconds: f64, frame_samples: usize) -> Vec<String> {
        let mut messages = Vec::new();
        for (user, tally) in self.users.iter_mut().enumerate() {
            let Some((seq, (first, latest))) = tally.losses.open_end().zip(tally.intact_span) else {
                continue;
            };
            let intervals = (tally.frames_ok + tally.losses.between()).saturating_sub(1).max(1);
            let interval_samples = ((latest - first) as f64 / intervals as f64).max(frame_samples as f64);
            let silent_intervals = (seconds * self.sample_rate - latest as f64) / interval_samples - 1.0;
            tally.end_missing = silent_intervals >= SILENT_INTERVALS;
            messages.extend(tally.end_missing.then(|| {
                format!(
                    "user {user}: no last packet came after packet {seq}, though the input went on for the time of \
                     {silent_intervals:.0} more; the signal faded, or the transmitter was stopped"
                )
            }));
        }
        messages
    }

    pub fn counts(&self, meters: &Meters) -> Counts {
        let Totals { detections, intact, damaged, missing, .. } = self.totals(0);
        let unfinished = self.sum(|user| user.losses.open_end().map_or(0, |_| user.frames_ok));
        Counts {
            samples: meters.samples(),
            gaps: meters.gaps(),
            lost_samples: meters.lost_samples(),
            detections,
            users: self.users_heard(),
            intact,
            damaged,
            missing,
            damaged_snr_db: self.damaged_snr_db.get(),
            intact_snr_db: self.intact_snr_db.get(),
            unfinished_share: unfinished as f64 / intact.max(1) as f64,
            knows_sent: self.users.iter().all(|user| user.frames_sent.is_some()),
            course: self.course,
        }
    }
}
