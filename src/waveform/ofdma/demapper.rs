//! From one user's observed cells to its soft bits.

use super::combs::Combs;
use super::format::Format;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, ZERO};
use crate::waveform::UserFrame;

/// About this many of a frame's last symbols are kept for display.
const CONSTELLATION_POINTS: usize = 200;

pub struct Demapper {
    carriers: usize,
    symbols: usize,
    matched: Vec<Complex32>,
    snrs: Vec<f32>,
}

impl Demapper {
    pub fn new(format: &Format) -> Self {
        let len = format.padded_carriers();
        Self {
            carriers: format.carriers,
            symbols: format.symbols,
            matched: vec![ZERO; len],
            snrs: vec![0.0; len],
        }
    }

    /// Runs the matched filter on `slot`, whose gains lacked the rotation `lacking`.
    pub fn equalise(&mut self, combs: &Combs, slot: usize, lacking: Tone, noise_power: f32) {
        let len = self.matched.len();
        let gains = &combs.gains[slot][..len];
        let observed = &combs.observed[slot][..len];
        let matched = &mut self.matched[..len];
        let snrs = &mut self.snrs[..len];
        let precision = noise_power.recip();
        vectorised!(move |simd| {
            let mut rotation = lacking.jumbled_lanes(simd);
            for at in steps(len) {
                let gain = Lanes::load_jumbled(simd, gains, at) * rotation.advance();
                Lanes::load_jumbled(simd, observed, at)
                    .mul_conj(gain)
                    .scale(precision)
                    .store_jumbled(matched, at);
                store_jumbled_reals(gain.norm_sqr() * precision, snrs, at);
            }
        })
    }

    /// Gives `user` what was last equalised, as its data symbol number `symbol`. The padding spills
    /// into the next symbol's soft bits, so symbols must come in order.
    pub fn deliver(&self, combs: &Combs, symbol: usize, user: &mut UserFrame) {
        let cells_left = (self.symbols - symbol) * self.carriers;
        let len = self.matched.len().min(cells_left);
        let first_bit = symbol * self.carriers * combs.modulation.bits_per_symbol();
        combs.modulation.demap(&self.matched[..len], &self.snrs[..len], &mut user.llrs[first_bit..]);

        let cells = self.matched[..self.carriers].iter().zip(&self.snrs);
        let equalised = cells.map(|(matched, snr)| matched / snr.max(f32::MIN_POSITIVE));
        user.note_symbols(equalised.clone());
        if cells_left - self.carriers < CONSTELLATION_POINTS {
            user.constellation.extend(equalised);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{error_db, random, vector};

    /// QPSK's soft bits are `2√2·conj(h)·y/σ²`.
    #[test]
    fn soft_bits_are_those_of_theory_once_the_lacking_rotation_is_known() {
        let Example { format, mut combs, sent, .. } =
            Example::new(160, 0.0, 0.0, &mut random::stream(1, &[]));
        let lacking = Tone::new(0.2, -0.003);
        vector::product(&mut combs.observed[0], &combs.gains[0], &sent);
        lacking.rotate(&mut combs.observed[0]);
        let mut user =
            UserFrame { llrs: vec![0.0; format.layout.codec.coded_bits()], ..UserFrame::default() };
        let mut demapper = Demapper::new(&format);
        demapper.equalise(&combs, 0, lacking, 0.25);
        demapper.deliver(&combs, format.symbols - 1, &mut user);

        let theory = |(gain, symbol): (&Complex32, &Complex32)| symbol * gain.norm_sqr() * 8f32.sqrt() / 0.25;
        let expected: Vec<_> = combs.gains[0].iter().zip(&sent).map(theory).collect();
        let last_bits = &user.llrs[user.llrs.len() - 2 * format.carriers..];
        assert!(error_db(bytemuck::cast_slice(last_bits), &expected) < -90.0);
        assert!(error_db(&user.constellation, &sent[..format.carriers]) < -90.0);
    }
}
