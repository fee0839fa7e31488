//! The step behind a receiver's last stage: rebuilds the users that it has decoded.
//!
//! It needs only their packets and roughly where they are, so it serves any chain of stages.

use super::replica::{Arrival, Replica};
use crate::channel::Multipath;
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, vector};
use crate::link::Codec;
use crate::waveform::{Frame, Modulator, Surroundings, UserFrame, Waveform};
use std::ops::Range;
use std::sync::Arc;

/// The phase noise allowed for, in cycles per sample: 10 Hz at 10 MS/s. It matters only for weak
/// users, since a strong one's phase is followed whatever it does.
const LINEWIDTH_CYCLES: f64 = 1e-6;
/// Paths are looked for within this share of a symbol to either side of their middle.
const REACHES_PER_SYMBOL: usize = 8;
/// A user this far below another is at the mercy of how well that one is rebuilt.
const DROWNED_DB: f32 = 15.0;

pub struct Rebuilder {
    codec: Arc<Codec>,
    modulator: Box<dyn Modulator>,
    /// What a terminal that does not listen ignores.
    wire: Multipath,
    rng: Rng,
    replica: Replica,
    /// Strongest first.
    decoded: Vec<usize>,
    blanked: Vec<Range<usize>>,
    bits: Vec<u8>,
    sent: Vec<Complex32>,
    /// What the stronger users leave, and one user as it is heard.
    rest: Vec<Complex32>,
    copy: Vec<Complex32>,
}

impl Rebuilder {
    pub fn new(waveform: &dyn Waveform) -> Self {
        let layout = waveform.layout();
        Self {
            codec: layout.codec.clone(),
            modulator: waveform.modulator(),
            wire: Multipath::ideal(),
            rng: random::stream(0, &[]),
            replica: Replica::new(layout.fft_size / REACHES_PER_SYMBOL, LINEWIDTH_CYCLES),
            decoded: Vec::new(),
            blanked: Vec::new(),
            bits: Vec::new(),
            sent: Vec::new(),
            rest: Vec::new(),
            copy: Vec::new(),
        }
    }

    /// Fills `frame.rebuilt`, unless nobody could gain by that.
    pub fn rebuild(&mut self, frame: &mut Frame) {
        // A stage of somebody's own may have found the remains of a frame that was delivered.
        frame.users.iter_mut().filter(|user| user.ruled_out).for_each(|user| user.reset(false));
        if holds_every_user(frame) && !has_drowned_user(frame) {
            return;
        }
        let Frame { samples, rebuilt, users, margin_samples, hits, .. } = frame;
        self.blanked.clear();
        self.blanked.extend(hits.blanked());
        let snr_db = |user: &usize| users[*user].snr_db.unwrap_or(0.0);
        self.decoded.clear();
        self.decoded.extend((0..users.len()).filter(|&user| users[user].packet.is_intact()));
        self.decoded.sort_unstable_by(|a, b| snr_db(b).total_cmp(&snr_db(a)));

        for &user in &self.decoded {
            let Some(arrival) = arrival(&users[user], *margin_samples) else { continue };
            self.codec.encode(user, &users[user].packet, &mut self.bits);
            let surroundings =
                Surroundings { multipath: &self.wire, start_time: 0.0, noise_power: 0.0, rng: &mut self.rng };
            self.modulator.modulate(user, &self.bits, surroundings, &mut self.sent);
            let heard =
                if rebuilt.is_empty() { &*samples } else { difference(samples, rebuilt, &mut self.rest) };
            self.replica.rebuild(&self.sent, arrival, &self.blanked, heard, &mut self.copy);
            if rebuilt.is_empty() {
                std::mem::swap(rebuilt, &mut self.copy);
            } else {
                vector::add_scaled(rebuilt, &self.copy, Complex32::ONE);
            }
        }
        if !vector::energy(rebuilt).is_normal() {
            rebuilt.clear();
        }
    }
}

fn difference<'a>(
    heard: &[Complex32],
    rebuilt: &[Complex32],
    rest: &'a mut Vec<Complex32>,
) -> &'a [Complex32] {
    rest.clear();
    rest.extend(heard.iter().zip(rebuilt).map(|(heard, rebuilt)| heard - rebuilt));
    rest
}

fn arrival(user: &UserFrame, margin_samples: usize) -> Option<Arrival> {
    let margin = margin_samples as f64;
    let delay_samples = (margin + user.delay_samples.clamp(-margin, margin)).round() as isize;
    Some(Arrival { delay_samples, cfo_cycles: user.cfo_cycles.filter(|cycles| cycles.is_finite())? })
}

/// A user sends one frame at a time, so nothing else can overlap such a frame.
pub fn holds_every_user(frame: &Frame) -> bool {
    frame.users.iter().all(|user| user.present)
}

/// Whether a user has failed beside a far stronger one that was decoded.
pub fn has_drowned_user(frame: &Frame) -> bool {
    let snrs_db = |intact: bool| {
        let users = frame.users.iter().filter(move |user| user.present && user.packet.is_intact() == intact);
        users.filter_map(|user| user.snr_db)
    };
    snrs_db(true).fold(f32::MIN, f32::max) > snrs_db(false).fold(f32::MAX, f32::min) + DROWNED_DB
}
