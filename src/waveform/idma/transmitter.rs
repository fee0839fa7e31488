//! A terminal's transmitter.

use super::format::Format;
use crate::dsp::{Complex32, ZERO, vector};
use crate::waveform::common::ofdm::OfdmSynthesis;
use crate::waveform::{Modulator, Surroundings};
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    /// Each user's chirp and preamble.
    heads: Vec<Vec<Complex32>>,
    synthesis: OfdmSynthesis,
    points: Vec<Complex32>,
    chips: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let mut synthesis = OfdmSynthesis::new(format.fft_size);
        let amplitude = format.layout.user_power.sqrt() as f32;
        let head = |user| {
            let mut head: Vec<_> =
                format.chirp.iter().flat_map(|chirp| chirp.word(user, amplitude)).collect();
            append_preamble(&format, user, format.prefix_samples, &mut synthesis, &mut head);
            head
        };
        let heads = (0..format.link.users).map(head).collect();
        Self { heads, synthesis, points: Vec::new(), chips: vec![ZERO; format.carriers], format }
    }
}

pub fn append_preamble(
    format: &Format,
    user: usize,
    prefix_samples: usize,
    synthesis: &mut OfdmSynthesis,
    samples: &mut Vec<Complex32>,
) {
    for pilots in (0..format.preamble_symbols).map(|symbol| format.pilots(user, symbol)) {
        synthesis.append_centred(pilots, prefix_samples, samples);
    }
}

impl Modulator for Transmitter {
    fn modulate(&mut self, user: usize, bits: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        let format = &self.format;
        let spreader = &format.spreaders[user];
        samples.clone_from(&self.heads[user]);
        self.points.clear();
        self.points.extend(format.link.modulation.map(bits));
        for points in self.points.chunks_exact(format.points()) {
            spreader.spread(points, &mut self.chips);
            vector::multiply(&mut self.chips, &spreader.signs);
            self.synthesis.append_centred(&self.chips, format.prefix_samples, samples);
        }
    }
}
