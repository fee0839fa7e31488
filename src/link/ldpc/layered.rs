//! Layered belief propagation on one code block, in 8-bit lanes with 64 checks to a vector.
//!
//! A layer is a row of the base graph, whose checks share no bit. Each check tells each of its bits
//! the box-plus of all the others, from one running box-plus forwards and one backwards. This is
//! the sum-product rule but for rounding, and not min-sum.
//!
//! No lanes are ever rotated. A column is stored twice in a row, in the order of the layer that
//! wrote it last, so that the next layer finds its own order by reading from an offset. Lanes past
//! the lifting size repeat the first checks, and so write what belongs there.

use super::graph::{CORE_ROWS, Entry, Graph, MAX_LIFTING, PUNCTURED_COLUMNS};
use crate::dsp::simd::*;
use fearless_simd::{i8x64, u8x16, u8x64};
use std::ops::Range;

/// The level of a log-likelihood ratio of 1: the finest at which [`JACOBIAN`] fits in 16 entries.
pub const LEVELS_PER_LLR: f32 = 6.0;
/// The channel's levels lie within this limit, so that one sure check can overrule any of them.
pub const MAX_INPUT: i8 = 55;
/// The difference of two messages fits in a lane, and no one message overturns a sure belief.
const MAX_MESSAGE: u8 = 63;

/// `ln(1 + exp(−x))`, in levels.
const JACOBIAN: [u8; 16] = [4, 4, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 0];

const WIDTH: usize = 64;
const MAX_VECTORS: usize = MAX_LIFTING / WIDTH;
type Levels = [i8; WIDTH];
type Magnitudes = [u8; WIDTH];

/// An entry of the graph, as places in `beliefs`.
#[derive(Clone, Copy)]
struct Edge {
    /// Where its first check's bit lies when its layer's turn comes.
    read_at: usize,
    /// Where that bit lies between iterations.
    rests_at: usize,
    column_at: usize,
}

/// What a layer's forward pass leaves of an edge for the backward pass.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Note {
    beliefs: [Levels; MAX_VECTORS],
    /// The box-plus of this edge and those before it.
    forward: [Magnitudes; MAX_VECTORS],
}

impl Note {
    const BLANK: Self = Self { beliefs: [[0; WIDTH]; MAX_VECTORS], forward: [[0; WIDTH]; MAX_VECTORS] };
}

struct Layer {
    edges: Range<usize>,
    is_core: bool,
}

pub struct Layered {
    lifting: usize,
    /// Vectors to a layer.
    vectors: usize,
    layers: Vec<Layer>,
    edges: Vec<Edge>,
    /// For each column, the bit that is stored first between iterations.
    rotations: Vec<usize>,
    /// For each bit, what the channel and all checks say of it; `2·vectors` vectors to a column.
    beliefs: Vec<i8>,
    /// By edge: what its checks last added to their bits' beliefs.
    messages: Vec<Levels>,
    /// By edge of one layer.
    notes: Vec<Note>,
}

impl Layered {
    /// Columns that hold only `fillers` are left out of the checks.
    pub fn new(graph: &Graph, fillers: &Range<usize>) -> Self {
        let lifting = graph.lifting;
        let vectors = lifting.div_ceil(WIDTH);
        let column_len = 2 * vectors * WIDTH;
        let known_columns = fillers.start.div_ceil(lifting)..fillers.end / lifting;
        let unknown = |row: &Vec<Entry>| -> Vec<Entry> {
            row.iter().copied().filter(|entry| !known_columns.contains(&entry.column)).collect()
        };
        let mut rows: Vec<(usize, Vec<Entry>)> = graph.rows.iter().map(unknown).enumerate().collect();
        // A check says nothing while two of its bits are unknown, and short checks say the most.
        let punctured = |row: &[Entry]| row.iter().filter(|entry| entry.column < PUNCTURED_COLUMNS).count();
        rows.sort_by_key(|(_, row)| (punctured(row), row.len()));

        let mut rotations = vec![0; graph.columns()];
        rows.iter().flat_map(|(_, row)| row).for_each(|entry| rotations[entry.column] = entry.shift);
        let mut current = rotations.clone();
        let mut layers = Vec::new();
        let mut edges = Vec::new();
        for (index, row) in &rows {
            layers.push(Layer { edges: edges.len()..edges.len() + row.len(), is_core: *index < CORE_ROWS });
            for &Entry { column, shift } in row {
                let column_at = column * column_len;
                let place = |rotation: usize| column_at + (shift + lifting - rotation) % lifting;
                edges.push(Edge {
                    read_at: place(current[column]),
                    rests_at: place(rotations[column]),
                    column_at,
                });
                current[column] = shift;
            }
        }
        let longest_row = layers.iter().map(|layer| layer.edges.len()).max().unwrap_or(0);
        Self {
            beliefs: vec![0; graph.columns() * column_len],
            messages: vec![[0; WIDTH]; edges.len() * vectors],
            notes: vec![Note::BLANK; longest_row],
            lifting,
            vectors,
            layers,
            edges,
            rotations,
        }
    }

