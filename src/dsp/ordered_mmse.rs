//! The detector of Poveda, Ferré and Grivel, "Estimation aveugle itérative par filtrage H∞ des
//! décalages Doppler d'un système OFDMA entrelacé en liaison montante", section 3.1.

use super::matrix::{self, Complex64, narrow, widen};
use super::{Complex32, ZERO, nearest, require_finite};
use crate::{Error, Result};

/// The most symbols of all users together. The work grows with their cube.
const MAX_SYMBOLS: usize = 1024;

/// Ordered MMSE successive detection of `R = G·S + B`, equation 5, for any matrix `G`.
///
/// The user with the best SINR is filtered out, sliced and subtracted, then the next. The paper does
/// not give that SINR; here it is the one behind the MMSE filter, from the mean error of the user's
/// symbols. The filter's bias is removed before slicing, which changes nothing for PSK.
///
/// | Paper | Here | Meaning |
/// |---|---|---|
/// | `R` | `received` | |
/// | `G` | `columns` | What each symbol adds to `R`, equation 6 |
/// | `Q_u` | `owners` | The user to whom each symbol belongs, equation 7 |
/// | `Ω` | `constellation` | |
/// | `σ_b²/σ_s²` | `noise_ratio` | The noise's power over the constellation's |
/// | `Y` | `residual` | `R` without the users detected so far, equation 10 |
/// | `G_u` | `remaining` | The columns of the others, equation 11 |
/// | `T` | `estimate` | Behind the filter `W` of equation 12 |
/// | `Ŝ` | `symbols` | The decisions, equation 13 |
///
/// ```
/// use tutti::Complex32;
/// use tutti::algorithms::OrderedMmse;
///
/// // Two users with a symbol each, the second the stronger. They send -1 and +1.
/// let columns = [[1.0, 0.2], [2.0, 2.0]].map(|column| column.map(Complex32::from));
/// let received = [1.05, 1.75].map(Complex32::from);
///
/// let mut detector = OrderedMmse::new(&[Complex32::ONE, -Complex32::ONE], 0.01)?;
/// assert_eq!(detector.detect(&received, &columns, &[0, 1])?, [-Complex32::ONE, Complex32::ONE]);
/// assert_eq!(detector.order(), [1, 0]);
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct OrderedMmse {
    constellation: Vec<Complex32>,
    noise_ratio: f64,
    symbols: Vec<Complex32>,
    order: Vec<usize>,
}

/// What the filter makes of one symbol that is still to be detected.
struct Filtered {
    index: usize,
    estimate: Complex64,
    /// The mean square error, over the constellation's power.
    error: f64,
}

impl OrderedMmse {
    /// A detector for symbols from `constellation`, in white noise of `noise_power` per sample.
    ///
    /// # Errors
    /// If `constellation` has no power or is not finite, or `noise_power` is not above 0.
    pub fn new(constellation: &[Complex32], noise_power: f64) -> Result<Self> {
        require_finite("constellation", constellation)?;
        let energy: f64 = constellation.iter().map(|&point| widen(point).norm_sqr()).sum();
        if energy == 0.0 {
            return Err(Error::setting("constellation", "needs a point other than 0"));
        }
        if !(noise_power.is_finite() && noise_power > 0.0) {
            return Err(Error::setting("noise_power", format!("{noise_power} is not above 0 and finite")));
        }
        Ok(Self {
            constellation: constellation.to_vec(),
            noise_ratio: noise_power / (energy / constellation.len() as f64),
            symbols: Vec::new(),
            order: Vec::new(),
        })
    }

    /// Returns one decision for each of `columns`, whose users are `owners`.
    ///
    /// # Errors
    /// Unless there are at most 1024 columns, each as long as `received` and with an owner, and all
    /// values are finite.
    pub fn detect(
        &mut self,
        received: &[Complex32],
        columns: &[impl AsRef<[Complex32]>],
        owners: &[usize],
    ) -> Result<&[Complex32]> {
        self.detect_in_order(received, columns, owners, &[])
    }

