//! What terminals and the base station tell each other. `docs/control-protocol.md` has each field.
//!
//! Levels are a user's energy per cell at the base station's input, in decibels. Times on the grid
//! are the base station's samples from the start of slot 0.

use super::plan::Settings;
use serde::{Deserialize, Serialize};

/// The most measurements in one report.
pub const MAX_MEASUREMENTS: usize = 6;
/// A sender stays within this many packets of the oldest one that is not acknowledged.
pub const WINDOW_PACKETS: usize = 2048;
pub const MAX_TAPS: usize = 64;
/// Beyond any real level, in either direction.
pub const MAX_DB: f32 = 300.0;
const MAX_TEXT_BYTES: usize = 600;
/// Some decades of signal.
const MAX_GRID_SAMPLES: f64 = 9e15;
const MAX_SLOT: i64 = 1 << 44;
const MAX_LATE_SAMPLES: f32 = 1e5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// From a terminal: asks for a session.
    Hello {
        nonce: u64,
    },
    /// From the base station: the session is in the envelope.
    Challenge {
        nonce: u64,
    },
    Join(Join),
    /// From the base station. With `retry`, the reason may pass.
    Refusal {
        reason: String,
        retry: bool,
    },
    Report(Report),
    Channel(Channel),
    Status(Status),
    /// From either end: the session is over.
    Leave(Option<Status>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Join {
    /// The same in all of one terminal's sessions.
    pub terminal: u64,
    pub user: Option<usize>,
    pub settings: Settings,
    pub sends_file: bool,
    /// The user and transfer that it last sent as.
    pub previous: Option<(usize, u16)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Silent, until it may probe.
    #[default]
    Waiting,
    Ranging,
    /// On the grid, but not yet well enough for data.
    Settling,
    Tracking,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub phase: Phase,
    /// The level at which it would arrive at full gain.
    pub reach_db: Option<f32>,
    /// Zero or below.
    pub gain_db: f32,
    /// How much faster than the base station's its crystal runs.
    pub crystal_ppm: Option<f32>,
    /// First tries.
    pub packets: u64,
    pub retransmissions: u64,
    /// How often it has found the grid.
    pub rangings: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub user: usize,
    /// Names the base station's record of packets. A terminal that sees a new one starts again.
    pub ledger: u64,
    /// For the packets' headers.
    pub transfer: u16,
    pub receipt: Receipt,
    /// Counts the moves of the grid.
    pub epoch: u32,
    /// Every slot before this one has been through the receiver.
    pub judged: i64,
    /// The last slot in which the terminal was seen in its place.
    pub heard: Option<i64>,
    /// The last slot in which it was seen out of step.
    pub astray: Option<i64>,
    pub measurements: Vec<Measurement>,
    pub may_probe: bool,
    pub sighting: Option<Sighting>,
    /// Some terminal is sending frames.
    pub busy: bool,
    /// The level of a user that alone would have all the power that is received.
    pub air_db: f32,
    pub target_db: Option<f32>,
}

/// Which packets the base station has written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// It has all before this one.
    pub next: u64,
    /// Hexadecimal digits for four packets each from `next` on, the first in the highest bit.
    pub held: String,
}

/// How one frame or sounding symbol arrived. It travels as an array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "MeasurementRow", into = "MeasurementRow")]
pub struct Measurement {
    pub slot: i64,
    /// Of an intact packet; see [`tag`].
    pub tag: Option<u16>,
    pub late_samples: Option<f32>,
    pub cfo_hz: Option<f32>,
    pub level_db: Option<f32>,
}

type MeasurementRow = (i64, Option<u16>, Option<f32>, Option<f32>, Option<f32>);

/// A probe that was found.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    pub serial: usize,
    /// When the start of its second chirp arrived, on the grid.
    pub arrival: f64,
    pub cfo_hz: f64,
    pub level_db: f32,
}

