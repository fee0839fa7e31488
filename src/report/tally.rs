//! Running counts and means for each user.

use crate::blocks::Meters;
use crate::diagnosis::Counts;
use crate::link::pattern::Pattern;
use crate::waveform::{Frame, UserFrame};

/// A damaged packet this close to the test pattern is taken to carry it.
const RECOGNISABLE_BER: f64 = 0.2;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value.filter(|value| value.is_finite()) {
            (self.sum, self.count) = (self.sum + value, self.count + 1);
        }
    }

    fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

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
    skipped_seqs: u64,
    last_seq: Option<u32>,
    sends_pattern: bool,
    snr_db: Mean,
    cfo_hz: Mean,
}

impl UserTally {
    /// Packets that did not arrive intact: of those sent, or else between those that did.
    pub fn frames_lost(&self) -> u64 {
        self.frames_sent.map_or(self.skipped_seqs, |sent| sent.saturating_sub(self.frames_ok))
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

    fn add(&mut self, user: &UserFrame, pattern: &Pattern, sample_rate: f64) {
        let (bits, errors) = (8 * user.packet.payload_field().len() as u64, pattern.bit_errors(&user.packet));
        if let Some((header, payload)) = user.packet.contents() {
            self.frames_ok += 1;
            self.payload_bytes += payload.len() as u64;
            self.skipped_seqs +=
                self.last_seq.map_or(0, |last| u64::from(header.seq.saturating_sub(last).saturating_sub(1)));
            (self.last_seq, self.sends_pattern) = (Some(header.seq), header.test_pattern);
        } else {
            self.frames_bad += 1;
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
            patterns: (0..users).map(|user| Pattern::new(user, payload_bytes)).collect(),
            sample_rate,
        }
    }

    pub fn add(&mut self, frame: &Frame) {
        self.detections += 1;
        for ((tally, user), pattern) in self.users.iter_mut().zip(&frame.users).zip(&self.patterns) {
            if user.present {
                tally.add(user, pattern, self.sample_rate);
                let is_telling = !user.packet.is_intact() && !frame.spans_gap;
                self.damaged_snr_db.add(user.snr_db.filter(|_| is_telling).map(f64::from));
            }
        }
    }

    pub fn counts(&self, meters: &Meters) -> Counts {
        let sum = |count: fn(&UserTally) -> u64| self.users.iter().map(count).sum();
        Counts {
            samples: meters.samples(),
            gaps: meters.gaps(),
            lost_samples: meters.lost_samples(),
            detections: self.detections,
            users: sum(|user| u64::from(user.frames_ok + user.frames_bad > 0)),
            intact: sum(|user| user.frames_ok),
            damaged: sum(|user| user.frames_bad),
            missing: sum(|user| user.frames_lost().max(user.frames_bad)),
            damaged_snr_db: self.damaged_snr_db.get(),
        }
    }
}
