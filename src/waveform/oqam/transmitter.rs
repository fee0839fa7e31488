//! A terminal's transmitter.

use super::filter_bank::Synthesis;
use super::format::Format;
use super::multitone;
use crate::dsp::{Complex32, Fft, ZERO};
use crate::waveform::{Modulator, Surroundings};
use std::iter::repeat_n;
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    synthesis: Synthesis,
    fft: Fft,
    body: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let size = format.fft_size;
        Self { synthesis: Synthesis::new(size), fft: Fft::new(size), body: vec![ZERO; size], format }
    }

    fn append_ofdm(
        &mut self,
        cells: impl Iterator<Item = Complex32>,
        prefix: usize,
        samples: &mut Vec<Complex32>,
    ) {
        let scale = (self.body.len() as f32).sqrt().recip();
        self.body.fill(ZERO);
        self.body.iter_mut().zip(cells).for_each(|(bin, cell)| *bin = cell * scale);
        self.fft.inverse(&mut self.body);
        samples.extend(self.body[self.body.len() - prefix..].iter().chain(&self.body));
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
                self.append_ofdm(repeat_n(Complex32::ONE, format.carriers), prefix, samples);
            }
            symbols.for_each(|bits| self.append_ofdm(modulation.map(bits), prefix, samples));
        } else {
            if format.icm_pilot {
                self.synthesis.rest_until(format.pilot_half(), samples);
                self.synthesis.push(repeat_n(1.0, format.carriers), samples);
            }
            self.synthesis.rest_until(format.data_half(0), samples);
            for bits in symbols {
                self.synthesis.push(modulation.map(bits).map(|cell| cell.re), samples);
                self.synthesis.push(modulation.map(bits).map(|cell| cell.im), samples);
            }
            self.synthesis.finish(samples);
        }
        format.mixer(user, 0.0, 0).conj().rotate(samples);
    }
}
