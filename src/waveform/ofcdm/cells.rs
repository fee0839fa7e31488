//! Spreading, and the layout in which receivers hold a symbol's cells.
//!
//! Chip `l` of group `g` lies on subcarrier `l · groups + g`. Groups are independent of each
//! other, so they fill the vector lanes: a symbol is a few columns of sixteen groups, and a column
//! has one [`Block`] for each chip. Lanes past the last group hold zeros.

use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO};

#[derive(Clone, Copy)]
pub struct Grid {
    /// Chips per symbol, a power of two.
    pub spreading: usize,
    /// Symbols side by side.
    pub groups: usize,
}

impl Grid {
    #[inline(always)]
    pub fn carriers(self) -> usize {
        self.spreading * self.groups
    }

    #[inline(always)]
    pub fn columns(self) -> usize {
        self.groups.div_ceil(LANES)
    }

    /// Blocks per symbol.
    #[inline(always)]
    pub fn blocks(self) -> usize {
        self.columns() * self.spreading
    }

    /// The `index`-th column of one symbol, or of several in a row.
    #[inline(always)]
    pub fn column(self, blocks: &[Block], index: usize) -> &[Block] {
        &blocks[index * self.spreading..][..self.spreading]
    }

    #[inline(always)]
    pub fn column_mut(self, blocks: &mut [Block], index: usize) -> &mut [Block] {
        &mut blocks[index * self.spreading..][..self.spreading]
    }

    /// The subcarrier in the first lane of a block.
    #[inline(always)]
    pub fn first_carrier(self, column: usize, chip: usize) -> usize {
        chip * self.groups + column * LANES
    }

    /// Lays out one value for each subcarrier as the blocks of a symbol.
    pub fn arrange(self, values: &[Complex32]) -> impl Iterator<Item = Block> {
        (0..self.columns()).flat_map(move |column| {
            values.chunks_exact(self.groups).map(move |row| Block::of(&row[column * LANES..]))
        })
    }

    /// Lays out one value for each group of each symbol as one block for each column.
    pub fn columns_of(self, values: &[Complex32]) -> impl Iterator<Item = Block> {
        values.chunks_exact(self.groups).flat_map(|row| row.chunks(LANES).map(Block::of))
    }

    /// The inverse of [`Self::arrange`].
    pub fn by_carrier(self, blocks: &[Block], values: &mut Vec<Complex32>) {
        values.resize(self.carriers(), ZERO);
        vectorised!(|simd| for chip in 0..self.spreading {
            for column in 0..self.columns() {
                self.column(blocks, column)[chip].get(simd).store(values, self.first_carrier(column, chip));
            }
        })
    }

    /// Replaces `chips` with `user`'s for one symbol in each group, subcarrier by subcarrier.
    pub fn spread(self, user: usize, symbols: &[Complex32], chips: &mut Vec<Complex32>) {
        chips.clear();
        (0..self.spreading).for_each(|_| chips.extend_from_slice(symbols));
        self.apply_code(user, chips);
    }

    /// Multiplies one value for each subcarrier by `user`'s code.
    pub fn apply_code(self, user: usize, values: &mut [Complex32]) {
        for chip in (0..self.spreading).filter(|&chip| code(user, chip) < 0.0) {
            for value in &mut values[chip * self.groups..][..self.groups] {
                *value = -*value;
            }
        }
    }
}

/// An entry of Sylvester's Hadamard matrix, ±1.
#[inline(always)]
pub fn code(user: usize, chip: usize) -> f32 {
    if (user & chip).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 }
}

/// Multiplies each column of a symbol by the Hadamard matrix: chips to codes, or codes to chips.
#[inline(always)]
pub fn hadamard<S: Simd>(simd: S, grid: Grid, symbol: &mut [Block]) {
    for stage in 0..grid.spreading.trailing_zeros() {
        let half = 1 << stage;
        for run in symbol.chunks_mut(2 * half) {
            let (low, high) = run.split_at_mut(half);
            for (low, high) in low.iter_mut().zip(high) {
                let [a, b] = [low.get(simd), high.get(simd)];
                low.set(a + b);
                high.set(a - b);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, random};

    #[test]
    fn the_fast_transform_despreads_each_code_and_no_other() {
        for grid in [Grid { spreading: 32, groups: 23 }, Grid { spreading: 2, groups: 9 }] {
            let symbols = random::noise(&mut random::stream(1, &[]), grid.groups);
            for user in 0..grid.spreading {
                let mut chips = Vec::new();
                grid.spread(user, &symbols, &mut chips);
                let mut blocks: Vec<_> = grid.arrange(&chips).collect();
                vectorised!(|simd| hadamard(simd, grid, &mut blocks));
                grid.by_carrier(&blocks, &mut chips);
                let mut expected = vec![ZERO; grid.carriers()];
                for (slot, symbol) in expected[user * grid.groups..].iter_mut().zip(&symbols) {
                    *slot = symbol * grid.spreading as f32;
                }
                assert!(error_db(&chips, &expected) < -120.0);
            }
        }
    }
}