    /// Like [`Self::detect`], but takes the users of `first` before all others, in that order.
    ///
    /// # Errors
    /// As [`Self::detect`].
    pub fn detect_in_order(
        &mut self,
        received: &[Complex32],
        columns: &[impl AsRef<[Complex32]>],
        owners: &[usize],
        first: &[usize],
    ) -> Result<&[Complex32]> {
        check_shapes(received, columns, owners)?;
        let widened = |values: &[Complex32]| values.iter().copied().map(widen).collect::<Vec<_>>();
        let columns: Vec<_> = columns.iter().map(|column| widened(column.as_ref())).collect();
        let mut residual = widened(received);
        let mut remaining: Vec<usize> = (0..columns.len()).collect();
        self.symbols.clear();
        self.symbols.resize(columns.len(), ZERO);
        self.order.clear();

        while !remaining.is_empty() {
            let filtered = self.filter(&columns, &remaining, &residual); // (12)
            let chosen = first.iter().find(|&&user| remaining.iter().any(|&index| owners[index] == user));
            let user = chosen.copied().unwrap_or_else(|| best_user(&filtered, owners));
            for Filtered { index, estimate, error } in filtered {
                if owners[index] != user {
                    continue;
                }
                let unbiased = estimate / (1.0 - error).max(f64::EPSILON);
                let symbol = nearest(&self.constellation, narrow(unbiased)).unwrap_or(ZERO); // (13)
                for (sample, entry) in residual.iter_mut().zip(&columns[index]) {
                    *sample -= entry * widen(symbol); // (10)
                }
                self.symbols[index] = symbol;
            }
            remaining.retain(|&index| owners[index] != user); // (11)
            self.order.push(user);
        }
        Ok(&self.symbols)
    }

    /// The users, as the last detection took them.
    pub fn order(&self) -> &[usize] {
        &self.order
    }

    /// `T = (σ_b²/σ_s²·I + GᴴG)⁻¹·Gᴴ·Y`, for the `remaining` columns of `G`.
    fn filter(
        &self,
        columns: &[Vec<Complex64>],
        remaining: &[usize],
        residual: &[Complex64],
    ) -> Vec<Filtered> {
        let inner = |a: &[Complex64], b: &[Complex64]| -> Complex64 {
            a.iter().zip(b).map(|(a, b)| a.conj() * b).sum()
        };
        let size = remaining.len();
        let mut system = vec![Complex64::ZERO; size * size];
        let mut inverse = vec![Complex64::ZERO; size * size];
        for (row, &index) in remaining.iter().enumerate() {
            for (column, &other) in remaining.iter().enumerate() {
                system[row * size + column] = inner(&columns[index], &columns[other]);
            }
            system[row * size + row] += self.noise_ratio;
            inverse[row * size + row] = Complex64::ONE;
        }
        matrix::solve(&mut system, &mut inverse, size);

        let matched: Vec<_> = remaining.iter().map(|&index| inner(&columns[index], residual)).collect();
        let filtered = |(row, entries): (usize, &[Complex64])| Filtered {
            index: remaining[row],
            estimate: entries.iter().zip(&matched).map(|(entry, matched)| entry * matched).sum(),
            error: self.noise_ratio * entries[row].re,
        };
        inverse.chunks_exact(size).enumerate().map(filtered).collect()
    }
}

/// The user with the least mean error, and so the best SINR, which is `1/error - 1`.
fn best_user(filtered: &[Filtered], owners: &[usize]) -> usize {
    let mean_error = |user: usize| {
        let errors = filtered.iter().filter(|it| owners[it.index] == user).map(|it| it.error);
        errors.clone().sum::<f64>() / errors.count() as f64
    };
    let users = filtered.iter().map(|it| owners[it.index]);
    users.min_by(|&a, &b| mean_error(a).total_cmp(&mean_error(b))).unwrap_or(0)
}

