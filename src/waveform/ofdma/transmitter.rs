//! A terminal's transmitter.

use super::format::Format;
use crate::dsp::Complex32;
use crate::waveform::common::ofdm::{OfdmSynthesis, Subcarriers};
use crate::waveform::{Modulator, Surroundings};
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    /// Each user's chirp and preamble.
    heads: Vec<Vec<Complex32>>,
    synthesis: OfdmSynthesis,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let mut synthesis = OfdmSynthesis::new(format.fft_size);
        let amplitude = format.layout.user_power.sqrt() as f32;
        let head = |user| {
            let mut head: Vec<_> =
                format.chirp.iter().flat_map(|chirp| chirp.word(user, amplitude)).collect();
            for pilots in format.pilots[user].chunks_exact(format.carriers) {
                synthesis.append(
                    pilots.iter().copied(),
                    comb(&format, user),
                    2 * format.prefix_samples,
                    &mut head,
                );
            }
            head
        };
        Self { heads: (0..format.link.users).map(head).collect(), synthesis, format }
    }
}

fn comb(format: &Format, user: usize) -> Subcarriers {
    Subcarriers { first: format.first_subcarrier(user) as isize, step: format.combs }
}

impl Modulator for Transmitter {
    fn modulate(&mut self, user: usize, bits: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        let format = &self.format;
        let modulation = self.format.link.modulation;
        samples.clone_from(&self.heads[user]);
        for bits in bits.chunks_exact(format.carriers * modulation.bits_per_symbol()) {
            self.synthesis.append(modulation.map(bits), comb(format, user), format.prefix_samples, samples);
        }
    }
}
