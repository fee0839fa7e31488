//! The code as a type on slices, with checked arguments.

use super::decoder::{DEFAULT_ITERATIONS, LdpcOutcome, Propagation};
use super::transport::Transport;
use crate::{Error, Result};
use std::fmt;
use std::ops::RangeInclusive;

/// From the standard's shortest transport block to beyond its longest.
const MESSAGE_BITS: RangeInclusive<usize> = 24..=1 << 21;
const MAX_CODED_BITS: usize = 1 << 24;
/// The standard lets a receiver skip blocks above this rate.
const MAX_RATE: f64 = 0.95;
const BITS_PER_SYMBOL: [usize; 6] = [1, 2, 4, 6, 8, 10];
const ITERATIONS: RangeInclusive<usize> = 1..=1000;

/// A 5G LDPC code with its encoder and decoder: segmentation, both base graphs, shortening and rate
/// matching at redundancy version 0, as in 3GPP TS 38.212.
///
/// The message stands for the standard's transport block with its CRC, which is yours to add. Bits
/// are bytes holding 0 or 1, and a positive soft bit means 0.
///
/// ```
/// use tutti::algorithms::Ldpc;
///
/// let mut code = Ldpc::new(1000, 2000)?;
/// let message: Vec<u8> = (0..1000).map(|index| u8::from(index % 3 == 0)).collect();
/// let mut coded = vec![0; 2000];
/// code.encode(&message, &mut coded)?;
///
/// // One bit in twenty arrives wrong.
/// let mut llrs: Vec<f32> = coded.iter().map(|&bit| if bit == 0 { 3.0 } else { -3.0 }).collect();
/// llrs.iter_mut().step_by(20).for_each(|llr| *llr = -*llr);
///
/// let mut decoded = vec![0; 1000];
/// assert!(code.decode(&llrs, &mut decoded)?.converged);
/// assert_eq!(decoded, message);
/// # Ok::<(), tutti::Error>(())
/// ```
pub struct Ldpc {
    transport: Transport,
    propagation: Propagation,
    max_iterations: usize,
    words: Vec<u8>,
}

impl Ldpc {
    /// The code that sends `message_bits`, from 24 to 2²¹, in `coded_bits`, at most 2²⁴, at a rate
    /// of at most 0.95; short messages need a lower one.
    /// Bits are repeated at rates below the graph's own.
    pub fn new(message_bits: usize, coded_bits: usize) -> Result<Self> {
        Self::for_symbols(message_bits, coded_bits, 1)
    }

    /// Like [`Self::new`], in the standard's order for symbols of 1, 2, 4, 6, 8 or 10 bits, which
    /// puts the message in each symbol's first bits.
    pub fn for_symbols(message_bits: usize, coded_bits: usize, bits_per_symbol: usize) -> Result<Self> {
        check_range("message_bits", message_bits, MESSAGE_BITS)?;
        check_range(
            "coded_bits",
            coded_bits,
            (message_bits as f64 / MAX_RATE).ceil() as usize..=MAX_CODED_BITS,
        )?;
        if !BITS_PER_SYMBOL.contains(&bits_per_symbol) {
            let problem = format!("{bits_per_symbol} is not one of {BITS_PER_SYMBOL:?}");
            return Err(Error::setting("bits_per_symbol", problem));
        }
        if !coded_bits.is_multiple_of(bits_per_symbol) {
            let problem = format!("{coded_bits} is not a whole number of symbols of {bits_per_symbol} bits");
            return Err(Error::setting("coded_bits", problem));
        }
        let transport = Transport::new(message_bits, coded_bits, bits_per_symbol);
        let least_bits = transport.least_coded_bits().next_multiple_of(transport.blocks * bits_per_symbol);
        check_range("coded_bits", coded_bits, least_bits..=MAX_CODED_BITS)?;
        Ok(Self {
            propagation: Propagation::new(&transport),
            max_iterations: DEFAULT_ITERATIONS,
            words: vec![0; transport.word_bits()],
            transport,
        })
    }

    /// Allows from 1 to 1000 iterations, in place of 50. The decoder stops sooner when every check
    /// holds, or when it has stopped making progress.
    pub fn with_max_iterations(mut self, max_iterations: usize) -> Result<Self> {
        check_range("max_iterations", max_iterations, ITERATIONS)?;
        self.max_iterations = max_iterations;
        Ok(self)
    }

    /// The length of a message.
    pub fn message_bits(&self) -> usize {
        self.transport.message_bits
    }

    /// The length of an encoded message.
    pub fn coded_bits(&self) -> usize {
        self.transport.sources.len()
    }

    /// Fills `coded` with the bits to send for `message`.
    pub fn encode(&mut self, message: &[u8], coded: &mut [u8]) -> Result<()> {
        check_length("message", message.len(), self.message_bits())?;
        check_length("coded", coded.len(), self.coded_bits())?;
        if let Some(index) = message.iter().position(|&bit| bit > 1) {
            return Err(Error::setting("message", format!("bit {index} is {}, not 0 or 1", message[index])));
        }
        self.words.fill(0);
        self.transport.encode(message, &mut self.words);
        let sources = &self.transport.sources;
        coded.iter_mut().zip(sources).for_each(|(bit, &source)| *bit = self.words[source as usize]);
        Ok(())
    }

    /// Fills `message` with its likeliest bits, converged or not. The common scale of `llrs` does
    /// not matter, and one that is not a number counts as erased.
    pub fn decode(&mut self, llrs: &[f32], message: &mut [u8]) -> Result<LdpcOutcome> {
        check_length("llrs", llrs.len(), self.coded_bits())?;
        check_length("message", message.len(), self.message_bits())?;
        Ok(self.propagation.decode(&self.transport, llrs, self.max_iterations, message))
    }

    /// For turbo receivers: replaces each of `llrs`, which should be true log-likelihood ratios, by
    /// what the code and all the others say of that bit, within about ±30.
    pub fn extrinsic(&mut self, llrs: &mut [f32]) -> Result<LdpcOutcome> {
        check_length("llrs", llrs.len(), self.coded_bits())?;
        Ok(self.propagation.extrinsic(&self.transport, llrs, self.max_iterations))
    }
}

impl fmt::Debug for Ldpc {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Ldpc")
            .field("message_bits", &self.message_bits())
            .field("coded_bits", &self.coded_bits())
            .field("base_graph", &self.transport.graph.base)
            .field("lifting", &self.transport.graph.lifting)
            .field("blocks", &self.transport.blocks)
            .finish_non_exhaustive()
    }
}

fn check_range(name: &str, value: usize, allowed: RangeInclusive<usize>) -> Result<()> {
    if allowed.contains(&value) {
        return Ok(());
    }
    Err(Error::setting(name, format!("{value} is outside {} to {}", allowed.start(), allowed.end())))
}

fn check_length(name: &str, len: usize, expected: usize) -> Result<()> {
    if len == expected {
        return Ok(());
    }
    Err(Error::setting(name, format!("has {len} items; this code takes {expected}")))
}
