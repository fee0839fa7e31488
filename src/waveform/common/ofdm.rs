//! From cells to OFDM symbols, for every waveform that has a cyclic prefix.

use crate::dsp::{Complex32, Fft, ZERO, vector};

/// Evenly spaced subcarriers, counted from the carrier.
#[derive(Clone, Copy)]
pub struct Subcarriers {
    pub first: isize,
    pub step: usize,
}

#[cfg(test)]
impl Subcarriers {
    /// `count` neighbours around the carrier.
    pub fn centred(count: usize) -> Self {
        Self { first: -((count / 2) as isize), step: 1 }
    }
}

pub struct OfdmSynthesis {
    fft: Fft,
    body: Vec<Complex32>,
}

impl OfdmSynthesis {
    pub fn new(fft_size: usize) -> Self {
        Self { fft: Fft::new(fft_size), body: vec![ZERO; fft_size] }
    }

    /// Appends the symbol that has `cells` on `subcarriers`, by a unitary transform, behind a prefix.
    pub fn append(
        &mut self,
        cells: impl IntoIterator<Item = Complex32>,
        subcarriers: Subcarriers,
        prefix_samples: usize,
        samples: &mut Vec<Complex32>,
    ) {
        let size = self.body.len();
        let first_bin = subcarriers.first.rem_euclid(size as isize) as usize;
        let scale = (size as f32).sqrt().recip();
        self.body.fill(ZERO);
        for (bin, cell) in (first_bin..).step_by(subcarriers.step).zip(cells) {
            self.body[if bin < size { bin } else { bin - size }] = cell * scale;
        }
        self.append_body(prefix_samples, samples);
    }

    /// The same for `cells` on neighbouring subcarriers around the carrier, and faster.
    pub fn append_centred(
        &mut self,
        cells: &[Complex32],
        prefix_samples: usize,
        samples: &mut Vec<Complex32>,
    ) {
        let size = self.body.len();
        let scale = (size as f32).sqrt().recip();
        let (negative, positive) = cells.split_at(cells.len() / 2);
        let (low, rest) = self.body.split_at_mut(positive.len());
        let (guard, high) = rest.split_at_mut(size - cells.len());
        vector::scale_from(low, positive, scale);
        guard.fill(ZERO);
        vector::scale_from(high, negative, scale);
        self.append_body(prefix_samples, samples);
    }

    fn append_body(&mut self, prefix_samples: usize, samples: &mut Vec<Complex32>) {
        let size = self.body.len();
        self.fft.inverse(&mut self.body);
        vector::append(samples, &self.body[size - prefix_samples..]);
        vector::append(samples, &self.body);
    }
}
