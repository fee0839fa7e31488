//! From a user's samples to the cells of one symbol, by whichever bank the frame and receiver ask for.

use super::filter_bank::{Analysis, Synthesis};
use super::format::Format;
use super::settings::Equaliser;
use super::spreading::Spreading;
use super::values::{Burst, Rows};
use crate::dsp::{Complex32, Fft, ZERO, vector};
use std::iter::repeat_n;
use std::sync::Arc;

enum Bank {
    Polyphase(Analysis),
    Spreading(Spreading),
    Ofdm(Ofdm),
}

struct Ofdm {
    prefix_samples: usize,
    fft: Fft,
    body: Vec<Complex32>,
}

impl Ofdm {
    /// `samples` begin with the symbol's prefix. The window opens a quarter of the prefix early,
    /// for paths that come before the frame's start.
    fn analyse(&mut self, samples: &[Complex32], cells: &mut [Complex32]) {
        let size = self.body.len();
        let advance = self.prefix_samples / 4;
        self.body.copy_from_slice(&samples[self.prefix_samples - advance..][..size]);
        self.body.rotate_left(advance);
        self.fft.forward(&mut self.body);
        vector::scale_from(cells, &self.body, (size as f32).sqrt().recip());
    }
}

pub struct Demodulator {
    format: Arc<Format>,
    bank: Bank,
    /// The reciprocal of what the pilot gives through a wire.
    pilot_inverse: Vec<Complex32>,
}

impl Demodulator {
    /// CP-OFDM needs no more than one tap, whatever `equaliser` says.
    pub fn new(format: Arc<Format>, equaliser: Equaliser) -> Self {
        let (size, mut pilot_inverse) = (format.fft_size, vec![Complex32::ONE; format.carriers]);
        let bank = match (format.ofdm_prefix_samples, equaliser) {
            (Some(prefix_samples), _) => {
                Bank::Ofdm(Ofdm { prefix_samples, fft: Fft::new(size), body: vec![ZERO; size] })
            }
            (None, Equaliser::OneTap) => Bank::Polyphase(Analysis::new(size)),
            (None, Equaliser::FrequencySpreading) => Bank::Spreading(Spreading::new(size, format.carriers)),
        };
        if format.icm_pilot && format.ofdm_prefix_samples.is_none() {
            // Equal pilots cancel each other's interference, except at the band's two edges.
            let mut synthesis = Synthesis::new(size);
            let mut pilot = Vec::new();
            synthesis.push(repeat_n(1.0, format.carriers), &mut pilot);
            synthesis.finish(&mut pilot);
            Analysis::new(size).analyse(&pilot, 0, &mut pilot_inverse);
            pilot_inverse.iter_mut().for_each(|cell| *cell = cell.inv());
        }
        Self { format, bank, pilot_inverse }
    }

    /// Readies the bank for `burst`'s channel.
    pub fn design(&mut self, burst: &Burst) {
        if let Bank::Spreading(spreading) = &mut self.bank {
            spreading.design(&burst.gains, burst.noise_power);
        }
    }

    /// From the first row's moment to the second's.
    pub fn row_lag_samples(&self) -> usize {
        if matches!(self.bank, Bank::Ofdm(_)) { 0 } else { self.format.hop_samples() }
    }

    /// Writes the least-squares gains of the ICM pilot.
    pub fn pilot(&mut self, baseband: &[Complex32], gains: &mut [Complex32]) {
        self.analyse(&baseband[self.format.max_slip_samples..], self.format.pilot_half(), 0, gains);
        vector::multiply(gains, &self.pilot_inverse);
    }

    /// Writes data symbol `symbol`, from a window that opens `shift_samples` late.
    pub fn symbol(
        &mut self,
        baseband: &[Complex32],
        symbol: usize,
        shift_samples: isize,
        [first, second]: &mut Rows,
    ) {
        let samples = &baseband[self.format.max_slip_samples.saturating_add_signed(shift_samples)..];
        let half = self.format.data_half(symbol);
        let ofdm_index = usize::from(self.format.icm_pilot) + symbol;
        self.analyse(samples, half, ofdm_index, first);
        if matches!(self.bank, Bank::Ofdm(_)) {
            second.iter_mut().zip(first).for_each(|(second, first)| *second = *first * -Complex32::I);
        } else {
            self.analyse(samples, half + 1, ofdm_index, second);
        }
    }

    /// The half-symbol `half`, or in a CP-OFDM frame the symbol `ofdm_index`.
    fn analyse(&mut self, frame: &[Complex32], half: usize, ofdm_index: usize, cells: &mut [Complex32]) {
        let pulses = || &frame[half * self.format.hop_samples()..];
        match &mut self.bank {
            Bank::Polyphase(analysis) => analysis.analyse(pulses(), half as isize, cells),
            Bank::Spreading(spreading) => spreading.analyse(pulses(), half as isize, cells),
            Bank::Ofdm(ofdm) => {
                ofdm.analyse(&frame[self.format.ofdm_start(ofdm_index, ofdm.prefix_samples)..], cells)
            }
        }
    }
}
