//! Soft bits to a message: their scale, their way into the code blocks, and when to stop.
//!
//! Belief propagation needs true log-likelihood ratios, and a receiver's are often off by a factor.
//! So they are scaled to hold just the information at which the code begins to work. There that is
//! their true scale; above it the code has room to spare, and below it no scale helps.

use super::layered::{LEVELS_PER_LLR, Layered, MAX_INPUT};
use super::transport::Transport;
use crate::link::soft_bits::{quantise, scale_for_information};

pub const DEFAULT_ITERATIONS: usize = 50;

/// A block is given up after this many iterations without progress, which costs about 0.03 dB.
const PATIENCE: usize = 8;
/// Progress is a share of failing checks below this much of the last such share.
const PROGRESS: f32 = 0.98;
/// While more than this share of the checks fail, the patience is [`SHORT_PATIENCE`].
const FAR_SHARE: f32 = 0.2;
const SHORT_PATIENCE: usize = 3;

/// How a decoding ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LdpcOutcome {
    /// Every parity check of every code block holds. In a short code that may still be the wrong
    /// codeword, so a message should carry a CRC.
    pub converged: bool,
    /// The most iterations that a code block took.
    pub iterations: usize,
}

/// The working memory for one [`Transport`], which each call is given again.
pub struct Propagation {
    layered: Layered,
    /// The soft bits as they arrived, in levels.
    levels: Vec<i32>,
    /// For every bit of every block: the channel's level, and then the decoder's belief.
    words: Vec<i8>,
}

impl Propagation {
    pub fn new(code: &Transport) -> Self {
        Self {
            layered: Layered::new(&code.graph, &code.fillers),
            levels: Vec::new(),
            words: vec![0; code.word_bits()],
        }
    }

    /// Writes the likeliest bits of `message`, converged or not.
    pub fn decode(
        &mut self,
        code: &Transport,
        llrs: &[f32],
        max_iterations: usize,
        message: &mut [u8],
    ) -> LdpcOutcome {
        let scale = scale_for_information(llrs, working_information(code));
        let outcome = self.run(code, llrs, scale, max_iterations);
        for (share, word) in message.chunks_mut(code.share_bits()).zip(self.words.chunks(code.graph.bits())) {
            share.iter_mut().zip(word).for_each(|(bit, &belief)| *bit = u8::from(belief < 0));
        }
        outcome
    }

    /// Replaces each of `llrs`, which are taken at their word, by what the others say of its bit.
    pub fn extrinsic(&mut self, code: &Transport, llrs: &mut [f32], max_iterations: usize) -> LdpcOutcome {
        let outcome = self.run(code, llrs, 1.0, max_iterations);
        for ((llr, &source), level) in llrs.iter_mut().zip(&code.sources).zip(&self.levels) {
            *llr = (i32::from(self.words[source as usize]) - level) as f32 * LEVELS_PER_LLR.recip();
        }
        outcome
    }

    fn run(&mut self, code: &Transport, llrs: &[f32], scale: f32, max_iterations: usize) -> LdpcOutcome {
        quantise(llrs, scale * LEVELS_PER_LLR, MAX_INPUT.into(), &mut self.levels);
        let words = self.words.as_mut_slice();
        words.fill(0);
        let arrivals =
            code.sources.iter().zip(&self.levels).map(|(&source, &level)| (source as usize, level as i8));
        if code.repeats {
            arrivals.for_each(|(place, level)| words[place] = words[place].saturating_add(level));
        } else {
            arrivals.for_each(|(place, level)| words[place] = level);
        }
        let mut outcome = LdpcOutcome { converged: true, iterations: 0 };
        for word in words.chunks_exact_mut(code.graph.bits()) {
            word[code.fillers.clone()].fill(i8::MAX);
            self.layered.load(word);
            let block = settle(&mut self.layered, max_iterations);
            self.layered.store(word);
            if block.converged {
                // Stopping early leaves the beliefs modest, but a whole codeword leaves no doubt.
                word.iter_mut().for_each(|belief| *belief = belief.signum() * i8::MAX);
            }
            outcome.converged &= block.converged;
            outcome.iterations = outcome.iterations.max(block.iterations);
        }
        outcome
    }
}

/// About the information at which one block in ten is lost. Fitted in white noise, at rates from
/// 1/3 to 5/6 and lengths from 192 to 11520; an error of 0.02 costs under 0.03 dB.
fn working_information(code: &Transport) -> f32 {
    let block_bits = (code.sources.len() / code.blocks) as f32;
    let gap = 0.02 + 1.2 / block_bits.sqrt();
    code.rate() + gap.min((1.0 - code.rate()) / 2.0)
}

/// Iterates until every check holds, or the failing ones have stopped getting fewer.
fn settle(layered: &mut Layered, max_iterations: usize) -> LdpcOutcome {
    let mut fewest = f32::INFINITY;
    let mut last_progress = 0;
    for iterations in 1..=max_iterations {
        layered.iterate();
        let failing = layered.failing_share();
        if failing < PROGRESS * fewest {
            fewest = failing;
            last_progress = iterations;
        }
        let patience = if fewest > FAR_SHARE { SHORT_PATIENCE } else { PATIENCE };
        if failing == 0.0 || iterations - last_progress >= patience {
            return LdpcOutcome { converged: failing == 0.0, iterations };
        }
    }
    LdpcOutcome { converged: false, iterations: max_iterations }
}
