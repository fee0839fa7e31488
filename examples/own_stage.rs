//! The whole `tutti` program, with a detector of your own: one FFT and one tap for each user, as if
//! there were no others.
//!
//!     cargo run --release --example own_stage -- sweep examples/own_stage.toml --snr 6:4:22

use rustfft::{Fft, FftPlanner};
use std::f32::consts::TAU;
use std::process::ExitCode;
use std::sync::Arc;
use tutti::ofdma::{Design, Windows};
use tutti::stage::{Keys, SoftBits, Stage, Value};
use tutti::{Complex32, Result};

struct OneTap {
    design: Design,
    fft: Arc<dyn Fft<f32>>,
    /// The share of each decision's error that goes into the channel estimate.
    step: f32,
}

impl OneTap {
    fn new(design: &Design, keys: &mut Keys) -> Result<Self> {
        let fft = FftPlanner::new().plan_fft_forward(design.fft_size());
        Ok(Self { design: design.clone(), fft, step: keys.number("step", 0.0..=1.0, 0.3)? as f32 })
    }

    /// The unitary transform of `window`, with an offset taken out.
    fn spectrum(&self, window: &[Complex32], offset_subcarriers: f32) -> Vec<Complex32> {
        let size = window.len() as f32;
        let unturn = |n: usize| Complex32::cis(-TAU * offset_subcarriers * n as f32 / size) / size.sqrt();
        let mut bins: Vec<_> = window.iter().enumerate().map(|(n, sample)| sample * unturn(n)).collect();
        self.fft.process(&mut bins);
        bins
    }

    fn detect(&self, windows: &Windows, user: usize) -> Vec<f32> {
        let constellation = self.design.constellation();
        let mut soft_bits = Vec::new();
        // For each subcarrier, how the channel has come to differ from the preamble's.
        let mut drifts = vec![Complex32::ZERO; self.design.subcarriers(user).len()];
        for (symbol, window) in windows.symbols().enumerate() {
            let Some(expected) = windows.expected(user, symbol) else { break };
            let bins = self.spectrum(window, expected.offset_subcarriers() as f32);
            for (index, subcarrier) in self.design.subcarriers(user).enumerate() {
                let received = bins[subcarrier.rem_euclid(bins.len() as isize) as usize];
                let gain = expected.gains()[index] * (1.0 + drifts[index]);
                constellation.demap(received, gain, windows.noise_power(), &mut soft_bits);

                let decision = constellation.nearest(received / gain);
                let measured_drift = received / (decision * expected.gains()[index]) - 1.0;
                drifts[index] = drifts[index] * (1.0 - self.step) + measured_drift * self.step;
            }
        }
        soft_bits
    }
}

impl Stage for OneTap {
    type Input = Windows;
    type Output = SoftBits<Windows>;

    fn process(&mut self, mut windows: Windows) -> SoftBits<Windows> {
        for user in windows.users().to_vec() {
            let soft_bits = self.detect(&windows, user);
            windows.frame_mut().soft_bits_mut(user).copy_from_slice(&soft_bits);
        }
        SoftBits::new(windows)
    }
}

#[global_allocator]
static ALLOCATOR: tutti::OnCacheLines = tutti::OnCacheLines;

fn main() -> ExitCode {
    tutti::stage::register("one-tap", OneTap::new).expect("the name is a plain word");
    // SAFETY: no other thread has been started.
    unsafe { tutti::run_command_line() }
}
