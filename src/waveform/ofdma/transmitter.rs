//! A terminal's transmitter.

use super::format::Format;
use crate::dsp::{Complex32, Fft, ZERO};
use crate::waveform::{Modulator, Surroundings};
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    sync_words: Vec<Vec<Complex32>>,
    fft: Fft,
    body: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let amplitude = format.layout.user_power.sqrt() as f32;
        let sync_word = |user| format.chirp.iter().flat_map(|chirp| chirp.word(user, amplitude)).collect();
        let sync_words = (0..format.link.users).map(sync_word).collect();
        Self { sync_words, fft: Fft::new(format.fft_size), body: vec![ZERO; format.fft_size], format }
    }

    fn append_symbol(
        &mut self,
        user: usize,
        cells: impl Iterator<Item = Complex32>,
        prefix: usize,
        samples: &mut Vec<Complex32>,
    ) {
        let size = self.format.fft_size;
        let first_bin = self.format.first_subcarrier(user).rem_euclid(size as f64) as usize;
        let scale = (size as f32).sqrt().recip();
        self.body.fill(ZERO);
        for (bin, cell) in (first_bin..).step_by(self.format.combs).zip(cells) {
            self.body[if bin < size { bin } else { bin - size }] = cell * scale;
        }
        self.fft.inverse(&mut self.body);
        samples.extend_from_slice(&self.body[size - prefix..]);
        samples.extend_from_slice(&self.body);
    }
}

impl Modulator for Transmitter {
    fn modulate(&mut self, user: usize, bits: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        let format = self.format.clone();
        samples.clone_from(&self.sync_words[user]);
        for pilots in format.pilots[user].chunks_exact(format.carriers) {
            self.append_symbol(user, pilots.iter().copied(), 2 * format.prefix_samples, samples);
        }
        for bits in bits.chunks_exact(format.carriers * format.link.modulation.bits_per_symbol()) {
            self.append_symbol(user, format.link.modulation.map(bits), format.prefix_samples, samples);
        }
    }
}
