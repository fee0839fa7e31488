//! The preamble's windows less every user's current estimate, from which each user is seen alone.

use super::format::Format;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};

pub struct Residual {
    fft: Fft,
    spectrum: Vec<Complex32>,
    samples: Vec<Complex32>,
    /// Of each window of `samples`.
    energies: Vec<f32>,
    /// By user, what was subtracted from as many windows as `subtracted` says.
    shares: Vec<Vec<Complex32>>,
    subtracted: Vec<usize>,
}

impl Residual {
    pub fn new(format: &Format) -> Self {
        Self {
            fft: Fft::new(format.fft_size),
            spectrum: vec![ZERO; format.fft_size],
            samples: Vec::new(),
            energies: Vec::new(),
            shares: vec![Vec::new(); format.link.users],
            subtracted: vec![0; format.link.users],
        }
    }

    /// Starts with nothing subtracted from `windows`.
    pub fn load(&mut self, windows: &[Complex32]) {
        self.samples.resize(windows.len(), ZERO);
        self.energies.clear();
        let size = self.spectrum.len();
        for (copy, window) in self.samples.chunks_exact_mut(size).zip(windows.chunks_exact(size)) {
            copy.copy_from_slice(window);
            self.energies.push(vector::energy(copy));
        }
        self.subtracted.fill(0);
    }

    pub fn samples(&self) -> &[Complex32] {
        &self.samples
    }

    pub fn energies(&self) -> &[f32] {
        &self.energies
    }

    /// Whether anything is subtracted for `user`.
    pub fn has_share(&self, user: usize) -> bool {
        self.subtracted[user] > 0
    }

    /// How fast one window's energy would fall, by the subcarrier, if what was subtracted for
    /// `user` had a higher offset and the same phase `pivot` samples into the window.
    pub fn offset_slope(&self, user: usize, symbol: usize, pivot: f64) -> f64 {
        let size = self.spectrum.len();
        let rest = &self.samples[symbol * size..][..size];
        let share = &self.shares[user][symbol * size..][..size];
        let moment = vectorised!(|simd| {
            let mut moment = Reals::splat(simd, 0.0);
            for at in steps(size) {
                let lead =
                    Lanes::load_jumbled(simd, rest, at).mul_conj(Lanes::load_jumbled(simd, share, at)).im;
                moment += lead * (jumbled_indices(simd) + (at as f32 - pivot as f32));
            }
            moment.reduce_sum()
        });
        2.0 * std::f64::consts::TAU * f64::from(moment) / size as f64
    }

    /// Writes `user`'s `cells` of one window, as they are with all others subtracted.
    /// `carrier` takes the window's first bins to where the user's subcarriers are.
    pub fn observe(&mut self, user: usize, symbol: usize, carrier: Tone, cells: &mut [Complex32]) {
        let size = self.spectrum.len();
        let spectrum = &mut self.spectrum[..];
        let window = &self.samples[symbol * size..][..size];
        let share = (symbol < self.subtracted[user]).then(|| &self.shares[user][symbol * size..][..size]);
        vectorised!(|simd| {
            let mut carrier = carrier.jumbled_lanes(simd);
            for at in steps(size) {
                let mut alone = Lanes::load_jumbled(simd, window, at);
                if let Some(share) = share {
                    alone += Lanes::load_jumbled(simd, share, at);
                }
                alone.mul_conj(carrier.advance()).store_jumbled(spectrum, at);
            }
        });
        self.fft.forward(spectrum);
        vector::scale_from(cells, spectrum, (size as f32).sqrt().recip());
    }

    /// Makes `gains · chips` the estimate of `user` in one window. The first time round, windows
    /// must come in order.
    pub fn replace(
        &mut self,
        user: usize,
        symbol: usize,
        carrier: Tone,
        gains: &[Complex32],
        chips: &[Complex32],
    ) {
        let size = self.spectrum.len();
        let unitary = (size as f32).sqrt().recip();
        let (cells, guard) = self.spectrum.split_at_mut(gains.len());
        vectorised!(move |simd| for at in steps(cells.len()) {
            (Lanes::load_jumbled(simd, gains, at) * Lanes::load_jumbled(simd, chips, at))
                .scale(unitary)
                .store_jumbled(cells, at);
        });
        guard.fill(ZERO);
        self.fft.inverse(&mut self.spectrum);

        let had_share = symbol < self.subtracted[user];
        self.subtracted[user] = self.subtracted[user].max(symbol + 1);
        self.shares[user].resize(self.samples.len(), ZERO);
        let body = &self.spectrum[..];
        let share = &mut self.shares[user][symbol * size..][..size];
        let window = &mut self.samples[symbol * size..][..size];
        self.energies[symbol] = vectorised!(move |simd| {
            let mut carrier = carrier.jumbled_lanes(simd);
            let mut energy = Reals::splat(simd, 0.0);
            for at in steps(size) {
                let new = Lanes::load_jumbled(simd, body, at) * carrier.advance();
                let mut rest = Lanes::load_jumbled(simd, window, at) - new;
                if had_share {
                    rest += Lanes::load_jumbled(simd, share, at);
                }
                new.store_jumbled(share, at);
                rest.store_jumbled(window, at);
                energy += rest.norm_sqr();
            }
            energy.reduce_sum()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};
    use crate::waveform::idma::format::tests::format;

    /// Sizes that are no multiple of a vector, against the signal model summed term by term.
    #[test]
    fn a_user_is_seen_and_removed_as_the_model_says() {
        const OFFSET: f64 = -3.37;
        const TURNS: f64 = 0.21;
        let format = format("fft_size = 100\nspreading = 5");
        let mut rng = random::stream(1, &[]);
        let [gains, chips] = [(); 2].map(|()| random::noise(&mut rng, 85));
        let cells: Vec<_> = gains.iter().zip(&chips).map(|(gain, chip)| gain * chip).collect();
        let sample = |n: f64| {
            let terms = cells.iter().zip(-42..).map(|(cell, k)| cell * phasor(f64::from(k) * n / 100.0));
            terms.sum::<Complex32>() * phasor(TURNS + OFFSET * (n - 49.5) / 100.0) / 10.0
        };
        let window: Vec<_> = (0..100).map(f64::from).map(sample).collect();

        let carrier = format.carrier(OFFSET, TURNS);
        let mut residual = Residual::new(&format);
        let mut seen = vec![ZERO; 85];
        residual.load(&window);
        for guess in [&gains, &chips] {
            residual.replace(1, 0, carrier, &gains, guess);
            residual.observe(1, 0, carrier, &mut seen);
            assert!(error_db(&seen, &cells) < -100.0);
        }
        assert!(residual.energies()[0] < 1e-10 * vector::energy(&window));
    }
}
