//! All that the base station keeps about one user's terminal.

use crate::control::message::{
    MAX_MEASUREMENTS, Measurement, Phase, Receipt, Sighting, Status, WINDOW_PACKETS,
};
use crate::control::sounding::Estimate;
use crate::control::wire::Session;
use crate::link::TransferId;
use serde::Serialize;
use std::collections::VecDeque;
use std::net::SocketAddr;

/// A residual is the rms over about this many measurements.
const RESIDUAL_MEASUREMENTS: u32 = 64;

/// Which of a transfer's packets have been written.
pub struct Ledger {
    pub number: u64,
    pub transfer: TransferId,
    next: u64,
    /// From `next` on.
    held: VecDeque<bool>,
}

impl Ledger {
    pub fn new(number: u64, transfer: TransferId) -> Self {
        Self { number, transfer, next: 0, held: VecDeque::new() }
    }

    pub fn note(&mut self, seq: u32) {
        let place = u64::from(seq).checked_sub(self.next).filter(|&place| place < WINDOW_PACKETS as u64);
        let Some(place) = place.map(|place| place as usize) else { return };
        self.held.resize(self.held.len().max(place + 1), false);
        self.held[place] = true;
        while self.held.pop_front_if(|held| *held).is_some() {
            self.next += 1;
        }
    }

    pub fn receipt(&mut self) -> Receipt {
        Receipt::new(self.next, self.held.make_contiguous())
    }
}

/// The root mean square of recent values.
#[derive(Clone, Copy, Default)]
struct Residual {
    mean_square: f64,
    count: u32,
}

impl Residual {
    fn add(&mut self, value: f32) {
        self.count = (self.count + 1).min(RESIDUAL_MEASUREMENTS);
        self.mean_square += (f64::from(value).powi(2) - self.mean_square) / f64::from(self.count);
    }

    fn rms(self) -> Option<f64> {
        (self.count > 0).then(|| self.mean_square.sqrt())
    }
}

#[derive(Clone, Copy)]
pub enum Presence {
    Connected {
        address: SocketAddr,
        session: Session,
    },
    /// It said farewell.
    Left,
    /// It fell silent.
    Lost,
}

/// Intact frames in a row that were out of step.
#[derive(Clone, Copy)]
pub struct Stray {
    pub late_samples: f64,
    pub frames: u32,
}

pub struct Seat {
    pub terminal: u64,
    pub presence: Presence,
    pub messages: u64,
    /// By the base station's samples, as are the other times.
    pub last_message: i64,
    pub joined_at: i64,
    pub status: Status,
    pub ledger: Ledger,
    /// The latest probe, and until when it is reported.
    pub sighting: Option<(Sighting, i64)>,
    /// Not reported yet.
    pub measurements: Vec<Measurement>,
    pub heard: Option<i64>,
    pub astray: Option<i64>,
    /// How late its last frame was. None after a probe.
    pub expected_late_samples: Option<f64>,
    pub stray: Option<Stray>,
    pub estimate: Option<Estimate>,
    /// The estimate has changed since it was fed back.
    pub has_new_channel: bool,
    timing: Residual,
    carrier: Residual,
}

/// One terminal, for the summary and the page.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct TerminalState {
    pub user: usize,
    pub state: &'static str,
    pub crystal_ppm: Option<f64>,
    /// As the receiver measures them, and so with its own errors.
    pub timing_rms_samples: Option<f64>,
    pub offset_rms_hz: Option<f64>,
    pub gain_db: f64,
    pub packets: u64,
    pub retransmissions: u64,
    pub rangings: u32,
}

impl Seat {
    pub fn new(terminal: u64, ledger: Ledger, estimate: Option<Estimate>) -> Self {
        Self {
            terminal,
            presence: Presence::Lost,
            messages: 0,
            last_message: 0,
            joined_at: 0,
            status: Status::default(),
            ledger,
            sighting: None,
            measurements: Vec::new(),
            heard: None,
            astray: None,
            expected_late_samples: None,
            stray: None,
            estimate,
            has_new_channel: false,
            timing: Residual::default(),
            carrier: Residual::default(),
        }
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.presence, Presence::Connected { .. })
    }

    pub fn is_on_grid(&self) -> bool {
        self.is_connected() && matches!(self.status.phase, Phase::Settling | Phase::Tracking)
    }

    /// Notes that the terminal was in its place, and how exactly.
    pub fn measure(&mut self, measurement: Measurement) {
        if !measurement.is_in_range() {
            return;
        }
        self.heard = self.heard.max(Some(measurement.slot));
        if self.status.phase == Phase::Tracking {
            measurement.late_samples.into_iter().for_each(|late| self.timing.add(late));
            measurement.cfo_hz.into_iter().for_each(|hz| self.carrier.add(hz));
        }
        if self.measurements.len() == MAX_MEASUREMENTS {
            // Only soundings tell a pre-equalised terminal's timing, so they are the last to give way.
            let spare = self.measurements.iter().position(|it| it.cfo_hz.is_some());
            self.measurements.remove(spare.unwrap_or(0));
        }
        self.measurements.push(measurement);
    }

    pub fn state(&self, user: usize) -> TerminalState {
        let state = match (self.presence, self.status.phase) {
            (Presence::Left, _) => "left",
            (Presence::Lost, _) => "lost",
            (_, Phase::Waiting) => "waiting",
            (_, Phase::Ranging) => "ranging",
            (_, Phase::Settling) => "settling",
            (_, Phase::Tracking) => "tracking",
        };
        let rounded = |value: f64| (value * 1e3).round() / 1e3;
        TerminalState {
            user,
            state,
            crystal_ppm: self.status.crystal_ppm.map(|ppm| rounded(ppm.into())),
            timing_rms_samples: self.timing.rms().map(rounded),
            offset_rms_hz: self.carrier.rms().map(rounded),
            gain_db: rounded(self.status.gain_db.into()),
            packets: self.status.packets,
            retransmissions: self.status.retransmissions,
            rangings: self.status.rangings,
        }
    }
}
