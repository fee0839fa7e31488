//! The OFDM/OQAM filter bank of Savaux, Louët and Bader, "Estimation de canal MMSE pour la
//! modulation OFDM/OQAM", section 1, with Bellanger's PHYDYAS prototype.

use super::{Complex32, Fft, ZERO, require_finite};
use crate::{Error, Result};
use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// The paper's `K`: the prototype's length in symbols.
pub const OVERLAP: usize = 4;
/// The `G_k` of equation 1, at 0, 1, 2 and 3 quarters of a subcarrier. The signs alternate, which
/// moves the pulse's peak from its first sample to its middle.
pub const SPECTRUM: [f64; OVERLAP] = [1.0, -0.971_960, FRAC_1_SQRT_2, -0.235_147];
const MAX_SUBCARRIERS: usize = 1 << 20;

/// `j^power`.
pub const fn quarter_turns(power: isize) -> Complex32 {
    let (re, im) = [(1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)][power.rem_euclid(4) as usize];
    Complex32::new(re, im)
}

/// The pulse whose transform is equation 1, with unit energy.
pub fn prototype(subcarriers: usize) -> Vec<f32> {
    let len = OVERLAP * subcarriers;
    let norm = ((OVERLAP * len) as f64).sqrt();
    let tap = |index: usize| {
        let harmonic = |order: usize| SPECTRUM[order] * (TAU * (order * index) as f64 / len as f64).cos();
        (1.0 + 2.0 * (1..OVERLAP).map(harmonic).sum::<f64>()) / norm
    };
    (0..len).map(|index| tap(index) as f32).collect()
}

/// The synthesis and the analysis bank.
///
/// The real symbol `x[m,n]` rides the pulse `j^(m+n) · g[k - nM/2] · exp(j2πm(k - nM/2)/M)`. The
/// exponential has period `M`, so all subcarriers' pulses take one transform and `K·M` products.
///
/// | Paper | Here | Meaning |
/// |---|---|---|
/// | `M` | `subcarriers` | The transform's size; a half-symbol lasts `M/2` samples |
/// | `g` | `prototype` | The pulse, `K·M` samples long; equation 1 |
/// | `m`, `n` | `subcarrier`, `half` | A place in frequency and time |
/// | `x[m,n]` | `symbols[half][subcarrier]` | What is sent |
/// | `y[m,n]` | the result of [`Self::analyse`] | `H·x + I + w`, equation 2 |
///
/// ```
/// use tutti::algorithms::PolyphaseBank;
///
/// let mut bank = PolyphaseBank::new(8)?;
/// let symbols = [[1.0, -1.0, -1.0, 1.0], [-1.0, -1.0, 1.0, 1.0]];
/// let samples = bank.synthesise(&symbols)?;
/// for (cells, sent) in bank.analyse(&samples)?.iter().zip(symbols) {
///     // The neighbours' interference is all in the imaginary parts.
///     assert!(cells.iter().zip(sent).all(|(cell, symbol)| (cell.re - symbol).abs() < 1e-3));
///     assert!(cells.iter().any(|cell| cell.im.abs() > 0.2));
/// }
/// # Ok::<(), tutti::Error>(())
/// ```
pub struct PolyphaseBank {
    subcarriers: usize,
    prototype: Vec<f32>,
    fft: Fft,
}

impl PolyphaseBank {
    /// A bank of `subcarriers`; subcarrier `m` lies at `m / subcarriers` cycles per sample.
    ///
    /// # Errors
    /// Unless that is a multiple of 4, up to 2²⁰.
    pub fn new(subcarriers: usize) -> Result<Self> {
        if !(4..=MAX_SUBCARRIERS).contains(&subcarriers) || !subcarriers.is_multiple_of(4) {
            let problem = format!("{subcarriers} is not a multiple of 4 from 4 to {MAX_SUBCARRIERS}");
            return Err(Error::setting("subcarriers", problem));
        }
        Ok(Self { subcarriers, prototype: prototype(subcarriers), fft: Fft::new(subcarriers) })
    }

    /// The pulse `g`.
    pub fn prototype(&self) -> &[f32] {
        &self.prototype
    }

