//! The sum of several users' filtered and rotated frames, by overlap and add.
//!
//! A carrier offset behind a filter equals the same offset before it, with the taps turned alike.
//! So users can be added up as spectra, and share one inverse transform.

use crate::channel::Multipath;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};

const FFT_SIZE: usize = 512;
const HOP_SAMPLES: usize = 448;
/// Fewer are quicker as a plain sum, and more do not fit between two hops.
const TAPS: std::ops::RangeInclusive<usize> = 12..=FFT_SIZE - HOP_SAMPLES + 1;

pub struct SpectralSum {
    fft: Fft,
    /// One for each hop, and empty where nobody has sent.
    spectra: Vec<Vec<Complex32>>,
    response: [Complex32; FFT_SIZE],
    block: [Complex32; FFT_SIZE],
}

impl SpectralSum {
    pub fn new() -> Self {
        Self {
            fft: Fft::new(FFT_SIZE),
            spectra: Vec::new(),
            response: [ZERO; FFT_SIZE],
            block: [ZERO; FFT_SIZE],
        }
    }

    pub fn suits(multipath: &Multipath) -> bool {
        TAPS.contains(&multipath.output_len(1)) && multipath.hold_samples() >= HOP_SAMPLES
    }

    /// Adds, from `place` on, what [`Multipath::apply`] makes of `input` sent at `start_time`,
    /// times `oscillator`.
    pub fn add(
        &mut self,
        place: usize,
        input: &[Complex32],
        start_time: f64,
        multipath: &Multipath,
        oscillator: Tone,
    ) {
        let hops = place / HOP_SAMPLES..(place + input.len()).div_ceil(HOP_SAMPLES);
        let hold_hops =
            (multipath.hold_samples().saturating_add(HOP_SAMPLES / 2) / HOP_SAMPLES).min(hops.len());
        self.spectra.resize_with(self.spectra.len().max(hops.end), Vec::new);
        for (count, hop) in hops.enumerate() {
            let lead = place.saturating_sub(hop * HOP_SAMPLES);
            let first = hop * HOP_SAMPLES + lead - place;
            if count % hold_hops == 0 {
                let middle = first as f64 - lead as f64 + (hold_hops * HOP_SAMPLES) as f64 / 2.0;
                self.set_response(&multipath.taps(start_time + middle), oscillator.step_turns);
            }
            let part = &input[first..input.len().min(first + HOP_SAMPLES - lead)];
            clear(&mut self.block[..lead]);
            oscillator.skip(first).rotate_from(&mut self.block[lead..][..part.len()], part);
            clear(&mut self.block[lead + part.len()..]);
            self.fft.forward(&mut self.block);
            self.accumulate(hop);
        }
    }

    /// Adds the sum to `output`, which begins `skipped` samples into it, and starts a new one.
    pub fn drain_into(&mut self, output: &mut [Complex32], skipped: usize) {
        for (hop, spectrum) in
            self.spectra.iter_mut().enumerate().filter(|(_, spectrum)| !spectrum.is_empty())
        {
            self.fft.inverse(spectrum);
            let samples = &spectrum[skipped.saturating_sub(hop * HOP_SAMPLES)..];
            let rest = &mut output[(hop * HOP_SAMPLES).saturating_sub(skipped)..];
            let len = rest.len().min(samples.len());
            vector::add_scaled(&mut rest[..len], samples, Complex32::ONE);
            spectrum.clear();
        }
    }

    fn set_response(&mut self, taps: &[Complex32], cfo_cycles: f64) {
        clear(&mut self.response);
        Tone::new(0.0, cfo_cycles).rotate_from(&mut self.response[..taps.len()], taps);
        vector::scale(&mut self.response[..taps.len()], (FFT_SIZE as f32).recip());
        self.fft.forward(&mut self.response);
    }

    fn accumulate(&mut self, hop: usize) {
        let Self { spectra, response, block, .. } = self;
        if spectra[hop].is_empty() {
            vector::append(&mut spectra[hop], &[ZERO; FFT_SIZE]);
        }
        let sum = &mut spectra[hop][..FFT_SIZE];
        vectorised!(move |simd| for at in steps(FFT_SIZE) {
            let filtered = Lanes::load_jumbled(simd, block, at) * Lanes::load_jumbled(simd, response, at);
            (Lanes::load_jumbled(simd, sum, at) + filtered).store_jumbled(sum, at);
        })
    }
}

fn clear(samples: &mut [Complex32]) {
    bytemuck::fill_zeroes(samples);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::profile::Profile;
    use crate::dsp::{Fir, error_db, random};
    use crate::settings::Section;

    #[test]
    fn it_equals_filtering_and_rotating_each_user_in_time() {
        // Moving paths are held at other moments, each within -48 dB.
        for (speed_kmh, tolerance_db) in [(0, -90.0), (10, -40.0)] {
            let keys = format!("profile = 'eva'\nfading = 'rayleigh'\nspeed_kmh = {speed_kmh}");
            let profile = Profile::read(&mut Section::root(keys.parse().unwrap()), 1e7, 2.45e9).unwrap();
            let mut rng = random::stream(1, &[]);
            let mut sum = SpectralSum::new();
            let mut expected = vec![ZERO; 9000];
            for (place, len, cycles) in [(3, 3000, 0.01), (900, 2236, -0.2), (8000, 100, 0.0)] {
                let input = random::noise(&mut rng, len);
                let multipath = Multipath::draw(&profile, 0.4, &mut rng);
                assert!(SpectralSum::suits(&multipath));
                sum.add(place, &input, 77.0, &multipath, Tone::new(0.3, cycles));
                let mut faded = Vec::new();
                multipath.apply(&input, 77.0, &mut Fir::default(), &mut faded);
                Tone::new(0.3, cycles).rotate(&mut faded);
                vector::add_scaled(&mut expected[place..][..faded.len()], &faded, Complex32::ONE);
            }
            let mut output = vec![ZERO; 8990];
            sum.drain_into(&mut output, 10);
            assert!(error_db(&output, &expected[10..]) < tolerance_db, "{speed_kmh} km/h");
        }
    }
}
