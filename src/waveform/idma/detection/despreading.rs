//! The paper's DEC box for a repetition code: from a user's cells to its points, and from the points
//! back to what the rest of its chips say of each.

use super::canceller::{Gains, Precisions};
use crate::dsp::simd::*;
use crate::dsp::strip::PerLane;
use crate::link::Modulation;
use crate::waveform::idma::spreading::Spreader;

/// One user's strip as the matched filter takes it.
#[derive(Clone, Copy)]
pub struct MatchedFilter<'a> {
    pub spreader: &'a Spreader,
    pub gains: Gains<'a>,
    pub precisions: Precisions<'a>,
}

/// For each symbol, sums over its points.
pub struct Despread {
    /// Of the signal-to-interference ratio that the model expects.
    pub snr: PerLane,
    pub energy: PerLane,
    /// How fast the energy would grow if the cells' phases were tilted, by the radian a subcarrier.
    pub slope: PerLane,
}

/// What is known of the points from which chips are made.
#[derive(Clone, Copy)]
pub enum Points<'a> {
    /// The matched filter's outputs.
    Soft(&'a [Block], Modulation),
    /// Those of a packet whose CRC has passed.
    Certain(&'a [Block]),
}

impl MatchedFilter<'_> {
    /// Sums each point's `cells`, weighted as in equation (17).
    pub fn despread(self, cells: &[Block], points: &mut [Block]) -> Despread {
        let Self { spreader, gains, precisions } = self;
        let middle = (cells.len() / 2) as f32;
        vectorised!(move |simd| {
            let [mut snr, mut energy, mut slope] = [Reals::splat(simd, 0.0); 3];
            for (point, carriers) in points.iter_mut().zip(spreader.carriers_by_point()) {
                let [mut sum, mut moment] = [Lanes::zero(simd); 2];
                for &carrier in carriers {
                    let k = usize::from(carrier);
                    let gain = gains.at(simd, k);
                    let precision = precisions.at(simd, k);
                    let matched = cells[k].get(simd).mul_conj(gain).scale(precision);
                    sum += matched;
                    moment = moment.add_scaled(matched, Reals::splat(simd, f32::from(carrier) - middle));
                    snr = gain.norm_sqr().mul_add(precision, snr);
                }
                point.set(sum);
                energy += sum.norm_sqr();
                slope += sum.mul_conj(moment).im * 2.0;
            }
            Despread { snr: snr.to_array(), energy: energy.to_array(), slope: slope.to_array() }
        })
    }

    /// Replaces the observed `cells`, which lack the rotation `correction`, by their chips.
    ///
    /// With `gain_errors`, the chips also serve as pilots: what they say is wrong with each gain is
    /// added there, weighted by its precision. Returns each symbol's sum of the weights.
    ///
    /// A soft chip is extrinsic: it leaves out what its own cell said, so it is independent of
    /// that cell's noise, both for the other users and as a pilot.
    pub fn respread(
        self,
        points: Points,
        correction: &Block,
        cells: &mut [Block],
        mut gain_errors: Option<&mut [Block]>,
    ) -> PerLane {
        let Self { spreader, gains, precisions } = self;
        let (Points::Soft(values, _) | Points::Certain(values)) = points;
        vectorised!(move |simd| {
            let correction = correction.get(simd);
            let usual = Reals::load_array_ref(simd, precisions.by_symbol);
            let mut information = Reals::splat(simd, 0.0);
            for (k, (slot, &owner)) in cells.iter_mut().zip(spreader.owners()).enumerate() {
                let cell = slot.get(simd) * correction;
                let gain = gains.at(simd, k);
                let mut chip = values[usize::from(owner)].get(simd);
                if let Points::Soft(_, modulation) = points {
                    let precision = precisions.at(simd, k);
                    let extrinsic = chip - cell.mul_conj(gain).scale(precision);
                    // Only QAM would need the SNR.
                    chip = modulation.soften(extrinsic, precision).mean; // (14)
                }
                slot.set(chip);
                if let Some(errors) = &mut gain_errors {
                    let weight = precisions.of_tile(simd, k).min(usual);
                    let sum = errors[k].get(simd).add_scaled((cell - gain * chip).mul_conj(chip), weight);
                    errors[k].set(sum);
                    information = chip.norm_sqr().mul_add(weight, information);
                }
            }
            information.to_array()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::strip::{Tones, rows_of, strips_of};
    use crate::dsp::{Complex32, ZERO, error_db, random};

    const CARRIERS: usize = 60;
    const POINTS: usize = 12;
    const PRECISION: f32 = 0.7;
    const PRECISIONS: Precisions = Precisions {
        by_carrier: &[1.0; CARRIERS],
        by_tile: &[[PRECISION; LANES]; CARRIERS],
        tile_bits: 0,
        by_symbol: &[PRECISION; LANES],
    };

    #[test]
    fn despreading_undoes_spreading_and_tells_the_slope_of_its_energy() {
        const TILT: f32 = 1e-4;
        let spreader = Spreader::new(3, CARRIERS, 5, Complex32::ONE);
        let filter = MatchedFilter {
            spreader: &spreader,
            gains: Gains::Still(&spreader.signs),
            precisions: PRECISIONS,
        };
        let sent = random::noise(&mut random::stream(1, &[]), POINTS);
        let mut chips = vec![ZERO; CARRIERS];
        spreader.spread(&sent, &mut chips);
        crate::dsp::vector::multiply(&mut chips, &spreader.signs);
        let mut cells = strips_of(&chips, CARRIERS);
        let mut points = vec![Block::default(); POINTS];

        let snr = filter.despread(&cells, &mut points).snr[0] / POINTS as f32;
        assert!((snr - 5.0 * PRECISION).abs() < 1e-4);
        let expected: Vec<_> = sent.iter().map(|point| point * snr).collect();
        assert!(error_db(&rows_of(&points, POINTS, 1), &expected) < -110.0);

        let mut tilt_by = |radians: f32| {
            Tones { step_turns: [-radians / std::f32::consts::TAU; LANES], ..Tones::default() }
                .undo(&mut cells);
            filter.despread(&cells, &mut points)
        };
        let [before, middle, after] = [0.03, TILT, TILT].map(&mut tilt_by);
        assert!(((after.energy[0] - before.energy[0]) / (2.0 * TILT) / middle.slope[0] - 1.0).abs() < 2e-2);
    }

    /// Each chip by equations (17) and (14), from the other chips of its point.
    #[test]
    fn a_soft_chip_leaves_its_own_cell_out() {
        let spreader = Spreader::new(1, CARRIERS, 5, Complex32::ONE);
        let mut rng = random::stream(2, &[]);
        let [gains, received] = [(); 2].map(|()| random::noise(&mut rng, CARRIERS));
        let filter =
            MatchedFilter { spreader: &spreader, gains: Gains::Still(&gains), precisions: PRECISIONS };
        let mut cells = strips_of(&received, CARRIERS);
        let mut points = vec![Block::default(); POINTS];
        let mut errors = vec![Block::default(); CARRIERS];
        filter.despread(&cells, &mut points);
        let soft = Points::Soft(&points, Modulation::Bpsk);
        let information = filter.respread(soft, &Block::of(&[Complex32::ONE]), &mut cells, Some(&mut errors));

        let owners = spreader.owners();
        let mut energy = 0.0;
        for k in 0..CARRIERS {
            let siblings = (0..CARRIERS).filter(|&other| other != k && owners[other] == owners[k]);
            let llr: f32 =
                siblings.map(|other| 4.0 * (gains[other].conj() * received[other]).re * PRECISION).sum();
            let chip = (llr / 2.0).tanh();
            assert!((cells[k].lane(0) - chip).norm() < 3e-4, "{k}");
            assert!(
                (errors[k].lane(0) - (received[k] - gains[k] * chip) * chip * PRECISION).norm() < 2e-3,
                "{k}"
            );
            energy += chip * chip;
        }
        assert!((information[0] / (energy * PRECISION) - 1.0).abs() < 1e-3);
    }
}