fn check_shapes(received: &[Complex32], columns: &[impl AsRef<[Complex32]>], owners: &[usize]) -> Result<()> {
    if columns.len() > MAX_SYMBOLS {
        return Err(Error::setting("columns", format!("has {}; the limit is {MAX_SYMBOLS}", columns.len())));
    }
    if columns.iter().any(|column| column.as_ref().len() != received.len()) {
        return Err(Error::setting("columns", format!("must have {} items each", received.len())));
    }
    if owners.len() != columns.len() {
        let problem = format!("has {} items for {} columns", owners.len(), columns.len());
        return Err(Error::setting("owners", problem));
    }
    require_finite("received", received)?;
    columns.iter().try_for_each(|column| require_finite("columns", column.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{random, vector};
    use nalgebra::{DMatrix, DVector};

    const BPSK: [Complex32; 2] = [Complex32::ONE, Complex32::new(-1.0, 0.0)];

    /// The filter in its other form, `Gᴴ·(G·Gᴴ + σ²I)⁻¹`, by another library.
    #[test]
    fn the_filter_is_wieners() {
        let mut rng = random::stream(1, &[]);
        let mut draw = || random::noise(&mut rng, 6).into_iter().map(widen).collect::<Vec<_>>();
        let columns: Vec<_> = (0..4).map(|_| draw()).collect();
        let received = draw();
        let matrix = DMatrix::from_column_slice(6, 4, &columns.concat());
        let covariance = &matrix * matrix.adjoint() + DMatrix::identity(6, 6) * Complex64::from(0.3);
        let wiener = matrix.adjoint() * covariance.try_inverse().unwrap();
        let estimates = &wiener * DVector::from_column_slice(&received);
        let passed = wiener * matrix;
        for it in OrderedMmse::new(&BPSK, 0.3).unwrap().filter(&columns, &[0, 1, 2, 3], &received) {
            assert!((it.estimate - estimates[it.index]).norm() < 1e-10);
            assert!((it.error - (1.0 - passed[(it.index, it.index)].re)).abs() < 1e-10);
        }
    }

    /// Once a strong neighbour is cancelled, a weak user has the error rate of one alone: Q(√(2·SNR)).
    #[test]
    fn a_weak_user_under_a_strong_one_meets_the_single_user_bound() {
        const DRAWS: usize = 10_000;
        let columns = [[0.6, 0.8], [10.0, 0.0]].map(|column| column.map(Complex32::from));
        let mut detector = OrderedMmse::new(&BPSK, 1.0).unwrap();
        let mut rng = random::stream(1, &[]);
        let mut errors = 0.0;
        for draw in 0..DRAWS {
            let sent = [BPSK[draw % 2], BPSK[draw / 2 % 2]];
            let mut received = random::noise(&mut rng, 2);
            vector::add_scaled(&mut received, &columns[0], sent[0]);
            vector::add_scaled(&mut received, &columns[1], sent[1]);
            errors += f64::from(detector.detect(&received, &columns, &[0, 1]).unwrap() != sent);
            assert_eq!(detector.order(), [1, 0]);
        }
        // Three standard deviations of 790 errors are 11 %.
        assert!((errors / DRAWS as f64 / (0.5 * libm::erfc(1.0)) - 1.0).abs() < 0.11, "{errors}");
    }

    #[test]
    fn inner_and_outer_points_are_told_apart_despite_the_filters_bias() {
        let levels = [-3.0, -1.0, 1.0, 3.0].map(Complex32::from);
        let mut detector = OrderedMmse::new(&levels, 10.0).unwrap();
        assert_eq!(detector.detect(&[levels[3]], &[[Complex32::ONE]], &[0]).unwrap(), [levels[3]]);
    }

    #[test]
    fn bad_input_is_refused_by_name() {
        assert!(OrderedMmse::new(&[], 1.0).unwrap_err().to_string().starts_with("constellation"));
        assert!(OrderedMmse::new(&BPSK, 0.0).unwrap_err().to_string().starts_with("noise_power"));
        let mut detector = OrderedMmse::new(&BPSK, 1.0).unwrap();
        assert!(detector.detect(&BPSK, &[[ZERO]], &[0]).unwrap_err().to_string().starts_with("columns"));
        assert!(detector.detect(&BPSK, &[BPSK], &[]).unwrap_err().to_string().starts_with("owners"));
        let many = vec![BPSK; MAX_SYMBOLS + 1];
        assert!(detector.detect(&BPSK, &many, &[]).unwrap_err().to_string().contains("limit"));
    }
}
