//! A coarse spectrum, by which a burst or a change of level is told from the link's own signal.

use crate::dsp::{Complex32, Fft, ZERO, vector};

pub const BANDS: usize = 64;

/// From half the sample rate below the centre upwards. White noise reads its power in each.
pub type Spectrum = [f32; BANDS];

/// The centre of `band`, in cycles per sample.
pub fn band_cycles(band: f64) -> f64 {
    band / BANDS as f64 - 0.5
}

/// Hann's taper.
pub fn taper(len: usize) -> Vec<Complex32> {
    let weight = |n: usize| (std::f32::consts::PI * (n as f32 + 0.5) / len as f32).sin().powi(2);
    (0..len).map(|n| weight(n).into()).collect()
}

/// Welch's method, with nothing planned or allocated for each use.
#[derive(Clone)]
pub struct Analyser {
    fft: Fft,
    taper: Vec<Complex32>,
}

impl Analyser {
    pub fn new() -> Self {
        Self { fft: Fft::new(BANDS), taper: taper(BANDS) }
    }

    /// `samples` are at least [`BANDS`].
    pub fn spectrum(&mut self, samples: &[Complex32]) -> Spectrum {
        let parts = samples.windows(BANDS).step_by(BANDS / 2);
        let scale = (vector::energy(&self.taper) * parts.len() as f32).recip();
        let mut spectrum = [0.0; BANDS];
        let mut bins = [ZERO; BANDS];
        for part in parts {
            vector::product(&mut bins, part, &self.taper);
            self.fft.forward(&mut bins);
            spectrum.iter_mut().zip(&bins).for_each(|(power, bin)| *power += bin.norm_sqr() * scale);
        }
        spectrum.rotate_left(BANDS / 2);
        spectrum
    }
}

/// The bands at both ends of the spectrum that lie clear of the link's.
#[derive(Clone, Copy)]
pub struct Guard {
    bands: usize,
}

impl Guard {
    /// None where a link of `bandwidth` leaves no room.
    pub fn beside(bandwidth: f64) -> Option<Self> {
        // The taper spreads the link's edge over one and a half bands.
        let is_clear = |band: usize| -band_cycles(band as f64 + 1.5) >= bandwidth / 2.0;
        let bands = (0..BANDS / 2).take_while(|&band| is_clear(band)).count();
        (bands >= 2).then_some(Self { bands })
    }

    /// Their mean power over that of all bands.
    pub fn share(self, spectrum: &Spectrum) -> f32 {
        let lower = &spectrum[..self.bands];
        let upper = &spectrum[BANDS + 1 - self.bands..];
        lower.iter().chain(upper).sum::<f32>() / (lower.len() + upper.len()) as f32 / mean(spectrum)
    }
}

pub fn mean(powers: &[f32]) -> f32 {
    powers.iter().sum::<f32>() / powers.len().max(1) as f32
}
