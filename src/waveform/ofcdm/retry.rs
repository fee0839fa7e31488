//! Where a user is missing or its packet failed: tries harder.
//!
//! ```text
//! slip repair ─ cancellation in full ─ decoding ─ slip repair
//!                        ▲                             │
//!                        └─ alignment ─ removal of strong users that have passed
//! ```
//!
//! It costs nothing on a frame in which every user's packet arrived.

use super::alignment::Alignment;
use super::cancellation::Cancellation;
use super::format::Format;
use super::removal::Removal;
use super::settings::Design;
use super::values::{Aligned, Slot};
use crate::dsp::Complex32;
use crate::link::Decoder;
use crate::waveform::common::tracking::SlipRepair;
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, Packets, Stage, UserFrame};
use std::sync::Arc;

/// A user is removed if it has this many times the power on some code without a packet. It leaks a
/// hundredth to a tenth of its power into each other code, so a weaker one does little harm.
const DOMINANCE: f32 = 8.0;

/// The stage `retry`: full cancellation where the first attempt spared it, slip repair, and a new
/// search under users that are far stronger than the rest.
pub struct Retry {
    format: Arc<Format>,
    rounds: usize,
    slip_repair: SlipRepair,
    removal: Removal,
    alignment: Alignment,
    cancellation: Cancellation,
    decoder: Decoder,
    /// The users that have been taken out of the cells.
    removed: Vec<usize>,
    bits: Vec<u8>,
    symbols: Vec<Complex32>,
}

impl Retry {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let codec = format.layout.codec.clone();
        let data_symbols = format.symbols - format.preamble_symbols;
        Self {
            rounds: design.settings.retries,
            slip_repair: SlipRepair::new(
                codec.clone(),
                data_symbols,
                format.link.modulation.bits_per_symbol(),
            ),
            removal: Removal::new(&format),
            alignment: Alignment::new(design),
            cancellation: Cancellation::new(design),
            decoder: Decoder::new(codec),
            removed: Vec::new(),
            bits: Vec::new(),
            symbols: Vec::new(),
            format,
        }
    }

    fn retry(&mut self, frame: &mut Frame, slot: &mut Slot) {
        self.slip_repair.repair(&mut frame.users);
        if slot.was_spared {
            self.detect_again(frame, slot);
        }
        self.removed.clear();
        for _ in 0..self.rounds {
            if !self.remove_dominant_users(&frame.users, slot) {
                break;
            }
            self.alignment.align(frame, slot, 0.0, &self.removed);
            self.detect_again(frame, slot);
        }
    }

    fn detect_again(&mut self, frame: &mut Frame, slot: &Slot) {
        if slot.active.iter().all(|&user| frame.users[user].packet.is_intact()) {
            return;
        }
        self.cancellation.cancel(frame, slot);
        for &index in &slot.active {
            let user = &mut frame.users[index];
            if !user.packet.is_intact() {
                self.decoder.decode(index, &user.llrs, &mut user.packet);
            }
        }
        self.slip_repair.repair(&mut frame.users);
    }

    /// Returns whether there were any.
    fn remove_dominant_users(&mut self, users: &[UserFrame], slot: &mut Slot) -> bool {
        let power =
            |slot: &Slot, user: usize| slot.levels[user].amplitude.powi(2) + slot.levels[user].variance;
        let wanting = (0..users.len()).filter(|&user| !users[user].packet.is_intact());
        let weakest = wanting.map(|user| power(slot, user)).fold(f32::INFINITY, f32::min);
        let removed_before = self.removed.len();
        let dominant =
            |&user: &usize| users[user].packet.is_intact() && power(slot, user) > DOMINANCE * weakest;
        self.removed.extend(slot.active.iter().copied().filter(dominant));
        for &user in &self.removed[removed_before..] {
            tracing::trace!(user, "removed, to hear what lies under it");
            self.format.layout.codec.encode(user, &users[user].packet, &mut self.bits);
            self.symbols.clone_from(&self.format.pilots[user]);
            self.symbols.extend(self.format.link.modulation.map(&self.bits));
            self.removal.remove(slot, user, &self.symbols);
        }
        self.removed.len() > removed_before
    }
}

impl Stage for Retry {
    type Input = Packets<Aligned>;
    type Output = Packets<Aligned>;

    fn process(&mut self, Packets(Aligned(mut work)): Packets<Aligned>) -> Packets<Aligned> {
        if work.frame.effort == Effort::Full && self.rounds > 0 && !work.state.active.is_empty() {
            self.retry(&mut work.frame, &mut work.state);
        }
        Packets(Aligned(work))
    }
}
