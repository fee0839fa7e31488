//! A terminal's transmitter.

use super::format::Format;
use crate::dsp::{Complex32, Fft, ZERO, vector};
use crate::waveform::{Modulator, Surroundings};
use std::sync::Arc;

pub struct Transmitter {
    format: Arc<Format>,
    /// Each user's chirp and preamble.
    heads: Vec<Vec<Complex32>>,
    fft: Fft,
    points: Vec<Complex32>,
    body: Vec<Complex32>,
}

impl Transmitter {
    pub fn new(format: Arc<Format>) -> Self {
        let (mut fft, mut body) = (Fft::new(format.fft_size), vec![ZERO; format.fft_size]);
        let amplitude = format.layout.user_power.sqrt() as f32;
        let head = |user| {
            let mut head: Vec<_> =
                format.chirp.iter().flat_map(|chirp| chirp.word(user, amplitude)).collect();
            for symbol in 0..format.preamble_symbols {
                body[..format.carriers].copy_from_slice(format.pilots(user, symbol));
                append_symbol(&format, &mut fft, &mut body, &mut head);
            }
            head
        };
        let heads = (0..format.link.users).map(head).collect();
        Self { format, heads, fft, points: Vec::new(), body }
    }
}

/// Turns the cells at the start of `body`, lowest subcarrier first, into that symbol's samples.
pub fn to_samples(format: &Format, fft: &mut Fft, body: &mut [Complex32]) {
    body[format.carriers..].fill(ZERO);
    body.rotate_left(format.carriers / 2);
    fft.inverse(body);
    vector::scale(body, (format.fft_size as f32).sqrt().recip());
}

fn append_symbol(format: &Format, fft: &mut Fft, body: &mut [Complex32], samples: &mut Vec<Complex32>) {
    to_samples(format, fft, body);
    samples.extend_from_slice(&body[format.fft_size - format.prefix_samples..]);
    samples.extend_from_slice(body);
}

impl Modulator for Transmitter {
    fn modulate(&mut self, user: usize, bits: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        let (format, spreader) = (&self.format, &self.format.spreaders[user]);
        samples.clone_from(&self.heads[user]);
        self.points.clear();
        self.points.extend(format.link.modulation.map(bits));
        for points in self.points.chunks_exact(format.points()) {
            spreader.spread(points, &mut self.body);
            vector::multiply(&mut self.body[..format.carriers], &spreader.signs);
            append_symbol(format, &mut self.fft, &mut self.body, samples);
        }
    }
}