    /// The samples that carry `symbols`, one row for each half-symbol, with the pulses' tails.
    ///
    /// # Errors
    /// If a row is longer than the bank is wide.
    pub fn synthesise(&mut self, symbols: &[impl AsRef<[f32]>]) -> Result<Vec<Complex32>> {
        let hop = self.subcarriers / 2;
        let mut samples = Vec::new();
        for (half, row) in symbols.iter().map(AsRef::as_ref).enumerate() {
            if row.len() > self.subcarriers {
                let problem = format!("a row of {} does not fit {} subcarriers", row.len(), self.subcarriers);
                return Err(Error::setting("symbols", problem));
            }
            let mut period = vec![ZERO; self.subcarriers];
            for (subcarrier, &symbol) in row.iter().enumerate() {
                period[subcarrier] = quarter_turns((subcarrier + half) as isize) * symbol;
            }
            self.fft.inverse(&mut period);
            samples.resize(half * hop + self.prototype.len(), ZERO);
            for (k, &tap) in self.prototype.iter().enumerate() {
                samples[half * hop + k] += period[k % self.subcarriers] * tap;
            }
        }
        Ok(samples)
    }

    /// Every subcarrier's cell, for each half-symbol whose pulse lies within `samples`.
    ///
    /// # Errors
    /// If a sample is not finite.
    pub fn analyse(&mut self, samples: &[Complex32]) -> Result<Vec<Vec<Complex32>>> {
        require_finite("samples", samples)?;
        let hop = self.subcarriers / 2;
        let mut rows = Vec::new();
        for (half, window) in samples.windows(self.prototype.len()).step_by(hop).enumerate() {
            // The polyphase network: weigh by the pulse, and fold onto one period.
            let mut cells = vec![ZERO; self.subcarriers];
            for (k, &tap) in self.prototype.iter().enumerate() {
                cells[k % self.subcarriers] += window[k] * tap;
            }
            self.fft.forward(&mut cells);
            for (subcarrier, cell) in cells.iter_mut().enumerate() {
                *cell *= quarter_turns((subcarrier + half) as isize).conj();
            }
            rows.push(cells); // (2)
        }
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};

    /// One pulse by the direct formula, from the start of its half-symbol.
    fn pulse(size: usize, carrier: usize, half: usize) -> Vec<Complex32> {
        let len = 4 * size;
        let cosine = |order: usize, k: usize| (TAU * (order * k) as f64 / len as f64).cos();
        let tap = |k| 1.0 - 1.943_920 * cosine(1, k) + 2f64.sqrt() * cosine(2, k) - 0.470_294 * cosine(3, k);
        let norm = (0..len).map(|k| tap(k).powi(2)).sum::<f64>().sqrt();
        let turns = |k| (carrier + half) as f64 / 4.0 + (carrier * k) as f64 / size as f64;
        (0..len).map(|k| phasor(turns(k)) * (tap(k) / norm) as f32).collect()
    }

    /// Single-precision rounding through a transform and a few hundred terms.
    const ROUNDING_DB: f64 = -110.0;

    #[test]
    fn both_banks_match_the_direct_formula() {
        for (size, carriers) in [(64, 64), (80, 37)] {
            let mut rng = random::stream(1, &[]);
            let mut row = || random::noise(&mut rng, carriers).iter().map(|x| x.re).collect::<Vec<_>>();
            let rows: Vec<_> = (0..10).map(|_| row()).collect();
            let mut bank = PolyphaseBank::new(size).unwrap();
            let samples = bank.synthesise(&rows).unwrap();
            let noise = random::noise(&mut random::stream(2, &[]), samples.len());
            let cells = bank.analyse(&noise).unwrap();

            let mut direct = vec![ZERO; samples.len()];
            for (half, row) in rows.iter().enumerate() {
                let start = half * size / 2;
                let mut products = Vec::new();
                for (carrier, cell) in row.iter().enumerate() {
                    let pulse = pulse(size, carrier, half);
                    direct[start..].iter_mut().zip(&pulse).for_each(|(sum, pulse)| *sum += pulse * cell);
                    products.push(noise[start..].iter().zip(&pulse).map(|(x, pulse)| x * pulse.conj()).sum());
                }
                assert!(error_db(&cells[half][..carriers], &products) < ROUNDING_DB, "analysis of {size}");
            }
            assert!(error_db(&samples, &direct) < ROUNDING_DB, "synthesis of {size}");
        }
    }

    /// The magnitudes are those that the literature tabulates for this prototype.
    #[test]
    fn one_symbol_leaks_into_its_neighbours_as_published() {
        let mut symbols = [[0.0; 16]; 9];
        symbols[4][8] = 1.0;
        let mut bank = PolyphaseBank::new(64).unwrap();
        let samples = bank.synthesise(&symbols).unwrap();
        let cells = bank.analyse(&samples).unwrap();
        for (subcarriers, halves, leak) in [(1, 0, 0.2393), (0, 1, 0.5644), (1, 1, 0.2058), (1, 2, 0.125)] {
            let cell = cells[4 + halves][8 + subcarriers];
            assert!(cell.re.abs() < 1e-3 && (cell.im.abs() - leak).abs() < 1e-3, "{cell} for {leak}");
        }
    }
}
