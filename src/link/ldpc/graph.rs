//! The parity checks of one code block, and its encoder: clause 5.3.2 of 3GPP TS 38.212.
//!
//! A base graph is lifted by a size `Z`: each of its columns becomes `Z` bits, each row `Z` checks,
//! and each entry joins check `i` of its row to bit `(i + shift) mod Z` of its column.

use super::{base_graph_1, base_graph_2};

/// The first columns are never sent.
pub const PUNCTURED_COLUMNS: usize = 2;
/// The rows that every rate has. Each later row adds one column of parity, which only it checks.
pub const CORE_ROWS: usize = 4;

/// Table 5.3.2-1: a set holds its number here times the powers of two, up to [`MAX_LIFTING`].
const LIFTING_SETS: [usize; 8] = [2, 3, 5, 7, 9, 11, 13, 15];
pub const MAX_LIFTING: usize = 384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseGraph {
    /// For long blocks and high rates.
    One,
    Two,
}

impl BaseGraph {
    pub fn systematic_columns(self) -> usize {
        match self {
            Self::One => 22,
            Self::Two => 10,
        }
    }

    pub fn rows(self) -> usize {
        match self {
            Self::One => 46,
            Self::Two => 42,
        }
    }

    fn entries(self) -> &'static [(u8, u8, [u16; 8])] {
        match self {
            Self::One => &base_graph_1::ENTRIES,
            Self::Two => &base_graph_2::ENTRIES,
        }
    }
}

/// The lifting sizes, from the least.
pub fn lifting_sizes() -> impl Iterator<Item = usize> {
    (2..=MAX_LIFTING).filter(|&lifting| set_index(lifting).is_some())
}

fn set_index(lifting: usize) -> Option<usize> {
    LIFTING_SETS
        .iter()
        .position(|&least| lifting.is_multiple_of(least) && (lifting / least).is_power_of_two())
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub column: usize,
    pub shift: usize,
}

/// The first rows of a lifted base graph.
#[derive(Clone, Debug)]
pub struct Graph {
    pub base: BaseGraph,
    pub lifting: usize,
    /// Each row's entries, by rising column.
    pub rows: Vec<Vec<Entry>>,
}

impl Graph {
    /// `lifting` is one of [`lifting_sizes`].
    pub fn new(base: BaseGraph, lifting: usize, row_count: usize) -> Self {
        let set = set_index(lifting).expect("the size is one of the standard's");
        let mut rows = vec![Vec::new(); row_count];
        for (row, column, shifts) in base.entries() {
            if let Some(row) = rows.get_mut(usize::from(*row)) {
                row.push(Entry { column: usize::from(*column), shift: usize::from(shifts[set]) % lifting });
            }
        }
        Self { base, lifting, rows }
    }

    pub fn columns(&self) -> usize {
        self.base.systematic_columns() + self.rows.len()
    }

    /// The length of a codeword, with its punctured bits and its fillers.
    pub fn bits(&self) -> usize {
        self.columns() * self.lifting
    }

    /// Completes `word`, which holds the systematic bits and then zeros.
    pub fn encode(&self, word: &mut [u8]) {
        // In the sum of the core rows all parity cancels, but for one shift of its first column.
        let first_parity = self.base.systematic_columns();
        let core = || self.rows[..CORE_ROWS].iter().flatten();
        let odd_shift =
            core().filter(|entry| entry.column == first_parity).fold(0, |odd, entry| odd ^ entry.shift);
        let (known, parity) = word.split_at_mut(first_parity * self.lifting);
        for entry in core().filter(|entry| entry.column < first_parity) {
            let shift = (entry.shift + self.lifting - odd_shift) % self.lifting;
            self.add(known, Entry { shift, ..*entry }, parity);
        }

        // Every other row ends in one new column, unshifted. The last core row holds already.
        for row in self.rows[..CORE_ROWS - 1].iter().chain(&self.rows[CORE_ROWS..]) {
            let (new, others) = row.split_last().expect("no row is empty");
            let (known, parity) = word.split_at_mut(new.column * self.lifting);
            others.iter().for_each(|&entry| self.add(known, entry, parity));
        }
    }

    /// Adds the bits of `word` that `entry` names to the first column of `sum`.
    fn add(&self, word: &[u8], entry: Entry, sum: &mut [u8]) {
        let (wrapped, leading) = word[entry.column * self.lifting..][..self.lifting].split_at(entry.shift);
        let (early, late) = sum.split_at_mut(leading.len());
        early.iter_mut().zip(leading).for_each(|(sum, bit)| *sum ^= bit);
        late.iter_mut().zip(wrapped).for_each(|(sum, bit)| *sum ^= bit);
    }
}
