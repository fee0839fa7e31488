//! One user's spreading and chip interleaver, which are the same in every symbol.

use crate::dsp::Complex32;
use crate::dsp::random::{Purpose, Sequence};

pub struct Spreader {
    spreading: usize,
    /// For each subcarrier, the point that it carries, and its chip's sign.
    owners: Vec<u16>,
    pub signs: Vec<Complex32>,
    /// Point after point, the subcarriers of its chips.
    places: Vec<u16>,
}

impl Spreader {
    /// The chips are `±axis`.
    pub fn new(user: usize, carriers: usize, spreading: usize, axis: Complex32) -> Self {
        let chips = Sequence::new(Purpose::ChipInterleaver, user).permutation(carriers);
        let mut places = vec![0; carriers];
        for (carrier, &chip) in (0..).zip(&chips) {
            places[chip as usize] = carrier;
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

    /// For each subcarrier, the point that it carries.
    pub fn owners(&self) -> &[u16] {
        &self.owners
    }

    /// For each point, the subcarriers of its chips.
    #[inline(always)]
    pub fn carriers_by_point(&self) -> impl Iterator<Item = &[u16]> {
        self.places.chunks_exact(self.spreading)
    }
}
