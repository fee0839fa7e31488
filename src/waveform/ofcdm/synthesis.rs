//! From cells to OFDM symbols, in either direction of the link.

use super::format::Format;
use crate::dsp::{Complex32, Fft, ZERO, vector};

pub struct Synthesis {
    fft: Fft,
    body: Vec<Complex32>,

    prefix_samples: usize,
}

impl Synthesis {
    pub fn new(format: &Format) -> Self {
        Self {
            fft: Fft::new(format.fft_size),
            body: vec![ZERO; format.fft_size],

            prefix_samples: format.prefix_samples,
        }
    }

    /// Appends the symbol that has `cells` on its subcarriers, lowest first.
    pub fn append(&mut self, cells: &[Complex32], samples: &mut Vec<Complex32>) {
        let size = self.body.len();
        let (below, above) = cells.split_at(cells.len() / 2);
        self.body.fill(ZERO);
        self.body[..above.len()].copy_from_slice(above);
        self.body[size - below.len()..].copy_from_slice(below);
        vector::scale(&mut self.body, (size as f32).sqrt().recip());
        self.fft.inverse(&mut self.body);
        samples.extend_from_slice(&self.body[size - self.prefix_samples..]);
        samples.extend_from_slice(&self.body);
    }
}