    /// Starts afresh from the channel's `levels`, one for each bit of the codeword.
    pub fn load(&mut self, levels: &[i8]) {
        self.messages.fill([0; WIDTH]);
        let columns = self.beliefs.chunks_exact_mut(2 * self.vectors * WIDTH).zip(&self.rotations);
        for ((stored, &rotation), levels) in columns.zip(levels.chunks_exact(self.lifting)) {
            let (wrapped, leading) = levels.split_at(rotation);
            stored[..leading.len()].copy_from_slice(leading);
            stored[leading.len()..self.lifting].copy_from_slice(wrapped);
            let mut filled = self.lifting;
            while filled < stored.len() {
                stored.copy_within(..filled.min(stored.len() - filled), filled);
                filled *= 2;
            }
        }
    }

    /// Writes the belief in each bit of the codeword.
    pub fn store(&self, levels: &mut [i8]) {
        let columns = self.beliefs.chunks_exact(2 * self.vectors * WIDTH).zip(&self.rotations);
        for ((stored, rotation), levels) in columns.zip(levels.chunks_exact_mut(self.lifting)) {
            levels.copy_from_slice(&stored[self.lifting - rotation..][..self.lifting]);
        }
    }

    /// Gives every layer a turn.
    pub fn iterate(&mut self) {
        let Self { lifting, vectors, ref layers, ref edges, .. } = *self;
        let beliefs = self.beliefs.as_mut_slice();
        let messages = self.messages.as_mut_slice();
        let notes = self.notes.as_mut_slice();
        vectorised!(move |simd| {
            let jacobian = u8x64::block_splat(u8x16::load_array(simd, JACOBIAN));
            // This spares the loops their bounds checks.
            let vectors = vectors.min(MAX_VECTORS);
            for layer in layers {
                let messages = &mut messages[layer.edges.start * vectors..layer.edges.end * vectors];
                let edges = &edges[layer.edges.clone()];
                let mut turn = Turn { jacobian, lifting, vectors, edges, messages, notes, beliefs };
                let signs = turn.listen();
                turn.answer(&signs);
            }
        })
    }

    /// The share of the checks that the beliefs' signs fail. A core check also fails on a bit of
    /// which nothing is known, or silence would pass for the codeword of zeros.
    pub fn failing_share(&self) -> f32 {
        let failing = vectorised!(|simd| {
            let mut failing = 0;
            for layer in &self.layers {
                let edges = &self.edges[layer.edges.clone()];
                for at in (0..self.vectors).map(|vector| vector * WIDTH) {
                    let mut signs = i8x64::splat(simd, 0);
                    let mut least = u8x64::splat(simd, u8::MAX);
                    for edge in edges {
                        let belief = i8x64::from_slice(simd, &self.beliefs[edge.rests_at + at..][..WIDTH]);
                        signs ^= belief;
                        least = least.min(belief.cast_unsigned());
                    }
                    let unknown = if layer.is_core { least.simd_eq(0).to_bitmask() } else { 0 };
                    failing += (signs.simd_lt(0).to_bitmask() | unknown).count_ones();
                }
            }
            failing
        });
        failing as f32 / (self.layers.len() * self.vectors * WIDTH) as f32
    }
}

/// One layer's turn.
struct Turn<'a, S: Simd> {
    jacobian: u8x64<S>,
    lifting: usize,
    vectors: usize,
    edges: &'a [Edge],
    messages: &'a mut [Levels],
    notes: &'a mut [Note],
    beliefs: &'a mut [i8],
}

