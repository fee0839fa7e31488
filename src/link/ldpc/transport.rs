//! From a message to the bits that are sent, by 3GPP TS 38.212: the choice of base graph (clause
//! 6.2.2), segmentation (5.2.2), rate matching at redundancy version 0 with a whole buffer (5.4.2)
//! and concatenation (5.5).
//!
//! The message is the standard's transport block together with its CRC. Where it does not divide
//! evenly among the code blocks, which the standard's own sizes always do, zeros follow it.

use super::graph::{BaseGraph, CORE_ROWS, Graph, MAX_LIFTING, PUNCTURED_COLUMNS, lifting_sizes};
use std::ops::Range;

/// Each of several code blocks ends in a CRC with the generator g_CRC24B.
const BLOCK_CRC_BITS: usize = 24;
const BLOCK_CRC_GENERATOR: u32 = 0x80_0063;

/// The code for one length of message and one number of coded bits.
#[derive(Clone, Debug)]
pub struct Transport {
    /// The same for every block: the rows whose parity is sent.
    pub graph: Graph,
    pub message_bits: usize,
    pub blocks: usize,
    /// The bits of a block that shorten the code: zeros that are not sent.
    pub fillers: Range<usize>,
    /// For each bit that is sent, its place among the blocks' codewords, laid end to end.
    pub sources: Vec<u32>,
    /// Some bits are sent more than once, as at the lowest rates.
    pub repeats: bool,
}

impl Transport {
    /// `coded_bits` is a multiple of `bits_per_symbol`, and more than `message_bits`.
    pub fn new(message_bits: usize, coded_bits: usize, bits_per_symbol: usize) -> Self {
        let base = base_graph(message_bits, coded_bits);
        let systematic_columns = base.systematic_columns();
        let longest_block = systematic_columns * MAX_LIFTING;
        let (blocks, crc_bits) = if message_bits <= longest_block {
            (1, 0)
        } else {
            (message_bits.div_ceil(longest_block - BLOCK_CRC_BITS), BLOCK_CRC_BITS)
        };
        let block_bits = message_bits.div_ceil(blocks) + crc_bits;
        let lifting = lifting_sizes()
            .find(|lifting| filled_columns(base, message_bits) * lifting >= block_bits)
            .expect("segmentation leaves no block too long");
        let fillers = block_bits..systematic_columns * lifting;

        let symbols = coded_bits / bits_per_symbol;
        let buffer = PUNCTURED_COLUMNS * lifting..(systematic_columns + base.rows()) * lifting;
        let longest_run = symbols.div_ceil(blocks) * bits_per_symbol;
        let repeats = longest_run + fillers.len() > buffer.len();
        let selected: Vec<usize> =
            buffer.filter(|position| !fillers.contains(position)).cycle().take(longest_run).collect();
        let columns = selected.iter().max().map_or(0, |last| last / lifting + 1);
        let graph = Graph::new(base, lifting, columns.saturating_sub(systematic_columns).max(CORE_ROWS));

        let mut sources = Vec::with_capacity(coded_bits);
        for block in 0..blocks {
            // The last blocks take the symbols that are left over.
            let block_symbols = (symbols + block) / blocks;
            for symbol in 0..block_symbols {
                // The systematic bits go to each symbol's first bits, which are its safest.
                let positions = (0..bits_per_symbol).map(|bit| selected[bit * block_symbols + symbol]);
                sources.extend(positions.map(|position| (block * graph.bits() + position) as u32));
            }
        }
        Self { graph, message_bits, blocks, fillers, sources, repeats }
    }

    /// Sends symbol `order[i]` in place `i`.
    pub fn interleave_symbols(&mut self, order: &[u32]) {
        let width = self.sources.len() / order.len();
        let symbols = order.iter().flat_map(|&symbol| &self.sources[symbol as usize * width..][..width]);
        self.sources = symbols.copied().collect();
    }

    /// Belief propagation needs three whole columns of parity to find the punctured bits.
    pub fn least_coded_bits(&self) -> usize {
        self.blocks * (self.fillers.start + self.graph.lifting)
    }

    pub fn rate(&self) -> f32 {
        (self.blocks * self.fillers.start) as f32 / self.sources.len() as f32
    }

    /// The bits of the message in each block.
    pub fn share_bits(&self) -> usize {
        self.message_bits.div_ceil(self.blocks)
    }

    /// The length of all blocks' codewords.
    pub fn word_bits(&self) -> usize {
        self.blocks * self.graph.bits()
    }

    /// Fills `words`, which holds [`Self::word_bits`] zeros, with the codewords of `message`.
    pub fn encode(&self, message: &[u8], words: &mut [u8]) {
        let share_bits = self.share_bits();
        for (word, share) in words.chunks_exact_mut(self.graph.bits()).zip(message.chunks(share_bits)) {
            word[..share.len()].copy_from_slice(share);
            let (share, crc) = word[..self.fillers.start].split_at_mut(share_bits);
            if !crc.is_empty() {
                write_block_crc(share, crc);
            }
            self.graph.encode(word);
        }
    }
}

/// The standard's limits of 292 and 3824 bits leave out a CRC of 16, which is in the message here.
fn base_graph(message_bits: usize, coded_bits: usize) -> BaseGraph {
    let rate = message_bits as f64 / coded_bits as f64;
    if message_bits <= 308 || (message_bits <= 3840 && rate <= 0.67) || rate <= 0.25 {
        BaseGraph::Two
    } else {
        BaseGraph::One
    }
}

/// The standard's `K_b`: how many columns the message is to fill.
fn filled_columns(base: BaseGraph, message_bits: usize) -> usize {
    match (base, message_bits) {
        (BaseGraph::Two, ..=192) => 6,
        (BaseGraph::Two, ..=560) => 8,
        (BaseGraph::Two, ..=640) => 9,
        _ => base.systematic_columns(),
    }
}

fn write_block_crc(bits: &[u8], crc: &mut [u8]) {
    let remainder = bits.iter().fold(0u32, |remainder, &bit| {
        let feedback = (remainder >> (BLOCK_CRC_BITS - 1) ^ u32::from(bit)) & 1;
        remainder << 1 ^ (feedback * BLOCK_CRC_GENERATOR)
    });
    crc.iter_mut().rev().enumerate().for_each(|(power, bit)| *bit = (remainder >> power & 1) as u8);
}
