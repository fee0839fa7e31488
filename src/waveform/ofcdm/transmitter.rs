//! A terminal's transmitter: it listens to the downlink, then sends its slot.

use super::format::Format;
use super::pre_equaliser::PreEqualiser;
use crate::channel::Precoding;
use crate::dsp::{Complex32, ZERO, vector};
use crate::waveform::common::ofdm::OfdmSynthesis;
use crate::waveform::{Modulator, Surroundings};
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    sync_words: Vec<Vec<Complex32>>,
    pre_equaliser: PreEqualiser,
    synthesis: OfdmSynthesis,
    weights: Vec<Complex32>,
    symbols: Vec<Complex32>,
    cells: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let amplitude = format.layout.user_power.sqrt() as f32;
        let sync_word = |user| format.chirp.iter().flat_map(|chirp| chirp.word(user, amplitude)).collect();
        Self {
            sync_words: (0..format.link.users).map(sync_word).collect(),
            pre_equaliser: PreEqualiser::new(format.clone()),
            synthesis: OfdmSynthesis::new(format.fft_size),
            weights: Vec::new(),
            symbols: Vec::new(),
            cells: Vec::new(),
            format,
        }
    }
}

impl Modulator for Transmitter {
    fn modulate(
        &mut self,
        user: usize,
        bits: &[u8],
        surroundings: Surroundings,
        samples: &mut Vec<Complex32>,
    ) {
        let format = &*self.format;
        let grid = self.format.grid;
        let amplitude = self.pre_equaliser.weigh(surroundings, &mut self.weights);
        samples.clone_from(&self.sync_words[user]);
        vector::scale(samples, amplitude);
        self.symbols.clone_from(&format.pilots[user]);
        self.symbols.extend(format.link.modulation.map(bits));
        for (symbols, weights) in
            self.symbols.chunks_exact(grid.groups).zip(self.weights.chunks_exact(grid.carriers()))
        {
            grid.spread(user, symbols, &mut self.cells);
            vector::multiply(&mut self.cells, &format.cover);
            vector::multiply(&mut self.cells, weights);
            self.synthesis.append_centred(&self.cells, format.prefix_samples, samples);
        }
        samples.resize(format.layout.frame_samples, ZERO);
    }

    fn feed_back(&mut self, gains: &[Complex32], noise_power: f64) {
        self.pre_equaliser.feed_back(gains, noise_power);
    }

    fn precoding(&self) -> Option<Precoding> {
        let (first_cycles, step_cycles) = self.format.frequencies();
        Some(Precoding {
            first_sample: self.format.symbol_start(0),
            symbol_samples: self.format.symbol_samples(),
            first_cycles,
            step_cycles,
            carriers: self.format.grid.carriers(),
            weights: self.weights.clone(),
            points: self.symbols.clone(),
        })
    }
}