/// A terminal's channel, for its pre-equaliser.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Channel {
    /// How many went into it.
    pub soundings: u32,
    pub snr_db: f32,
    /// Index, real part and imaginary part; their scale is free.
    pub taps: Vec<(u16, i16, i16)>,
}

/// Tells a packet from its neighbours in time, so that a terminal can check the slots' numbers.
pub fn tag(seq: u32, is_filler: bool) -> u16 {
    (seq as u16) << 1 | u16::from(is_filler)
}

impl Receipt {
    pub fn new(next: u64, held: &[bool]) -> Self {
        let digit = |four: &[bool]| {
            let bits = four.iter().enumerate().map(|(place, &held)| u32::from(held) << (3 - place));
            char::from_digit(bits.sum(), 16)
        };
        Self { next, held: held.chunks(4).filter_map(digit).collect() }
    }

    pub fn has(&self, seq: u64) -> bool {
        let Some(place) = seq.checked_sub(self.next) else { return true };
        let digit =
            self.held.as_bytes().get((place / 4) as usize).and_then(|&it| char::from(it).to_digit(16));
        digit.is_some_and(|digit| digit >> (3 - place % 4) & 1 == 1)
    }
}

impl From<MeasurementRow> for Measurement {
    fn from((slot, tag, late_samples, cfo_hz, level_db): MeasurementRow) -> Self {
        Self { slot, tag, late_samples, cfo_hz, level_db }
    }
}

impl From<Measurement> for MeasurementRow {
    fn from(it: Measurement) -> Self {
        (it.slot, it.tag, it.late_samples, it.cfo_hz, it.level_db)
    }
}

impl Message {
    /// Whether every value lies in its range, so that no later arithmetic needs to care.
    pub fn is_in_range(&self) -> bool {
        match self {
            Self::Hello { .. } | Self::Challenge { .. } | Self::Leave(None) => true,
            Self::Join(join) => join.settings.iter().all(|(name, value)| is_text(name) && is_text(value)),
            Self::Refusal { reason, .. } => is_text(reason),
            Self::Report(report) => report.is_in_range(),
            Self::Channel(channel) => is_level(channel.snr_db) && channel.taps.len() <= MAX_TAPS,
            Self::Status(status) | Self::Leave(Some(status)) => {
                status.reach_db.is_none_or(is_level)
                    && is_level(status.gain_db)
                    && status.crystal_ppm.is_none_or(f32::is_finite)
            }
        }
    }
}

impl Report {
    fn is_in_range(&self) -> bool {
        let is_sighting = |it: Sighting| {
            it.arrival.abs() <= MAX_GRID_SAMPLES && it.cfo_hz.is_finite() && is_level(it.level_db)
        };
        self.receipt.held.len() <= WINDOW_PACKETS / 4
            && self.receipt.held.bytes().all(|digit| digit.is_ascii_hexdigit())
            && [Some(self.judged), self.heard, self.astray].into_iter().flatten().all(is_slot)
            && self.measurements.len() <= MAX_MEASUREMENTS
            && self.measurements.iter().all(Measurement::is_in_range)
            && self.sighting.is_none_or(is_sighting)
            && is_level(self.air_db)
            && self.target_db.is_none_or(is_level)
    }
}

impl Measurement {
    pub fn is_in_range(&self) -> bool {
        is_slot(self.slot)
            && self.late_samples.is_none_or(|late| late.abs() <= MAX_LATE_SAMPLES)
            && self.cfo_hz.is_none_or(f32::is_finite)
            && self.level_db.is_none_or(is_level)
    }
}

fn is_slot(slot: i64) -> bool {
    (-MAX_SLOT..=MAX_SLOT).contains(&slot)
}

fn is_level(db: f32) -> bool {
    db.abs() <= MAX_DB
}

/// A peer's text is printed, so it must not steer a terminal window.
fn is_text(text: &str) -> bool {
    text.len() <= MAX_TEXT_BYTES && !text.chars().any(char::is_control)
}
