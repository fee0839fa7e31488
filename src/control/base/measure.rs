//! Setting frames against the grid of slots, and moving the grid when the base station has slipped.

use super::Base;
use super::seat::{Seat, Stray};
use crate::control::message::{Measurement, Phase, tag};
use crate::dsp::{to_db, vector};
use crate::waveform::{Frame, UserFrame};
use std::f64::consts::TAU;

/// A frame that arrives this far from the one before has slipped; paths that fade move it less.
const SLIP_SAMPLES: f64 = 12.0;
/// After a probe, or where users need no common timing, a terminal may be out by this share of a symbol.
const CAPTURE_SYMBOLS: f64 = 0.25;
/// A terminal is told that it is out of step after this many such frames.
const STRAY_FRAMES: u32 = 2;
/// The weight of one frame in the noise's level.
const NOISE_AVERAGING: f64 = 1.0 / 32.0;

/// The centre of gravity of a user's paths, from the frame's start.
fn delay_samples(user: &UserFrame) -> f64 {
    let response = &user.response;
    let Some(upper) = response.gains.get(1..) else { return user.delay_samples };
    // The slope of the phase tells it modulo a period.
    let turns = -f64::from(vector::correlate(upper, &response.gains).arg()) / TAU;
    (turns + (user.delay_samples * response.step_cycles - turns).round()) / response.step_cycles
}

fn level_db(frame: &Frame, user: &UserFrame) -> Option<f64> {
    let gains = &user.response.gains;
    let power = f64::from(vector::energy(gains)) / gains.len() as f64 / f64::from(frame.gain).powi(2);
    Some(to_db(power)).filter(|db| db.is_finite())
}

impl Base {
    /// Takes a frame whose packets have been written.
    pub fn take_frame(&mut self, frame: &Frame) {
        // Frames without common timing come slightly out of order.
        let lag_slots = if self.plan.waveform.users_share_timing() { 0.0 } else { 2.0 };
        let start = frame.start_sample as f64 - self.origin;
        self.judged = self.plan.slot_at(start + self.plan.slot_samples() as f64 * (1.25 - lag_slots));
        for (index, user) in frame.users.iter().enumerate().filter(|(_, user)| user.present) {
            self.take_user(frame, index, user);
        }
        self.move_grid_if_all_slipped();
    }

    fn take_user(&mut self, frame: &Frame, index: usize, user: &UserFrame) {
        let Some(seat) = self.seats.get_mut(index).and_then(Option::as_mut) else { return };
        let header = user.packet.contents().map(|(header, _)| header);
        if header.is_some_and(|header| header.transfer != Some(seat.ledger.transfer)) {
            return;
        }
        if let Some(header) = header.filter(|_| !user.packet.is_filler()) {
            seat.ledger.note(header.seq);
        }
        let arrival = frame.start_sample as f64 - self.origin + delay_samples(user);
        if frame.spans_gap || !arrival.is_finite() {
            return;
        }
        let slot = self.plan.slot_at(arrival + self.plan.slot_samples() as f64 / 2.0);
        let late_samples = arrival - self.plan.slot_start(slot);
        let is_in_step =
            match seat.expected_late_samples.filter(|_| self.plan.waveform.users_share_timing()) {
                // On its way to its place it may take a step of any size.
                Some(expected) => (expected.min(0.0) - SLIP_SAMPLES..expected.max(0.0) + SLIP_SAMPLES)
                    .contains(&late_samples),
                None => late_samples.abs() < CAPTURE_SYMBOLS * self.plan.layout().fft_size as f64,
            };
        if !is_in_step {
            if header.is_some() {
                let frames = seat.stray.map_or(1, |stray| stray.frames.saturating_add(1));
                seat.stray = Some(Stray { late_samples, frames });
                seat.astray = if frames >= STRAY_FRAMES { Some(slot) } else { seat.astray };
            }
            return;
        }
        if header.is_some() {
            seat.expected_late_samples = Some(late_samples);
            seat.stray = None;
        }
        // Pre-equalised frames hide their own timing and level, which soundings show.
        let level_db = level_db(frame, user).filter(|_| self.plan.sounding.is_none());
        seat.measure(Measurement {
            slot,
            tag: header.map(|header| tag(header.seq, user.packet.is_filler())),
            late_samples: self.plan.sounding.is_none().then_some(late_samples as f32),
            cfo_hz: user.cfo_cycles.map(|cycles| (cycles * self.plan.link.sample_rate) as f32),
            level_db: level_db.map(|db| db as f32),
        });
        if let Some((level_db, snr_db)) = level_db.zip(user.snr_db.filter(|db| db.is_finite())) {
            self.note_noise(level_db - f64::from(snr_db));
        }
    }

    pub(super) fn note_noise(&mut self, noise_db: f64) {
        let mean_db = self.noise_db.get_or_insert(noise_db);
        *mean_db += NOISE_AVERAGING * (noise_db - *mean_db);
    }

    /// If most terminals have slipped by the same amount, it is the base station that lost samples.
    fn move_grid_if_all_slipped(&mut self) {
        let sends_frames = |seat: &&Seat| {
            seat.is_on_grid() && (self.plan.sounding.is_none() || seat.status.phase == Phase::Tracking)
        };
        let senders = self.seats.iter().flatten().filter(sends_frames);
        let slip = |seat: &Seat| Some(seat.stray?.late_samples - seat.expected_late_samples?);
        let mut slips: Vec<f64> = senders.clone().filter_map(slip).collect();
        slips.sort_by(f64::total_cmp);
        let Some(&median) = slips.get(slips.len() / 2) else { return };
        slips.retain(|slip| (slip - median).abs() < SLIP_SAMPLES / 2.0);
        if 2 * slips.len() <= senders.count() {
            return;
        }
        self.origin += slips.iter().sum::<f64>() / slips.len() as f64;
        self.epoch = self.epoch.wrapping_add(1);
        for seat in self.seats.iter_mut().flatten() {
            seat.heard = seat.heard.max(seat.stray.take().map(|_| self.judged));
            seat.astray = None;
            seat.sighting = None;
        }
    }
}
