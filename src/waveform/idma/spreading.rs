//! One user's spreading and chip interleaver, which are the same in every symbol.

use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::{Complex32, ZERO};

pub struct Spreader {
    spreading: usize,
    /// For each subcarrier, the point that it carries, and its chip's sign.
    owners: Vec<u16>,
    pub signs: Vec<Complex32>,
    /// Point after point, the subcarriers of its chips; each also as a real number.
    places: Vec<(u32, f32)>,
}

impl Spreader {
    /// The chips are `±axis`.
    pub fn new(user: usize, carriers: usize, spreading: usize, axis: Complex32) -> Self {
        let chips = Sequence::new(Purpose::ChipInterleaver, user).permutation(carriers);
        let mut places = vec![(0, 0.0); carriers];
        for (carrier, &chip) in (0..).zip(&chips) {
            places[chip as usize] = (carrier, carrier as f32 - (carriers / 2) as f32);
        }
        let sign = |&chip: &u32| if (chip as usize % spreading).is_multiple_of(2) { axis } else { -axis };
        Self {
            spreading,
            owners: chips.iter().map(|&chip| (chip as usize / spreading) as u16).collect(),
            signs: chips.iter().map(sign).collect(),
            places,
        }
    }

    /// Gives each subcarrier its point, without the chip's sign.
    pub fn spread(&self, points: &[Complex32], cells: &mut [Complex32]) {
        cells.iter_mut().zip(&self.owners).for_each(|(cell, &owner)| *cell = points[usize::from(owner)]);
    }

    /// Sums each point's `cells`, whose signs are already undone. Returns how fast the energy of
    /// the sums would grow if the cells' phases were tilted, by the radian a subcarrier.
    pub fn despread(&self, cells: &[Complex32], points: &mut [Complex32]) -> f32 {
        let mut slope = 0.0;
        for (point, places) in points.iter_mut().zip(self.places.chunks_exact(self.spreading)) {
            let (mut sum, mut moment) = (ZERO, ZERO);
            for &(carrier, arm) in places {
                let cell = cells[carrier as usize];
                (sum, moment) = (sum + cell, moment + cell * arm);
            }
            *point = sum;
            slope += 2.0 * (sum * moment.conj()).im;
        }
        slope
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Tone, error_db, random, vector};

    #[test]
    fn despreading_undoes_spreading_and_tells_the_slope_of_its_energy() {
        const TILT: f64 = 1e-4;
        let (spreader, sent) =
            (Spreader::new(3, 60, 5, Complex32::ONE), random::noise(&mut random::stream(1, &[]), 12));
        let (mut cells, mut points) = (vec![ZERO; 60], vec![ZERO; 12]);
        spreader.spread(&sent, &mut cells);
        spreader.despread(&cells, &mut points);
        vector::scale(&mut points, 0.2);
        assert!(error_db(&points, &sent) < -120.0);

        let mut tilt_by = |radians: f64| {
            Tone::new(0.0, radians / std::f64::consts::TAU).rotate(&mut cells);
            (spreader.despread(&cells, &mut points), vector::energy(&points))
        };
        let ((_, before), (slope, _), (_, after)) = (tilt_by(0.03), tilt_by(TILT), tilt_by(TILT));
        assert!(((after - before) / (2.0 * TILT as f32) / slope - 1.0).abs() < 1e-2);
    }
}
