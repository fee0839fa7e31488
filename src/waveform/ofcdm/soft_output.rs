//! What the detectors share: known pilots going in, and soft bits and measurements coming out.

use super::format::Format;
use super::values::Slot;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO, to_db};
use crate::waveform::UserFrame;

const CONSTELLATION_POINTS: usize = 200;
/// At this SNR, soft decisions are hard.
pub const HARD: f32 = 1e8;

/// Each user's pilots, one block for each column of each preamble symbol.
pub fn pilot_blocks(format: &Format) -> Vec<Vec<Block>> {
    let blocks = |pilots: &Vec<Complex32>| {
        pilots.chunks_exact(format.grid.groups).flat_map(|row| row.chunks(LANES).map(Block::of)).collect()
    };
    format.pilots.iter().map(blocks).collect()
}

/// One user's detected symbols, as [`crate::link::Modulation::demap`] takes them.
#[derive(Clone)]
pub struct SoftOutput {
    matched: Vec<Complex32>,
    snrs: Vec<f32>,
}

impl SoftOutput {
    pub fn new(format: &Format) -> Self {
        let len = format.symbols * format.grid.groups + LANES;
        Self { matched: vec![ZERO; len], snrs: vec![0.0; len] }
    }

    /// Keeps one column's symbols, the first of which is number `at` of the slot. Idle lanes spill
    /// into the next symbol, so columns and symbols must come in order.
    #[inline(always)]
    pub fn put<S: Simd>(&mut self, at: usize, matched: Lanes<S>, snr: Reals<S>) {
        matched.store(&mut self.matched, at);
        store_reals(snr, &mut self.snrs, at);
    }

    /// Gives `user` its soft bits and its constellation.
    pub fn deliver(&self, format: &Format, user: &mut UserFrame) {
        let data = format.preamble_symbols * format.grid.groups..format.symbols * format.grid.groups;
        let (matched, snrs) = (&self.matched[data.clone()], &self.snrs[data]);
        user.llrs.resize(format.layout.codec.coded_bits(), 0.0);
        format.link.modulation.demap(matched, snrs, &mut user.llrs);
        user.note_symbols(
            matched.iter().zip(snrs).map(|(matched, snr)| matched / snr.max(f32::MIN_POSITIVE)),
        );
        let shown = matched.iter().zip(snrs).step_by(matched.len().div_ceil(CONSTELLATION_POINTS));
        user.constellation.extend(shown.map(|(matched, snr)| matched / snr.max(f32::MIN_POSITIVE)));
    }
}

/// Completes the report of a user whose `response.gains` hold its aligned gains in `symbol`, with
/// `noise_power` of noise and interference in each cell.
pub fn describe(format: &Format, slot: &Slot, symbol: usize, noise_power: f32, user: &mut UserFrame) {
    let response = &mut user.response;
    (response.first_cycles, response.step_cycles) = format.frequencies();
    response.at_sample = format.window_centre(symbol) + slot.delays_samples[symbol];
    format.advance_by(-slot.delays_samples[symbol]).rotate(&mut response.gains);
    let power = crate::dsp::vector::energy(&response.gains) / response.gains.len() as f32;
    user.snr_db = Some(to_db((power / noise_power).into()) as f32).filter(|db| db.is_finite());
}
