//! A terminal's transmitter.

use super::filter_bank::Synthesis;
use super::format::Format;
use super::multitone;
use crate::dsp::Complex32;
use crate::waveform::common::ofdm::{OfdmSynthesis, Subcarriers};
use crate::waveform::{Modulator, Surroundings};
use std::iter::repeat_n;
use std::sync::Arc;

/// A frame is made from subcarrier 0 upwards, and then moved to its sub-band.
const FROM_ZERO: Subcarriers = Subcarriers { first: 0, step: 1 };

pub struct Transmitter {
    format: Arc<Format>,
    synthesis: Synthesis,
    ofdm: OfdmSynthesis,
    cells: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let size = format.fft_size;
        Self { synthesis: Synthesis::new(size), ofdm: OfdmSynthesis::new(size), cells: Vec::new(), format }
    }
}

impl Modulator for Transmitter {
    fn modulate(&mut self, user: usize, bits: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        let format = self.format.clone();
        let modulation = format.link.modulation;
        let symbols = bits.chunks_exact(format.carriers * modulation.bits_per_symbol());
        samples.clear();
        multitone::send(&format.signs[user], &mut self.synthesis, samples);
        if let Some(prefix) = format.ofdm_prefix_samples {
            self.synthesis.finish(samples);
            if format.icm_pilot {
                self.ofdm.append(repeat_n(Complex32::ONE, format.carriers), FROM_ZERO, prefix, samples);
            }
            symbols.for_each(|bits| self.ofdm.append(modulation.map(bits), FROM_ZERO, prefix, samples));
        } else {
            if format.icm_pilot {
                self.synthesis.rest_until(format.pilot_half(), samples);
                self.synthesis.push(repeat_n(1.0, format.carriers), samples);
            }
            self.synthesis.rest_until(format.data_half(0), samples);
            for bits in symbols {
                self.cells.clear();
                self.cells.extend(modulation.map(bits));
                self.synthesis.push(self.cells.iter().map(|cell| cell.re), samples);
                self.synthesis.push(self.cells.iter().map(|cell| cell.im), samples);
            }
            self.synthesis.finish(samples);
        }
        format.mixer(user, 0.0, 0).conj().rotate(samples);
    }
}