impl<S: Simd> Turn<'_, S> {
    /// Runs the box-plus forwards over the beliefs less this layer's last messages. Returns levels
    /// whose signs are each check's product of signs.
    #[inline(always)]
    fn listen(&mut self) -> [Levels; MAX_VECTORS] {
        let simd = self.jacobian.simd;
        let vectors = self.vectors;
        let mut signs = [[0; WIDTH]; MAX_VECTORS];
        for (index, edge) in self.edges.iter().enumerate() {
            let beliefs = &self.beliefs[edge.read_at..].as_chunks().0[..vectors];
            let messages = &self.messages[index * vectors..][..vectors];
            let is_inner = index > 0 && index + 1 < self.edges.len();
            for vector in 0..vectors {
                let belief = i8x64::load_array_ref(simd, &beliefs[vector]);
                belief.store_array(&mut self.notes[index].beliefs[vector]);
                let heard = belief.saturating_sub(i8x64::load_array_ref(simd, &messages[vector]));
                (heard ^ i8x64::load_array_ref(simd, &signs[vector])).store_array(&mut signs[vector]);
                let mut running = heard.unsigned_abs();
                if is_inner {
                    let before = u8x64::load_array_ref(simd, &self.notes[index - 1].forward[vector]);
                    running = box_plus(before, running, self.jacobian);
                }
                running.store_array(&mut self.notes[index].forward[vector]);
            }
        }
        signs
    }

    /// Runs the box-plus backwards, and adds the new messages to the beliefs.
    #[inline(always)]
    fn answer(&mut self, signs: &[Levels; MAX_VECTORS]) {
        let simd = self.jacobian.simd;
        let vectors = self.vectors;
        let last = self.edges.len() - 1;
        let mut backward = [[0; WIDTH]; MAX_VECTORS];
        for (index, edge) in self.edges.iter().enumerate().rev() {
            let column = &mut self.beliefs[edge.column_at..][..2 * vectors * WIDTH];
            let messages = &mut self.messages[index * vectors..][..vectors];
            let old_beliefs = &self.notes[index].beliefs;
            let forward = &self.notes[index.saturating_sub(1)].forward;
            for vector in 0..vectors {
                let old_belief = i8x64::load_array_ref(simd, &old_beliefs[vector]);
                let old_message = i8x64::load_array_ref(simd, &messages[vector]);
                let heard = old_belief.saturating_sub(old_message);
                let before = u8x64::load_array_ref(simd, &forward[vector]);
                let after = u8x64::load_array_ref(simd, &backward[vector]);
                let others = if index == last {
                    heard.unsigned_abs().store_array(&mut backward[vector]);
                    before
                } else if index == 0 {
                    after
                } else {
                    box_plus(after, heard.unsigned_abs(), self.jacobian).store_array(&mut backward[vector]);
                    box_plus(before, after, self.jacobian)
                };
                let magnitude = others.min(MAX_MESSAGE).cast_signed();
                let is_negative = (heard ^ i8x64::load_array_ref(simd, &signs[vector])).simd_lt(0);
                let message = is_negative.select(-magnitude, magnitude);
                let belief = old_belief.saturating_add(message - old_message);
                // A belief stays the exact sum of the channel's level and its stored messages. If
                // saturation let them drift apart, whole blocks would collapse just before the end.
                (old_message + (belief - old_belief)).store_array(&mut messages[vector]);
                belief.store_slice(&mut column[vector * WIDTH..][..WIDTH]);
                belief.store_slice(&mut column[vector * WIDTH + self.lifting..][..WIDTH]);
            }
        }
    }
}

/// The magnitude of the soft bit of the sum of two bits, `2·atanh(tanh(a/2)·tanh(b/2))`, which is
/// `min(a, b) + ln(1 + exp(−a − b)) − ln(1 + exp(−|a − b|))`.
#[inline(always)]
fn box_plus<S: Simd>(a: u8x64<S>, b: u8x64<S>, jacobian: u8x64<S>) -> u8x64<S> {
    const LAST: u8 = JACOBIAN.len() as u8 - 1;
    let least = a.min(b);
    let of_sum = jacobian.swizzle_dyn_within_blocks(a.saturating_add(b).min(LAST));
    let of_difference = jacobian.swizzle_dyn_within_blocks((a.max(b) - least).min(LAST));
    (least + of_sum).saturating_sub(of_difference)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn box_plus_is_within_a_level_of_the_tanh_rule() {
        let levels: Magnitudes = std::array::from_fn(|level| level as u8);
        let half_tanh = |level: u8| (f64::from(level) / f64::from(LEVELS_PER_LLR) / 2.0).tanh();
        for a in 0..=128 {
            let sums = vectorised!(|simd| {
                let jacobian = u8x64::block_splat(u8x16::load_array(simd, JACOBIAN));
                box_plus(u8x64::splat(simd, a), u8x64::load_array(simd, levels), jacobian).to_array()
            });
            for (b, sum) in levels.into_iter().zip(sums) {
                let exact = 2.0 * (half_tanh(a) * half_tanh(b)).atanh() * f64::from(LEVELS_PER_LLR);
                assert!((f64::from(sum) - exact).abs() < 1.0, "{a} and {b}: {sum} for {exact}");
            }
        }
    }
}
